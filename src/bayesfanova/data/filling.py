"""Curves with missing points: how sparse they are, and values from which to start."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError, warn
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import curve_named

MOST_INTERPOLATED = 0.25  # of one curve's points


def at_own_times(curves: Curves) -> bool:
    """Whether each curve has few of the positions, and shares them with few others."""
    seen = np.isfinite(curves.values)
    return bool(seen.mean() < 0.05 or (seen.mean() < 0.25 and seen.sum(axis=0).mean() < 3))


def mostly_missing(curves: Curves) -> bool:
    """Whether so few points were seen that imputing the others would not converge."""
    return bool(np.isfinite(curves.values).mean() < 0.3)


def fill_gaps(curves: Curves) -> np.ndarray:
    """Starting values at missing points: the median curve plus the curve's interpolated deviation."""
    values = curves.values.copy()
    for part in curves.stretches if np.isnan(values).any() else ():
        _fill(values[:, part], curves.axis, at_own_times(curves))
    return values


def without_gaps(curves: Curves, user: str) -> Curves:
    """For analyses that need whole curves: small gaps are interpolated, with a warning, and large ones refused."""
    missing = np.isnan(curves.values)
    if not missing.any():
        return curves
    shares = curves.domain.by_channel(missing).mean(axis=2).max(axis=1)
    if shares.max() > MOST_INTERPOLATED:
        raise InputError(
            f"{user} needs nearly whole curves, but {(shares > MOST_INTERPOLATED).sum()} lack over a quarter of their "
            f"points, such as {curve_named(curves.design, int(shares.argmax()))}. Leave those out."
        )
    note = f"interpolated {missing.sum()} missing values, in {missing.any(axis=1).sum()} curves"
    warn(f"{user} needs whole curves, so it {note}.")
    return curves.changed(note, fill_gaps(curves))


def _fill(values: np.ndarray, grid: np.ndarray, alone: bool) -> None:
    missing = np.isnan(values)
    seen = ~missing.all(axis=0)
    # The median of one or two curves would be those curves themselves.
    typical = 0 * grid if alone else np.interp(grid, grid[seen], np.nanmedian(values[:, seen], axis=0))
    for i in np.flatnonzero(missing.any(axis=1)):
        gap = missing[i]
        deviation = 0 if gap.all() else np.interp(grid[gap], grid[~gap], (values[i] - typical)[~gap])
        values[i, gap] = typical[gap] + deviation
