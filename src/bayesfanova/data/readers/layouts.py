"""Curves from a table with a row or a column for each curve, and which layout a table has."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.alike import check_alike
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import UNIT_NAMES, matching, one_of, plain_name
from bayesfanova.data.measures import FEWEST, NUMBERED, Columns, measure_named, measures, numbered, stem
from bayesfanova.data.readers.cells import MISSING, number
from bayesfanova.data.readers.frames import Frame, is_monotone
from bayesfanova.data.readers.headings import (
    X_NAMES,
    Y_NAMES,
    calendar_columns,
    channel_columns,
    column_named,
    families_of,
    grid_columns,
    position_column,
    repeated_position,
    usual_column,
)
from bayesfanova.data.readers.long_tables import NotCurves, measured, naming_advice
from bayesfanova.data.samples import Samples
from bayesfanova.data.times import as_time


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
        if name not in members and values.dtype.kind == "f" and _continues(frame, name, grid):
            warn(f"Column {name!r} looks like the next point of the grid, but is read as a design column.")


def _continues(frame: Frame, name: str, grid: list[str]) -> bool:
    """Whether a name holds the number that would come just before or after a grid of plain numbers."""
    match = NUMBERED.fullmatch(name)
    x = np.array([number(header, frame.decimal) for header in grid], float)
    ends = [2 * x[0] - x[1], 2 * x[-1] - x[-2]]
    return match is not None and bool(np.isclose(float(match[2].replace(",", ".")), ends).any())


def _left_out(design: pd.DataFrame, chosen: bool) -> list[str]:
    """A note of the columns that look like values, with a warning unless the user chose the others."""
    runs = [
        list(family)
        for family in numbered(design.select_dtypes("number").columns).values()
        if len(family) > 1
    ]
    if (count := sum(map(len, runs))) < FEWEST:
        return []
    text = ", ".join(f"{run[0]} to {run[-1]}" for run in runs[:3]) + (" and others" if len(runs) > 3 else "")
    if not chosen and (max(map(len, runs)) > FEWEST or count > 3 * FEWEST):
        others, way = list(measures(design.columns)), worded("y=", "--y")
        advice = (
            f" To analyse {others[0]!r}, name it with {way} or on the left of the formula." if others else ""
        )
        warn(f"{count} columns look like values ({text}), and are not part of the curves.{advice}")
    return [f"{count} numbered columns ({text}) are kept as design columns, and are not part of the curves"]


def _check_units(frame: Frame, names: Iterable[str]) -> None:
    check_alike(
        (f"Column {name!r}", {"values": f"in {frame.units[name]}"}) for name in names if frame.units.get(name)
    )


def _from_columns(
    frame: Frame, channels: Mapping[str, Mapping[str, float | str]], labels: tuple[str, str], chosen: bool
) -> Curves | Samples:
    names = [name for columns in channels.values() for name in columns]
    for columns in channels.values():
        _check_units(frame, columns)
    values, design = frame.numbers(names), frame.design(without=names)
    empty = np.isnan(values).all(axis=1)
    curves = Curves(
        np.where(empty[:, None], 0, values) if empty.any() else values,
        list(next(iter(channels.values())).values()),
        design,
        x_label=labels[0],
        y_label=labels[1],
        notes=["a row for each curve", *frame.notes, *_left_out(design, chosen)],
        channels=list(channels) * (len(channels) > 1),
    )
    curves.stem = stem(names[0]) if frame.headed and NUMBERED.fullmatch(names[0]) else ""
    curves.as_read = True
    if not empty.any():
        return curves
    samples = Samples.of(curves)  # a later step may yet leave the empty curves out
    return replace(samples, y=np.where(empty[samples.row, None], np.nan, samples.y))


def _named_measures(frame: Frame, y: Sequence[str]) -> dict[str, Columns]:
    found = measures(frame.names)
    chosen = {measure: found[measure] for measure in (one_of("measure", list(found), name) for name in y)}
    if len({tuple(columns.values()) for columns in chosen.values()}) > 1:
        sizes = ", ".join(f"{name} has {len(columns)}" for name, columns in chosen.items())
        raise InputError(f"Channels need the same points, and {sizes}. Analyse them one at a time.")
    return chosen


def wide(frame: Frame, y: Sequence[str] = ()) -> Curves | Samples:
    channels = channel_columns(frame) if frame.headed else {}
    several = frame.headed and len(measures(frame.names)) > 1
    if y and (several or measure_named(measures(frame.names), y[0])):
        chosen = _named_measures(frame, y)
        # Channels that were not chosen are no covariates.
        unused = [
            name
            for channel in channels.keys() - chosen.keys()
            if channels.keys() >= chosen.keys()
            for name in channels[channel]
        ]
        frame = replace(frame, data=frame.data.drop(columns=unused))
        return _from_columns(frame, chosen, ("x", "y" if len(chosen) > 1 else next(iter(chosen))), True)
    if y:
        warn(f"No columns are named {listing(y)}, so the table's only set of curves is read.")
    if channels:
        return _from_columns(frame, channels, ("x", "y"), False)
    grid = grid_columns(frame)
    if frame.levels is not None and any(":" in name and as_time(name) is None for name in frame.levels.index):
        raise InputError(
            f"The columns have several levels, as in {listing(frame.levels.index[-2:])}. Select one set of curves, "
            "stack the other levels into rows, or say layout='columns' if each column is a curve."
        )
    if not grid:
        raise NotCurves(
            f"No grid columns were found among {listing(frame.names)}. {naming_advice(frame)} In one with a row for "
            "each curve, head the columns by position (0.5, 1, ...; t1, t2, ...; or 2024-01-31, ...). For curves "
            "in columns say " + worded("layout='columns'.", "--layout columns.")
        )
    names, (days, x_label) = list(grid), calendar_columns(frame)
    _check_neighbours(frame, names)
    unit, pattern = frame.units.get(names[-1]), NUMBERED.fullmatch(names[-1])
    x_unit = pattern[3].strip(" _()[]") if pattern and number(names[-1], frame.decimal) is None else ""
    x_label = x_label if days == grid else f"x ({x_unit})" if x_unit else "x"
    y_label = (stem(names[0]) if several and pattern and days != grid else "") or "y"
    return _from_columns(frame, {"": grid}, (x_label, f"{y_label} ({unit})" if unit else y_label), False)


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 0 and bool(np.ptp(steps) < 0.1 * abs(steps[0]))


def _starts_with_grid(frame: Frame) -> bool:
    name = frame.names[0]
    first = frame.data[name].to_numpy()
    if frame.holds_times(name):
        return frame.data[name].is_unique
    in_a_run = frame.headed and name != frame.row_labels and NUMBERED.fullmatch(name)
    if len(first) < 4 or first.dtype.kind not in "iuf" or in_a_run:
        return False
    return is_monotone(first) and (frame.headed or _is_even(first))


def about_first_column(frame: Frame, read: Curves | Samples) -> None:
    """Warn if a table that was taken to be wide has only numbers, and starts with what looks like a grid."""
    name = frame.names[0]
    first = frame.data[name].to_numpy()
    if name in read.design and first.dtype.kind in "iuf" and len(first) >= 10 and _starts_with_grid(frame):
        numbers = all(map(frame.holds_values, frame.names))
        if numbers and _is_even(first) and abs(first[1] - first[0]) != 1 and not UNIT_NAMES.fullmatch(name):
            way = worded("layout='columns'", "--layout columns")
            warn(
                f"Each row is read as a curve, but {name!r} runs evenly from {first[0]:g} to {first[-1]:g}, as a grid "
                f"does. If each column is a curve, say {way}."
            )


def _is_a_curve(frame: Frame, name: str) -> bool:
    """Whether a column that is named like a grid is in no order, and something else is in order."""
    values = frame.data[name].to_numpy()
    if values.dtype.kind not in "iuf" or is_monotone(values) or _is_even(np.sort(values)):
        return False
    return _starts_with_grid(frame) or (frame.row_numbers is not None and _is_even(frame.row_numbers))


def _column_of_positions(frame: Frame) -> str | None:
    """The column that is the grid, if the unnamed integer index is not."""
    named = usual_column(frame, None, X_NAMES)
    if named and not _is_a_curve(frame, named):
        return named
    if frame.row_labels:
        return frame.row_labels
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
    _check_units(frame, names)
    units = {frame.units.get(name, "") for name in names}
    y_label = f"y ({min(units)})" if len(units) == 1 and all(units) else "y"
    return Curves(
        frame.numbers(names).T, grid, design, x_label=frame.label(x or "x"), y_label=y_label, notes=notes
    )


def _months_are_curves(frame: Frame) -> bool:
    """Columns named Jan, Feb, ... beside one that numbers neither years nor subjects."""
    first = plain_name(frame.names[0])
    return calendar_columns(frame)[1] == "month" and first != "year" and not UNIT_NAMES.fullmatch(first)


def guess_layout(frame: Frame, x: str | None, y: Sequence[str]) -> str:
    if y:
        several = frame.headed and (channel_columns(frame) or measures(frame.names))
        return "wide" if several and not all(matching(frame.names, name) for name in y) else "long"
    if x == "index" and x not in frame.names:
        return "columns"
    position = usual_column(frame, x, X_NAMES)
    grid = grid_columns(frame)
    if len(grid) < 4 and usual_column(frame, None, Y_NAMES) and position_column(frame, x):
        return "long"
    along = position or (None if grid else repeated_position(frame))
    if len(grid) < 4 and along is not None and not frame.data[along].is_unique:
        varying = frame.data[measured(frame, along)]
        # Beside a few grid columns, whole numbers are more likely the values of those.
        if len(varying.columns) and (not grid or (varying.select_dtypes(float) % 1).any(axis=None)):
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
        names_curves = not grid or (frame.row_labels and channel_columns(frame)) or _months_are_curves(frame)
        if names_curves and _starts_with_grid(frame):
            return "columns"
    return "wide" if x is None else "long"
