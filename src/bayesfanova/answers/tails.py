"""How far the fitted curves themselves stray, which a normal range must allow for.

A model's range rests on its law for the errors. Real curves often have spikes that no such law expects. Each fitted
unit, set against the others, shows how far a new one strays whatever the law is.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps, mostly_missing
from bayesfanova.design.design import Design
from bayesfanova.estimates.residuals import coarsest, leverages, unexplained, unit_residuals
from bayesfanova.estimates.spreads import Pooling, Sizes, group_columns
from bayesfanova.runtime.ramps import ramp

FEWEST = 5  # degrees of freedom, for an sd to mean anything
BEYOND_CHANCE = 1.1, 1.3  # times the model's reach, between which that of the fitted curves comes to count


def largest_distances(curves: Curves, design: Design, averaged: bool) -> np.ndarray:
    """For each fitted curve, its largest distance from the fixed effects, in the predictive sd of the other units.

    With ``averaged`` the curves are the means of each unit's trials in each condition.
    """
    if mostly_missing(curves):
        return np.zeros(0)
    factor, names, X = coarsest(design), group_columns(design), design.X
    unit, values = np.arange(len(curves)) if factor is None else factor.codes, fill_gaps(curves)
    squares = unexplained(values, X) ** 2
    size = np.sqrt(squares.mean(axis=0))
    varies = size > 1e-10 * size.max()
    if not varies.any():
        return np.zeros(0)
    values, seen = values[:, varies] / size[varies], np.isfinite(curves.values[:, varies])
    sizes = Sizes.of((squares[:, varies] / size[varies] ** 2).mean(axis=1), 1 - leverages(X), len(size))
    sizes = sizes._replace(free=sizes.free / np.bincount(unit)[unit])  # a unit's curves are much alike
    root = np.sqrt(Pooling.of(sizes, design.frame, names).spreads(sizes).by_row)[:, None]
    values, X = values / root, X / root
    if averaged:
        cell = pd.DataFrame([unit, *(Factor.read(design.frame, name).codes for name in names)]).T
        cell = cell.groupby(list(cell)).ngroup().to_numpy()
        values, X, seen = (pd.DataFrame(part).groupby(cell).mean().to_numpy() for part in (values, X, seen))
        unit = unit[np.unique(cell, return_index=True)[1]]
    basis, counts = linalg.orth(X), np.bincount(unit)
    if (dof := (len(counts) - 1) * (1 - basis.shape[1] / len(X))) < FEWEST:
        return np.zeros(0)
    left = unit_residuals(values, basis, pd.Series(unit).groupby(unit).indices.values())
    others = (unexplained(values, X) ** 2).sum(axis=0) - pd.DataFrame(left**2).groupby(unit).sum().to_numpy()
    variance = others / np.maximum(len(X) - basis.shape[1] - counts, 1)[:, None] * (dof + 2) / (dof - 2)
    # A point at which one unit alone departs from the rest would put it infinitely far out.
    return (
        np.abs(left) * (seen > 0) / np.sqrt(np.maximum(variance[unit], 1e-2 * (left**2).mean(axis=0)))
    ).max(axis=1)


def widening(fitted: np.ndarray, drawn: np.ndarray, level: float) -> float:
    """The factor on a range whose ``drawn`` curves stray less far than the ``fitted`` ones, beyond chance."""
    if not len(fitted) or not (reach := np.quantile(drawn, level)):
        return 1.0
    ratio = max(float(np.quantile(fitted, level) / reach), 1.0)
    return float(ratio ** ramp(ratio, *BEYOND_CHANCE))
