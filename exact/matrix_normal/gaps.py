"""Least squares within each subject at each x, from the trials that have a value there."""

from __future__ import annotations

import numpy as np

from bayesfanova.exact.matrix_normal.subjects import Subjects


def inverse_at_each_x(W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For designs (T, rows, q) with zeros in the rows that are missing: their inverses (T, q, rows) and ranks (T,)."""
    left, sizes, right = np.linalg.svd(W, full_matrices=False)
    kept = sizes > 1e-8
    return right.swapaxes(1, 2) / np.where(kept, sizes, np.inf)[:, None] @ left.swapaxes(1, 2), kept.sum(
        axis=1
    )


def covered(subjects: Subjects, values: np.ndarray) -> np.ndarray | None:
    """The values with each gap at its subject's own fit, which leaves that fit as it is.

    None if some subject's other trials do not cover a gap.
    """
    filled = values.copy()
    for rows, design in zip(subjects.rows, subjects.designs):
        if len(points := np.flatnonzero(np.isnan(values[rows]).any(axis=0))):
            y, W = values[np.ix_(rows, points)].T, subjects.W[rows]
            inverse, rank = inverse_at_each_x(np.isfinite(y)[..., None] * W)
            if (rank < len(design.sizes)).any():
                return None
            fitted = (W @ inverse @ np.nan_to_num(y)[..., None])[..., 0]
            filled[np.ix_(rows, points)] = np.where(np.isnan(y), fitted, y).T
    return filled
