"""Normal scores, for simultaneous bands on draws that are too skewed for a mean and an sd.

At each x a broken line joins the draws' quantiles to those of the standard normal, and goes on straight beyond them.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special

SCORES = np.array([-2.5, -2, -1, 0, 1, 2, 2.5])


def knots(draws: np.ndarray) -> np.ndarray:
    """The quantiles (scores, T) of pooled ``draws``."""
    return np.quantile(draws, special.ndtr(SCORES), axis=0)


def to_scores(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Of ``values`` (..., T)."""
    piece, x = sum(values > row for row in quantiles[1:-1]), np.arange(quantiles.shape[1])
    low, width = quantiles[piece, x], np.diff(quantiles, axis=0)[piece, x]
    return SCORES[piece] + np.diff(SCORES)[piece] * (values - low) / np.maximum(width, 1e-300)


def from_score(score: float, quantiles: np.ndarray) -> np.ndarray:
    return interpolate.make_interp_spline(SCORES, quantiles, k=1)(score)
