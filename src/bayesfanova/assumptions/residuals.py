"""Tests of a model's assumptions on the least-squares residuals, which are made before any fit."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesfanova._errors import worded
from bayesfanova.core.problem import Problem
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.counts import Counts, suited_family
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.data.images import Pixels
from bayesfanova.design.design import Design
from bayesfanova.estimates.residuals import coarsest, like_subjects, rows_by_unit, unexplained

ALARM = 0.002  # the chance of a warning on data that suit the model
_LEADING = (4, 8, 16, 32, None)  # numbers of coefficients that are tested together
MOST_ROWS = 240  # enough to see what matters, at a cost that does not grow


def spanned(design: Design, rows: np.ndarray) -> np.ndarray:
    """The columns of X and Z that these rows use."""
    parts = [term.Z[rows] for term in design.random]
    return np.hstack([design.X[rows], *(Z[:, np.unique(Z.indices)].toarray() for Z in parts)])


def _some_rows(values: np.ndarray, unit: Factor | None) -> np.ndarray:
    """Whole units, and at most 24 curves of each, whatever the order of the rows."""
    order = canonical_order(values)
    if unit is None:
        return order[spread_out(len(order), MOST_ROWS)]
    members = rows_by_unit(order, unit)
    members = [members[i] for i in spread_out(len(members), MOST_ROWS // 2)]
    members = [rows[spread_out(len(rows), 24)] for rows in sorted(members, key=lambda rows: len(rows) < 2)]
    return np.concatenate(members)[:MOST_ROWS]


def standardised(residual: np.ndarray) -> np.ndarray:
    """The columns that vary, each with a mean square of 1."""
    size = np.sqrt((residual**2).mean(axis=0))
    varies = size > 1e-12 * size.max()
    return residual[:, varies] / size[varies]


def _redundancy(d: np.ndarray, spanned: np.ndarray) -> float:
    """A coefficient's summed squared correlation with the others, or 0 if that could be chance.

    Among all of them, and among the few that vary most: in very smooth curves all the others are noise.
    """
    columns = np.sort(d.T)  # much quicker than two medians along the other axis
    middle = [(len(d) - 1) // 2, len(d) // 2]
    distances = np.sort(np.abs(columns - columns[:, middle].mean(axis=1, keepdims=True)))
    limit = 5 * distances[:, middle].mean(axis=1) / special.ndtri(0.75)
    free = linalg.null_space(spanned.T)
    if free.shape[1] < 3:
        return 0.0
    rows = free.T @ d
    rows = np.clip(rows, -limit, limit)
    rows = standardised(rows[:, np.argsort(-(rows**2).sum(axis=0), kind="stable")])
    return max(_excess_correlation(rows[:, :count]) for count in _LEADING) if rows.size else 0.0


def _excess_correlation(rows: np.ndarray) -> float:
    """Under independence, each product of two rows' values is as likely to be positive as negative."""

    def products(values: np.ndarray) -> float:
        """The sum of values_i · values_j over the pairs i ≠ j."""
        return float((values.sum(axis=0) ** 2).sum() - (values**2).sum())

    def squared_products(values: np.ndarray) -> float:
        gram = values @ values.T if len(values) < values.shape[1] else values.T @ values
        return float((gram**2).sum() - ((values**2).sum(axis=1) ** 2).sum())

    squares, total = rows**2, squared_products(rows)
    # A scaled chi-square with the total's mean and variance.
    mean = products(squares)
    variance = 4 * max(squared_products(squares) - products(squares**2), 1e-9)
    p_value = special.gammaincc(mean**2 / variance, total * mean / variance)
    pairs = len(rows) * (len(rows) - 1)
    return (total - mean) / pairs / rows.shape[1] if p_value < ALARM / 2 / len(_LEADING) else 0.0


def dependent_coefficients(problem: WaveletProblem, remedy: str, strata: Factor | None = None) -> list[str]:
    """For the models that take the coefficients of errors and of random effects to be independent."""
    design, d = problem.design, problem.d
    unit = coarsest(design) if design.random else None
    rows = _some_rows(d, unit)
    stratum = np.zeros(len(d), int) if strata is None else strata.codes
    groups = [rows[stratum[rows] == code] for code in np.unique(stratum[rows])]
    found = [_redundancy(d[group], spanned(design, group)) for group in groups]
    # One curve of each unit shows the random effects' own correlation.
    if unit is not None and len(design.random) == 1 and strata is None:
        first = rows[np.unique(unit.codes[rows], return_index=True)[1]]
        found.append(_redundancy(d[first], design.X[first]))
    if max(found) < 0.2:
        return []
    return [
        f"The residuals' wavelet coefficients are correlated: the main ones each move with {max(found):.1f} others. "
        "This model takes them to be independent, so its bands may be too narrow and its evidence too strong. "
        f"Use {remedy}."
    ]


def residual_share(curves: Curves, X: np.ndarray) -> float:
    """The largest residual, over the largest departure from the mean curve."""
    values = fill_gaps(curves)
    values -= values.mean(axis=0)
    residual = unexplained(values, X)
    return float(np.abs(residual).max() / max(np.abs(values).max(), 1e-300))


