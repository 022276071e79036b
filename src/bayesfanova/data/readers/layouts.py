"""Curves from a table with a row for each curve, a row for each point, or a column for each curve."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, warn, worded
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers.cells import MISSING, number
from bayesfanova.data.readers.frames import Frame, is_monotone
from bayesfanova.data.times import as_time, elapsed

X_NAMES = (
    *("x", "t", "time", "grid", "position", "index", "argvals", "day", "month", "depth"),
    *("wavelength", "wavenumber", "frequency", "mz", "percent", "frame"),
)
_Y_NAMES = ("y", "value", "values", "response", "intensity", "signal", "measurement")
_PREFIXED = re.compile(r"([^\d]*?)((?:(?<![^\s_=])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)([^\d]*)")


class NotCurves(InputError):
    """The table has no grid columns, or may hold points that belong to no curve."""


def _points_advice() -> str:
    advice = worded("read_points and NestedHDPANOVA", "--model nested-hdp")
    return f"For points that belong to no curve, use {advice}."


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


def _largest_family(frame: Frame) -> dict[str, float | str]:
    """Of the headers that are numbers, those that are times, and those of each pattern such as t1, t2, ..."""
    families: dict[tuple[str, ...], dict[str, float]] = {}
    for name in frame.names:
        position, key = number(name, frame.decimal), ("", "")
        if position is None and (match := _PREFIXED.fullmatch(name)):
            position = float(match[2].replace(",", "."))
            key = (match[1].casefold(), match[3])
        if position is not None and not np.isnan(position):
            families.setdefault(key, {})[name] = position
    family = max(families.values(), key=len, default={})
    if ("x.", "") in families and family is families.get(("x", "")):
        family |= {name: -position for name, position in families["x.", ""].items()}  # R writes -8 as X.8
    times = [name for name in frame.names if as_time(name) is not None]
    return {name: name for name in times} if len(times) > len(family) else {**family}


def _grid_columns(frame: Frame) -> dict[str, float | str]:
    """The columns that are grid points, with their positions."""
    if not frame.headed:
        labels = [j for j, name in enumerate(frame.names) if _share_of_numbers(frame, name) <= 0.5]
        return {name: float(j) for j, name in enumerate(frame.names[max(labels, default=-1) + 1 :])}
    family = _largest_family(frame)
    # R numbers label columns too (V1, V2, ...), so leading text columns are no part of the grid.
    while family and not _holds_a_number(frame, first := next(iter(family))):
        del family[first]
    return family if len(family) > 1 else {}


def _named(frame: Frame, given: str | None, usual: Sequence[str]) -> str | None:
    if given is not None:
        check_choice("column", given, frame.names)
        return given
    folded = {name.casefold(): name for name in frame.names}
    return next((folded[name] for name in usual if name in folded), None)


def _long_position(frame: Frame, x: str | None) -> str | None:
    """The column of positions: the one given, one with a usual name, or the only one of times."""
    if named := _named(frame, x, X_NAMES):
        return named
    times = [name for name in frame.names if frame.holds_times(name)]
    return times[0] if len(times) == 1 else None


def _check_neighbours(frame: Frame, grid: list[str]) -> None:
    where = frame.data.columns.get_indexer(grid)
    members = set(grid)
    if stray := [name for name in frame.names[where.min() : where.max()] if name not in members]:
        raise InputError(
            f"Column {listing(stray)} lies among the grid columns but is not a position. Rename or move it."
        )
    for name in frame.names[max(where.min() - 1, 0) : where.max() + 2]:
        values = frame.data[name]
        nameless = name not in members and (
            name.casefold() in MISSING or re.fullmatch(r"unnamed\d+|#.*|[+-]?[Ii]nf", name)
        )
        if nameless and values.dtype.kind == "f" and (values.dropna() % 1).any():
            raise InputError(
                f"The column of numbers beside the grid, {name!r}, has neither a position nor a name. Give it one."
            )


def wide(frame: Frame) -> Curves:
    grid = _grid_columns(frame)
    if frame.levels is not None and any(":" in name and as_time(name) is None for name in frame.levels.index):
        raise InputError(
            f"The columns have several levels, as in {listing(frame.levels.index[-2:])}. Select one set of curves, "
            "stack the other levels into rows, or say layout='columns' if each column is a curve."
        )
    if not grid:
        raise NotCurves(
            f"No grid columns were found among {listing(frame.names)}. Head them by position (0.5, 1, ...; t1, "
            f"t2, ...; or 2024-01-31, ...); for a long table name {worded('x= and y=', '--x and --y')}; for curves "
            "in columns say " + worded("layout='columns'.", "--layout columns.")
        )
    names = list(grid)
    _check_neighbours(frame, names)
    notes = ["a row for each curve", *frame.notes]
    return Curves(frame.numbers(names), list(grid.values()), frame.design(without=names), notes=notes)


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 0 and bool(np.ptp(steps) < 0.1 * abs(steps[0]))


def _starts_with_grid(frame: Frame) -> bool:
    name = frame.names[0]
    first = frame.data[name].to_numpy()
    if frame.holds_times(name):
        return frame.data[name].is_unique
    numbered = frame.headed and name != frame.row_labels and _PREFIXED.fullmatch(name)
    if len(first) < 4 or first.dtype.kind not in "iuf" or numbered:
        return False
    return is_monotone(first) and (frame.headed or _is_even(first))


def _column_of_positions(frame: Frame) -> str | None:
    """The column that is the grid, if the unnamed integer index is not."""
    if named := _named(frame, None, X_NAMES) or frame.row_labels:
        return named
    if not _starts_with_grid(frame):
        return None
    first, index = frame.names[0], frame.row_numbers
    # An index with steps of 1, or with uneven ones, may be what is left of 0, 1, ... after choosing rows.
    if index is None or not _is_even(index) or abs(index[1] - index[0]) == 1 or frame.holds_times(first):
        return first
    if _is_even(frame.data[first].to_numpy()):
        raise InputError(f"Both the index and {first!r} could be the grid. Say x='index' or x={first!r}.")
    return None


def in_columns(frame: Frame, x: str | None) -> Curves:
    if x is None:
        x = _column_of_positions(frame)
    elif x == "index" and x not in frame.names:
        x = None
    else:
        check_choice("column", x, frame.names)
    names = [name for name in frame.names if name not in (x, frame.row_labels)]
    notes = ["a column for each curve", *frame.notes]
    if frame.row_labels not in (None, x):
        notes.append(f"row labels {frame.row_labels!r} left out")
    if x is None and frame.row_numbers is not None:
        notes.append("the index is the grid")
    grid = frame.row_numbers if x is None else frame.positions(x)
    design = pd.DataFrame({"curve": names})
    if frame.levels is not None:
        design = design.assign(**frame.levels.reindex(names).reset_index(drop=True))
    return Curves(frame.numbers(names).T, grid, design, x_label=x or "x", notes=notes)


def _check_grouping(frame: Frame, x: str, keys: list[str], row: np.ndarray, col: np.ndarray) -> None:
    """Point i lies at position col[i] of curve row[i]. Do they make curves on a common grid?"""
    points, curves, positions = len(row), row.max() + 1, col.max() + 1
    repeated = np.flatnonzero(pd.Series(row * positions + col).duplicated())
    if len(repeated):
        position = frame.data[x].iloc[repeated[0]]
        shown = f"{position:g}" if isinstance(position, float) else position
        raise NotCurves(
            f"{frame.place(repeated[0])} repeats {x} = {shown} within one curve, as identified by {keys}. "
            f"Add a column that tells the curves apart. {_points_advice()}"
        )
    too_short = points / curves < max(2, 0.05 * positions)
    unshared = curves > 1 and points < 1.1 * positions
    if too_short or unshared:
        raise NotCurves(
            f"Grouped by {keys}, the {points} rows make {curves} curves with almost no positions in common. "
            f"Name the columns that identify a curve with {worded('curve=', '--curve')}, or put the curves on a "
            f"common grid. {_points_advice()}"
        )
    sizes = np.bincount(row)
    lone = np.flatnonzero(sizes[row] == 1)
    if len(lone) and np.median(sizes) > 3:
        warn(
            f"{frame.place(lone[0])} is the only point of its curve, as identified by {keys}. "
            "Is a label mistyped there?"
        )


def long(frame: Frame, x: str | None, y: str | None, curve: str | list[str] | None) -> Curves:
    x = _long_position(frame, x)
    y = _named(frame, y, _Y_NAMES)
    if x is None or y is None or x == y:
        advice = worded("x= and y=", "--x and --y")
        raise InputError(f"Name the position and value columns with {advice}, from {listing(frame.names)}.")
    positions = frame.positions(x)
    values = frame.numbers([y])[:, 0]
    keys = [name for name in frame.names if name not in (x, y)]
    if curve is not None:
        named = [curve] if isinstance(curve, str) else list(curve)
        for key in named:
            check_choice("column", key, keys)
        keys = named
    frame.refuse_errors(keys)
    others = frame.design(without=[x, y])
    row = np.zeros(len(values), int)
    if keys:
        row = others.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    times = elapsed(positions)
    _, first, col = np.unique(times.positions if times else positions, return_index=True, return_inverse=True)
    _check_grouping(frame, x, keys, row, col)

    table = np.full((row.max() + 1, len(first)), np.nan)
    table[row, col] = values
    rest = others.drop(columns=keys)
    varying = [name for name in rest if rest[name].groupby(row).nunique(dropna=False).max() > 1]
    design = others.drop(columns=varying).iloc[np.unique(row, return_index=True)[1]]
    notes = ["a row for each point", *frame.notes]
    notes += [f"column {name!r} left out, since it varies within curves" for name in varying]
    return Curves(table, positions.iloc[first], design, x_label=x, y_label=y, notes=notes)


def guess_layout(frame: Frame, x: str | None) -> str:
    if x == "index" and x not in frame.names:
        return "columns"
    position = _named(frame, x, X_NAMES)
    grid = _grid_columns(frame)
    if len(grid) < 4 and _named(frame, None, _Y_NAMES) and _long_position(frame, x):
        return "long"
    text = [name for name, dtype in frame.data.dtypes.items() if dtype.kind not in "iuf"]
    # Beside grid columns, a column of times more likely dates each curve.
    only_times = text == [position or frame.names[0]] and frame.holds_times(text[0]) and (x or not grid)
    if not text or only_times:
        could_be_grid = position is not None and frame.data[position].is_unique and len(frame.data) >= 4
        if could_be_grid and len(grid) in (0, len(frame.names) - 1):
            if x is None and grid and number(next(iter(grid)), frame.decimal) is not None:
                advice = worded("layout='columns' or 'wide'", "--layout columns or --layout wide")
                raise InputError(f"{position!r} could be the grid or a covariate. Say {advice}.")
            return "columns"
        if not grid and _starts_with_grid(frame):
            return "columns"
    return "wide" if x is None else "long"
