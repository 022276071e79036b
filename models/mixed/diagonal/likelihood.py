"""A coefficient's Gaussian likelihood with the random effects integrated out, from the rotated curves' statistics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import inner
from bayesfanova.models.linear.blocks import BlockLayout, Blocks
from bayesfanova.models.numerics import cholesky, forward_solve
from bayesfanova.models.selection import Regression


class Statistics:
    """Sufficient statistics in the rotated basis, whose number does not grow with the number of curves.

    Each stratum's remainder joins the kinds of size 1. For those, the data are projected on the span
    of the rotated X, and the rest is one sum of squares.
    """

    def __init__(self, blocks: Blocks, X: np.ndarray) -> None:
        self._blocks, layout, strata = blocks, blocks.layout, blocks.strata
        stacked = self._stack(X)
        sources = [layout.row[-1] + np.flatnonzero(blocks.stratum == code) for code in range(strata)]
        sources += [np.arange(a, b) for a, b in zip(layout.row, layout.row[1:])]
        scalars, scale = strata + layout.scalars, np.linalg.norm(X, axis=0)
        projections = []
        for kind, rows in enumerate(sources):
            if kind < scalars:
                left, sizes, _ = np.linalg.svd(stacked[rows] / scale, full_matrices=False)
                part = sparse.coo_array(left[:, sizes > 1e-11].T)
            else:
                part = sparse.eye_array(len(rows), format="coo")
            projections.append(
                sparse.csr_array((part.data, (part.row, rows[part.col])), shape=(part.shape[0], len(stacked)))
            )
        self._project = sparse.vstack(projections, format="csr")
        self._back = self._project.T.tocsr()
        owner = np.repeat(np.arange(scalars), [len(rows) for rows in sources[:scalars]])
        self._sum = sparse.csr_array(
            (np.ones(len(owner)), (owner, np.concatenate(sources[:scalars]))), shape=(scalars, len(stacked))
        )
        size = np.append(np.ones(strata, np.int64), layout.size)
        row = np.cumsum([0, *(part.shape[0] for part in projections)])
        self.layout = BlockLayout(
            size, np.append(blocks.left, layout.repeats), np.append(0, np.cumsum(size**2)), row, scalars
        )
        self.X = self._project @ stacked
        self.gram = np.array([(self.X[a:b].T @ self.X[a:b]).ravel() for a, b in zip(row[:scalars], row[1:])])

    def _stack(self, values: np.ndarray) -> np.ndarray:
        rotated = self._blocks.Ut @ values
        return np.vstack([rotated, values - self._blocks.U @ rotated])

    def of(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Projected rows (T, rows) and left-over sums of squares (T, scalar kinds) of coefficients (n, T)."""
        stacked = self._stack(d)
        rows = self._project @ stacked
        stacked -= self._back @ rows
        return np.ascontiguousarray(rows.T), np.ascontiguousarray(
            (self._sum @ np.square(stacked, out=stacked)).T
        )

    def flattened(self, rho: np.ndarray) -> np.ndarray:
        return np.vstack(
            [np.eye(self._blocks.strata, len(self._blocks.components)), self._blocks.flattened(rho)]
        )


class Data(NamedTuple):
    layout: BlockLayout
    K: np.ndarray  # (entries, components)
    X: np.ndarray  # (rows, p)
    gram: np.ndarray  # (scalar kinds, p * p)
    y: np.ndarray  # (T, rows)
    rss: np.ndarray  # (T, scalar kinds)
    cells: np.ndarray  # (cells + 1,): bounds of the runs of nodes that share their variances


class Scratch(NamedTuple):
    block: np.ndarray  # (r, r)
    whitened: np.ndarray  # (r, p + 1)
    vector: np.ndarray  # (r,)
    residual: np.ndarray  # (nodes in a cell, rows)
    squares: np.ndarray  # (scalar kinds,)


def assemble(
    statistics: Statistics, d: np.ndarray, rho: np.ndarray, cells: np.ndarray
) -> tuple[Data, Scratch]:
    layout, (rows, p) = statistics.layout, statistics.X.shape
    r = layout.size.max()
    scratch = Scratch(
        np.zeros((r, r)),
        np.zeros((r, p + 1)),
        np.zeros(r),
        np.zeros((np.diff(cells).max(), rows)),
        np.zeros(layout.scalars),
    )
    return Data(
        layout, statistics.flattened(rho), statistics.X, statistics.gram, *statistics.of(d), cells
    ), scratch