def no_variation(problem: Problem) -> list[str]:
    """Curves that were copied within their groups, or normalised until they agree."""
    design, data = problem.design, problem.data
    if not isinstance(data, Curves) or len(design.X) <= design.X.shape[1]:
        return []
    if residual_share(data, design.X) <= 1e-4:
        return [
            "The curves do not vary within their groups, so any difference at all counts as a region. Were they "
            "copied, or normalised until no variation was left?"
        ]
    values = fill_gaps(data)
    return [
        f"All curves with {name} = {level} are the same, as for a baseline that was subtracted. That makes the "
        "evidence for a difference unreliable. Leave them out, and set the others against a reference."
        for name, factor in design.factors.items()
        for code, level in enumerate(factor.levels)
        if not isinstance(data, Counts)
        and len(own := values[factor.codes == code]) > 2
        and (own == own[0]).all()
    ]


def _unequal_sizes(problem: Problem, factors: Iterable[Factor]) -> Iterator[tuple[Factor, str]]:
    """By a rank test on the size of each curve's residual, or of each unit's: the factors, and what they show."""
    assert isinstance(problem.data, Curves)
    design, values = problem.design, fill_gaps(problem.data)
    hat, unit = np.linalg.qr(design.X)[0], coarsest(design, by_name=True)
    leverage = (hat**2).sum(axis=1)
    residual = standardised(values - hat @ (hat.T @ values))
    if not residual.size or leverage.max() > 1 - 1e-9:
        return
    size = (residual**2).mean(axis=1) / (1 - leverage)
    for factor in factors:
        key = np.arange(len(size)) if unit is None else unit.codes * len(factor.levels) + factor.codes
        _, first, cell = np.unique(key, return_index=True, return_inverse=True)
        sizes, codes = np.bincount(cell, size) / np.bincount(cell), factor.codes[first]
        counts = np.bincount(codes)
        medians = np.array([np.median(sizes[codes == code]) for code in np.unique(codes)])
        ranks = (pd.Series(sizes).rank().to_numpy() - (len(sizes) + 1) / 2) / np.sqrt(
            len(sizes) * (len(sizes) + 1) / 12
        )
        # Kruskal and Wallis's test.
        p_value = special.chdtrc(len(counts) - 1, (np.bincount(codes, ranks) ** 2 / counts).sum())
        if p_value < ALARM and medians.max() > 2.25 * medians.min():
            ratio = np.sqrt(medians.max() / max(medians.min(), 1e-300))
            most, least = factor.levels[medians.argmax()], factor.levels[medians.argmin()]
            text = f"Curves vary {ratio:.1f} times as much where {factor.name!r} is {most!r} as where it is {least!r}"
            yield factor, f"{text}, and this model gives them one variance."


def unequal_variances(problem: WaveletProblem, stratified: Collection[str] = ()) -> list[str]:
    """Between the levels of factors."""
    design, found = problem.design, []
    factors = [
        factor for name, factor in design.factors.items() if name not in {*stratified, *like_subjects(design)}
    ]
    for factor, text in _unequal_sizes(problem, factors):
        remedy = worded(
            f"MatrixNormal or WFMM with strata={factor.name!r}",
            f"--strata {factor.name} with the matrix-normal or wfmm model",
        )
        found.append(f"{text} Use {remedy}.")
    return found


def spread_along_covariates(problem: Problem) -> list[str]:
    """Between the thirds of a covariate that describes whole units, and has too many values to make groups."""
    design, unit, thirds = problem.design, coarsest(problem.design), []
    if (
        not isinstance(problem.data, Curves)
        or isinstance(problem.data, Counts)
        or getattr(problem.options, "strata", None)
    ):
        return []
    for name, values in (
        (name, each.values) for name, each in design.numeric.items() if not each.makes_groups
    ):
        codes = (3 * values.rank(pct=True) - 1e-9).to_numpy(int)
        if len(set(codes)) == 3 and (unit is None or values.groupby(unit.codes).nunique().max() == 1):
            thirds.append(Factor(name, ("low", "middling", "high"), codes))
    remedy = f"Make a column of those thirds and give it as {worded('strata=', '--strata')}, or transform the values."
    return [f"{text} {remedy}" for _, text in _unequal_sizes(problem, thirds)] if thirds else []


def discrete_values(problem: Problem) -> list[str]:
    """Binary curves or small counts that are taken to be normal, in any channel."""
    data, found = problem.data, []
    if not isinstance(data, Curves) or isinstance(data, Counts | Pixels):
        return []
    for name, part in zip(data.channels or [""], data.stretches):
        if family := suited_family(data.values[:, part]):
            seen = "all 0 or 1" if family == "bernoulli" else "small counts"
            option = worded(f"WFMM(..., family={family!r})", f"--family {family}")
            others = (
                ", or 'binomial' if they are out of a known number of trials" if family == "poisson" else ""
            )
            whose, alone = (f" of {name!r}", " for that channel alone") if name else ("", "")
            found.append(
                f"The values{whose} are {seen}, and this model takes them to be normal, so its bands can reach "
                f"impossible values. Use {option}{alone}{others}."
            )
    return found
