"""The scales on which a simultaneous band is built.

A scale turns a value at x into a standard score. The band is where that score is within ±c at every x, with c a
quantile of each draw's largest absolute score.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy  # loads its slow modules only on use
from scipy import special

KNOTS = np.array([-2.5, -2, -1, 0, 1, 2, 2.5])


class MomentScale(NamedTuple):
    """(f - mean) / sd, each of shape (T,)."""

    mean: np.ndarray
    sd: np.ndarray

    def scores(self, values: np.ndarray, at: slice) -> np.ndarray:
        """Of draws (draws, points) at some points. They are 0 where f does not vary."""
        return (values - self.mean[at]) / np.where(self.sd[at] > 0, self.sd[at], np.inf)

    def score_of(self, value: float) -> np.ndarray:
        away = value - self.mean
        return np.divide(away, self.sd, out=np.where(away != 0, np.inf, 0.0), where=self.sd > 0)

    def values(self, score: float) -> np.ndarray:
        return self.mean + score * self.sd


class QuantileScale(NamedTuple):
    """Normal scores, for draws that are too skewed for a mean and an sd.

    At each x a broken line joins the draws' ``quantiles`` (knots, T) to those of the standard normal, and goes on
    straight beyond them.
    """

    quantiles: np.ndarray
    knots: np.ndarray = KNOTS

    def scores(self, values: np.ndarray, at: slice) -> np.ndarray:
        quantiles = self.quantiles[:, at]
        piece = sum(values > row for row in quantiles[1:-1])
        x = np.arange(quantiles.shape[1])
        width = np.maximum(np.diff(quantiles, axis=0)[piece, x], 1e-300)
        return self.knots[piece] + np.diff(self.knots)[piece] * (values - quantiles[piece, x]) / width

    def score_of(self, value: float) -> np.ndarray:
        return self.scores(np.full(self.quantiles.shape[1], value), slice(None))

    def values(self, score: float) -> np.ndarray:
        return scipy.interpolate.make_interp_spline(self.knots, self.quantiles, k=1)(score)


def knot_quantiles(draws: np.ndarray) -> np.ndarray:
    """Of pooled ``draws``, for a `QuantileScale`."""
    return np.quantile(draws, special.ndtr(KNOTS), axis=0)
