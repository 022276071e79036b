"""Where drawn curves first reach a height, and how fast they change."""

from __future__ import annotations

import numpy as np
import scipy  # loads its slow modules only on use

from bayesfanova._errors import InputError, check_choice


def first_crossing(x: np.ndarray, values: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Where each row's linear interpolant first reaches its ``height`` (rows,), or NaN if it never does."""
    reached, rows = values >= height[:, None], np.arange(len(values))
    after = reached.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    low, high = values[rows, before], values[rows, after]
    share = np.divide(height - low, high - low, out=np.zeros(len(rows)), where=after > 0)
    return np.where(reached.any(axis=1), x[before] + share * (x[after] - x[before]), np.nan)


def onsets(
    x: np.ndarray, values: np.ndarray, size: float | None, fraction: float | None, direction: str | None
) -> np.ndarray:
    """For draws (rows, T), as `FunctionPosterior.onset` defines them."""
    if (size is None) == (fraction is None):
        raise InputError("Give either a size in the data's units, or a fraction of the peak.")
    if size is not None and (not 0 < abs(size) < np.inf or (size < 0 and direction == "above")):
        raise InputError(
            f"size must be a number other than zero, on the side of the direction; it is {size}."
        )
    if fraction is not None and not 0 < fraction <= 1:
        raise InputError(f"fraction must be over 0 and at most 1, not {fraction}.")
    if direction is None:
        mean = values.mean(axis=0)
        direction = "below" if (size or 0) < 0 or -mean.min() > mean.max() else "above"
    check_choice("direction", direction, ("above", "below"))
    values = values if direction == "above" else -values
    height = np.full(len(values), abs(size)) if size else (fraction or 1) * values.max(axis=1)
    return first_crossing(x, values, np.where(height > 0, height, np.inf))


def running_mean(x: np.ndarray, values: np.ndarray, window: float) -> np.ndarray:
    return slopes(x, scipy.integrate.cumulative_trapezoid(values, x, initial=0), window)


def slopes(x: np.ndarray, values: np.ndarray, window: float | None) -> np.ndarray:
    """Along the last axis: by central differences, or the mean slope over a ``window`` that the ends cut short."""
    if len(x) < 2 or not (window is None or 0 < window < np.inf):
        raise InputError(f"This needs two points and a positive window, not {len(x)} and {window}.")
    if window is None:
        return np.gradient(values, x, axis=-1)

    def at(positions: np.ndarray) -> np.ndarray:
        left = np.minimum(np.searchsorted(x, positions, "right") - 1, len(x) - 2)
        share = (positions - x[left]) / (x[left + 1] - x[left])
        return (1 - share) * values[..., left] + share * values[..., left + 1]

    start, end = np.maximum(x - window / 2, x[0]), np.minimum(x + window / 2, x[-1])
    return (at(end) - at(start)) / (end - start)
