"""What a table's column names say: which are positions on a grid, and which hold x or y."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from bayesfanova._errors import check_choice
from bayesfanova.data.factors import plain_name
from bayesfanova.data.readers.cells import number
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.times import as_time

X_NAMES = (
    *("x", "t", "time", "grid", "position", "index", "argvals", "day", "month", "depth"),
    *("wavelength", "wavenumber", "frequency", "mz", "percent", "frame"),
)


Y_NAMES = ("y", "value", "values", "response", "intensity", "signal", "measurement")
PREFIXED = re.compile(r"([^\d]*?)((?:(?<![^\s_=])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)([^\d]*)")


def _share_of_numbers(frame: Frame, name: str) -> float:
    values = frame.data[name]
    if values.dtype.kind in "iuf":
        return 1.0
    return float(
        np.mean([number(str(cell), frame.decimal) is not None for cell in values.astype(object).fillna("")])
    )


def _holds_a_number(frame: Frame, name: str) -> bool:
    values = frame.data[name]
    if values.dtype.kind in "iuf":
        return True
    return any(number(str(cell), frame.decimal) is not None for cell in values.dropna())


def families_of(frame: Frame) -> dict[tuple[str, ...], dict[str, float]]:
    """The headers that are numbers, and those of each pattern such as t1, t2, ..., by the text around the number."""
    families: dict[tuple[str, ...], dict[str, float]] = {}
    for name in frame.names:
        position, key = number(name, frame.decimal), ("", "")
        if position is None and (match := PREFIXED.fullmatch(name)):
            position = float(match[2].replace(",", "."))
            key = (match[1].casefold(), match[3])
        if position is not None and not np.isnan(position):
            families.setdefault(key, {})[name] = position
    return families


def _largest_family(frame: Frame) -> dict[str, float | str]:
    """Of those, and of the headers that are times."""
    families = families_of(frame)
    family = max(families.values(), key=len, default={})
    if ("x.", "") in families and family is families.get(("x", "")):
        family |= {name: -position for name, position in families["x.", ""].items()}  # R writes -8 as X.8
    times = [name for name in frame.names if as_time(name) is not None]
    return {name: name for name in times} if len(times) > len(family) else {**family}


def grid_columns(frame: Frame) -> dict[str, float | str]:
    """The columns that are grid points, with their positions."""
    if not frame.headed:
        labels = [j for j, name in enumerate(frame.names) if _share_of_numbers(frame, name) <= 0.5]
        return {name: float(j) for j, name in enumerate(frame.names[max(labels, default=-1) + 1 :])}
    family = _largest_family(frame)
    # R numbers label columns too (V1, V2, ...), so leading text columns are no part of the grid.
    while family and not _holds_a_number(frame, first := next(iter(family))):
        del family[first]
    return family if len(family) > 1 else {}


def column_named(frame: Frame, name: str) -> str:
    """A column may be named without its unit."""
    alike = [own for own in frame.names if plain_name(own) == plain_name(str(name))]
    if name not in frame.names and len(alike) == 1:
        return alike[0]
    check_choice("column", name, frame.names)
    return name


def usual_column(frame: Frame, given: str | None, usual: Sequence[str]) -> str | None:
    if given is not None:
        return column_named(frame, given)
    folded = {plain_name(name): name for name in frame.names}
    return next((folded[name] for name in usual if name in folded), None)


def counts_rows(frame: Frame, name: str) -> bool:
    """Such as the frame and the sub-frame beside a column of times."""
    return re.fullmatch(r"(sub ?)?frames?#?|samples?|index|item", plain_name(name)) is not None


def position_column(frame: Frame, x: str | None) -> str | None:
    """The column of positions: the one given, one with a usual name, or the only one of times."""
    beside_y = {"x", "y", "z"} <= set(map(plain_name, frame.names))  # then x is a channel
    if named := usual_column(frame, x, X_NAMES[beside_y:]) or usual_column(frame, x, X_NAMES):
        return named
    times = [name for name in frame.names if frame.holds_times(name)]
    return times[0] if len(times) == 1 else None


def channel_columns(frame: Frame) -> dict[str, dict[str, float]]:
    """By channel, where headers such as hip_0, ..., knee_0, ... repeat one grid."""
    families = {key: own for key, own in families_of(frame).items() if key[0].strip(" _:.=") and len(own) > 3}
    longest = max(families.values(), key=len, default={})
    alike = [own for own in families.values() if list(own.values()) == list(longest.values())]
    if len(alike) < 2 or len(longest) < len(grid_columns(frame)):
        return {}
    return {re.split(r"-?\d", next(iter(own)))[0].strip(" _:.="): own for own in alike}
