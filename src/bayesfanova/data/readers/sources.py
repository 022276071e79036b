"""The public readers, which send each kind of source on its way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import check_choice, warn
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.preparation import Steps, prepared
from bayesfanova.data.readers import array_files, arrays, layouts
from bayesfanova.data.readers.channels import from_parts, from_rows
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.joining import join
from bayesfanova.data.readers.opening import PolarsFrame, read_frame
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.readers.trials import files_of, read_trials
from bayesfanova.data.readers.wfmm import read_wfmm
from bayesfanova.data.samples import Samples
from bayesfanova.runtime.files import as_path

if TYPE_CHECKING:
    import xarray as xr

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class _Layout:
    kind: str | None
    x: str | None
    y: list[str]
    curve: str | list[str] | None
    channel: str | None
    header: bool | None


def _from_frame(frame: Frame, how: _Layout) -> Curves | Samples:
    kind = how.kind or (layouts.guess_layout(frame, how.x, how.y) if how.curve is None else "long")
    if kind == "long":
        return layouts.long(frame, how.x, how.y, how.curve)
    curves = layouts.wide(frame) if kind == "wide" else layouts.in_columns(frame, how.x)
    return curves.channel(*how.y) if curves.channels and how.y else curves


def _from_file(path: Path, how: _Layout) -> Curves | Samples:
    variables = array_files.variables_of(path)
    if "model.X" in variables and "Y" in variables and not how.y:
        return read_wfmm(path)[0]
    return array_files.from_variables(variables, how.kind, how.x, how.y)


def _read(source: object, how: _Layout, options: FileOptions) -> Curves | Samples:
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() in array_files.SUFFIXES:
        return _from_file(as_path(source), how)
    if isinstance(source, str | PathLike | pd.DataFrame | PolarsFrame):
        return _from_frame(read_frame(source, how.header, options), how)
    if isinstance(source, pd.Series):
        return arrays.from_series(source)
    if hasattr(source, "dims"):
        return arrays.from_xarray(source, how.x, how.y, how.channel)
    if isinstance(source, arrays.FunctionalGrid):
        return arrays.from_functional(source)
    if isinstance(source, list | tuple) and arrays.is_ragged(source):
        return Samples.of_trials(source, how.y)
    return arrays.from_array(source, how.kind, how.y)


def _with_design(read: Curves | Samples, frame: Frame) -> Curves | Samples:
    design, notes = join(read.design, frame)
    if isinstance(read, Samples):
        return replace(read, design=design, notes=(*read.notes, *notes))
    curves = read.with_values(read.values, design)
    curves.notes += notes
    return curves


def read_curves(
    source: TableSource | xr.DataArray | xr.Dataset | ArrayLike,
    *,
    layout: str | None = None,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
    curve: str | list[str] | None = None,
    design: TableSource | dict[str, ArrayLike] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    pattern: str | None = None,
    channel: str | None = None,
    missing: float | Sequence[float] | None = None,
    period: float | None = None,
    events: ArrayLike | TableSource | None = None,
    normalise: int | None = None,
    grid: ArrayLike | None = None,
) -> Curves:
    """Read curves from a file or an object. Print the result to see what was read.

    Parameters
    ----------
    source : path, folder, glob, table or array
        Files may be CSV, TSV, xlsx, Parquet, MATLAB or NumPy. A folder, a glob or a list of paths has a file for each
        trial. Objects may come from pandas, polars, xarray or scikit-fda; a 3-D array is (curves, points, channels).
    layout : {"wide", "long", "columns"}, optional
        A row for each curve, a row for each point, or a column for each curve. Detected by default.
    x, y : str, optional
        The columns of positions and of values in a long table; ``x`` also for curves in columns. Several ``y`` are
        channels.
    curve : str or list of str, optional
        The columns that identify a curve in a long table; by default all but ``x`` and ``y``.
    design : path or DataFrame, optional
        More design columns, matched by the columns shared with ``source``, or else row by row.
    header, encoding, delimiter, decimal, sheet : optional
        Needed only where a file is ambiguous; the error then names the one to give. Several sheets are channels.
    pattern : str, optional
        Takes the design from the names of trial files, as in "{subject}_{speed}.csv".
    channel : str, optional
        The column, or the dimension, whose levels are channels.
    missing : float or sequence of float, optional
        Codes for a missing value, such as -999.
    period : float, optional
        For angles, a full turn. Each curve is unwrapped, and moved by whole turns to lie beside the others.
    events : array_like, path or DataFrame, optional
        Positions at which each recording is cut into cycles. A table has a column of them, beside any design
        columns that say whose they are.
    normalise : int, optional
        Put each curve on so many points from 0 to 100% of its duration, which becomes a design column.
    grid : array_like or int, optional
        Put curves with their own positions on these, or on so many. Long gaps stay missing.

    Returns
    -------
    Curves
        Dates, times and durations as positions become numbers, in the unit that ``x_label`` states.

    Raises
    ------
    InputError
        If the source cannot be read in exactly one way.
    """
    if layout is not None:
        check_choice("layout", layout, ("wide", "long", "columns"))
    how = _Layout(layout, x, [y] if isinstance(y, str) else list(y or ()), curve, channel, header)
    sheets = [sheet] if sheet is None or isinstance(sheet, str) else list(sheet)
    options = FileOptions(encoding, delimiter, decimal, sheets[0])
    beside = FileOptions(encoding=encoding, decimal=decimal)
    if isinstance(events, str | PathLike):
        events = read_frame(events, None, beside).design()
    steps = Steps(missing, period, events, normalise, grid)
    read: Curves | Samples
    if (files := files_of(source, pattern)) is not None:
        known = [as_path(design).resolve()] if isinstance(design, str | PathLike) else []
        read = read_trials(
            [file for file in files if file.resolve() not in known], pattern, x, how.y, header, options
        )
    elif len(sheets) > 1:
        read = from_parts({str(name): _read(source, how, replace(options, sheet=name)) for name in sheets})
    else:
        read = _read(source, how, options)
    if design is not None:
        read = _with_design(read, read_frame(design, True, beside))
    if channel is not None and not hasattr(source, "dims"):
        read = from_rows(read, channel)
    curves = prepared(read, steps)
    curves.announced = curves.doubts()
    for doubt in curves.announced:
        warn(doubt)
    return curves


def read_points(
    source: TableSource,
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
    frame = read_frame(source, True, FileOptions(encoding, delimiter, decimal, sheet))
    for name in (x, y):
        check_choice("column", name, frame.names)
    positions = frame.positions(x)
    values = frame.numbers([y])[:, 0]
    return Points(positions, values, frame.design(without=[x, y]), x_label=x, y_label=y, notes=frame.notes)
