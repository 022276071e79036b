"""Curves from a table with a row for each curve, a row for each point, or a column for each curve."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, warn, worded
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import plain_name
from bayesfanova.data.readers.cells import MISSING, number
from bayesfanova.data.readers.frames import Frame, is_monotone
from bayesfanova.data.readers.headings import (
    PREFIXED,
    X_NAMES,
    Y_NAMES,
    channel_columns,
    column_named,
    counts_rows,
    families_of,
    grid_columns,
    position_column,
    usual_column,
)
from bayesfanova.data.samples import Samples
from bayesfanova.data.times import as_positions, as_time


class NotCurves(InputError):
    """The table has no grid columns, or may hold points that belong to no curve."""


def _points_advice() -> str:
    advice = worded("read_points and NestedHDPANOVA", "--model nested-hdp")
    return f"For points that belong to no curve, use {advice}."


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


def _wide_channels(frame: Frame, channels: dict[str, dict[str, float]]) -> Curves:
    names = [name for own in channels.values() for name in own]
    grid = list(next(iter(channels.values())).values())
    notes = ["a row for each curve", *frame.notes]
    return Curves(
        frame.numbers(names), grid, frame.design(without=names), notes=notes, channels=list(channels)
    )


def wide(frame: Frame) -> Curves:
    if frame.headed and (channels := channel_columns(frame)):
        return _wide_channels(frame, channels)
    grid = grid_columns(frame)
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
    unit, pattern = frame.units.get(names[-1]), PREFIXED.fullmatch(names[-1])
    x_unit = pattern[3].strip(" _()[]") if pattern and number(names[-1], frame.decimal) is None else ""
    labels = f"x ({x_unit})" if x_unit else "x", f"y ({unit})" if unit else "y"
    design = frame.design(without=names)
    return Curves(
        frame.numbers(names), list(grid.values()), design, x_label=labels[0], y_label=labels[1], notes=notes
    )


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 0 and bool(np.ptp(steps) < 0.1 * abs(steps[0]))


def _starts_with_grid(frame: Frame) -> bool:
    name = frame.names[0]
    first = frame.data[name].to_numpy()
    if frame.holds_times(name):
        return frame.data[name].is_unique
    numbered = frame.headed and name != frame.row_labels and PREFIXED.fullmatch(name)
    if len(first) < 4 or first.dtype.kind not in "iuf" or numbered:
        return False
    return is_monotone(first) and (frame.headed or _is_even(first))


def _column_of_positions(frame: Frame) -> str | None:
    """The column that is the grid, if the unnamed integer index is not."""
    if named := usual_column(frame, None, X_NAMES) or frame.row_labels:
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
        x = column_named(frame, x)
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
    units = {frame.units.get(name, "") for name in names}
    y_label = f"y ({min(units)})" if len(units) == 1 and all(units) else "y"
    return Curves(
        frame.numbers(names).T, grid, design, x_label=frame.label(x or "x"), y_label=y_label, notes=notes
    )


def _check_grouping(frame: Frame, x: str, keys: list[str], row: np.ndarray, col: np.ndarray) -> None:
    """Point i lies at position col[i] of curve row[i]. Do they make curves on a common grid?"""
    points, curves, positions = len(row), row.max() + 1, col.max() + 1
    cell = np.sort(row * positions + col)
    if (cell[1:] == cell[:-1]).any():
        repeated = np.flatnonzero(pd.Series(row * positions + col).duplicated())
        position = frame.data[x].iloc[repeated[0]]
        shown = f"{position:g}" if isinstance(position, float) else position
        raise NotCurves(
            f"{frame.place(repeated[0])} repeats {x} = {shown} within one curve, as identified by {keys}. "
            f"Add a column that tells the curves apart. {_points_advice()}"
        )
    if points < 1.5 * curves or (1 < curves < 4 and points < 1.1 * positions):
        raise NotCurves(
            f"Grouped by {keys}, the {points} rows make {curves} curves with almost no positions in common. "
            f"Name the columns that identify a curve with {worded('curve=', '--curve')}. {_points_advice()}"
        )
    sizes = np.bincount(row)
    lone = np.flatnonzero(sizes[row] == 1)
    if len(lone) and np.median(sizes) > max(3, positions / 2):
        warn(
            f"{frame.place(lone[0])} is the only point of its curve, as identified by {keys}. "
            "Is a label mistyped there?"
        )


def measured(frame: Frame, x: str) -> list[str]:
    """In a long table with no column named like values: those of fractions that vary within the curves."""
    fractions = [
        name
        for name, own in frame.data.items()
        if name != x and own.dtype.kind == "f" and (own.dropna() % 1).any()
    ]
    keys = [name for name in frame.names if name not in (x, *fractions) and not counts_rows(frame, name)]
    if (
        not keys
        or frame.data[x].is_unique
        and frame.data[keys].drop_duplicates().shape[0] > len(frame.data) / 2
    ):
        return []
    groups = frame.data.groupby(keys, sort=False, dropna=False, observed=True)
    return [name for name in fractions if groups[name].nunique().max() > 1]


def _value_columns(frame: Frame, x: str, y: Sequence[str]) -> list[str]:
    usual = usual_column(frame, None, Y_NAMES)
    if y or (usual and not {"x", "y", "z"} <= set(map(plain_name, frame.names)) - {plain_name(x)}):
        return [column_named(frame, name) for name in y or [str(usual)]]
    return measured(frame, x)


def long(frame: Frame, x: str | None, y: Sequence[str], curve: str | list[str] | None) -> Samples:
    x = position_column(frame, x)
    names = [] if x is None else _value_columns(frame, x, y)
    if x is None or not names or x in names:
        advice = worded("x= and y=", "--x and --y")
        raise InputError(f"Name the position and value columns with {advice}, from {listing(frame.names)}.")
    positions, x_label, time_notes = as_positions(frame.positions(x), x, frame.label(x))
    keys = others = [name for name in frame.names if name not in (x, *names)]
    if curve is not None:
        keys = [curve] if isinstance(curve, str) else list(curve)
        for key in keys:
            check_choice("column", key, others)
    elif any(frame.data[name].dtype.kind == "f" for name in others):  # other channels identify no curve
        unnamed = measured(frame, x) if y else []
        keys = [
            name
            for name in others
            if name not in unnamed and not (counts_rows(frame, name) and plain_name(name).endswith("frame"))
        ]
    frame.refuse_errors(keys)
    row = np.zeros(len(positions), int)
    if keys:
        row = frame.data.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    _check_grouping(frame, x, keys, row, pd.factorize(positions)[0])
    varying = [
        name
        for name in others
        if name not in keys and frame.data[name].groupby(row).nunique(dropna=False).max() > 1
    ]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(row), prepend=-1))
    notes = ["a row for each point", *frame.notes]
    notes += [f"column {name!r} left out, since it varies within curves" for name in varying]
    design, labels = frame.design([x, *names, *varying], first), tuple(map(frame.label, names))
    return Samples(row, positions, frame.numbers(names), design, x_label, labels, (*notes, *time_notes))


def guess_layout(frame: Frame, x: str | None, y: Sequence[str]) -> str:
    if y:
        return "wide" if frame.headed and channel_columns(frame) else "long"
    if x == "index" and x not in frame.names:
        return "columns"
    position = usual_column(frame, x, X_NAMES)
    grid = grid_columns(frame)
    if len(grid) < 4 and usual_column(frame, None, Y_NAMES) and position_column(frame, x):
        return "long"
    if (
        len(grid) < 4
        and position is not None
        and not frame.data[position].is_unique
        and measured(frame, position)
    ):
        return "long"
    text = [name for name, dtype in frame.data.dtypes.items() if dtype.kind not in "iuf"]
    # Beside grid columns, a column of times more likely dates each curve.
    only_times = text == [position or frame.names[0]] and frame.holds_times(text[0]) and (x or not grid)
    if not text or only_times:
        could_be_grid = position is not None and frame.data[position].is_unique and len(frame.data) >= 4
        # Names such as s1_slow, s1_fast, s2_slow look like several short grids, and name curves.
        if (
            could_be_grid
            and len(families_of(frame)) > 1
            and min(map(len, families_of(frame).values())) > 1
            and ("", "") not in families_of(frame)
        ):
            return "columns"
        if could_be_grid and len(grid) in (0, len(frame.names) - 1):
            if x is None and grid and number(next(iter(grid)), frame.decimal) is not None:
                advice = worded("layout='columns' or 'wide'", "--layout columns or --layout wide")
                raise InputError(f"{position!r} could be the grid or a covariate. Say {advice}.")
            return "columns"
        if (not grid or (frame.row_labels and channel_columns(frame))) and _starts_with_grid(frame):
            return "columns"
    return "wide" if x is None else "long"
