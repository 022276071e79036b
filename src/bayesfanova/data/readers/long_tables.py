"""Curves from a table with a row for each point: which columns hold the values, and which tell curves apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, warn, worded
from bayesfanova.data.factors import UNIT_NAMES, label, matching, plain_name
from bayesfanova.data.readers.frames import ROW, Frame, loop_error, turns_back
from bayesfanova.data.readers.headings import (
    Y_NAMES,
    column_named,
    counts_rows,
    position_column,
    repeated_position,
    usual_column,
)
from bayesfanova.data.samples import Samples
from bayesfanova.data.times import as_positions

_COUNTERS = re.compile(
    r"(trial|cycle|rep|replicate|repetition|session|visit|run|curve|group|condition)[_ .]?(id|no)?"
)


class NotCurves(InputError):
    """The table has no grid columns, or may hold points that belong to no curve."""


def _points_advice() -> str:
    advice = worded("read_points and NestedHDPANOVA", "--model nested-hdp")
    return f"For points that belong to no curve, use {advice}."


def naming_advice(frame: Frame) -> str:
    """For a long table whose columns of positions and of values are not known."""
    numeric = [name for name in frame.names if frame.holds_values(name) or frame.holds_times(name)]
    repeating = [name for name in numeric if 1 < frame.data[name].nunique() <= len(frame.data) / 2]
    repeating.sort(key=lambda name: frame.data[name].value_counts().std())  # each position is as common
    candidates = f" The positions may be in {listing(repeating or numeric)}." if numeric else ""
    return (
        "In a table with a row for each point, name the columns of positions and of values with "
        f"{worded('x= and y=', '--x and --y')}.{candidates}"
    )


class Unnamed(InputError):
    """The columns of positions and of values are not known."""

    @classmethod
    def of(cls, frame: Frame) -> Unnamed:
        return cls(f"{naming_advice(frame)} The columns are {listing(frame.names)}.")


def _curve_of_row(frame: Frame, keys: Sequence[str]) -> np.ndarray:
    if not keys:
        return np.zeros(len(frame.data), int)
    return frame.data.groupby(list(keys), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def _repeats(row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """The points that share their curve and position with an earlier one."""
    cell = row * (col.max() + 1) + col
    return np.flatnonzero(pd.Series(cell).duplicated()) if (np.diff(np.sort(cell)) == 0).any() else cell[:0]


def _varies(frame: Frame, name: str, row: np.ndarray) -> bool:
    return bool(frame.data[name].groupby(row).nunique(dropna=False).max() > 1)


def _check_grouping(frame: Frame, x: str, keys: list[str], row: np.ndarray, col: np.ndarray) -> None:
    """Point i lies at position col[i] of curve row[i]. Do they make curves on a common grid?"""
    points, curves, positions = len(row), row.max() + 1, col.max() + 1
    if len(repeated := _repeats(row, col)):
        identity = ", ".join(f"{name} = {label(frame.data[name].iloc[repeated[0]])}" for name in keys)
        raise NotCurves(
            f"{frame.place(repeated[0])} repeats {x} = {label(frame.data[x].iloc[repeated[0]])} within one curve"
            f"{f', that with {identity}' if keys else ''}. Add a column that tells the curves apart. {_points_advice()}"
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


def _fractions(frame: Frame, x: str) -> list[str]:
    """The columns with fractions that vary within the curves."""
    fractions = [
        name
        for name, values in frame.data.items()
        if name != x and values.dtype.kind == "f" and (values.dropna() % 1).any()
    ]
    keys = [name for name in frame.names if name not in (x, *fractions) and not counts_rows(frame, name)]
    row = _curve_of_row(frame, _without_counts(frame, x, keys))
    if not keys or (frame.data[x].is_unique and row.max() + 1 > len(row) / 2):
        return []
    return [name for name in fractions if frame.data[name].groupby(row).nunique().max() > 1]


def _unlabelled_numbers(frame: Frame, names: Sequence[str]) -> list[str]:
    """The columns of numbers that are not named like subjects or trials."""
    return [
        name
        for name in names
        if frame.holds_values(name)
        and not (UNIT_NAMES.fullmatch(name) or _COUNTERS.fullmatch(plain_name(name)))
    ]


def _are_planned(piece: np.ndarray, row: np.ndarray, col: np.ndarray) -> bool:
    """Whether the pieces of the curves are of one size, or follow one another, as a crossover's periods do."""
    sizes = np.bincount(piece)
    runs = np.count_nonzero(np.diff(piece[np.lexsort([col, row])])) + 1
    return bool(sizes.min() > 1 and (np.ptp(sizes) == 0 or runs == len(sizes)))


