"""What stands behind a fit of the nested HDP."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from bayesfanova.core.forecasts import by_unit
from bayesfanova.data.curves import Curves
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.nested.prior import NestedPrior, NestedProblem
from bayesfanova.models.process.posterior import ProcessPosterior


class NestedPosterior(ProcessPosterior):
    problem: NestedProblem
    prior: NestedPrior
    items = "points"

    @property
    def spread(self) -> np.ndarray:
        return self.prior.spread

    @property
    def item_group(self) -> np.ndarray:
        return self.problem.group

    def local_counts(self) -> np.ndarray:
        problem, m = self.problem, len(self.problem.grid)
        counts = self.occupied(problem.group * m + problem.place, problem.groups * m).sum(axis=2)
        return counts.reshape(len(counts), -1, m)

    @cached_property
    def _means(self) -> np.ndarray:
        """Of each group, shape (pooled draws, groups, m)."""
        pairs = zip(self.draws["log_local"], self.draws["atoms"])
        return np.array([(softmax(local, axis=-1) * atoms.T).sum(axis=-1) for local, atoms in pairs])

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._means

    def noise_variance(self, draw: int) -> np.ndarray:
        noise = self.draws["noise"][draw] if self.prior.noise_sd else 1
        return super().noise_variance(draw) * noise * self.prior.spread**2

    def _noise_variance(self, draw: int, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        return self.noise_variance(draw)[group, place]

    def mean_at(
        self, draw: int, x: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.prior.mean, np.interp(x, self.problem.grid, self.prior.mean)

    def _point_densities(self, draw: int, y: np.ndarray, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        tau2 = self._noise_variance(draw, group, place)
        fit = log_softmax(self.draws["log_local"][draw], axis=-1)[group, place] - (
            y[:, None] - self.draws["atoms"][draw].T[place]
        ) ** 2 / (2 * tau2[:, None])
        return logsumexp(fit, axis=1) - np.log(2 * np.pi * tau2 * self.problem.units.size**2) / 2

    def log_densities(self) -> np.ndarray:
        problem = self.problem

        def at(draw: int) -> np.ndarray:
            return np.bincount(
                problem.row, self._point_densities(draw, problem.y, problem.group, problem.place)
            )

        return np.array(self.draws.map(at, "Computing log-likelihoods"))

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        problem, (n, length) = self.problem, curves.values.shape
        group = self.groups_of(curves)
        place = np.abs(curves.grid[:, None] - self.problem.grid).argmin(axis=1)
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
        problem = self.problem
        sd = np.sqrt(self._noise_variance(draw, problem.group, problem.place))
        return problem.to_data(
            rng.normal(self.draws["atoms"][draw][self.draws["z"][draw], problem.place], sd)
        )
