"""Missing points in the wavelet models: each adds an unknown multiple of its own coefficients to a curve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesfanova.models._numerics import back_solve, cholesky, forward_solve, inner, kernel

GAP_SD = 1e3  # the prior of a missing value about its starting value, in standard deviations of the data


class Gaps(NamedTuple):
    """Missing points, curve by curve: those of ``curves[c]`` are ``bounds[c]:bounds[c + 1]``."""

    curves: np.ndarray
    bounds: np.ndarray
    basis: np.ndarray  # (missing points, T): each one's wavelet coefficients

    def coefficients(self, n: int, values: np.ndarray) -> np.ndarray:
        """What adding ``values`` at the missing points adds to the coefficients (n, T)."""
        change = np.zeros((n, self.basis.shape[1]))
        if len(self.curves):
            change[self.curves] = np.add.reduceat(values[:, None] * self.basis, self.bounds[:-1])
        return change


@inner
def gap_system(
    basis: np.ndarray,
    pull: np.ndarray,
    precision: np.ndarray,
    ridge: float,
    root: np.ndarray,
    vector: np.ndarray,
) -> float:
    """Factor the precision of one curve's missing values, put their score in ``vector``; returns the log determinant."""
    for a in range(len(basis)):
        total = 0.0
        for node in range(len(pull)):
            total -= basis[a, node] * pull[node]
        vector[a] = total
        for b in range(a + 1):
            total = ridge * (a == b)
            for node in range(len(pull)):
                total += basis[a, node] * basis[b, node] * precision[node]
            root[a, b] = total
    return cholesky(root, len(basis))


@kernel
def draw_gap(
    basis: np.ndarray, pull: np.ndarray, precision: np.ndarray, gap: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """Draw one curve's missing values as a block; returns the change in its coefficients."""
    size = len(basis)
    root, step, change = np.empty((size, size)), np.empty(size), np.zeros(len(pull))
    gap_system(basis, pull, precision, GAP_SD**-2, root, step)
    for a in range(size):
        step[a] -= gap[a] / GAP_SD**2
    forward_solve(root, size, step)
    for a in range(size):
        step[a] += normal[a]
    back_solve(root, size, step)
    for a in range(size):
        gap[a] += step[a]
        for node in range(len(pull)):
            change[node] += step[a] * basis[a, node]
    return change
