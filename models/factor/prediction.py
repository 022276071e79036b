"""Densities of curves whose coefficients are independent but for a few shared scores."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import kernel


@kernel
def one_by_one(
    residual: np.ndarray, variance: np.ndarray, loadings: np.ndarray, psi: np.ndarray, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's surprise and variance given the coarser ones, by a Kalman filter on the scores.

    ``variance`` (rows, T) is the independent part's, and ``psi`` (rows, K) the scores'. With ``df`` finite, a
    surprising coefficient counts for less, as under Student's tails.
    """
    surprise, spread, K = residual.copy(), variance.copy(), loadings.shape[1]
    mean, gain, covariance = np.empty(K), np.empty(K), np.empty((K, K))
    for i in range(len(residual)):
        mean[:], covariance[:] = 0.0, 0.0
        for k in range(K):
            covariance[k, k] = psi[i, k]
        for t in range(len(loadings)):
            shared = 0.0
            for k in range(K):
                gain[k] = 0.0
                for other in range(K):
                    gain[k] += covariance[k, other] * loadings[t, other]
                shared += gain[k] * loadings[t, k]
                surprise[i, t] -= mean[k] * loadings[t, k]
            spread[i, t] += max(shared, 0.0)
            inflation = 1.0 if math.isinf(df) else (df + surprise[i, t] ** 2 / spread[i, t]) / (df + 1)
            weight = 1 / (spread[i, t] + (inflation - 1) * variance[i, t])
            for k in range(K):
                mean[k] += gain[k] * weight * surprise[i, t]
                for other in range(K):
                    covariance[k, other] -= gain[k] * weight * gain[other]
    return surprise, spread


def gap_correction(basis: np.ndarray, residual: np.ndarray, variance: np.ndarray, modes: np.ndarray) -> float:
    """What integrating out one curve's missing points adds to its log density, for N(0, modes'modes + diag)."""
    scaled = modes / variance
    inner = np.linalg.solve(np.eye(len(modes)) + scaled @ modes.T, scaled)
    solved = basis / variance - basis @ scaled.T @ inner
    precision, score = solved @ basis.T, solved @ residual
    return (
        float(score @ np.linalg.solve(precision, score) - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2
    )
