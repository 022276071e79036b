"""The sufficient statistics of the rotated curves."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bayesfanova.models.mixed.blocks import Blocks, Layout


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
