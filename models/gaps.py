"""Missing points: each adds an unknown multiple of its own coefficients, in some basis, to a curve."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import kernel
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.sampling.library import Tensor, pm, pt, structured_dot

GAP_SD = 1e3  # the prior of a missing value about its starting value, in standard deviations of the data
LAPACK_FROM = 32  # the size of matrix from which LAPACK beats a plain loop


class Gaps(NamedTuple):
    """Missing values, curve by curve: those of ``curves[c]`` are ``bounds[c]:bounds[c + 1]``.

    The last four fields are `basis`, in the plain arrays that kernels take.
    """

    curves: np.ndarray
    bounds: np.ndarray
    row: np.ndarray  # (missing values,): each one's row of the basis
    starts: np.ndarray  # these two are unsigned, which spares each look-up a test for negative indices
    nodes: np.ndarray
    entries: np.ndarray
    length: int

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def basis(self) -> sparse.csr_array:
        """(points, T): the coefficients of each grid point that some curve lacks. Wavelets leave most at zero."""
        return sparse.csr_array(
            (self.entries, self.nodes.view(np.int32), self.starts.view(np.int64)),
            (len(self.starts) - 1, self.length),
        )

    def dense(self, chosen: slice | np.ndarray) -> np.ndarray:
        """The coefficients (values, T) of some missing values."""
        return self.basis[self.row[chosen]].toarray()

    def in_basis(self, basis: np.ndarray | sparse.csr_array) -> Gaps:
        points = sparse.csr_array(basis)
        starts, nodes = points.indptr.astype(np.uint64), points.indices.astype(np.uint32)
        return self._replace(starts=starts, nodes=nodes, entries=points.data, length=points.shape[1])

    def transformed(self, forward: Callable[[np.ndarray], np.ndarray]) -> Gaps:
        """With a linear map applied to the basis, a few rows at a time."""
        basis = self.basis
        firsts = range(0, max(basis.shape[0], 1), 128)
        parts = [sparse.csr_array(forward(basis[first : first + 128].toarray())) for first in firsts]
        return self.in_basis(sparse.vstack(parts, format="csr"))

    def coefficients(self, n: int, values: np.ndarray) -> np.ndarray:
        """What adding ``values`` at the missing points adds to the coefficients (n, T)."""
        return self.added(np.zeros((n, self.length)), values)

    def added(self, d: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``d`` plus those `coefficients`."""
        if not self.size:
            return d
        d = np.array(d, float, order="C")
        _add_all(self, np.asarray(values, float), d)
        return d

    @property
    def coords(self) -> dict[str, range]:
        return {"missing": range(self.size)} if self.size else {}

    def variable(self, n: int) -> Tensor:
        """Inside a PyMC model: the missing values' departures from their starting values, as `coefficients`."""
        if not self.size:
            return pt.zeros((n, self.length))
        gap, basis = pm.Normal("gap", 0, GAP_SD, dims="missing"), self.basis
        curve = np.repeat(self.curves, np.diff(self.bounds))
        at_points = pt.set_subtensor(pt.zeros((basis.shape[0], n))[self.row, curve], gap)
        if np.prod(basis.shape) < max(2 * basis.nnz, 2**16):
            # Every sampler can differentiate a dense product.
            return at_points.T @ basis.toarray()
        return structured_dot(sparse.csc_matrix(basis.T), at_points).T


def find_gaps(values: np.ndarray) -> Gaps:
    """The missing points of curves (n, T), with the grid itself as the basis."""
    rows, columns = np.nonzero(np.isnan(values))
    curves, first = np.unique(rows, return_index=True)
    points, row = np.unique(columns, return_inverse=True)
    basis = (
        np.arange(len(points) + 1, dtype=np.uint64),
        points.astype(np.uint32),
        np.ones(len(points)),
        values.shape[1],
    )
    return Gaps(curves, np.append(first, len(rows)), row, *basis)


@kernel
def _add(gaps: Gaps, rows: np.ndarray, values: np.ndarray, target: np.ndarray) -> None:
    for a in range(len(rows)):
        for at in range(gaps.starts[rows[a]], gaps.starts[rows[a] + 1]):
            target[gaps.nodes[at]] += values[a] * gaps.entries[at]


@kernel
def _add_all(gaps: Gaps, values: np.ndarray, d: np.ndarray) -> None:
    for c in range(len(gaps.curves)):
        first, end = gaps.bounds[c], gaps.bounds[c + 1]
        _add(gaps, gaps.row[first:end], values[first:end], d[gaps.curves[c]])


