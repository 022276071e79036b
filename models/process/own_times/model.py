"""The GP for curves at their own positions. Its mean curves are interpolated between knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova.data.curves import Curves
from bayesfanova.models.process.density import atom_variables, covariances
from bayesfanova.models.process.laws import correlation
from bayesfanova.models.process.problem import CurveProblem, ProcessPrior
from bayesfanova.models.sampling.library import pm, pt

KNOTS = 61


class Batch(NamedTuple):
    """The curves of one group that have s points each."""

    group: int
    rows: np.ndarray  # (b,)
    points: np.ndarray  # (b, s): places in the vector of values
    distance: np.ndarray  # (b, s, s), on the scale of the kernels
    A: np.ndarray  # (b, s, knots): interpolation


def knots_of(curves: Curves) -> np.ndarray:
    x = curves.grid
    return x if len(x) <= KNOTS else np.linspace(x[0], x[-1], KNOTS)


@dataclass(frozen=True, eq=False)
class ScatteredProblem(CurveProblem):
    """``y`` is the vector of the values that were seen, curve by curve, and ``positions`` are the knots."""

    @cached_property
    def batches(self) -> list[Batch]:
        return self.batches_of(self.data, self.group)

    def batches_of(self, curves: Curves, group: np.ndarray) -> list[Batch]:
        seen = np.isfinite(curves.values)
        x, sizes = curves.grid[np.nonzero(seen)[1]], seen.sum(axis=1)
        A = np.transpose([np.interp(x, self.grid, knot) for knot in np.eye(len(self.grid))])
        batches = []
        for u, size in np.unique(np.column_stack([group, sizes]), axis=0):
            rows = np.flatnonzero((group == u) & (sizes == size))
            points = (np.cumsum(sizes) - sizes)[rows, None] + np.arange(size)
            positions = self.scaled(x[points])
            batches.append(
                Batch(u, rows, points, np.abs(positions[:, :, None] - positions[:, None]), A[points])
            )
        return batches

    def roots(self, batch: Batch, logs: np.ndarray) -> np.ndarray:
        """The Cholesky factors of the curves' B = I + ratio K'."""
        deviation = np.exp(logs[1]) * correlation(self.options.kernel, batch.distance, np.exp(logs[2]))
        return np.linalg.cholesky(np.eye(deviation.shape[1]) + self.options.deviation * deviation)

    def to_data(self, observed: np.ndarray) -> np.ndarray:
        values = np.tile(self.data.values, (*observed.shape[:-1], 1, 1))
        values[..., np.isfinite(self.data.values)] = self.units.restore(observed)
        return values


def scattered_gp(problem: ScatteredProblem, prior: ProcessPrior) -> pm.Model:
    """y_i ~ N(A_i theta_u, tau2_u B_i), where A_i interpolates the knots and B_i is B at curve i's positions."""
    curve, column = np.nonzero(np.isfinite(problem.data.values))
    x, u = problem.data.grid[column], problem.group[curve]
    right = np.searchsorted(problem.grid, x).clip(1, len(problem.grid) - 1)
    share = (x - problem.grid[right - 1]) / np.diff(problem.grid)[right - 1]
    with pm.Model(
        coords={
            "x": problem.grid,
            "group": problem.cells.levels,
            "atom": range(problem.groups),
            "point": range(len(x)),
        }
    ) as model:
        h = problem.variables(prior)
        theta = atom_variables(problem, h, *covariances(problem, h))
        mean = (1 - share) * theta[u, right - 1] + share * theta[u, right]
        s, B = problem.scaled(x), pt.eye(len(x))
        if problem.options.deviation:
            member = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), curve)))
            i, j = (member @ member.T).nonzero()  # the pairs of points on one curve
            K = correlation(problem.options.kernel, np.abs(s[i] - s[j]), h["deviation_length"], pt.exp)
            B = pt.inc_subtensor(B[i, j], h["ratio"] * K)
        pm.MvNormal("y", mean, h["tau2"][u][:, None] * B, observed=problem.y, dims="point")
    return model
