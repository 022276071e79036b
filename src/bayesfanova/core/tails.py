"""How far the fitted curves themselves stray, which a normal range must allow for.

A model's range rests on its law for the errors. Real curves often have spikes that no such law expects. Each fitted
unit, set against the others, shows how far a new one strays whatever the law is.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova.core.residuals import coarsest, residuals_of
from bayesfanova.core.spreads import Pooling, Sizes, group_columns
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.design.design import Design
from bayesfanova.runtime.ramps import ramp

FEWEST = 5  # degrees of freedom at a point, for its sd to mean anything
BEYOND_CHANCE = 1.1, 1.3  # times the model's reach, between which that of the fitted curves comes to count


def largest_distances(curves: Curves, design: Design, averaged: bool) -> np.ndarray:
    """For each fitted curve, its largest distance from the fixed effects, in the predictive sd of the other units.

    With ``averaged`` the curves are the means of each unit's trials in each condition.
    """
    if len(curves) < design.X.shape[1] + FEWEST:
        return np.zeros(0)
    factor, names = coarsest(design), group_columns(design)
    residual = residuals_of(curves, design, factor).values
    unit = np.arange(len(curves)) if factor is None else factor.codes
    typical = pd.DataFrame(residual**2).mean().to_numpy()
    varies = typical > 1e-20 * np.nanmax(typical)
    left = pd.DataFrame(residual[:, varies] / np.sqrt(typical[varies]))
    sizes = Sizes.of((left**2).mean(axis=1).fillna(1).to_numpy(), 1 / np.bincount(unit)[unit])
    left = left.div(np.sqrt(Pooling.of(sizes, design.frame, names).spreads(sizes).by_row), axis=0)
    if averaged:
        cell = np.unique(
            [unit, *(Factor.read(design.frame, name).codes for name in names)], axis=1, return_inverse=True
        )[1]
        left, unit = left.groupby(cell).mean(), unit[np.unique(cell, return_index=True)[1]]
    by_unit = (left**2).groupby(unit).mean()
    others = by_unit.count().to_numpy() - 1.0
    dof = others * (1 - design.X.shape[1] / len(curves))
    dof = np.where(dof < FEWEST, np.nan, dof)
    variance = (by_unit.sum().to_numpy() - by_unit.to_numpy()) / np.maximum(others, 1) * (dof + 2) / (dof - 2)
    # A point at which one unit alone departs from the rest would put it infinitely far out.
    distances = (left.abs() / np.sqrt(np.maximum(variance[unit], 1e-2))).max(axis=1)
    return distances.dropna().to_numpy()


def widening(fitted: np.ndarray, drawn: np.ndarray, level: float) -> float:
    """The factor on a range whose ``drawn`` curves stray less far than the ``fitted`` ones, beyond chance."""
    if not len(fitted) or not (reach := np.quantile(drawn, level)):
        return 1.0
    ratio = max(float(np.quantile(fitted, level) / reach), 1.0)
    return float(ratio ** ramp(ratio, *BEYOND_CHANCE))
