"""Winsorised residuals and outlying curves' own scales, so that no outlier can set the robust models' priors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesfanova.runtime.ramps import ramp

# Times the typical curve's distance from its fit, between which a curve gains a scale of its own.
OUTLYING = 2.5, 5.0


def clipped(residual: np.ndarray, rows: slice | list[int] = slice(None)) -> np.ndarray:
    """Residuals cut at four robust standard deviations, which are taken from ``rows``."""
    limit = 4 * 1.4826 * np.median(np.abs(residual[rows]), axis=0)
    return np.where(limit > 0, np.clip(residual, -limit, limit), residual)


def huber_fit(values: np.ndarray, X: np.ndarray) -> np.ndarray:
    fitted, hat = np.tile(np.median(values, axis=0), (len(values), 1)), np.linalg.qr(X)[0]
    fitted = hat @ (hat.T @ fitted)
    for _ in range(12):
        fitted += hat @ (hat.T @ clipped(values - fitted))
    return fitted


def _distance(residual: np.ndarray) -> np.ndarray:
    """Each curve's typical distance from its fit, over that of a typical curve."""
    spread = np.median(np.abs(residual), axis=0)
    if not spread.any():
        return np.ones(len(residual))
    distance = np.median(np.abs(residual[:, spread > 0]) / spread[spread > 0], axis=1)
    return distance / max(float(np.median(distance)), 1e-300)


def outlier_scales(values: np.ndarray, X: np.ndarray, groupings: Sequence[np.ndarray]) -> np.ndarray:
    """For each curve, from 1 up to its squared distance, as it lies further from its fit and from its units' others.

    An outlying curve's many values fix its scale almost exactly. Left to the tails, it would make them heavy for all.
    """
    residual = values - huber_fit(values, X)
    distance = _distance(residual)
    outlying = ramp(distance, *OUTLYING)
    for unit in groupings:
        if (shared := np.flatnonzero(np.bincount(unit)[unit] > 1)).size:
            others = [
                np.median(residual[(unit == unit[i]) & (np.arange(len(unit)) != i)], axis=0) for i in shared
            ]
            outlying[shared] = np.minimum(
                outlying[shared], ramp(_distance(residual[shared] - others), *OUTLYING)
            )
    return distance ** (2 * outlying)


def winsorised_residuals(values: np.ndarray, X: np.ndarray, outlier_scale: np.ndarray) -> np.ndarray:
    """But where a third of the values are equal, as at the rim of a footprint, the others would all be cut."""
    residual = (values - huber_fit(values, X)) / np.sqrt(outlier_scale)[:, None]
    ordered, third = np.sort(values, axis=0), max(len(values) // 3, 2)
    return np.where((ordered[third:] == ordered[:-third]).any(axis=0), residual, clipped(residual))
