"""The curves less their least-squares fixed effects, in the independent units of the design."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import UNIT_NAMES, Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import MOST_LEVELS


class Residuals(NamedTuple):
    values: np.ndarray  # (n, T), with NaN at missing points
    units: list[np.ndarray]  # the rows of each, in an order that does not depend on that of the rows
    unit: Factor | None  # None where each curve is its own


def like_subjects(design: Design) -> dict[str, Factor]:
    """The fixed factors that are named like subjects, if the formula has something else to ask about."""
    found = {
        name: factor
        for name, factor in design.factors.items()
        if UNIT_NAMES.fullmatch(name) and len(factor.levels) > 3
    }
    return found if set(design.predictors) - set(found) else {}


def groupings(design: Design, by_name: bool = False) -> dict[str, Factor]:
    """The units of the random terms, the coarsest first. ``by_name`` adds fixed factors named like subjects."""
    units = {term.group.name: term.group for term in design.random if term.group}
    units |= like_subjects(design) if by_name else {}
    return dict(sorted(units.items(), key=lambda item: (len(item[1].levels), item[0])))


def coarsest(design: Design, by_name: bool = False) -> Factor | None:
    """The grouping with the fewest units."""
    return next(iter(groupings(design, by_name).values()), None)


def blocking_factor(design: Design, besides: str, most: int = MOST_LEVELS) -> Factor | None:
    """The fixed factor that stands where a random term would, such as subjects, for a contrast in ``besides``.

    It is known by the design, and not by its name: it has over ``most`` levels, and is in no interaction.
    """
    crossed = {
        name for t in range(len(design.terms)) if len(names := design.term_variables(t)) > 1 for name in names
    }
    found = [
        factor
        for name, factor in design.factors.items()
        if name not in {besides, *crossed} and len(factor.levels) > most and not design.random
    ]
    return max(found, key=lambda factor: len(factor.levels), default=None)


def rows_by_unit(order: np.ndarray, unit: Factor | None) -> list[np.ndarray]:
    """The rows in ``order``, gathered by their unit, or each alone."""
    codes = order if unit is None else unit.codes[order]
    return [order[codes == code] for code in dict.fromkeys(codes)]


def unexplained(values: np.ndarray, X: np.ndarray) -> np.ndarray:
    """What least squares on X leaves of the values."""
    return values - X @ np.linalg.lstsq(X, values)[0]


def leverages(X: np.ndarray) -> np.ndarray:
    """The diagonal of the hat matrix."""
    return (linalg.orth(X) ** 2).sum(axis=1)


def unit_residuals(values: np.ndarray, basis: np.ndarray, units: Iterable[np.ndarray]) -> np.ndarray:
    """About an orthonormal ``basis``, and scaled up by what each unit's leverage took (Bell and McCaffrey).

    A unit's sum of squares is then what the residuals' sum would lose if it were left out.
    """
    left = values - basis @ (basis.T @ values)
    for rows in units:
        directions, sizes, _ = np.linalg.svd(basis[rows], full_matrices=False)
        free = 1 - sizes**2
        gain = np.where(free > 1e-8, free, 1) ** -0.5 - 1
        left[rows] += directions * gain @ (directions.T @ left[rows])
    return left


def residuals_of(curves: Curves, design: Design, unit: Factor | None, with_units: bool = False) -> Residuals:
    """The `unit_residuals`. ``with_units`` leaves the units' effects in them, even where those are fixed."""
    of_units = [
        t
        for t in range(len(design.terms))
        if with_units and unit and design.term_variables(t) == (unit.name,)
    ]
    values = fill_gaps(curves)
    basis = linalg.orth(design.X[:, ~np.isin(design.term_of_column, of_units)])
    if len(values) <= basis.shape[1]:
        raise InputError("The formula leaves no residuals, as it has as many effects as there are curves.")
    units = rows_by_unit(canonical_order(values), unit)
    return Residuals(unit_residuals(values, basis, units) + 0 * curves.values, units, unit)


def far_from_normal(residuals: np.ndarray, units: int) -> int:
    """At how many points the residuals (n, T) are plainly skewed or heavy-tailed; 0 if those are only a few."""
    n, sd = len(residuals), residuals.std(axis=0)
    z = residuals[:, sd > 0] / sd[sd > 0]
    skewness, kurtosis = np.abs((z**3).mean(axis=0)), (z**4).mean(axis=0) - 3
    chance = 3.5 * np.sqrt(
        6 * (n - 2) / ((n + 1) * (n + 3))
    )  # what a normal sample's skewness hardly ever reaches
    # With many units, a jackknife copes with heavier tails.
    count = int(((skewness > max(chance, 1.5)) | (kurtosis > max(3 * chance, units / 5))).sum())
    return count if count >= 0.03 * z.shape[1] else 0
