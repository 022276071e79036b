"""Rotate the curves so that every coefficient's covariance, sum_c v_c K_c, falls into small blocks.

The K_c do not depend on the coefficient, so this is done once. Within each set of connected curves,
the eigenvectors of a generic combination of the K_c split them all at once as far as they can be split.
Equal blocks are one *kind*. With one random factor all blocks are numbers, and there is a kind for
each group size; balanced nested and crossed designs reduce as far.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayesfanova._errors import InputError
from bayesfanova.models.mixed.components import Component, Numbers

LARGEST_BLOCK = 2000


class Layout(NamedTuple):
    """Where each kind's entries and rows lie, for the kernels. Kinds of size 1 come first."""

    size: np.ndarray  # (kinds,)
    repeats: np.ndarray  # (kinds,): how many blocks are of this kind
    entry: np.ndarray  # (kinds + 1,): bounds in the flattened K
    row: np.ndarray  # (kinds + 1,): bounds in the rows, block after block
    scalars: int


@dataclass
class _Kind:
    loadings: list[tuple[np.ndarray, np.ndarray]]  # for each component: A and its columns, with K = A P A'
    members: list[tuple[np.ndarray, np.ndarray]]  # for each block: its curves and its basis

    @property
    def size(self) -> int:
        return self.members[0][1].shape[1]


def _connected(components: list[Component]) -> list[np.ndarray]:
    links = []
    for part in components:
        if part.correlation is not None:
            series = part.correlation.series[part.units]
            links.append(
                abs(part.Z) @ sparse.csr_array((np.ones(len(series)), (np.arange(len(series)), series)))
            )
        elif part.term is not None:
            links.append(abs(part.Z))
    if not links:
        return []
    graph = sparse.hstack(links, format="csr")
    graph.eliminate_zeros()
    labels = connected_components(sparse.block_array([[None, graph], [graph.T, None]]))[1][: graph.shape[0]]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


class Blocks:
    """The rotation ``U`` (n, rows), and the kinds of block. What U leaves out has the residual variance alone."""

    def __init__(self, components: list[Component]) -> None:
        self.components = components
        self.n, self.strata = components[0].Z.shape[0], sum(part.term is None for part in components)
        self.stratum = np.zeros(self.n, np.int64)
        for code, part in enumerate(components[: self.strata]):
            self.stratum[part.units] = code
        sampled = {
            c.correlation.parameter: (c.name.split("[")[0], c.correlation.lower)
            for c in components
            if c.correlation and c.correlation.known is None
        }
        self.correlated = [sampled[i] for i in range(len(sampled))]
        self.left = np.bincount(self.stratum)  # dimensions outside U, by stratum
        found: dict[bytes, _Kind] = {}
        for curves in _connected(components):
            self._split(curves, found)
        self._kinds = sorted(found.values(), key=lambda kind: (kind.size, len(kind.members)))
        members = [member for kind in self._kinds for member in kind.members]
        columns = [(curves, vector) for curves, basis in members for vector in basis.T]
        indices, data = (
            np.concatenate([np.zeros(0, kind), *(pair[i] for pair in columns)])
            for i, kind in enumerate((int, float))
        )
        self.Ut = sparse.csr_array(
            (data, indices, np.cumsum([0, *(len(pair[0]) for pair in columns)])), shape=(len(columns), self.n)
        )
        self.U = self.Ut.T.tocsr()
        size = np.array([kind.size for kind in self._kinds], np.int64)
        count = np.array([len(kind.members) for kind in self._kinds], np.int64)
        self.layout = Layout(
            size,
            count,
            np.append(0, np.cumsum(size**2)),
            np.append(0, np.cumsum(size * count)),
            int((size == 1).sum()),
        )

    def _split(self, curves: np.ndarray, found: dict[bytes, _Kind]) -> None:
        local = []
        for part in self.components:
            rows = part.Z[curves]
            columns = np.unique(rows.indices)
            # An uncorrelated residual's Z is part of the identity, and is never made dense.
            local.append((rows[:, columns], columns))
        whole = self.components[0].correlation is not None
        tied = (
            len(curves)
            if whole
            else min(len(curves), sum(len(columns) for _, columns in local[self.strata :]))
        )
        if tied > LARGEST_BLOCK:
            raise InputError(
                f"The random effects or correlations tie more than {LARGEST_BLOCK} units together, which is too many. "
                "Make a crossed factor with few levels a fixed effect, or break long series with by=."
            )
        bases = []
        for code in np.unique(self.stratum[curves]):
            inside = self.stratum[curves] == code
            span = (
                np.eye(inside.sum())
                if whole
                else linalg.orth(np.hstack([Z.toarray()[inside] for Z, _ in local[self.strata :]]), 1e-10)
            )
            bases.append(np.zeros((len(curves), span.shape[1])))
            bases[-1][inside] = span
            self.left[code] -= span.shape[1]
        basis = np.hstack(bases)
        if not basis.size:
            return
        loadings = [((Z.T @ basis).T, columns) for Z, columns in local]
        # What holds at three arbitrary values of rho holds at all.
        probes = [
            np.full(len(self.correlated), rho) for rho in ((0.31, 0.57, 0.83) if self.correlated else (0.0,))
        ]
        K = np.array([matrix for rho in probes for matrix in self._matrices(loadings, rho)])
        relative = K / np.maximum(np.abs(K).max(axis=(1, 2), keepdims=True), 1e-300)
        vectors = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(len(K)) + np.pi), relative, 1))[1]
        labels = (
            connected_components(np.abs(vectors.T @ relative @ vectors).max(axis=0) > 1e-10)[1]
            if len(vectors) > 1
            else np.zeros(1)
        )
        for block in np.unique(labels):
            rotation = vectors[:, labels == block]
            rotated = rotation.T @ K @ rotation
            top = np.abs(rotated).max()
            key = (np.append(np.round(rotated / top, 10), np.round(np.log(top), 10)) + 0.0).tobytes()
            kind = found.setdefault(key, _Kind([(rotation.T @ A, columns) for A, columns in loadings], []))
            kind.members.append((curves, basis @ rotation))

    def _matrices(self, loadings: list[tuple[np.ndarray, np.ndarray]], rho: Numbers) -> list[Numbers]:
        return [
            A @ A.T if part.correlation is None else A @ part.between(columns, rho) @ A.T
            for part, (A, columns) in zip(self.components, loadings)
        ]

    def matrices(self, rho: Numbers) -> list[list[Numbers]]:
        """K_c for each kind and component; ``rho`` may be a NumPy array or a PyTensor vector."""
        return [self._matrices(kind.loadings, rho) for kind in self._kinds]

    def flattened(self, rho: np.ndarray) -> np.ndarray:
        """Shape (entries, components)."""
        parts = [np.reshape(matrices, (len(matrices), -1)).T for matrices in self.matrices(rho)]
        return np.ascontiguousarray(np.vstack([np.zeros((0, len(self.components))), *parts]))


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
        self.layout = Layout(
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
