"""A mixed model's priors as a user reads and sets them: typical sizes in the data's units."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice
from bayesfanova.core.engine import prior_table
from bayesfanova.models.linear.components import find_random
from bayesfanova.models.mixed.choices import names_for
from bayesfanova.models.mixed.problem import MixedProblem

_MEANINGS = {
    "effect_sd": "how far the term moves a curve",
    "residual_sd": "how far a curve lies from its fit",
    "random_sd": "how far the random term moves a curve",
}


class Variances(NamedTuple):
    """Typical values under a prior, summed over the coefficients; or factors by which to multiply them."""

    effect: np.ndarray  # (indicators,), for each column
    components: np.ndarray  # (components,)


def listed(problem: MixedProblem, variances: Variances) -> list[tuple[str, str, float]]:
    """Each prior's name, its term, and its root mean square over curves and x."""
    mean_square = np.bincount(problem.term, (problem.X**2).mean(axis=0))
    found = [("effect_sd", name, v) for name, v in zip(problem.indicators, variances.effect * mean_square)]
    for part, variance in zip(problem.components.parts, variances.components):
        found.append(("residual_sd" if part.term is None else "random_sd", part.name, variance * part.size))
    return [
        (name, term, problem.units.size * float(np.sqrt(v / len(problem.grid)))) for name, term, v in found
    ]


def row_name(name: str, term: str) -> str:
    return name if (name, term) == ("residual_sd", "residual") else f"{name}[{term}]"


def table(problem: MixedProblem, variances: Variances) -> pd.DataFrame:
    each = listed(problem, variances)
    return prior_table({row_name(name, term): (_MEANINGS[name], size) for name, term, size in each})


def wanted(problem: MixedProblem) -> dict[tuple[str, str], float]:
    """The sizes that the user gave, checked, by prior and term. One number for the effects spares the baseline."""
    design, parts, found = problem.design, problem.components.parts, dict[tuple[str, str], float]()
    choices = {
        "effect_sd": problem.indicators,
        "residual_sd": [part.name for part in parts if part.term is None],
        "random_sd": [part.name for part in parts if part.term is not None],
    }
    others = *problem.options.other_priors, *names_for(problem.options)
    for name, given in (problem.options.priors or {}).items():
        check_choice("prior", name, [*(name for name in choices if choices[name]), *others])
        if name not in choices:
            continue
        everywhere = [term for term in choices[name] if term != "Intercept"]
        for term, size in (
            given.items() if isinstance(given, Mapping) else ((term, given) for term in everywhere)
        ):
            if term not in choices[name] and name != "residual_sd":
                fixed = name == "effect_sd"
                term = (
                    design.term_name(term) if fixed else design.random[find_random(design.random, term)].name
                )
            check_choice(f"term of {name}:", term, choices[name])
            if not isinstance(size, Real) or not 0 < float(size) < np.inf:
                raise InputError(
                    f"{name} is a positive number in the data's units, or a dict of them by term, not {size!r}."
                )
            found[name, term] = float(size)
    return found


def rescaling(problem: MixedProblem, variances: Variances) -> Variances:
    """The factors that give the prior the sizes that the user asked for."""
    given = wanted(problem)
    factors = np.array(
        [(given.get((name, term), size) / size) ** 2 for name, term, size in listed(problem, variances)]
    )
    return Variances(*np.split(factors, [len(problem.indicators)]))
