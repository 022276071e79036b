"""A fitted nested HDP."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp, softmax

from bayesfanova.core.forecasts import by_unit
from bayesfanova.data.curves import Curves
from bayesfanova.models.nested.prior import NestedPrior
from bayesfanova.models.nested.problem import NestedProblem
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.hierarchy import HierarchicalFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesfanova.plots.style import Drawn


class NestedHDPFit(HierarchicalFit):
    """A fitted `NestedHDPANOVA`. It also has everything that `HierarchicalFit` has."""

    posed: NestedProblem
    prior: NestedPrior
    items = "points, by group"

    @property
    def spread(self) -> np.ndarray:
        return self.prior.spread

    @property
    def item_group(self) -> np.ndarray:
        return self.posed.group

    def local_cluster_counts(self) -> xr.DataArray:
        """Draws (chain, draw, group, x) of the number of atoms that a group uses at each x."""
        problem, m = self.posed, len(self.posed.grid)
        counts = self.occupied(problem.group * m + problem.place, len(problem.cells.levels) * m).sum(axis=2)
        return self.labelled(counts.reshape(len(counts), -1, m), ("group", "x")).rename("local clusters")

    def plot_local_counts(self) -> Figure:
        """Draw `local_cluster_counts` along x for each group; returns the Figure."""
        from bayesfanova.plots.clusters import plot_local_counts

        return plot_local_counts(self.local_cluster_counts(), self.posed.data.x_label)

    def partition_figure(self) -> tuple[str, Drawn]:
        return "Local clusters", self.plot_local_counts()

    @cached_property
    def _means(self) -> np.ndarray:
        """Of each group, shape (pooled draws, groups, m)."""
        pairs = zip(self.draws["log_local"], self.draws["atoms"])
        return np.array([(softmax(local, axis=-1) * atoms.T).sum(axis=-1) for local, atoms in pairs])

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._means

    def noise_variance(self, draw: int) -> np.ndarray:
        own = self.draws["noise"][draw] if self.prior.noise_sd else 1
        return super().noise_variance(draw) * own * self.prior.spread**2

    def _noise_variance(self, draw: int, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        return self.noise_variance(draw)[group, place]

    def mean_at(
        self, draw: int, x: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.prior.mean, np.interp(x, self.posed.grid, self.prior.mean)

    def _point_densities(self, draw: int, y: np.ndarray, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        tau2 = self._noise_variance(draw, group, place)
        fit = log_softmax(self.draws["log_local"][draw], axis=-1)[group, place] - (
            y[:, None] - self.draws["atoms"][draw].T[place]
        ) ** 2 / (2 * tau2[:, None])
        return logsumexp(fit, axis=1) - np.log(2 * np.pi * tau2 * self.posed.units.size**2) / 2

    def log_densities(self) -> np.ndarray:
        problem = self.posed

        def at(draw: int) -> np.ndarray:
            return np.bincount(
                problem.row, self._point_densities(draw, problem.y, problem.group, problem.place)
            )

        return np.array(self.draws.map(at, "Computing log-likelihoods"))

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        problem, (n, length) = self.posed, curves.values.shape
        group = self.groups_of(curves)
        place = np.abs(curves.grid[:, None] - self.posed.grid).argmin(axis=1)
        place[np.searchsorted(curves.grid, problem.points.x)] = problem.place
        offset = np.zeros(length)
        offset[np.searchsorted(curves.grid, problem.points.x)] = problem.offset
        y = (problem.units.standardise(curves.values) - offset).ravel()
        group, place = np.repeat(group, length), np.tile(place, n)
        drawn = [
            self._point_densities(draw, y, group, place).reshape(n, -1).sum(1)
            for draw in self.draws.some(2000)
        ]
        return by_unit(np.array(drawn), unit)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        problem = self.posed
        sd = np.sqrt(self._noise_variance(draw, problem.group, problem.place))
        return problem.to_data(
            rng.normal(self.draws["atoms"][draw][self.draws["z"][draw], problem.place], sd)
        )
