"""Which combinations of mean curves make a family of contrasts, or a term of the formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfanova._errors import InputError
from bayesfanova.data.factors import label
from bayesfanova.design.design import INTERCEPT, Design
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from bayesfanova.core.fit import Fit

Level = str | float
At = Mapping[str, Level] | None
MOST_LEVELS = 12  # beyond this, summaries set each level against the first and not against every other
MOST_CROSSED = 24  # and likewise beyond so many differences of differences


class Step(NamedTuple):
    """From the ``second`` level or value of a variable to the ``first``."""

    variable: str
    first: Level
    second: Level

    def __str__(self) -> str:
        return f"{label(self.first)} − {label(self.second)}"


def named(at: At) -> list[str]:
    return [f"{name} = {label(value)}" for name, value in (at or {}).items()]


def rise(values: pd.Series) -> tuple[float, float]:
    """Two values of a covariate, one standard deviation apart as far as its range allows."""
    if values.nunique() == 2:
        return float(values.max()), float(values.min())
    digits = 2 - int(np.floor(np.log10(values.std())))
    ends = (round(values.mean() + sign * values.std() / 2, digits) for sign in (1, -1))
    high, low = np.clip(list(ends), values.min(), values.max()).tolist()
    return high, low


def levels_of(design: Design, name: str) -> list[Level]:
    """A factor's levels, or two values of a covariate."""
    if name in design.factors:
        return list(design.factors[name].levels)
    values = design.frame[name].astype(float)
    return list(rise(values)[::-1]) if values.nunique() > 1 else [float(values.iloc[0])]


def steps_of(design: Design, name: str, every_pair: bool = True) -> list[Step]:
    levels = levels_of(design, name)
    steps = [Step(name, first, second) for second, first in combinations(levels, 2)]
    return steps if every_pair else steps[: len(levels) - 1]


def crossed_steps(design: Design, names: Sequence[str], most: float = np.inf) -> list[tuple[Step, ...]]:
    """A step in each variable, in every combination; past ``most``, only from first levels."""
    every_pair = np.prod([len(steps_of(design, name)) for name in names]) <= most
    return list(product(*(steps_of(design, name, bool(every_pair)) for name in names)))


def weights_of(fit: Fit, steps: Sequence[Step], at: At = None) -> np.ndarray:
    """A difference in the first step, of the differences in the others."""
    if not steps:
        return fit.weights(at)
    (name, first, second), *rest = steps
    return weights_of(fit, rest, {**(at or {}), name: first}) - weights_of(
        fit, rest, {**(at or {}), name: second}
    )


def sides(steps: Sequence[Step]) -> tuple[str, str]:
    """What a difference of differences sets against what."""
    *inner, (name, first, second) = steps
    difference = " × ".join(f"({step})" for step in inner)
    return f"{difference} at {name} = {label(first)}", f"{difference} at {name} = {label(second)}"


def difference(fit: Fit, steps: Sequence[Step], at: At = None) -> FunctionPosterior:
    own = str(steps[0]) if len(steps) == 1 else " × ".join(f"({step})" for step in steps)
    name = ", ".join([f"{':'.join(step.variable for step in steps)}: {own}", *named(at)])
    return fit.combination(weights_of(fit, steps, at), name).as_difference()


def _listed(design: Design, name: str) -> list[Level]:
    """As `levels_of`, but a covariate with few values, such as a dose, has them all."""
    few = name not in design.factors and design.frame[name].nunique() <= MOST_LEVELS
    return np.unique(design.frame[name].astype(float)).tolist() if few else levels_of(design, name)


def _family(functions: Sequence[FunctionPosterior], prefix: str) -> ContrastFamily:
    return ContrastFamily({f.name.removeprefix(f"{prefix}: "): f for f in functions})


def family(
    fit: Fit, factor: str, by: str | Sequence[str] | None, against: Level | None, at: At
) -> ContrastFamily:
    design = fit.posed.design
    name = design.variable_name(factor)
    within = [design.variable_name(key) for key in ([by] if isinstance(by, str) else by or [])]
    given = [name, *within, *map(design.variable_name, at or {})]
    if len(set(given)) < len(given):
        raise InputError("A variable can be contrasted, named in by, or set in at, but only one of these.")
    levels = _listed(design, name)
    steps = [Step(name, first, second) for second, first in combinations(levels, 2)]
    if against is not None:
        if name in design.factors:
            against = design.factors[name].levels[design.factors[name].index(against)]
        steps = [Step(name, level, against) for level in levels if level != against]
    if not steps:
        raise InputError(f"{name!r} has one value, so there is nothing to contrast.")
    settings = [dict(zip(within, cell)) for cell in product(*(_listed(design, key) for key in within))]
    return _family(
        [difference(fit, [step], {**(at or {}), **own}) for own in settings for step in steps], name
    )


def _basis(fit: Fit, index: int) -> np.ndarray:
    """Rows of weights that span the term."""
    design, names = fit.posed.design, fit.posed.design.term_variables(index)
    if not set(names) <= set(design.factors):  # such as a spline, whose shape no one step shows
        return np.eye(len(design.columns))[design.term_of_column == index]
    terms = [set(design.term_variables(other)) for other in range(len(design.terms))]
    # Without its margin, as in a/b, a term also holds the simple effects.
    held = [
        own
        for size in range(1, len(names) + 1)
        for own in combinations(names, size)
        if size == len(names) or not any(set(own) <= earlier for earlier in terms[:index])
    ]
    rows = [weights_of(fit, steps) for own in held for steps in crossed_steps(design, own, 0)]
    return linalg.orth(np.transpose(rows), 1e-9).T


def _differences(fit: Fit, term: str, names: Sequence[str]) -> ContrastFamily:
    if not (crossed := crossed_steps(fit.posed.design, names)):
        raise InputError(f"{term!r} has one value, so there is nothing to contrast.")
    return _family([difference(fit, steps) for steps in crossed], ":".join(names))


def effect(fit: Fit, term: str) -> TermEffect:
    design = fit.posed.design
    name = design.term_name(term)
    if name == INTERCEPT:
        raise InputError("The intercept is no effect. Use mean_curve.")
    names = design.term_variables(design.terms.index(name))
    basis = [fit.combination(weights, name) for weights in _basis(fit, design.terms.index(name))]
    simple = {
        own: partial(family, fit, own, [key for key in names if key != own], None, None) for own in names
    }
    return TermEffect(name, basis, partial(_differences, fit, name, names), simple)
