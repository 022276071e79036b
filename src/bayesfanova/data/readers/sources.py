"""The public readers, which send each kind of source on its way."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_choice, listing
from bayesfanova.data.curves import Curves, Points, as_numbers
from bayesfanova.data.readers import layouts
from bayesfanova.data.readers.frames import Frame, read_frame
from bayesfanova.data.readers.joining import join
from bayesfanova.data.readers.tables import FileOptions

if TYPE_CHECKING:
    import xarray as xr

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame


def _from_frame(
    frame: Frame, layout: str | None, x: str | None, y: str | None, curve: str | list[str] | None
) -> Curves:
    if layout is None:
        layout = layouts.guess_layout(frame, x) if y is None and curve is None else "long"
    if layout == "wide":
        return layouts.wide(frame)
    if layout == "long":
        return layouts.long(frame, x, y, curve)
    return layouts.in_columns(frame, x)


def _from_xarray(array: xr.DataArray | xr.Dataset, x: str | None) -> Curves:
    import xarray as xr  # slow to load, and loaded already by whoever has such an array

    if isinstance(array, xr.Dataset):
        names = [name for name, item in array.data_vars.items() if item.ndim > 1]
        if len(names) != 1:
            raise InputError(
                f"Choose the Dataset's variable that holds the curves, from {listing(array.data_vars)}."
            )
        array = array.set_coords([name for name in array.data_vars if name != names[0]])[names[0]]
    if not isinstance(array, xr.DataArray) or not array.dims:
        raise InputError("An array with named dimensions must be a DataArray with at least one.")
    along = x or next((dim for dim in array.dims if str(dim).casefold() in layouts.X_NAMES), array.dims[-1])
    check_choice("dimension", along, array.dims)
    array = array.transpose(..., along)
    first = array.isel({along: 0}, drop=True)
    labels = dict.fromkeys([*first.dims, *first.coords])
    design = {str(name): first[name].broadcast_like(first).values.ravel() for name in labels}
    values = array.values.reshape(-1, array.sizes[along])
    return Curves(
        values, array[along].values, design or None, x_label=str(along), y_label=str(array.name or "y")
    )


def _from_series(series: pd.Series) -> Curves:
    """One curve, whose grid is the index unless that holds labels."""
    if series.index.dtype.kind in "iufmM" or isinstance(series.index, pd.PeriodIndex):
        return Curves(series, series.index, x_label=str(series.index.name or "x"))
    return Curves(series, notes=["the index holds labels, so the grid is 0, 1, ..."])


def read_curves(
    source: TableSource | xr.DataArray | xr.Dataset | ArrayLike,
    *,
    layout: str | None = None,
    x: str | None = None,
    y: str | None = None,
    curve: str | list[str] | None = None,
    design: TableSource | dict[str, ArrayLike] | None = None,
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
        Dates, times and durations as positions become numbers, in the unit that ``x_label`` states.

    Raises
    ------
    InputError
        If the source cannot be read in exactly one way.
    """
    if layout is not None:
        check_choice("layout", layout, ("wide", "long", "columns"))
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".mat":
        from bayesfanova.data.matrices import read_wfmm

        curves = read_wfmm(source)[0]
    elif isinstance(source, str | PathLike | pd.DataFrame):
        frame = read_frame(source, header, FileOptions(encoding, delimiter, decimal, sheet))
        curves = _from_frame(frame, layout, x, y, curve)
    elif isinstance(source, pd.Series):
        curves = _from_series(source)
    elif hasattr(source, "dims"):
        curves = _from_xarray(source, x)
    else:
        values = as_numbers(source, "values")
        curves = Curves(np.transpose(values) if layout == "columns" else values)
    if design is None:
        return curves
    return join(curves, read_frame(design, True, FileOptions(encoding=encoding, decimal=decimal)))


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
