"""The probability of a whole curve of counts, with its latent curve integrated out."""

from __future__ import annotations

import numpy as np

from bayesfanova.core.forecasts import averaged
from bayesfanova.models.latent.families import Observed, Poisson

SAMPLES = 64


def log_marginals(
    response: Poisson, seen: Observed, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """log p(y_i) for eta_i ~ N(mean_i, root' root), by importance sampling from Laplace's approximation."""

    def objective(z: np.ndarray) -> np.ndarray:
        return (response.kernel(mean + z @ root, seen) - z * z / 2).sum(axis=-1)

    z = np.zeros(mean.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(40):
            eta = mean + z @ root
            curvature = (root * response.information(eta, seen)[:, None]) @ root.T + np.eye(len(root))
            slope = response.gradient(eta, seen) @ root.T - z
            step = np.linalg.solve(curvature, slope[..., None])[..., 0]
            if (step * slope).sum(axis=1).max() < 1e-3:
                break
            tried = z + 0.25 ** np.arange(6)[:, None, None] * step  # Newton's full step can overshoot
            z = tried[np.nan_to_num(objective(tried), nan=-np.inf).argmax(axis=0), np.arange(len(z))]
        lower, normal = np.linalg.cholesky(curvature), rng.standard_normal((*z.shape, SAMPLES // 2))
        normal = np.concatenate([normal, -normal], axis=2)
        drawn = z + np.linalg.solve(lower.mT, normal).transpose(2, 0, 1)
        weights = objective(drawn) + (normal**2).sum(axis=1).T / 2
    eta = mean + z @ root
    constant = response.law(eta, seen.size, seen.alpha).logpmf(seen.y) - response.kernel(eta, seen)
    return averaged(weights) + (constant - np.log(lower.diagonal(0, 1, 2))).sum(axis=1)
