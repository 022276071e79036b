"""The densities and replicates of whole curves, for the paper's GP, the SDP and the paper's HDP."""

from __future__ import annotations

from itertools import islice

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from bayesfanova.core.forecasts import by_unit
from bayesfanova.core.registry import FAMILIES
from bayesfanova.core.steps import At
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order
from bayesfanova.design.predictors import Step
from bayesfanova.models.process import spectrum
from bayesfanova.models.process.between import extend
from bayesfanova.models.process.geometry import Geometry, Spectrum
from bayesfanova.models.process.posterior import ProcessPosterior
from bayesfanova.models.process.problem import CurveProblem
from bayesfanova.models.process.spectrum import MEAN_NOISE, MEAN_SIGMA2, TAU2
from bayesfanova.posterior.measures import measure_number
from bayesfanova.runtime.seeds import Stream

HELD = 0.8  # the share of those differences that a 95% band must hold, or the fit warns


def _weighted(log_densities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return logsumexp(log_densities + np.log(weights), axis=-1)


def _mixture(residual: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """log sum_k weights[i, k] N(residual[i, k] | 0, diag(variance[i, k]))."""
    return _weighted(-0.5 * (residual**2 / variance + np.log(2 * np.pi * variance)).sum(axis=2), weights)


def _expected(number: str, m: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The mean of a measure's integrand, for f ~ N(m, s²)."""
    if number == "1":
        return m**2 + s**2
    return stats.norm.cdf(m / s) if number == "2" else m * stats.norm.cdf(m / s) + s * stats.norm.pdf(m / s)


class CurvePosterior(ProcessPosterior):
    problem: CurveProblem

    @property
    def shares_means(self) -> bool:
        """Whether groups with the same atoms have the same mean curve."""
        return True

    def atom_of_curve(self, draw: int) -> np.ndarray:
        if "log_weight" in self.draws:
            return self.draws["z"][draw].astype(np.int64)
        return self.pi[draw].argmax(axis=1)[self.problem.cells.codes]

    def _misses_differences(self) -> bool:
        """Whether a contrast's band leaves out many of the differences that the groups' means alone would allow."""
        values = fill_gaps(self.problem.data)
        group = self.problem.group
        sizes = np.bincount(self.problem.group)
        means = np.array([values[group == u].mean(axis=0) for u in range(len(sizes))])
        # Each curve's part in the error of its group's mean, in an order that is not that of the rows.
        parts = (values - means[group]) / np.sqrt(sizes * np.maximum(sizes - 1, 1))[group, None]
        order = canonical_order(values, group)
        normal = self.draws.rng(Stream.BOOTSTRAP).standard_normal((400, len(group)))
        slack = 1e-6 * parts.std()
        for step in islice(self.comparisons(), 10 * bool(slack)):
            weights = self.difference_weights([step])
            allowed = weights @ means + (normal * weights[group[order]]) @ parts[order]
            lower, upper = (end.values for end in self.difference([step]).band(simultaneous=True))
            if ((lower - slack <= allowed) & (allowed <= upper + slack)).all(axis=1).mean() < HELD:
                return True
        return False

    def warnings(self) -> list[str]:
        if not (self.problem.concentrations and self.shares_means and self._misses_differences()):
            return super().warnings()
        note = (
            f"{self.engine.family.title}: groups differ here only where their atoms do, so the bands of contrasts "
            f"leave out smaller differences and may not hold. For where and by how much, use {FAMILIES['gp'].name}."
        )
        return [*super().warnings(), note]

    def mean_at(
        self, draw: int, x: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        logs, mu = self.logs(draw), self.draws["mu"][draw]
        return mu, extend(
            np.exp(logs[MEAN_SIGMA2]) * geometry.K(logs) + np.exp(logs[MEAN_NOISE]) * geometry.B(logs),
            mu,
            rng,
        )

    def conditional(self, draw: int) -> tuple[np.ndarray, Spectrum, spectrum.Conditional]:
        """The atoms' Gaussian posterior, given one draw's hyperparameters, partition and missing values."""
        problem, logs = self.problem, self.logs(draw)
        y = problem.y
        if "gap" in self.draws:
            y = y + problem.gaps.coefficients(len(y), self.draws["gap"][draw])
        found = problem.geometry.spectrum(logs)
        sums = spectrum.summed(y @ found.V, self.atom_of_curve(draw), problem.cells.codes)
        return logs, found, spectrum.conditional(logs, found.values, sums, problem.count)

    def measure_moments(
        self, kind: str, step: Step, at: At, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the GP, Rao-Blackwellised over up to 200 draws of the hyperparameters.

        Given those, the contrast is N(m, C) with pointwise sd s. With z = m / s, the means are the integrals of
        m² + s², of Phi(z), and of m Phi(z) + s phi(z) (Nguyen and Gelfand's section 3.1, corrected).
        """
        if "z" in self.draws or self.problem.options.own_times:
            return super().measure_moments(kind, step, at, weights)
        number = measure_number(kind)
        c = self.difference_weights([step], at)
        means = []
        variances = []
        for draw in self.draws.some(200):
            _, found, given = self.conditional(draw)
            back = self.problem.units.size * found.B @ found.V
            m = back @ (c @ (given.offset + given.follow * given.centre))
            C = back * (c**2 @ given.variance + (c @ given.follow) ** 2 * given.spread) @ back.T
            means.append(weights @ _expected(number, m, np.sqrt(C.diagonal())))
            variances.append((weights @ (2 * C**2 + 4 * np.outer(m, m) * C) * weights).sum(axis=1))
        return np.mean(means, axis=0), np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))

    def log_densities(self) -> np.ndarray:
        return self._given_atoms(self.problem.data, self.problem.group)

    def _given_atoms(self, curves: Curves, group: np.ndarray) -> np.ndarray:
        problem, values = self.problem, self.problem.units.standardise(curves.values)
        patterns, pattern = np.unique(np.isfinite(values), axis=0, return_inverse=True)

        def at(draw: int) -> np.ndarray:
            logs, result = self.logs(draw), np.empty(len(group))
            B, tau2 = problem.geometry.B(logs), np.exp(logs[TAU2 + group])
            for index, seen in enumerate(patterns):
                rows = np.flatnonzero(pattern.ravel() == index)
                root = np.linalg.cholesky(B[np.ix_(seen, seen)])
                y, atoms = (
                    linalg.solve_triangular(root, part[:, seen].T, lower=True, check_finite=False).T
                    for part in (values[rows], self.draws["atoms"][draw])
                )
                misfit = cdist(y, atoms, "sqeuclidean") / tau2[rows, None]
                constant = seen.sum() * np.log(2 * np.pi * tau2[rows]) / 2 + np.log(root.diagonal()).sum()
                result[rows] = _weighted(-misfit / 2, self.pi[draw, group[rows]]) - constant
            return result

        return np.array(self.draws.map(at, "Computing log-likelihoods")) + problem.units.log_jacobian(
            curves.values
        )

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        problem, densities = self.problem, []
        group = self.groups_of(curves)
        if unit.max() + 1 < len(unit):  # curves are independent only given the atoms
            return by_unit(self._given_atoms(curves, group), unit)
        y = problem.units.standardise(curves.values)
        for draw in self.draws.some(200):  # atoms are integrated out, so few draws are needed
            logs, found, given = self.conditional(draw)
            weights = self.pi[draw, group]
            used = weights.any(axis=0)
            mean = given.offset + given.follow * given.centre
            variance = given.variance + given.follow**2 * given.spread
            noise = np.exp(logs[TAU2 + group])[:, None, None]
            densities.append(
                _mixture((y @ found.V)[:, None] - mean[used], variance[used] + noise, weights[:, used])
                - found.log_det / 2
            )
        return by_unit(densities + problem.units.log_jacobian(curves.values), unit)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        problem, logs = self.problem, self.logs(draw)
        noise = rng.standard_normal(problem.y.shape) @ np.linalg.cholesky(problem.geometry.B(logs)).T
        noise *= np.exp(logs[TAU2 + problem.group, None] / 2)
        return problem.units.restore(self.draws["atoms"][draw][self.atom_of_curve(draw)] + noise)
