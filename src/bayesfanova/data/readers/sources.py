"""The public readers, which send each kind of source on its way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import check_choice, check_count, warn
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.factors import matching, one_of
from bayesfanova.data.foreign import as_pandas
from bayesfanova.data.measures import measures
from bayesfanova.data.preparation import Steps, prepared
from bayesfanova.data.readers import array_files, arrays, labs, layouts
from bayesfanova.data.readers.channels import from_parts, from_rows
from bayesfanova.data.readers.file_names import files_of
from bayesfanova.data.readers.frames import ROW, Frame
from bayesfanova.data.readers.joining import Unmatched, join
from bayesfanova.data.readers.long_tables import Unnamed, long
from bayesfanova.data.readers.opening import read_frame
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.readers.trials import read_trials
from bayesfanova.data.readers.wfmm import read_wfmm
from bayesfanova.data.samples import Samples
from bayesfanova.data.selection import Conditions
from bayesfanova.runtime.files import as_path

if TYPE_CHECKING:
    import xarray as xr

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Reading:
    """How to read a source. The fields are the arguments of `read_curves`, but for the last two."""

    layout: str | None = None
    x: str | None = None
    y: Sequence[str] = ()
    curve: str | list[str] | None = None
    design: TableSource | dict[str, ArrayLike] | None = None
    header: bool | None = None
    file: FileOptions = FileOptions()
    sheets: Sequence[str] = ()
    pattern: str | None = None
    channel: str | None = None
    where: Sequence[str] = ()
    events: ArrayLike | TableSource | None = None
    steps: Steps = Steps()
    response: Sequence[
        str
    ] = ()  # the left of a formula, which stands for ``y`` if the source has those names
    drop_empty: bool = False  # whether curves with no values are left out

    def wanted(self, available: Sequence[str]) -> Sequence[str]:
        found = list(self.response) != ["y"] and all(matching(available, name) for name in self.response)
        return self.y or (self.response if found else ())


def _from_frame(frame: Frame, how: Reading, where: Conditions) -> Curves | Samples:
    def layout_of(frame: Frame) -> str:
        by_rows = how.curve is not None or (how.x == ROW and not matching(frame.names, ROW))
        return how.layout or ("long" if by_rows else layouts.guess_layout(frame, how.x, how.y))

    # An upper row of names describes curves in columns. In other layouts it only groups the columns.
    inner, given = frame.with_inner_names(), [name for name in (how.x, *how.y) if name]
    if inner and all(matching(inner.names, name) for name in given) and layout_of(inner) != "columns":
        frame = inner
    kind = layout_of(frame)
    if kind != "columns" and (met := where.meeting(frame.data, again=True)):
        frame = frame.kept(*met)
    if kind == "long":
        return long(
            frame, how.x, how.wanted([name for name in frame.names if frame.holds_values(name)]), how.curve
        )
    if kind == "columns":
        return layouts.in_columns(frame, how.x)
    found = list(measures(frame.names)) if frame.headed else []
    by_formula = not how.y and len(found) > 1 and list(how.response) != ["y"]
    read = layouts.wide(frame, how.response if by_formula else how.wanted(found))
    if how.layout is None:
        layouts.about_first_column(frame, read)
    return read


def _from_file(path: Path, how: Reading, where: Conditions) -> Curves | Samples:
    variables = array_files.variables_of(path)
    if "model.X" in variables and "Y" in variables and not how.y:
        return read_wfmm(path)[0]
    y = how.y or [name for name in how.wanted(list(variables)) if getattr(variables.get(name), "ndim", 0) > 1]
    if table := array_files.table_among(variables, y):
        return _from_frame(read_frame(table[0], True, how.file), replace(how, y=table[1]), where)
    return array_files.from_variables(variables, how.layout, how.x, y)


def _read(source: object, how: Reading, where: Conditions) -> Curves | Samples:
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() in array_files.SUFFIXES:
        return _from_file(as_path(source), how, where)
    if isinstance(source, str | PathLike | pd.DataFrame):
        return _from_frame(read_frame(source, how.header, how.file), how, where)
    if isinstance(source, pd.Series):
        return arrays.from_series(source)
    if hasattr(source, "dims"):
        return arrays.from_xarray(source, how.x, how.y, how.channel)
    if isinstance(source, arrays.FunctionalGrid):
        return arrays.from_functional(source)
    if isinstance(source, list | tuple) and arrays.is_ragged(source):
        return Samples.of_trials(source, how.y)
    return arrays.from_array(source, how.layout, how.y)


def _events(
    given: ArrayLike | TableSource | None, recorded: pd.DataFrame | None, options: FileOptions
) -> ArrayLike | pd.DataFrame | None:
    """From a table, or by name from the events that the files hold themselves."""
    if (
        isinstance(given, str | PathLike)
        and recorded is not None
        and len(recorded)
        and not as_path(given).is_file()
    ):
        return recorded[
            recorded["name"] == one_of("event", list(recorded["name"].unique()), str(given))
        ].drop(columns="name")
    return (
        read_frame(given, None, options).design() if isinstance(given, str | PathLike) else as_pandas(given)
    )


def _with_design(read: Curves | Samples, frame: Frame) -> Curves | Samples:
    design, notes = join(read.design, frame)
    if isinstance(read, Samples):
        return replace(read, design=design, notes=(*read.notes, *notes))
    curves = read.with_values(read.values, design)
    curves.notes += notes
    curves.as_read = read.as_read
    return curves


def _gathered(
    source: object, how: Reading, where: Conditions, beside: FileOptions
) -> tuple[Curves | Samples, pd.DataFrame | None]:
    """The source with its design, and the events that its files hold."""
    files, events = files_of(source, how.pattern), None
    if (
        files is None
        and isinstance(source, str | PathLike)
        and how.layout is None
        and labs.is_export(as_path(source))
    ):
        files = [as_path(source)]
    read: Curves | Samples
    if files is not None:
        known = [
            as_path(given).resolve()
            for given in (how.design, how.events)
            if isinstance(given, str | PathLike)
        ]
        files = [file for file in files if file.resolve() not in known]
        read, events = read_trials(files, how.pattern, how.x, how.y, how.header, how.file, where)
    else:
        sheets = [replace(how, file=replace(how.file, sheet=name)) for name in how.sheets] or [how]
        parts = {str(sheet.file.sheet): _read(source, sheet, where) for sheet in sheets}
        read = from_parts(parts) if len(parts) > 1 else next(iter(parts.values()))
    if how.design is not None:
        read = _with_design(read, read_frame(how.design, True, beside))
    return read, events


def read_as(source: object, how: Reading) -> Curves:
    source, where = as_pandas(source), Conditions(how.where)
    check_count("skip", how.file.skip, 0)
    how = replace(how, file=replace(how.file, named=how.x, in_columns=how.layout == "columns"))
    beside = FileOptions(how.file.encoding, decimal=how.file.decimal)
    try:
        read, events = _gathered(source, how, where, beside)
    except Unmatched:  # a design that is matched row by row needs every row
        if not how.where:
            raise
        read, events = _gathered(source, how, Conditions(()), beside)
        where = Conditions(how.where)
    if met := where.meeting(read.design):
        read = read.kept(*met)
    if how.channel is not None and not hasattr(source, "dims"):
        read = from_rows(read, how.channel)
    if how.drop_empty and isinstance(read, Samples):
        read = read.without_empty()
    curves = prepared(read, replace(how.steps, events=_events(how.events, events, beside)))
    curves = curves.where(*where.waiting) if where.waiting else curves
    curves.announced = curves.warnings()
    for warning in curves.announced:
        warn(warning)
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
    where: str | Sequence[str] | None = None,
    x_label: str | None = None,
    y_label: str | None = None,
    skip: int = 0,
) -> Curves:
    """Read curves from a file or an object. Print the result to see what was read.

    Parameters
    ----------
    source : path, folder, glob, table or array
        Files may be CSV, TSV, xlsx, Parquet, MATLAB or NumPy, or a gait lab's OpenSim, TRC, Vicon, Visual3D or C3D.
        A folder, a glob or a list of paths has a file for each trial. Objects may come from pandas, polars, Arrow,
        xarray or scikit-fda; a 3-D array is (curves, points, channels).
    layout : {"wide", "long", "columns"}, optional
        A row for each curve, a row for each point, or a column for each curve. Detected by default.
    x, y : str, optional
        The columns of positions and of values in a long table; ``x`` also for curves in columns. In a wide table,
        ``y`` picks a measure, as "cca" picks the columns cca.1, cca.2, ... Several ``y`` are channels.
        ``x="row"`` goes by the order of the rows, for a loop whose positions turn back.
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
        columns that say whose they are. For C3D and Vicon files, it may be the name of an event in them.
    normalise : int, optional
        Put each curve on so many points from 0 to 100% of its duration, which becomes a design column.
    grid : array_like or int, optional
        Put curves with their own positions on these, or on so many. Long gaps stay missing.
    where : str or sequence of str, optional
        Conditions as for `Curves.where`. Rows that fail them are left out before anything is checked.
    x_label, y_label : str, optional
        Names, with units, for plots and findings. By default they come from the source.
    skip : int
        Lines above the table to pass over, where they are not found to be titles or settings by themselves.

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
    how = Reading(
        layout=layout,
        x=x,
        y=_several(y),
        curve=curve,
        design=design,
        header=header,
        file=FileOptions(encoding, delimiter, decimal, skip=skip),
        sheets=_several(sheet),
        pattern=pattern,
        channel=channel,
        where=_several(where),
        events=events,
        steps=Steps(missing, period, None, normalise, grid),
    )
    curves = read_as(source, how)
    curves.x_label, curves.y_label = x_label or curves.x_label, y_label or curves.y_label
    return curves


def _several(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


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
    for name, default in ((x, "x"), (y, "y")):
        if name == default and name not in frame.names:
            raise Unnamed.of(frame)
        check_choice("column", name, frame.names)
    positions = frame.positions(x)
    values = frame.numbers([y])[:, 0]
    return Points(positions, values, frame.design(without=[x, y]), x_label=x, y_label=y, notes=frame.notes)
