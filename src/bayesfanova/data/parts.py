"""Small parts of a data set, for the checks that cannot afford all of it."""

from __future__ import annotations

import numpy as np

from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import spread_out


def unit_scale(values: np.ndarray) -> np.ndarray:
    """Each column about its median, with a root mean square of 1."""
    centred = values - np.median(values, axis=0)
    size = np.sqrt((centred**2).mean(axis=0))
    return centred / np.where(size > 0, size, 1)


def at_few_points(curves: Curves, count: int) -> Curves:
    """With no missing values, and the first channel alone."""
    chosen = spread_out(len(curves.axis), count)
    return Curves(fill_gaps(curves)[:, chosen], curves.grid[chosen], curves.design)


def in_miniature(curves: Curves, count: int) -> Curves:
    """At a few points of up to two channels.

    The point that most curves lack is still lacking in them, and in two at least.
    """
    chosen = spread_out(len(curves.axis), count)
    values = np.hstack([fill_gaps(curves)[:, part][:, chosen] for part in curves.stretches[:2]])
    missing = np.isnan(curves.values)
    lacking = missing.sum(axis=0) % len(curves)
    if lacking.any() and len(chosen) > 2:
        rows = np.union1d(
            np.flatnonzero(missing[:, lacking.argmax()]), np.flatnonzero(missing.any(axis=1))[:2]
        )
        values[rows, -1] = values[rows[0], 1] = np.nan
    return Curves(values, curves.axis[chosen], curves.design, channels=curves.channels[:2])
