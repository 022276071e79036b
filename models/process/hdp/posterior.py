"""What stands behind a fit of the default HDP."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, gammaln, logsumexp

from bayesfanova.core.forecasts import by_unit
from bayesfanova.data.curves import Curves
from bayesfanova.models.process.curve_posterior import CurvePosterior
from bayesfanova.models.process.hdp.prior import MixturePrior
from bayesfanova.models.process.hdp.sweep import precision_root, relative_spread
from bayesfanova.posterior import arviz
from bayesfanova.runtime.seeds import Stream

PARTS = 12  # normals that stand for Student's t in a quantile


class MixturePosterior(CurvePosterior):
    """Its atoms differ along the modes. Outside them each group has a mean of its own."""

    prior: MixturePrior

    @property
    def shares_means(self) -> bool:
        return not self.prior.shifted

    def _root(self, draw: int) -> np.ndarray:
        """Of the scores' precision, in standard units."""
        lower = self.draws["bartlett_lower"][draw] if "bartlett_lower" in self.draws else np.zeros(0)
        root = precision_root(self.draws["psi"][draw], self.draws["bartlett_diagonal"][draw], lower)
        return root / self.prior.size[:, None]

    @cached_property
    def _shifts(self) -> np.ndarray:
        """How far each group's scores lie from their atoms, shape (pooled draws, groups, D), under a flat prior.

        A difference too small to make a cluster shows here. It is drawn given the clusters and never feeds back,
        as it would then stand in for any kind that one group has to itself.
        """
        problem, draws, size = self.problem, self.draws, self.prior.size
        member, D = np.eye(problem.groups)[problem.group].T, len(size)
        if self.shares_means or self.run.sampler is None:  # draws from the prior know nothing of the data
            return np.zeros((len(draws), problem.groups, D))
        chains, each = draws.shape  # a stream for each chain, so that a longer fit begins with the same draws
        shifts = np.vstack(
            [
                draws.rng(Stream.SHIFTS, chain).standard_normal((each, problem.groups, D))
                for chain in range(chains)
            ]
        )
        gaps = problem.gaps.in_basis(problem.gaps.basis[:, :D])
        for draw in range(len(draws)):
            scores = problem.y[:, :D]
            if "gap" in draws:
                scores = gaps.added(scores, draws["gap"][draw])
            weighted = member * draws["weight"][draw]
            total = weighted.sum(axis=1, keepdims=True)
            mean = weighted @ (scores - draws["scores"][draw][draws["z"][draw]] * size) / total
            sd = np.sqrt(relative_spread(draws["spread"][draw])[:, None] / total)
            shifts[draw] = mean + sd * shifts[draw] @ np.linalg.inv(self._root(draw))
        return shifts

    def atom_values(
        self, draw: int, chosen: np.ndarray | slice, group: np.ndarray | None = None
    ) -> np.ndarray:
        scores, mu = self.draws["scores"][draw][chosen] * self.prior.size, self.draws["mu"][draw]
        if group is None:
            return np.hstack(
                [scores, np.tile(np.average(mu, 0, np.bincount(self.problem.group)), (len(scores), 1))]
            )
        return np.hstack([scores + self._shifts[draw, group], mu[group]])

    def mean_of_G(self, weights: np.ndarray) -> np.ndarray:
        scores = np.einsum("dk,dkj->dj", weights @ self.pi, self.draws["scores"]) * self.prior.size
        return np.hstack([scores + weights @ self._shifts, weights @ self.draws["mu"]])

    def derived(self) -> dict[str, xr.Variable]:
        def atoms() -> np.ndarray:
            units = self.problem.units
            drawn = self.draws.map(
                lambda draw: units.restore(self.atom_values(draw, slice(None))), "Making atoms"
            )
            return self.draws.by_chain(np.array(drawn))

        shape = (*self.draws.shape, self.problem.count, len(self.problem.grid))
        return {"atoms": arviz.lazy(("chain", "draw", "atom", "x"), shape, atoms)}

    @cached_property
    def _shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """In the data's units: the modes (D, T), and the variance at each x that tau2 = 1 gives."""
        units, D, length = self.problem.units, len(self.prior.size), len(self.problem.grid)
        signs = self.draws.rng(Stream.SIGNS).choice(
            [-1, 1], (256, length - D)
        )  # random signs take the diagonal
        rest = units.restore(np.pad(signs * np.sqrt(self.prior.rest), ((0, 0), (D, 0))), 0.0)
        return units.restore(np.eye(D, length), 0.0), (rest**2).mean(axis=0)

    def noise_sd(self, draw: int) -> np.ndarray:
        (modes, rest), half = self._shapes, self.draws["df"][draw] / 2
        squares = (np.linalg.solve(self._root(draw), modes) ** 2).sum(axis=0)
        along = np.outer(relative_spread(self.draws["spread"][draw]), squares)
        weights = gammaincinv(half, (np.arange(PARTS) + 0.5) / PARTS) / half
        return np.sqrt(along / weights[:, None, None] + np.outer(self.draws["tau2"][draw], rest))

    def _terms(self, draw: int, y: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Log densities (curves, 1 + T - D): of the scores under the mixture, then of each other coordinate."""
        root, df, D = self._root(draw), self.draws["df"][draw], len(self.prior.size)
        spread = relative_spread(self.draws["spread"][draw])[group]
        atoms = self.draws["scores"][draw] * self.prior.size
        squares = (((y[:, :D] @ root)[:, None] - atoms @ root) ** 2).sum(axis=2) / spread[:, None]
        scores = logsumexp(self.log_pi[draw, group] - (df + D) / 2 * np.log1p(squares / df), axis=1)
        scores += gammaln((df + D) / 2) - gammaln(df / 2) + np.log(root.diagonal()).sum()
        variance = self.draws["tau2"][draw][group, None] * self.prior.rest
        rest = (y[:, D:] - self.draws["mu"][draw][group]) ** 2 / variance + np.log(2 * np.pi * variance)
        return np.column_stack([scores - D / 2 * np.log(np.pi * df * spread), -rest / 2])

    @property
    def scored(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.problem.data.values).all(axis=1))

    def log_densities(self) -> np.ndarray:
        problem, rows = self.problem, self.scored
        y, group = problem.y[rows], problem.group[rows]
        drawn = self.draws.map(
            lambda draw: self._terms(draw, y, group).sum(axis=1), "Computing log-likelihoods"
        )
        return np.array(drawn) + problem.units.log_jacobian(problem.data.values[rows])

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        y, group = self.problem.units.standardise(curves.values), self.groups_of(curves)
        drawn = np.array([self._terms(draw, y, group).sum(axis=1) for draw in self.draws.some(2000)])
        return by_unit(drawn + self.problem.units.log_jacobian(curves.values), unit)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        group, df, D = self.problem.group, self.draws["df"][draw], len(self.prior.size)
        size = relative_spread(self.draws["spread"][draw])[group] * df / rng.chisquare(df, len(group))
        scores = np.linalg.solve(self._root(draw).T, rng.normal(0, np.sqrt(size), (D, len(group)))).T
        rest = rng.normal(0, np.sqrt(self.draws["tau2"][draw][group, None] * self.prior.rest))
        atoms = self.draws["scores"][draw][self.atom_of_curve(draw)] * self.prior.size
        return self.problem.units.restore(np.hstack([atoms + scores, self.draws["mu"][draw][group] + rest]))
