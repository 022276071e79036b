"""A function's posterior at new positions, from its draws on the grid."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from bayesfanova.core.posterior import Posterior
from bayesfanova.models.process.laws import JITTER, correlation
from bayesfanova.runtime.seeds import Stream


def extend(covariance: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw zero-mean processes at the later points of ``covariance``, given their ``known`` values at the first."""
    m = known.shape[-1]
    gain = linalg.cho_solve(linalg.cho_factor(covariance[:m, :m]), covariance[:m, m:])
    values, vectors = np.linalg.eigh(covariance[m:, m:] - covariance[m:, :m] @ gain)
    normal = rng.standard_normal((*known.shape[:-1], len(values)))
    return known @ gain + normal * np.sqrt(values.clip(0)) @ vectors.T


def _between(grid: np.ndarray, draws: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A spline through each draw, plus what a Matérn process of the draws' size and roughness leaves unknown."""
    variance = draws.var(axis=1).mean() + draws.var(axis=0).mean()
    slopes = np.mean((np.diff(draws) / np.diff(grid)) ** 2)
    length = min(np.sqrt(3 * variance / slopes), np.ptp(grid)) if slopes else np.ptp(grid)
    near = np.unique((np.searchsorted(grid, x)[:, None] + np.arange(-2, 2)).clip(0, len(grid) - 1))
    both = np.append(grid[near], x)
    apart = np.abs(both[:, None] - both)
    covariance = correlation("matern32", apart, length) + JITTER * (apart < 1e-9 * np.ptp(grid))
    unknown = np.sqrt(variance) * extend(covariance, np.zeros((len(draws), len(near))), rng)
    return CubicSpline(grid[near], draws[:, near], axis=1)(x.clip(grid[0], grid[-1])) + unknown


def interpolated(posterior: Posterior, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Pooled draws of a combination at ``x``, from its draws on the grid."""
    draws = posterior.combination(weights, "").draws.values.reshape(len(posterior.draws), -1)
    grid = posterior.problem.grid
    if vars(posterior.problem.options)["kernel"] == "periodic":
        period = np.ptp(grid) * len(grid) / (len(grid) - 1)
        x = grid[0] + (x - grid[0]) % period
        grid = np.concatenate([grid[-2:] - period, grid, grid[:2] + period])
        draws = np.hstack([draws[:, -2:], draws, draws[:, :2]])
    return _between(grid, draws, x, posterior.draws.rng(Stream.LATENT))
