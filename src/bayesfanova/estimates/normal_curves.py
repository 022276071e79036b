"""Normal curves that are correlated along x as some residuals are."""

from __future__ import annotations

import numpy as np


def principal_axes(rows: np.ndarray) -> np.ndarray:
    """The fewest rows with the same cross-product, the largest first. The order of ``rows`` cannot change them."""
    wide = len(rows) < rows.shape[1]
    squares, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1]
    axes = vectors[:, kept].T @ rows if wide else (vectors[:, kept] * np.sqrt(squares[kept])).T
    return axes * np.where(axes @ np.sqrt(np.arange(1, rows.shape[1] + 1)) < 0, -1, 1)[:, None]


class NormalCurves:
    """With unit variance at each point, and the correlation of the ``rows`` (rows, T)."""

    def __init__(self, rows: np.ndarray) -> None:
        size = np.linalg.norm(rows, axis=0)
        axes = principal_axes(rows / np.where(size > 0, size, 1))
        # Where all rows are zero any values serve, and those of the first axis add nothing to a maximum.
        self._axes = (axes if len(axes) else np.zeros((1, len(size)))).astype(np.float32)
        self._axes[0, size == 0] = 1

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """(*shape, T)."""
        normal = rng.standard_normal((int(np.prod(shape)), len(self._axes)), np.float32)
        return (normal @ self._axes).reshape(*shape, -1)