def _without_counts(frame: Frame, x: str, keys: Sequence[str]) -> list[str]:
    """The ``keys`` less those that are measurements, such as counts, and that would only break curves into pieces.

    A column goes if no position is repeated without it, and either the curves had hardly a point each or they are
    now nearly complete.
    """
    col, kept = pd.factorize(frame.data[x], sort=True)[0], list(keys)

    def like_a_value(name: str) -> tuple[bool, int, str]:
        codes = pd.factorize(frame.data[name])[0]
        return (np.diff(codes) != 0).sum() > len(codes) / 2, codes.max(), name

    for name in sorted(_unlabelled_numbers(frame, keys), key=like_a_value, reverse=True):
        rest = [key for key in kept if key != name]
        row, piece = _curve_of_row(frame, rest), _curve_of_row(frame, kept)
        complete = row.max() > 0 and len(row) > 0.6 * (row.max() + 1) * (col.max() + 1)
        broken = len(row) < 1.5 * (piece.max() + 1) or (complete and not _are_planned(piece, row, col))
        if broken and not len(_repeats(row, col)):
            kept = rest
    return kept


def measured(frame: Frame, x: str) -> list[str]:
    """In a long table with no column named like values: those that vary within the curves, and fractions if any do."""
    if fractions := _fractions(frame, x):
        return fractions
    others = [name for name in frame.names if name != x and not counts_rows(frame, name)]
    keys, numbers = _without_counts(frame, x, others), _unlabelled_numbers(frame, others)
    if keys == others and len(numbers) == 1:  # nothing else could be the values
        keys = [name for name in others if name not in numbers]
    row = _curve_of_row(frame, keys)
    return [name for name in others if keys and name not in keys and _varies(frame, name, row)]


def _value_columns(frame: Frame, x: str, y: Sequence[str]) -> list[str]:
    usual = usual_column(frame, None, Y_NAMES)
    if y or (usual and not {"x", "y", "z"} <= set(map(plain_name, frame.names)) - {plain_name(x)}):
        return [column_named(frame, name) for name in y or [str(usual)]]
    return measured(frame, x)


def _with_row_numbers(frame: Frame, curve: str | list[str] | None) -> tuple[Frame, list[str]]:
    """With each row's place in its curve as a column; and the columns that tell curves apart."""
    keys = [curve] if isinstance(curve, str) else curve
    keys = keys or [name for name in frame.names if name not in _unlabelled_numbers(frame, frame.names)]
    for key in keys:
        check_choice("column", key, frame.names)
    row = pd.Series(_curve_of_row(frame, keys))
    return replace(frame, data=frame.data.assign(**{ROW: row.groupby(row).cumcount()})), keys


def _has_loops(positions: np.ndarray, row: np.ndarray) -> bool:
    """Whether most of the first curves turn back."""
    return bool(
        np.mean([turns_back(positions[row == curve]) for curve in range(min(row.max() + 1, 20))]) > 0.5
    )


def long(frame: Frame, x: str | None, y: Sequence[str], curve: str | list[str] | None) -> Samples:
    if x == ROW and not matching(frame.names, x):
        frame, curve = _with_row_numbers(frame, curve)
    x = position_column(frame, x) or repeated_position(frame)
    names = [] if x is None else _value_columns(frame, x, y)
    if x is None or not names or x in names:
        raise Unnamed.of(frame)
    positions, x_label, time_notes = as_positions(frame.positions(x), x, frame.label(x))
    others = [name for name in frame.names if name not in (x, *names)]
    if curve is not None:
        keys = [curve] if isinstance(curve, str) else list(curve)
        for key in keys:
            check_choice("column", key, others)
    else:  # other channels identify no curve
        unnamed = (
            _fractions(frame, x) if y and any(frame.data[name].dtype.kind == "f" for name in others) else []
        )
        frames = [name for name in others if counts_rows(frame, name) and plain_name(name).endswith("frame")]
        keys = [name for name in others if name not in (*unnamed, *frames)]
        if frames and len(_repeats(_curve_of_row(frame, keys), pd.factorize(positions)[0])):
            keys += frames  # they number curves, and not moments
        keys = _without_counts(frame, x, keys)
    frame.refuse_errors(keys)
    row = _curve_of_row(frame, keys)
    if _has_loops(positions, row):
        raise loop_error(x)
    _check_grouping(frame, x, keys, row, pd.factorize(positions)[0])
    varying = [name for name in others if name not in keys and _varies(frame, name, row)]
    first = np.flatnonzero(np.diff(np.maximum.accumulate(row), prepend=-1))
    notes = ["a row for each point", *frame.notes]
    if varying:
        notes.append(f"column {listing(varying)} left out, since it varies within curves")
    rivals = [name for name in varying if frame.holds_values(name) and not counts_rows(frame, name)]
    if rivals and not y and not usual_column(frame, None, Y_NAMES):
        way = worded("y=", "--y")
        warn(f"{listing(names)} is read as the values, and {listing(rivals)} is left out. Choose with {way}.")
    design, labels = frame.design([x, *names, *varying], first), tuple(map(frame.label, names))
    return Samples(row, positions, frame.numbers(names), design, x_label, labels, (*notes, *time_notes))