@inner
def covariance(K: np.ndarray, entry: int, variances: np.ndarray) -> float:
    total = 0.0
    for c in range(len(variances)):
        total += K[entry, c] * variances[c]
    return total


@inner
def factor_block(K: np.ndarray, entry: int, size: int, variances: np.ndarray, block: np.ndarray) -> float:
    for a in range(size):
        for b in range(a + 1):
            block[a, b] = covariance(K, entry + a * size + b, variances)
    return cholesky(block, size)


@inner
def normal_equations(
    data: Data, node: int, variances: np.ndarray, scratch: Scratch, work: Regression
) -> None:
    """X' Sigma^-1 X and X' Sigma^-1 d into ``work``."""
    layout = data.layout
    gram = work.gram
    score = work.score
    X = data.X
    whitened = scratch.whitened
    p = len(work.score)
    for a in range(p * p):
        gram[a] = 0.0
    for a in range(p):
        score[a] = 0.0
    for kind in range(layout.scalars):
        if layout.row[kind + 1] > layout.row[kind]:
            weight = 1 / covariance(data.K, kind, variances)
            for a in range(p * p):
                gram[a] += weight * data.gram[kind, a]
            for row in range(layout.row[kind], layout.row[kind + 1]):
                value = weight * data.y[node, row]
                for a in range(p):
                    score[a] += value * X[row, a]
    for kind in range(layout.scalars, len(layout.size)):
        size, root = layout.size[kind], scratch.block
        factor_block(data.K, layout.entry[kind], size, variances, root)
        for first in range(layout.row[kind], layout.row[kind + 1], size):
            for i in range(size):
                for a in range(p + 1):
                    total = X[first + i, a] if a < p else data.y[node, first + i]
                    for k in range(i):
                        total -= root[i, k] * whitened[k, a]
                    whitened[i, a] = total / root[i, i]
                for a in range(p):
                    score[a] += whitened[i, a] * whitened[i, p]
                    for b in range(p):
                        gram[a * p + b] += whitened[i, a] * whitened[i, b]


@inner
def store_residuals(data: Data, node: int, slot: int, b: np.ndarray, scratch: Scratch) -> None:
    """Keep the residuals of the cell's ``slot``-th node for `log_likelihood`."""
    layout, residual = data.layout, scratch.residual
    for row in range(len(data.X)):
        total = data.y[node, row]
        for a in range(len(b)):
            total -= data.X[row, a] * b[a]
        residual[slot, row] = total
    for kind in range(layout.scalars):
        total = data.rss[node, kind] + (scratch.squares[kind] if slot else 0.0)
        for row in range(layout.row[kind], layout.row[kind + 1]):
            total += residual[slot, row] * residual[slot, row]
        scratch.squares[kind] = total


@inner
def log_likelihood(data: Data, nodes: int, variances: np.ndarray, scratch: Scratch) -> float:
    """Of the ``nodes`` stored residuals, without the constant."""
    layout, log_det, misfit, product = data.layout, 0.0, 0.0, 1.0
    for kind in range(layout.scalars):
        variance = covariance(data.K, kind, variances)
        misfit += scratch.squares[kind] / variance
        product *= variance
        # Kinds with equal counts lie together and share one logarithm.
        if (
            kind + 1 == layout.scalars
            or layout.repeats[kind + 1] != layout.repeats[kind]
            or not 1e-100 < product < 1e100
        ):
            log_det, product = log_det + layout.repeats[kind] * math.log(product), 1.0
    for kind in range(layout.scalars, len(layout.size)):
        size = layout.size[kind]
        log_det += layout.repeats[kind] * factor_block(
            data.K, layout.entry[kind], size, variances, scratch.block
        )
        for slot in range(nodes):
            for first in range(layout.row[kind], layout.row[kind + 1], size):
                for i in range(size):
                    scratch.vector[i] = scratch.residual[slot, first + i]
                misfit += forward_solve(scratch.block, size, scratch.vector)
    return -0.5 * (nodes * log_det + misfit)


@inner
def total_log_likelihood(data: Data, variances: np.ndarray, b: np.ndarray, scratch: Scratch) -> float:
    """Of all nodes, for variances (cells, components) and effects (T, p)."""
    total = 0.0
    for cell in range(len(variances)):
        first, end = data.cells[cell], data.cells[cell + 1]
        for node in range(first, end):
            store_residuals(data, node, node - first, b[node], scratch)
        total += log_likelihood(data, end - first, variances[cell], scratch)
    return total