@kernel
def gap_precision(gaps: Gaps, rows: np.ndarray, extra: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The lower triangle of A diag(precision) A', where A is these rows of the basis and then ``extra`` (K, T).

    A coefficient involves one run of neighbouring rows. Long runs go through one matrix product.
    """
    size, K, length = len(rows), len(extra), gaps.length
    low, high = np.zeros(length, np.int64), np.zeros(length, np.int64)
    for a in range(size):
        for at in range(gaps.starts[rows[a]], gaps.starts[rows[a] + 1]):
            t = gaps.nodes[at]
            low[t], high[t] = low[t] if high[t] else a, a + 1
    wide, place, count, packed = np.empty(length, np.bool_), np.empty(length, np.int64), 0, 0
    for t in range(length):
        wide[t] = size >= LAPACK_FROM and 6 * (high[t] - low[t]) > size
        place[t] = count if wide[t] else packed - low[t]
        count, packed = count + wide[t], packed + (0 if wide[t] else high[t] - low[t])
    long = np.zeros((size + K, count))
    short = np.zeros(packed)
    result = np.zeros((size + K, size + K))
    root = np.sqrt(precision)
    for a in range(size):
        for at in range(gaps.starts[rows[a]], gaps.starts[rows[a] + 1]):
            t = gaps.nodes[at]
            if wide[t]:
                long[a, place[t]] = gaps.entries[at] * root[t]
            else:
                short[place[t] + a] = gaps.entries[at] * root[t]
    if count:
        np.dot(long, long.T, result)
    for t in range(length):
        for a in range(low[t], low[t] if wide[t] else high[t]):
            target = result[a, low[t] : a + 1]
            source = short[place[t] + low[t] : place[t] + a + 1]
            for b in range(len(target)):
                target[b] += source[-1] * source[b]
    for k in range(K):
        weighted = extra[k] * precision
        _products(gaps, rows, extra[: k + 1], weighted, result[size + k])
    return result


@kernel
def _products(gaps: Gaps, rows: np.ndarray, extra: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """A times ``vector``."""
    for a in range(len(rows)):
        total = 0.0
        for at in range(gaps.starts[rows[a]], gaps.starts[rows[a] + 1]):
            total += gaps.entries[at] * vector[gaps.nodes[at]]
        out[a] = total
    for k in range(len(extra)):
        total = 0.0
        for t in range(len(vector)):
            total += extra[k, t] * vector[t]
        out[len(rows) + k] = total


@kernel
def _root(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, from the lower triangle."""
    if len(matrix) < LAPACK_FROM:
        cholesky(matrix, len(matrix))
        return matrix
    for a in range(len(matrix)):
        matrix[a, a] *= 1 + 1e-13  # noise-free curves leave it singular but for rounding
    return np.ascontiguousarray(np.linalg.cholesky(matrix))


@kernel
def gap_evidence(gaps: Gaps, rows: np.ndarray, gradient: np.ndarray, precision: np.ndarray) -> float:
    """What integrating out a curve's missing values adds to its log density; ``gradient`` is precision * residual."""
    none, rhs = np.empty((0, gaps.length)), np.empty(len(rows))
    root = _root(gap_precision(gaps, rows, none, precision))
    _products(gaps, rows, none, gradient, rhs)
    total = forward_solve(root, len(rows), rhs) + len(rows) * np.log(2 * np.pi)
    for a in range(len(rows)):
        total -= 2 * np.log(root[a, a])
    return total / 2


@kernel
def draw_block(
    gaps: Gaps,
    rows: np.ndarray,
    extra: np.ndarray,
    matrix: np.ndarray,
    gradient: np.ndarray,
    values: np.ndarray,
    ridge: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """Draw the ``values`` that multiply A's rows, of prior precisions ``ridge``. Returns the coefficients' change.

    ``matrix`` is their `gap_precision`, and is overwritten.
    """
    size = len(values)
    step, change = np.empty(size), np.zeros(len(gradient))
    _products(gaps, rows, extra, gradient, step)
    for a in range(size):
        matrix[a, a] += ridge[a]
        step[a] = -step[a] - values[a] * ridge[a]
    root = _root(matrix)
    forward_solve(root, size, step)
    for a in range(size):
        step[a] += normal[a]
    back_solve(root, size, step)
    for a in range(size):
        values[a] += step[a]
    _add(gaps, rows, step, change)
    for k in range(len(extra)):
        for t in range(len(change)):
            change[t] += step[len(rows) + k] * extra[k, t]
    return change


@kernel
def draw_gap(
    gaps: Gaps, c: int, gradient: np.ndarray, precision: np.ndarray, gap: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """`draw_block` for the missing values of incomplete curve ``c`` alone."""
    first, end, none = gaps.bounds[c], gaps.bounds[c + 1], np.empty((0, gaps.length))
    rows, ridge = gaps.row[first:end], np.full(end - first, GAP_SD**-2)
    matrix = gap_precision(gaps, rows, none, precision)
    return draw_block(gaps, rows, none, matrix, gradient, gap[first:end], ridge, normal[first:end])


@kernel
def draw_gaps(
    gaps: Gaps, residual: np.ndarray, precision: np.ndarray, gap: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """`draw_gap` for independent curves, whose residuals and precisions have shape (incomplete curves, T)."""
    changes = np.empty(residual.shape)
    for c in range(len(residual)):
        change = draw_gap(gaps, c, residual[c] * precision[c], precision[c], gap, normal)
        for node in range(len(change)):
            changes[c, node] = change[node]
    return changes
