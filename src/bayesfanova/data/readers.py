"""Read curves and points from tables in the layouts that people keep them in."""

from __future__ import annotations

import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, unknown, warn
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.frames import numeric_columns, place, read_frame, tidy_design
from bayesfanova.data.tables import MISSING, Table
from bayesfanova.data.variables import label

_X_NAMES = [
    "x",
    "t",
    "time",
    "grid",
    "position",
    "index",
    "argvals",
    "day",
    "month",
    "depth",
    "wavelength",
    "wavenumber",
    "frequency",
    "mz",
    "percent",
    "frame",
]
_Y_NAMES = ["y", "value", "values", "response", "intensity", "signal", "measurement"]
_PREFIXED = re.compile(r"([^\d]*?)((?:(?<![^\s_=])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)([^\d]*)")


def _grid_columns(frame: pd.DataFrame) -> dict[str, float]:
    """The columns that are grid points: numbers, or the largest family such as t1, t2, ..."""
    table = Table([], [], frame.attrs["decimal"])
    if not frame.attrs["headed"]:
        numeric = [
            values.dtype.kind == "f"
            or np.mean([table.number(cell or "") is not None for cell in values.fillna("")]) > 0.5
            for _, values in frame.items()
        ]
        start = max((j + 1 for j, flag in enumerate(numeric) if not flag), default=0)
        return {name: float(j) for j, name in enumerate(frame.columns[start:])}
    families: dict[tuple[str, str], dict[str, float]] = {}
    for name in frame.columns:
        position, key = table.number(name), ("", "")
        if position is None and (match := _PREFIXED.fullmatch(name)):
            position, key = float(match[2].replace(",", ".")), (match[1].casefold(), match[3])
        if position is not None and not np.isnan(position):
            families.setdefault(key, {})[name] = position
    family = max(families.values(), key=len, default={})
    if ("x.", "") in families and family is families.get(("x", "")):
        family |= {name: -position for name, position in families["x.", ""].items()}  # R writes -8 as X.8
    # R numbers label columns too (V1, V2, ...), so leading text columns are no part of the grid.
    for name in list(family):
        if frame[name].dtype.kind in "iuf" or any(
            table.number(str(cell)) is not None for cell in frame[name].dropna()
        ):
            break
        del family[name]
    return family if len(family) > 1 else {}


def _named(frame: pd.DataFrame, given: str | None, usual: list[str]) -> str | None:
    if given is not None and given not in frame:
        raise unknown("column", given, frame.columns)
    folded = {name.casefold(): name for name in frame.columns}
    return given or next((folded[name] for name in usual if name in folded), None)


def _wide(frame: pd.DataFrame) -> Curves:
    grid = _grid_columns(frame)
    if not grid:
        raise InputError(
            f"No grid columns were found among {listing(frame.columns)}. Head them by position (0.5, 1, ... or t1, "
            "t2, ...); for a long table name x= and y= (--x, --y); for curves in columns say "
            "layout='columns' (--layout)."
        )
    where = frame.columns.get_indexer(list(grid))
    stray = [name for name in frame.columns[where.min() : where.max()] if name not in grid]
    if stray:
        raise InputError(
            f"Column {listing(stray)} lies among the grid columns but is not a position. Rename or move it."
        )
    for name in frame.columns[max(where.min() - 1, 0) : where.max() + 2].difference(list(grid)):
        if (
            frame[name].dtype.kind == "f"
            and (frame[name].dropna() % 1).any()
            and (name.casefold() in MISSING or re.fullmatch(r"unnamed\d+|#.*", name))
        ):
            raise InputError(
                f"The column of numbers beside the grid, {name!r}, has neither a position nor a name. Give it one."
            )
    return Curves(
        numeric_columns(frame, list(grid)), list(grid.values()), tidy_design(frame.drop(columns=list(grid)))
    )


def _in_columns(frame: pd.DataFrame, x: str | None) -> Curves:
    x = _named(frame, x, _X_NAMES) or (frame.columns[0] if _starts_with_grid(frame) else None)
    names = [name for name in frame.columns if name != x]
    grid = None if x is None else numeric_columns(frame, [x])[:, 0]
    return Curves(numeric_columns(frame, names).T, grid, {"curve": names}, x_label=x or "x")


def _starts_with_grid(frame: pd.DataFrame) -> bool:
    first = frame.iloc[:, 0]
    if (
        len(frame) < 4
        or first.dtype.kind not in "iuf"
        or _PREFIXED.fullmatch(str(first.name))
        and frame.attrs["headed"]
    ):
        return False
    steps = np.diff(first)
    even = np.ptp(steps) < 0.1 * abs(steps[0])
    return bool(((steps > 0).all() or (steps < 0).all()) and (even or frame.attrs["headed"]))


