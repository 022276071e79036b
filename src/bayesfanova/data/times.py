"""Dates, times of day and durations as positions in a stated unit."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError
from bayesfanova.data.grids import as_numbers

# Only year-first dates are read from text: 01/02/2024 has two meanings.
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_DURATION = re.compile(r"(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?")
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60}


@dataclass(frozen=True, eq=False)
class Elapsed:
    """Times as numbers, with their unit, such as "days since 2020-01-01"."""

    positions: np.ndarray
    unit: str

    @property
    def note(self) -> str:
        return f"times converted to {self.unit}"

    def label(self, name: str) -> str:
        return f"{name} ({self.unit})"


def as_time(value: object) -> pd.Timestamp | pd.Timedelta | None:
    """A date or a duration, or None for anything else. A time of day is the time since midnight."""
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, dt.time):
        value = value.isoformat()
    text = value if isinstance(value, str) else ""
    try:
        if isinstance(value, dt.date | np.datetime64) or _DATE.fullmatch(text):
            return pd.Timestamp(value)
        if isinstance(value, dt.timedelta | np.timedelta64) or _DURATION.fullmatch(text):
            return pd.Timedelta(value)
    except ValueError:
        pass
    return None


def elapsed(values: object) -> Elapsed | None:
    """A vector of times in the largest unit that is no longer than its steps; None for other values."""
    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        return None
    if getattr(values, "dtype", np.dtype(object)).kind in "iuf":
        return None
    series = pd.Series(values if isinstance(values, list | pd.Series | pd.Index) else np.asarray(values))
    present = series.dropna()
    if present.empty or as_time(present.iloc[0]) is None:
        return None
    codes, distinct = pd.factorize(series)
    times = [as_time(value) for value in distinct]
    if any(time is None for time in times):
        return None
    since = ""
    try:
        stamps = pd.Series(times, dtype=object)
        origin = stamps.min()
        if isinstance(origin, pd.Timestamp):
            since = f" since {str(origin).removesuffix(' 00:00:00')}"
            stamps = stamps.map(lambda stamp: stamp - origin)
    except TypeError:
        raise InputError(
            "The positions mix dates with durations, or times with and without a zone."
        ) from None
    seconds = np.array([duration / pd.Timedelta(seconds=1) for duration in stamps])
    step = np.diff(np.unique(seconds)).min(initial=np.inf)
    # A day is an hour short when the clocks go forward.
    unit = next((name for name, length in _SECONDS.items() if step >= 0.95 * length), "seconds")
    return Elapsed(np.where(codes < 0, np.nan, seconds[codes] / _SECONDS.get(unit, 1)), unit + since)


def as_positions(values: ArrayLike, name: str, label: str) -> tuple[np.ndarray, str, list[str]]:
    """The positions as numbers, with the axis label and the notes that state the unit of times."""
    if times := elapsed(values):
        return times.positions, times.label(label), [times.note]
    return as_numbers(values, name), label, []
