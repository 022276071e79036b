"""Which combinations of mean curves make a family of contrasts, or a term of the formula."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy import linalg

from bayesfanova._errors import InputError
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.steps import At, crossed_steps, named, setting_of
from bayesfanova.data.factors import label
from bayesfanova.design.design import INTERCEPT
from bayesfanova.design.predictors import Level, Step
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior

LOCAL = 1e-4  # of a covariate's sd
SLIGHT = 1e-4  # the weight of a bend that is all but shrunk away, and would only cost a test its power


def _family(functions: Sequence[FunctionPosterior], prefix: str) -> ContrastFamily:
    return ContrastFamily({f.name.removeprefix(f"{prefix}: "): f for f in functions})


def family(
    fit: Posterior, factor: str, by: str | Sequence[str] | None, against: Level | None, at: At
) -> ContrastFamily:
    design = fit.problem.design
    name = design.variable_name(factor)
    within = [design.variable_name(key) for key in ([by] if isinstance(by, str) else by or [])]
    given = [name, *within, *map(design.variable_name, at or {})]
    if len(set(given)) < len(given):
        raise InputError("A variable can be contrasted, named in by, or set in at, but only one of these.")
    levels = design.predictors[name].all_levels
    steps = [Step(name, first, second) for second, first in combinations(levels, 2)]
    if against is not None:
        if name in design.factors:
            against = design.factors[name].levels[design.factors[name].index(against)]
        steps = [Step(name, level, against) for level in levels if level != against]
    if not steps:
        raise InputError(f"{name!r} has one value, so there is nothing to contrast.")
    settings = [
        dict(zip(within, cell)) for cell in product(*(design.predictors[key].all_levels for key in within))
    ]
    return _family(
        [fit.difference([step], {**(at or {}), **setting}) for setting in settings for step in steps], name
    )


def _basis(fit: Posterior, index: int) -> np.ndarray:
    """Rows of weights that span the term."""
    design, names = fit.problem.design, fit.problem.design.term_variables(index)
    if not set(names) <= set(design.factors):  # such as a spline, whose shape no one step shows
        shown = design.column_weights > SLIGHT
        return np.eye(len(design.columns))[(design.term_of_column == index) & shown]
    terms = [set(design.term_variables(other)) for other in range(len(design.terms))]
    # Without its margin, as in a/b, a term also holds the simple effects.
    held = [
        subset
        for size in range(1, len(names) + 1)
        for subset in combinations(names, size)
        if size == len(names) or not any(set(subset) <= earlier for earlier in terms[:index])
    ]
    rows = [fit.difference_weights(steps) for subset in held for steps in crossed_steps(design, subset, 0)]
    return linalg.orth(np.transpose(rows), 1e-9).T


def _differences(fit: Posterior, term: str, names: Sequence[str]) -> ContrastFamily:
    if not (crossed := crossed_steps(fit.problem.design, names)):
        raise InputError(f"{term!r} has one value, so there is nothing to contrast.")
    return _family([fit.difference(steps) for steps in crossed], ":".join(names))


def can_test(fit: Posterior) -> bool:
    """Whether whole terms have a meaning in the fit, and its draws are enough for them."""
    return fit.has_overall_mean and len(fit.draws) >= 10 * len(fit.problem.design.columns)


def joint_effect(fit: Posterior, terms: Sequence[int]) -> TermEffect:
    """Of one term, or of several in the same variables."""
    design = fit.problem.design
    name, names = " + ".join(design.terms[t] for t in terms), design.term_variables(terms[0])
    basis = [fit.combination(weights, name) for t in terms for weights in _basis(fit, t)]
    simple = {
        variable: partial(family, fit, variable, [key for key in names if key != variable], None, None)
        for variable in names
    }
    return TermEffect(name, basis, partial(_differences, fit, name, names), simple)


def effect(fit: Posterior, term: str) -> TermEffect:
    name = fit.problem.design.term_name(term)
    if name == INTERCEPT:
        raise InputError("The intercept is no effect. Use mean_curve.")
    design, index = fit.problem.design, fit.problem.design.terms.index(name)
    if index not in design.penalised:
        return joint_effect(fit, [index])
    names = set(design.term_variables(index))  # an s() is its line and its bends
    whole = joint_effect(fit, [t for t in range(len(design.terms)) if set(design.term_variables(t)) == names])
    whole.name = name
    return whole


def slope(fit: Posterior, covariate: str, at: At) -> FunctionPosterior:
    design = fit.problem.design
    name = design.variable_name(covariate)
    if not (steps := [] if name in design.factors else design.predictors[name].steps()):
        raise InputError(f"{name!r} is not a covariate that varies, so it has no slope. Use contrast.")
    (value, others), (_, high, low) = setting_of(design, at, name), steps[0]
    if value is not None:  # a central difference, over a step that is small beside the data's
        half = LOCAL * (float(high) - float(low))
        high, low = float(value) + half, float(value) - half
        if not all(design.is_defined(design.setting({**(others or {}), name: end})) for end in (high, low)):
            raise InputError(
                f"The formula has no slope at {name} = {label(value)}, as it has no value just beside that."
            )
    f = fit.difference([Step(name, high, low)], others) / (float(high) - float(low))
    f.name = ", ".join([f"slope of {name}", *named(at)])
    f.labels = f.labels[0], f"{f.labels[1]} for each unit of {name}"
    return f
