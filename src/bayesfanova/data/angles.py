"""Angles, which mean the same after any number of whole turns."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesfanova.data.curves import Curves


def nearest_turn(values: np.ndarray, target: np.ndarray, period: float) -> np.ndarray:
    """Unwrapped curves (n, T), each moved by whole periods to lie nearest the ``target`` (T,)."""
    offsets = pd.DataFrame(values - target).median(axis=1).fillna(0).to_numpy()
    return values - period * np.round(offsets / period)[:, None]


def beside(values: np.ndarray, fitted: Curves, periods: Mapping[str, float]) -> np.ndarray:
    """Other curves (n, T) on the grid of the ``fitted`` ones, with their angles unwrapped and on the same turn."""
    values = np.array(values, float)
    for name, part in zip(fitted.channels or [""], fitted.stretches):
        if period := periods.get(name):
            for row in values[:, part]:
                row[np.isfinite(row)] = np.unwrap(row[np.isfinite(row)], period=period)
            values[:, part] = nearest_turn(
                values[:, part], pd.DataFrame(fitted.values[:, part]).mean().to_numpy(), period
            )
    return values
