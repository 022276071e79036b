"""Missing points: each adds an unknown multiple of its own coefficients, in some basis, to a curve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.sampling.library import Tensor, pm, pt

GAP_SD = 1e3  # the prior of a missing value about its starting value, in standard deviations of the data


class Gaps(NamedTuple):
    """Missing points, curve by curve: those of ``curves[c]`` are ``bounds[c]:bounds[c + 1]``."""

    curves: np.ndarray
    bounds: np.ndarray
    basis: np.ndarray  # (missing points, T): each one's coefficients

    def coefficients(self, n: int, values: np.ndarray) -> np.ndarray:
        """What adding ``values`` at the missing points adds to the coefficients (n, T)."""
        return self.added(np.zeros((n, self.basis.shape[1])), values)

    def added(self, d: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``d`` plus those `coefficients`."""
        if not len(self.curves):
            return d
        d = d.copy()
        d[self.curves] += np.add.reduceat(values[:, None] * self.basis, self.bounds[:-1])
        return d

    @property
    def coords(self) -> dict[str, range]:
        return {"missing": range(len(self.basis))} if len(self.basis) else {}

    def variable(self, n: int) -> Tensor:
        """Inside a PyMC model: the missing values' departures from their starting values, as `coefficients`."""
        change = pt.zeros((n, self.basis.shape[1]))
        if not len(self.basis):
            return change
        gap = pm.Normal("gap", 0, GAP_SD, dims="missing")
        return pt.inc_subtensor(
            change[np.repeat(self.curves, np.diff(self.bounds))], gap[:, None] * self.basis
        )


def find_gaps(values: np.ndarray) -> Gaps:
    """The missing points of curves (n, T), with the grid itself as the basis."""
    rows, points = np.nonzero(np.isnan(values))
    curves, first = np.unique(rows, return_index=True)
    return Gaps(curves, np.append(first, len(rows)), 1.0 * (points[:, None] == np.arange(values.shape[1])))


@inner
def gap_system(
    basis: np.ndarray,
    pull: np.ndarray,
    precision: np.ndarray,
    ridge: np.ndarray,
    root: np.ndarray,
    vector: np.ndarray,
) -> float:
    """Factor the precision of a curve's missing values and fill in their score; returns the log determinant."""
    for a in range(len(basis)):
        total = 0.0
        for node in range(len(pull)):
            total -= basis[a, node] * pull[node]
        vector[a] = total
        for b in range(a + 1):
            total = ridge[a] * (a == b)
            for node in range(len(pull)):
                total += basis[a, node] * basis[b, node] * precision[node]
            root[a, b] = total
    return cholesky(root, len(basis))


@kernel
def draw_gap(
    basis: np.ndarray,
    pull: np.ndarray,
    precision: np.ndarray,
    gap: np.ndarray,
    ridge: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """Draw one curve's missing values, of prior precisions ``ridge``; returns its coefficients' change."""
    size = len(basis)
    root, step, change = np.empty((size, size)), np.empty(size), np.zeros(len(pull))
    gap_system(basis, pull, precision, ridge, root, step)
    for a in range(size):
        step[a] -= gap[a] * ridge[a]
    forward_solve(root, size, step)
    for a in range(size):
        step[a] += normal[a]
    back_solve(root, size, step)
    for a in range(size):
        gap[a] += step[a]
        for node in range(len(pull)):
            change[node] += step[a] * basis[a, node]
    return change


@kernel
def draw_gaps(
    gaps: Gaps, residual: np.ndarray, precision: np.ndarray, gap: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """`draw_gap` for independent curves, whose residuals and precisions have shape (incomplete curves, T)."""
    changes, ridge = np.empty(residual.shape), np.full(len(gap), GAP_SD**-2)
    for c in range(len(residual)):
        first, end = gaps.bounds[c], gaps.bounds[c + 1]
        for node in range(residual.shape[1]):
            changes[c, node] = residual[c, node] * precision[c, node]
        change = draw_gap(
            gaps.basis[first:end], changes[c], precision[c], gap[first:end], ridge, normal[first:end]
        )
        for node in range(len(change)):
            changes[c, node] = change[node]
    return changes