def _long(frame: pd.DataFrame, x: str | None, y: str | None, curve: str | list[str] | None) -> Curves:
    x, y = _named(frame, x, _X_NAMES), _named(frame, y, _Y_NAMES)
    if x is None or y is None or x == y:
        raise InputError(
            f"Name the position and value columns with x= and y= (--x, --y), from {listing(frame.columns)}."
        )
    positions, values = numeric_columns(frame, [x, y]).T
    if np.isnan(positions).any():
        raise InputError(
            f"{place(frame, int(np.argmax(np.isnan(positions))))} has no position in column {x!r}."
        )
    others = tidy_design(frame.drop(columns=[x, y]))
    keys = list(others) if curve is None else [curve] if isinstance(curve, str) else list(curve)
    for key in keys:
        check_choice("column", key, others.columns)
    row = (
        others.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
        if keys
        else np.zeros(len(frame), int)
    )
    grid, col = np.unique(positions, return_inverse=True)
    repeated = np.flatnonzero(pd.Series(row * len(grid) + col).duplicated())
    if len(repeated):
        raise InputError(
            f"{place(frame, repeated[0])} repeats {x} = {positions[repeated[0]]:g} within one curve, as identified by "
            f"{keys}. Add a column that tells the curves apart. For points that belong to no curve, use read_points "
            "and the nested-hdp model."
        )
    if len(frame) < max(2, 0.05 * len(grid)) * (row.max() + 1) or (
        row.any() and len(frame) < 1.1 * len(grid)
    ):
        raise InputError(
            f"Grouped by {keys}, the {len(frame)} rows make {row.max() + 1} curves with almost no positions in common. "
            "Name the columns that identify a curve with curve= (--curve), or put the curves on a common grid. "
            "For points that belong to no curve, use read_points and the nested-hdp model."
        )
    varying = [
        name
        for name in others
        if name not in keys and others[name].groupby(row).nunique(dropna=False).max() > 1
    ]
    frame.attrs["notes"] += [f"column {name!r} left out, since it varies within curves" for name in varying]
    table = np.full((row.max() + 1, len(grid)), np.nan)
    table[row, col] = values
    design = others.drop(columns=varying).iloc[np.unique(row, return_index=True)[1]]
    sizes = np.bincount(row)
    if len(lone := np.flatnonzero(sizes[row] == 1)) and np.median(sizes) > 3:
        warn(
            f"{place(frame, lone[0])} is the only point of its curve, as identified by {keys}. Is a label "
            "mistyped there?"
        )
    return Curves(table, grid, design, x_label=x, y_label=y)


def _guess_layout(frame: pd.DataFrame, x: str | None, long_options: bool) -> str:
    if long_options:
        return "long"
    position, grid = _named(frame, x, _X_NAMES), _grid_columns(frame)
    if position is not None and _named(frame, None, _Y_NAMES) and len(grid) < 4:
        return "long"
    numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    if (
        numeric
        and position is not None
        and frame[position].is_unique
        and len(frame) >= 4
        and len(grid) in (0, frame.shape[1] - 1)
    ):
        if x is None and grid and Table([], [], frame.attrs["decimal"]).number(next(iter(grid))) is not None:
            raise InputError(
                f"{position!r} could be the grid or a covariate. Say layout='columns' or 'wide' (--layout)."
            )
        return "columns"
    if numeric and not grid and _starts_with_grid(frame):
        return "columns"
    return "long" if x is not None else "wide"


def _join(curves: Curves, extra: pd.DataFrame, notes: list[str]) -> Curves:
    """Attach a separate design: by shared columns or curve names if there are any, else row by row."""
    own = curves.design
    keys = [name for name in extra if name in own]
    if not keys and "curve" in own:
        named = [name for name in extra if set(own["curve"]) & set(map(label, extra[name]))]
        extra, keys = (extra.rename(columns={named[0]: "curve"}), ["curve"]) if named else (extra, [])
    if not keys:
        if len(extra) != len(curves):
            raise InputError(
                f"The design has {len(extra)} rows for {len(curves)} curves, and no column to match them by."
            )
        notes.append("design matched row by row")
        return curves.with_values(curves.values, pd.concat([own, extra], axis=1))
    theirs, ours = (
        [tuple(map(label, row)) for row in part[keys].itertuples(index=False)] for part in (extra, own)
    )
    if theirs == ours:
        rows = list(range(len(ours)))
    else:
        if repeated := [key for key, count in Counter(theirs).items() if count > 1]:
            raise InputError(
                f"The design has several rows with {keys} = {list(repeated[0])}. Keep one for each."
            )
        position = {key: i for i, key in enumerate(theirs)}
        if absent := [key for key in ours if key not in position]:
            raise InputError(f"The design has no row with {keys} = {list(absent[0])}.")
        rows = [position[key] for key in ours]
    unused = len(extra) - len(set(rows))
    notes.append(
        f"design matched by {listing(keys)}" + (f", {unused} of its rows having no curve" if unused else "")
    )
    return curves.with_values(
        curves.values, own.join(extra.drop(columns=keys).iloc[rows].reset_index(drop=True))
    )


