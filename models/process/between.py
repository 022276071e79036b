"""A function's posterior at new positions, from its draws on the grid."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.interpolate import CubicSpline

from bayesfanova._errors import InputError
from bayesfanova.core.fit import At, Level
from bayesfanova.data.curves import as_numbers
from bayesfanova.models.process.laws import JITTER, correlation
from bayesfanova.models.sampling.fit import SampledFit
from bayesfanova.posterior.function import FunctionPosterior

MOST_NEW = 2000  # positions


def new_positions(x: ArrayLike) -> np.ndarray:
    grid = np.atleast_1d(as_numbers(x, "x"))
    if grid.ndim != 1 or not 0 < len(grid) <= MOST_NEW or np.isnan(grid).any() or (np.diff(grid) <= 0).any():
        raise InputError(f"x must be increasing positions, at most {MOST_NEW} of them.")
    return grid


def extend(covariance: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw zero-mean processes at the later points of ``covariance``, given their ``known`` values at the first."""
    m = known.shape[-1]
    gain = linalg.cho_solve(linalg.cho_factor(covariance[:m, :m]), covariance[:m, m:])
    values, vectors = np.linalg.eigh(covariance[m:, m:] - covariance[m:, :m] @ gain)
    normal = rng.standard_normal((*known.shape[:-1], len(values)))
    return known @ gain + normal * np.sqrt(values.clip(0)) @ vectors.T


def _interpolated(grid: np.ndarray, draws: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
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


class AnywhereFit(SampledFit):
    """A fit that also answers between the points of its grid, and beyond them."""

    def off_grid(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Pooled draws of a `combination` at ``x``, in the data's units."""
        draws = self.combination(weights, "").draws.values.reshape(len(self.draws), -1)
        grid = self.posed.grid
        if vars(self.posed.options)["kernel"] == "periodic":
            period = np.ptp(grid) * len(grid) / (len(grid) - 1)
            grid, x = (
                np.concatenate([grid[-2:] - period, grid, grid[:2] + period]),
                grid[0] + (x - grid[0]) % period,
            )
            draws = np.hstack([draws[:, -2:], draws, draws[:, :2]])
        return _interpolated(grid, draws, x, self.draws.rng(1))

    def _at(self, f: FunctionPosterior, weights: np.ndarray, x: ArrayLike) -> FunctionPosterior:
        grid = new_positions(x)
        return self.function(lambda: self.off_grid(weights, grid), f.name, grid=grid)

    def mean_curve(
        self, at: At = None, *, x: ArrayLike | None = None, channel: str | None = None
    ) -> FunctionPosterior:
        """As `Fit.mean_curve`, and at the new positions ``x`` if they are given."""
        f = super().mean_curve(at, channel=channel)
        return f if x is None else self._at(f, self.weights(at), x)

    def contrast(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        x: ArrayLike | None = None,
        channel: str | None = None,
    ) -> FunctionPosterior:
        """As `Fit.contrast`, and at the new positions ``x`` if they are given."""
        f = super().contrast(variable, first, second, at=at, channel=channel)
        return (
            f if x is None else self._at(f, self.difference(variable, first, second, at), x).as_difference()
        )
