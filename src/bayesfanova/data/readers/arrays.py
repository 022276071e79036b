"""Curves from arrays in memory, those of other libraries included."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.readers.headings import X_NAMES

if TYPE_CHECKING:
    import xarray as xr


@runtime_checkable
class FunctionalGrid(Protocol):
    """scikit-fda's FDataGrid."""

    data_matrix: np.ndarray
    grid_points: Sequence[np.ndarray]
    argument_names: Sequence[str | None]
    coordinate_names: Sequence[str | None]


def from_array(source: object, layout: str | None, names: Sequence[str] = ()) -> Curves:
    """(n, T), or (n, T, channels)."""
    values = as_numbers(source, "values")
    values = values.swapaxes(0, 1) if layout == "columns" and values.ndim > 1 else values
    if values.ndim != 3:
        return Curves(values, y_label=names[0] if len(names) == 1 else "y")
    if values.shape[2] > values.shape[1]:
        raise InputError(
            f"A 3-D array is (curves, points, channels), and {values.shape} has more channels than points."
        )
    names = names or [f"y{c + 1}" for c in range(values.shape[2])]
    return (
        Curves(values[..., 0], y_label=names[0]) if values.shape[2] == 1 else Curves(values, channels=names)
    )


def from_functional(source: FunctionalGrid) -> Curves:
    if len(source.grid_points) != 1:
        raise InputError("This FDataGrid holds surfaces, and curves have one argument.")
    names = [
        name or "y" + str(c + 1) * (len(source.coordinate_names) > 1)
        for c, name in enumerate(source.coordinate_names)
    ]
    samples = getattr(source, "sample_names", ())
    values = from_array(source.data_matrix, None, names)
    return Curves(
        values.values,
        source.grid_points[0],
        {"curve": list(samples)} if any(name is not None for name in samples) else None,
        x_label=source.argument_names[0] or "x",
        y_label=values.y_label,
        channels=values.channels,
    )


def from_xarray(
    array: xr.DataArray | xr.Dataset, x: str | None, y: Sequence[str], channel: str | None
) -> Curves:
    import xarray as xr  # slow to load, and loaded already by whoever has such an array

    if isinstance(array, xr.Dataset):
        names = list(y) or [name for name, item in array.data_vars.items() if item.ndim > 1]
        if len(names) != 1 and not y:
            raise InputError(
                f"Choose the Dataset's variable that holds the curves, from {listing(array.data_vars)}."
            )
        for name in names:
            check_choice("variable", name, array.data_vars)
        array = array.set_coords([name for name in array.data_vars if name not in names])
        array, channel = (
            (array[names[0]], channel)
            if len(names) == 1
            else (array[names].to_dataarray("channel"), "channel")
        )
    if not isinstance(array, xr.DataArray) or not array.dims:
        raise InputError("An array with named dimensions must be a DataArray with at least one.")
    dims = [dim for dim in array.dims if dim != channel]
    along = x or next((dim for dim in dims if str(dim).casefold() in X_NAMES), dims[-1])
    last = [along] if channel is None else [along, channel]
    for dim in last:
        check_choice("dimension", dim, array.dims)
    array = array.transpose(..., *last)
    first = array.isel(dict.fromkeys(last, 0), drop=True)
    labels = dict.fromkeys([*first.dims, *first.coords])
    design = {str(name): first[name].broadcast_like(first).values.ravel() for name in labels}
    return Curves(
        array.values.reshape(-1, *array.shape[-len(last) :]),
        array[along].values,
        design or None,
        x_label=str(along),
        y_label=str(array.name or "y"),
        channels=() if channel is None else list(map(str, array[channel].values)),
    )


def from_series(series: pd.Series) -> Curves:
    """One curve, whose grid is the index unless that holds labels."""
    if series.index.dtype.kind in "iufmM" or isinstance(series.index, pd.PeriodIndex):
        return Curves(series, series.index, x_label=str(series.index.name or "x"))
    return Curves(series, notes=["the index holds labels, so the grid is 0, 1, ..."])


def is_ragged(source: object) -> bool:
    """Whether it holds trials of unequal length, as a list or a MATLAB cell array can."""
    cells = isinstance(source, np.ndarray) and source.dtype == object and source.ndim == 1
    if not isinstance(source, list | tuple | np.ndarray) or (isinstance(source, np.ndarray) and not cells):
        return False
    lengths = {
        len(item) if isinstance(item, list | tuple | np.ndarray) and np.ndim(item) else None
        for item in source
    }
    return None not in lengths and any(lengths) and len(lengths) > 1 - cells