def _from_xarray(array: Any, x: str | None) -> Curves:
    if hasattr(array, "data_vars"):
        names = [name for name, item in array.data_vars.items() if item.ndim > 1]
        if len(names) != 1:
            raise InputError(
                f"Choose the Dataset's variable that holds the curves, from {listing(array.data_vars)}."
            )
        array = array.set_coords([name for name in array.data_vars if name != names[0]])[names[0]]
    x = x or next((dim for dim in array.dims if str(dim).casefold() in _X_NAMES), array.dims[-1])
    check_choice("dimension", x, array.dims)
    array = array.transpose(..., x)
    first = array.isel({x: 0}, drop=True)
    design = {
        name: first[name].broadcast_like(first).values.ravel()
        for name in dict.fromkeys([*first.dims, *first.coords])
    }
    values = array.values.reshape(-1, array.sizes[x])
    return Curves(values, array[x].values, design or None, x_label=str(x), y_label=str(array.name or "y"))


def read_curves(
    source: Any,
    *,
    layout: str | None = None,
    x: str | None = None,
    y: str | None = None,
    curve: str | list[str] | None = None,
    design: Any = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Curves:
    """Read curves from a file or an object. Print the result to see what was read.

    Parameters
    ----------
    source : path, DataFrame, DataArray, Dataset or array
        Files may be CSV, TSV, xlsx or a ``wfmm`` input (.mat).
    layout : {"wide", "long", "columns"}, optional
        A row for each curve, a row for each point, or a column for each curve. Detected by default.
    x, y : str, optional
        The columns of positions and of values in a long table; ``x`` also for curves in columns.
    curve : str or list of str, optional
        The columns that identify a curve in a long table; by default all but ``x`` and ``y``.
    design : path or DataFrame, optional
        More design columns, matched by the columns shared with ``source``, or else row by row.
    header, encoding, delimiter, decimal, sheet : optional
        Needed only where a file is ambiguous; the error then names the one to give.

    Returns
    -------
    Curves
    """
    text = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
    notes: list[str] = []
    if layout is not None:
        check_choice("layout", layout, ("wide", "long", "columns"))
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".mat":
        from bayesfanova.data.matrices import read_wfmm

        curves = read_wfmm(source)[0]
    elif isinstance(source, str | PathLike | pd.DataFrame):
        frame = read_frame(source, header, **text)
        layout = layout or _guess_layout(frame, x, y is not None or curve is not None)
        curves = (
            _wide(frame)
            if layout == "wide"
            else _long(frame, x, y, curve)
            if layout == "long"
            else _in_columns(frame, x)
        )
        notes = [
            {
                "wide": "a row for each curve",
                "long": "a row for each point",
                "columns": "a column for each curve",
            }[layout]
        ]
        notes += frame.attrs["notes"]
    elif hasattr(source, "dims"):
        curves = _from_xarray(source, x)
    else:
        curves = Curves(np.transpose(source) if layout == "columns" else source)
    if design is not None:
        extra = read_frame(
            pd.DataFrame(design) if isinstance(design, dict) else design,
            True,
            encoding=encoding,
            decimal=decimal,
        )
        curves = _join(curves, tidy_design(extra), notes)
    curves._notes = notes
    return curves


def read_points(
    source: Any,
    *,
    x: str = "x",
    y: str = "y",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Points:
    """Read observations that belong to no curve, one a row, for ``NestedHDPANOVA``.

    Parameters
    ----------
    source : path or DataFrame
    x, y : str
        The columns of positions and values. All others become the design.
    encoding, delimiter, decimal, sheet : optional
        As in `read_curves`.

    Returns
    -------
    Points
    """
    frame = read_frame(source, True, encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
    for name in (x, y):
        check_choice("column", name, frame.columns)
    positions, values = numeric_columns(frame, [x, y]).T
    points = Points(positions, values, tidy_design(frame.drop(columns=[x, y])), x_label=x, y_label=y)
    points._notes = frame.attrs["notes"]
    return points
