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
from bayesfanova.models.linear.components import Component, Numbers

LARGEST_BLOCK = 2000


class BlockLayout(NamedTuple):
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


def connected(components: list[Component]) -> list[np.ndarray]:
    """The sets of curves that random effects or correlations tie together."""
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
        for curves in connected(components):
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
        self.layout = BlockLayout(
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
        ZtWZ = (
            len(curves)
            if whole
            else min(len(curves), sum(len(columns) for _, columns in local[self.strata :]))
        )
        if ZtWZ > LARGEST_BLOCK:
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
