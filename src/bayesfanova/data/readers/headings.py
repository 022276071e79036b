"""What a table's column names say: which are positions on a grid, and which hold x or y."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from bayesfanova.data.factors import one_of, plain_name
from bayesfanova.data.measures import FEWEST, Columns, numbered, stem
from bayesfanova.data.readers.cells import number, value
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.times import as_time

X_NAMES = (
    *("x", "t", "time", "grid", "position", "index", "argvals", "day", "month", "depth"),
    *("wavelength", "wavenumber", "frequency", "mz", "percent", "frame"),
)


Y_NAMES = ("y", "value", "values", "response", "intensity", "signal", "measurement")
_RARER_X_NAMES = ("week", "hour", "minute", "second", "sec", "ms", "timepoint", "nm")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY = re.compile(r"(?P<before>\d\d?)?[ ._-]?(?P<month>[a-z]{3,9})[ ._-]?(?P<after>\d\d?)?")


def _are_values(frame: Frame, name: str, last: str) -> np.ndarray:
    """For each cell. TRUE and FALSE count only if the ``last`` column has them too, as they may be a covariate's."""
    cells = frame.data[name]
    if cells.dtype.kind in "iuf":
        return np.ones(len(cells), bool)
    read = number if frame.data[last].dtype.kind in "iuf" else value
    return np.array([read(str(cell), frame.decimal) is not None for cell in cells.astype(object).fillna("")])


def _holds_a_number(frame: Frame, name: str, last: str) -> bool:
    cells = frame.data[name]
    return cells.dtype.kind in "iuf" or bool(_are_values(frame, name, last)[cells.notna()].any())


def families_of(frame: Frame) -> dict[tuple[str, str], Columns]:
    """The headers that are numbers, and those of each pattern such as t1, t2, ..., by the text around the number."""
    positions = {name: number(name, frame.decimal) for name in frame.names}
    plain = {name: x for name, x in positions.items() if x is not None and not np.isnan(x)}
    families = numbered(name for name, x in positions.items() if x is None)
    families["", ""] = families.get(("", ""), {}) | plain
    first = {key: frame.names.index(next(iter(family))) for key, family in families.items() if family}
    return {key: families[key] for key in sorted(first, key=first.__getitem__)}


def calendar_columns(frame: Frame) -> tuple[Columns, str]:
    """Headers such as jan01, ..., dec31 or Jan, ..., Dec, in their order through one year; and the name of x."""
    dates = {}
    for name in frame.names:
        if (match := _DAY.fullmatch(name.casefold())) and frame.holds_values(name):
            for place, month in enumerate(_MONTHS, 1):
                if month.startswith(match["month"]):
                    dates[name] = place, int(match["before"] or match["after"] or 0)
    days = {day for _, day in dates.values()}
    year, period = (2000, 366) if (2, 29) in dates.values() else (2001, 365)
    try:
        x = np.array(
            [
                date(year, *month_day).timetuple().tm_yday if days != {0} else month_day[0]
                for month_day in dates.values()
            ]
        )
    except ValueError:  # such as jan99
        return {}, ""
    period = 12 if days == {0} else period
    x = x + period * np.cumsum(np.diff(x, prepend=0) <= 0)  # a season may run through New Year
    # One number after every month is more likely a year than a day.
    if len(dates) < FEWEST or np.ptp(x) >= period or (len(days) == 1 and max(days) > 15):
        return {}, ""
    return dict(zip(dates, x.tolist())), "month" if days == {0} else "day of the year"


def _largest_family(frame: Frame) -> dict[str, float | str]:
    """Of those, and of the headers that are times."""
    families = families_of(frame)
    family = max(families.values(), key=len, default={})
    dates, unit = calendar_columns(frame)
    if len(dates) > len(family) and (unit != "month" or len(family) < 3):  # a few months may be covariates
        family = dates
    if ("x.", "") in families and family is families.get(("x", "")):
        family |= {name: -position for name, position in families["x.", ""].items()}  # R writes -8 as X.8
    times = [name for name in frame.names if as_time(name) is not None]
    return {name: name for name in times} if len(times) > len(family) else {**family}


def grid_columns(frame: Frame) -> dict[str, float | str]:
    """The columns that are grid points, with their positions."""
    if not frame.headed:
        labels = [
            j for j, name in enumerate(frame.names) if _are_values(frame, name, frame.names[-1]).mean() <= 0.5
        ]
        return {name: float(j) for j, name in enumerate(frame.names[max(labels, default=-1) + 1 :])}
    family = _largest_family(frame)
    # R numbers label columns too (V1, V2, ...), so leading text columns are no part of the grid.
    while family and not _holds_a_number(frame, first := next(iter(family)), next(reversed(family))):
        del family[first]
    return family if len(family) > 1 else {}


def column_named(frame: Frame, name: str) -> str:
    return one_of("column", frame.names, name)


def usual_column(frame: Frame, given: str | None, usual: Sequence[str]) -> str | None:
    if given is not None:
        return column_named(frame, given)
    folded = {plain_name(name): name for name in frame.names}
    return next((folded[name] for name in usual if name in folded), None)


def counts_rows(frame: Frame, name: str) -> bool:
    """Such as the frame and the sub-frame beside a column of times."""
    return re.fullmatch(r"(sub ?)?frames?#?|samples?|index|item|row ?names?", plain_name(name)) is not None


def position_column(frame: Frame, x: str | None) -> str | None:
    """The column of positions: the one given, one with a usual name, or the only one of times."""
    beside_y = {"x", "y", "z"} <= set(map(plain_name, frame.names))  # then x is a channel
    if named := usual_column(frame, x, X_NAMES[beside_y:]) or usual_column(frame, x, X_NAMES):
        return named
    times = [name for name in frame.names if frame.holds_times(name)]
    return times[0] if len(times) == 1 else None


def repeated_position(frame: Frame) -> str | None:
    """In a table with no grid across its top: a column with a rarer name for x, if its values come again."""
    name = usual_column(frame, None, _RARER_X_NAMES)
    return name if name and frame.holds_values(name) and not frame.data[name].is_unique else None


def channel_columns(frame: Frame) -> dict[str, dict[str, float]]:
    """By channel, where headers such as hip_0, ..., knee_0, ... repeat one grid."""
    families = {
        key: family
        for key, family in families_of(frame).items()
        if key[0].strip(" _:.=") and len(family) >= FEWEST
    }
    longest = max(families.values(), key=len, default={})
    alike = [family for family in families.values() if list(family.values()) == list(longest.values())]
    if len(alike) < 2 or len(longest) < len(grid_columns(frame)):
        return {}
    return {stem(next(iter(family))): family for family in alike}
