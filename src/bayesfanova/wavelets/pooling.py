"""Variances that borrow from the other coefficients of their level."""

from __future__ import annotations

import numpy as np
from scipy import special

COARSEST = 3  # the tiers up to this one hold eight coefficients, and count as one level


def pooled_resolution(tier: np.ndarray) -> np.ndarray:
    return np.unique(np.maximum(tier, COARSEST), return_inverse=True)[1]


def level_mean(values: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    return (np.bincount(resolution, values) / np.bincount(resolution))[resolution]


def steadied(variance: np.ndarray, dof: float, resolution: np.ndarray) -> np.ndarray:
    """Sample variances, with their logarithms shrunk to their level's mean by as much as is noise."""
    logs = np.log(variance) + np.log(dof / 2) - special.digamma(dof / 2)
    mean, sizes = level_mean(logs, resolution), np.bincount(resolution)[resolution]
    scatter = level_mean((logs - mean) ** 2, resolution) * sizes / np.maximum(sizes - 1, 1)
    kept = 1 - special.polygamma(1, dof / 2) / np.maximum(scatter, 1e-12)
    return np.exp(mean + kept.clip(0) * (logs - mean))
