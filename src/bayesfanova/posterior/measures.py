"""Integrals of a function over an interval, or over windows that slide along it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayesfanova._errors import InputError, check_choice

MEASURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "1": np.square,
    "2": lambda f: f >= 0,
    "3": lambda f: np.maximum(f, 0),
}


def measure_number(kind: str) -> str:
    check_choice("measure", kind, ("d1", "d2", "d3", "m1", "m2", "m3"))
    return kind[1]


def integration_weights(grid: np.ndarray, start: float, end: float) -> np.ndarray:
    """Weights w such that w @ f integrates the linear interpolant of f from ``start`` to ``end``."""
    step = np.diff(grid)
    low, high = (np.clip((bound - grid[:-1]) / step, 0, 1) for bound in (start, end))
    right = step * (high**2 - low**2) / 2
    return np.append(step * (high - low) - right, 0) + np.append(0, right)


def window_weights(
    grid: np.ndarray, start: float | None, end: float | None, window: float | None
) -> xr.DataArray:
    """Integration weights (x) for one interval, or (start, x) for windows that slide along it."""
    start, end = grid[0] if start is None else start, grid[-1] if end is None else end
    if not grid[0] <= start < end <= grid[-1]:
        raise InputError(
            f"The interval [{start:g}, {end:g}] must lie within the grid, [{grid[0]:g}, {grid[-1]:g}]."
        )
    if window is None:
        return xr.DataArray(integration_weights(grid, start, end), dims="x")
    if not 0 < window <= end - start:
        raise InputError(f"The window must be positive and at most {end - start:g} wide, not {window:g}.")
    starts = np.unique(np.append(start, grid[(grid >= start) & (grid + window <= end + 1e-9 * window)]))
    starts = starts[:: -(-len(starts) // 512)]
    weights = [integration_weights(grid, a, a + window) for a in starts]
    return xr.DataArray(weights, dims=("start", "x"), coords={"start": starts})
