"""Fits of the three curve models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr

from bayesfanova._errors import InputError
from bayesfanova.models.gp import spectrum
from bayesfanova.models.gp.clusters import DirichletFit, HierarchicalFit
from bayesfanova.models.gp.fit import ProcessFit, extend
from bayesfanova.models.gp.spectrum import MEAN_NOISE, MEAN_SIGMA2, TAU2
from bayesfanova.posterior.function import measure_number, window_weights


def _weighted(log_densities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return logsumexp(log_densities + np.log(weights), axis=-1)


def _mixture(residual: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """log sum_k weights[i, k] N(residual[i, k] | 0, diag(variance[i, k]))."""
    return _weighted(-0.5 * (residual**2 / variance + np.log(2 * np.pi * variance)).sum(axis=2), weights)


class CurveFit(ProcessFit):
    """Densities and replicates of whole curves."""

    def _atom_of_curve(self, draw: int) -> np.ndarray:
        return self._pi[draw].argmax(axis=1)[self.model._cells.codes]

    def _mean_at(
        self, draw: int, x: np.ndarray, geometry: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        logs, mu = self._logs(draw), self._flat("mu")[draw]
        return mu, extend(
            np.exp(logs[MEAN_SIGMA2]) * geometry.K(logs) + np.exp(logs[MEAN_NOISE]) * geometry.B(logs),
            mu,
            rng,
        )

    def _conditional(self, draw: int) -> tuple[np.ndarray, spectrum.Spectrum, spectrum.Conditional]:
        """The atoms' Gaussian posterior, given one draw's hyperparameters, partition and missing values."""
        model, logs = self.model, self._logs(draw)
        y = model._y + (
            model._gaps.coefficients(len(model._y), self._flat("gap")[draw])
            if "gap" in self._posterior
            else 0
        )
        found = model._geometry.spectrum(logs)
        sums = spectrum.summed(y @ found.V, self._atom_of_curve(draw), model._cells.codes)
        return logs, found, spectrum.conditional(logs, found.values, sums, model._count)

    def _log_likelihood(self) -> np.ndarray:
        model, group = self.model, self.model._cells.codes
        patterns, pattern = np.unique(np.isfinite(model.data.values), axis=0, return_inverse=True)
        result = np.empty((len(self._pi), len(group)))
        for draw in self._all_draws("Computing log-likelihoods"):
            logs = self._logs(draw)
            B, tau2 = model._geometry.B(logs), np.exp(logs[TAU2 + group])
            for index, seen in enumerate(patterns):
                rows, root = (
                    np.flatnonzero(pattern.ravel() == index),
                    np.linalg.cholesky(B[np.ix_(seen, seen)]),
                )
                y, atoms = (
                    linalg.solve_triangular(root, part[:, seen].T, lower=True, check_finite=False).T
                    for part in (model._y[rows], self._flat("atoms")[draw])
                )
                misfit = cdist(y, atoms, "sqeuclidean") / tau2[rows, None]
                constant = (
                    seen.sum() * np.log(2 * np.pi * tau2[rows] * model._prior["scale"] ** 2) / 2
                    + np.log(root.diagonal()).sum()
                )
                result[draw, rows] = _weighted(-misfit / 2, self._pi[draw, group[rows]]) - constant
        return result

    def _held_out(self, curves: Any) -> np.ndarray:
        model, densities = self.model, []
        group = self._groups_of(curves)
        y = model._standard(curves.values, model._prior)
        for draw in self._some_draws(200):  # atoms are integrated out, so few draws are needed
            logs, found, given = self._conditional(draw)
            weights = self._pi[draw, group]
            used = weights.any(axis=0)
            mean, variance = (
                given.offset + given.follow * given.centre,
                given.variance + given.follow**2 * given.spread,
            )
            noise = np.exp(logs[TAU2 + group])[:, None, None]
            densities.append(
                _mixture((y @ found.V)[:, None] - mean[used], variance[used] + noise, weights[:, used])
                - found.log_det / 2
            )
        return (
            logsumexp(densities, axis=0) - np.log(len(densities)) - y.shape[1] * np.log(model._prior["scale"])
        )

    def _replicates(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        model, group = self.model, self.model._cells.codes
        for draw in self._some_draws(count):
            logs = self._logs(draw)
            noise = (
                rng.standard_normal(model._y.shape)
                @ np.linalg.cholesky(model._geometry.B(logs)).T
                * np.exp(logs[TAU2 + group, None] / 2)
            )
            yield model._prior["centre"] + model._prior["scale"] * (
                self._flat("atoms")[draw][self._atom_of_curve(draw)] + noise
            )


class GPFit(CurveFit):
    """A fitted `GPANOVA`. It also has everything that `ProcessFit` and `Fit` have."""

    @cached_property
    def _pi(self) -> np.ndarray:
        count = self.model._count
        return np.broadcast_to(np.eye(count), (int(np.prod(self._shape)), count, count))

    def expected_distance(
        self,
        kind: str,
        variable: str,
        first: Any,
        second: Any,
        *,
        at: Mapping[str, Any] | None = None,
        start: float | None = None,
        end: float | None = None,
        window: float | None = None,
    ) -> pd.DataFrame:
        """The posterior mean of d1, d2 or d3, Rao-Blackwellised over up to 200 draws of the hyperparameters.

        Given those, the contrast is N(m, C) with pointwise sd s, and with z = m / s the means are the
        integrals of m² + s², of Phi(z), and of m Phi(z) + s phi(z) (section 3.1, corrected).

        Parameters
        ----------
        kind, start, end, window
            As in `FunctionPosterior.measure`.
        variable, first, second, at
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row for each window's ``start``, with the ``mean``, and for d1 also the posterior ``sd``.
        """
        number, c, scale = (
            measure_number(kind),
            self._difference(variable, first, second, at),
            self.model._prior["scale"],
        )
        if not c.any():
            raise InputError("Name two different levels.")
        labelled = window_weights(self._grid, start, end, window)
        weights, means, variances = np.atleast_2d(labelled.values), [], []
        for draw in self._some_draws(200):
            _, found, given = self._conditional(draw)
            back = scale * found.B @ found.V
            m = back @ (c @ (given.offset + given.follow * given.centre))
            C = back * (c**2 @ given.variance + (c @ given.follow) ** 2 * given.spread) @ back.T
            s = np.sqrt(C.diagonal())
            means.append(
                weights
                @ {
                    "1": m**2 + s**2,
                    "2": ndtr(m / s),
                    "3": m * ndtr(m / s) + s * np.exp(-((m / s) ** 2) / 2) / np.sqrt(2 * np.pi),
                }[number]
            )
            variances.append((weights @ (2 * C**2 + 4 * np.outer(m, m) * C) * weights).sum(axis=1))
        index = pd.Index(
            [self._grid[0] if start is None else start] if window is None else labelled["start"].values,
            name="start",
        )
        table = pd.DataFrame({"mean": np.mean(means, axis=0)}, index)
        return (
            table.assign(sd=np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0)))
            if number == "1"
            else table
        )


class SDPFit(DirichletFit, CurveFit):
    """A fitted `SDPANOVA`. It also has everything that `DirichletFit`, `ProcessFit` and `Fit` have."""

    @property
    def _item_group(self) -> np.ndarray:
        return np.arange(len(self.model._cells.levels))

    @cached_property
    def _pi(self) -> np.ndarray:
        return np.eye(self.model._count)[self._flat("z")]

    def tie_probability(self) -> pd.DataFrame:
        """For each pair of groups, the posterior probability that their mean curves are the same."""
        return self.coclustering()

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"Probability of a tie": self.tie_probability()}


class HDPFit(HierarchicalFit, CurveFit):
    """A fitted `HDPANOVA`. It also has everything that `HierarchicalFit` has."""

    @property
    def _item_group(self) -> np.ndarray:
        return self.model._cells.codes

    def _atom_of_curve(self, draw: int) -> np.ndarray:
        return self._flat("z")[draw].astype(np.int64)

    def plot_curve_distances(
        self, start: float | None = None, end: float | None = None, *, ax: Any = None
    ) -> Any:
        """Draw the mean of d1 on [start, end] between the atoms of each pair of curves; returns the Axes."""
        from bayesfanova.report.clusters import plot_pairs

        root, draws = (
            np.sqrt(window_weights(self._grid, start, end, None).values) * self.model._prior["scale"],
            self._some_draws(200),
        )
        total = np.zeros((len(self.model.data),) * 2)
        for draw in draws:
            atoms, z = self._flat("atoms")[draw] * root, self._atom_of_curve(draw)
            total += cdist(atoms, atoms, "sqeuclidean")[np.ix_(z, z)]
        return plot_pairs(self, total / len(draws), "d1 between the curves' atoms", None, ax)
