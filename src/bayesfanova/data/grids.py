"""Checked arrays of numbers, and plain maths on a grid."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, worded


def as_numbers(values: object, name: str) -> np.ndarray:
    """A float copy with NaN for missing values; text, dates, complex numbers and infinities are refused."""
    try:
        raw = np.asarray(values)
        if raw.dtype.kind in "cmM":
            complex_advice = "they are complex: save their magnitude, or their real part"
            raise TypeError(complex_advice if raw.dtype.kind == "c" else "they are times")
        if raw.dtype == object:
            raw = np.where(pd.isna(raw), np.nan, raw)
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        advice = worded(" For a table that also has label columns, use read_curves.", "")
        raise InputError(f"{name} must be a rectangular array of real numbers ({error}).{advice}") from None
    if isinstance(values, np.ma.MaskedArray):
        array[np.ma.getmaskarray(values)] = np.nan
    if np.isinf(array).any():
        where = tuple(int(i) for i in np.argwhere(np.isinf(array))[0])
        raise InputError(f"{name} has an infinite value at position {where}. Use NaN for a missing point.")
    return np.ascontiguousarray(array)


def is_evenly_spaced(grid: np.ndarray) -> bool:
    """Whether no position is over half a step from an even grid, which is all that rounding can do."""
    even = np.linspace(grid[0], grid[-1], len(grid))
    return bool(np.abs(grid - even).max() <= 0.5 * (even[1] - even[0]))


def summit(grid: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height and position of each row's maximum, by a parabola through the highest point and its neighbours."""
    top = values.argmax(axis=1)
    around = np.clip(top[:, None] + np.arange(-1, 2), 0, len(grid) - 1)
    x, y = grid[around], np.take_along_axis(values, around, axis=1)
    height = y[:, 1].copy()
    position = x[:, 1].copy()
    inside = (top > 0) & (top < len(grid) - 1)
    (left, right), (rise, fall) = np.diff(x[inside]).T, np.diff(y[inside]).T
    bend = (fall / right - rise / left) / (left + right)
    slope = rise / left + bend * left
    position[inside] -= slope / (2 * bend)
    height[inside] -= slope**2 / (4 * bend)
    return height, position


def spread_out(total: int, count: int) -> np.ndarray:
    """At most ``count`` positions, evenly spread over ``total``."""
    return np.unique(np.linspace(0, total - 1, min(count, total)).round().astype(int))


def canonical_order(values: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Rows by ``keys`` and then by their values, so that the choice of a part does not depend on row order."""
    return np.lexsort([*values[:, spread_out(values.shape[1], 8)].T, *keys[::-1]])
