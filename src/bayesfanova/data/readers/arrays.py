"""Curves from arrays: in memory, from other libraries, and in NumPy's and MATLAB's files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import io

from bayesfanova._errors import InputError, check_choice, listing, worded
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.readers.layouts import X_NAMES
from bayesfanova.data.samples import Samples
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".mat", ".npy", ".npz")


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
    values = from_array(source.data_matrix, None, names)
    return Curves(
        values.values,
        source.grid_points[0],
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


def _hdf5_variables(path: Path) -> dict[str, np.ndarray]:
    """MATLAB 7.3 stores arrays transposed, text as character codes, and cells as references."""
    import h5py

    def value(item: h5py.Dataset) -> np.ndarray:
        require_memory(24.0 * item.size, f"{item.name} in {path.name}", "Save a part of it.")
        data = np.transpose(item[()])
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)).strip() for row in np.atleast_2d(data)])
        if data.dtype == object:
            parts = [np.squeeze(value(item.file[reference])) for reference in data.ravel()]
            return np.fromiter(parts, object) if any(part.ndim for part in parts) else np.array(parts)
        return data

    found: dict[str, np.ndarray] = {}

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            found[name.replace("/", ".")] = value(item)

    with h5py.File(path) as file:
        file.visititems(visit)
    return found


def _flattened(content: Mapping[str, object], prefix: str = "") -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, item in content.items():
        if isinstance(item, dict):
            found |= _flattened(item, f"{prefix}{name}.")
        elif not name.startswith("__"):
            found[prefix + name] = np.asarray(item)
    return found


def variables_of(path: Path) -> dict[str, np.ndarray]:
    """The arrays in a file by name, with a struct's fields as "struct.field". Nothing is unpickled."""
    try:
        if path.suffix.lower() != ".mat":
            content = np.load(path, "r", allow_pickle=False)
            if isinstance(content, np.ndarray):
                require_memory(24.0 * content.size, path.name, "Save a part of it.")
                return {"y": content}
            with content:
                require_memory(
                    3.0 * sum(item.file_size for item in content.zip.infolist()),
                    path.name,
                    "Save a part of it.",
                )
                return dict(content)
        with path.open("rb") as file:
            if b"MATLAB 7.3" in file.read(20):
                return _hdf5_variables(path)
        return _flattened(io.loadmat(path, appendmat=False, simplify_cells=True))
    except InputError:
        raise
    except Exception as error:  # each library reports a damaged file in many ways
        raise InputError(
            f"Cannot read {path} as a {'MATLAB' if path.suffix.lower() == '.mat' else 'NumPy'} file: {error}"
        ) from None


def is_ragged(source: object) -> bool:
    """Whether it holds trials of unequal length, as a list or a MATLAB cell array can."""
    cells = isinstance(source, np.ndarray) and source.dtype == object and source.ndim == 1
    if not isinstance(source, list | tuple | np.ndarray) or (isinstance(source, np.ndarray) and not cells):
        return False
    lengths = {
        len(item) if isinstance(item, list | tuple | np.ndarray) and np.ndim(item) else 0 for item in source
    }
    return 0 not in lengths and len(lengths) > 1 - cells


def _as_labels(item: np.ndarray) -> np.ndarray:
    """Text, without the padding of MATLAB's character matrices."""
    if item.dtype.kind == "S":
        item = np.char.decode(item, "utf-8", "replace")
    return np.char.strip(item) if item.dtype.kind == "U" else item


def from_variables(
    found: Mapping[str, np.ndarray], layout: str | None, x: str | None, y: Sequence[str]
) -> Curves | Samples:
    """The one matrix, or those named by ``y``; vectors with a value for each point or curve are the grid or design."""
    found = {name: _as_labels(np.squeeze(item)) for name, item in found.items()}
    cubes = [name for name, item in found.items() if item.ndim == 3 and item.shape[2] == len(y)]
    if len(cubes) == 1 and not set(y) & set(found):  # y names its channels
        cube = found.pop(cubes[0])
        found |= dict(zip(y, np.moveaxis(cube, 2, 0)))
    trials = [name for name, item in found.items() if name in (y or found) and is_ragged(item)]
    if len(trials) == 1:
        about = {
            name: item
            for name, item in found.items()
            if item.shape == found[trials[0]].shape and name not in trials
        }
        samples = Samples.of_trials(list(found[trials[0]]), trials)
        return replace(samples, design=samples.design.assign(**about))
    names = list(y) or [name for name, item in found.items() if item.ndim > 1 and item.dtype.kind in "iuf"]
    if len(names) != 1 and not y:
        raise InputError(
            f"Name the matrix of curves with {worded('y=', '--y')}. The file has {listing(found) or 'nothing'}."
        )
    for name in [*names, *filter(None, [x])]:
        check_choice("variable", name, found)
    if len({found[name].shape for name in names}) > 1:
        raise InputError(f"{listing(names)} differ in shape, so they cannot be channels of the same curves.")
    values = np.stack([found[name] for name in names], axis=-1) if len(names) > 1 else found[names[0]]
    vectors = {name: item for name, item in found.items() if item.ndim == 1 and name not in names}
    x = x or next((name for name in vectors if name.rpartition(".")[2].casefold() in X_NAMES), None)
    if (
        layout is None
        and x is not None
        and values.ndim > 1
        and values.shape[1] != found[x].size == len(values)
    ):
        layout = "columns"
    labels = {
        len(item)
        for item in vectors.values()
        if item.dtype.kind not in "iuf" or len(np.unique(item)) < len(item)
    }
    if (
        layout is None
        and x is None
        and values.ndim > 1
        and labels & set(values.shape[:2]) == {values.shape[1]} != {len(values)}
    ):
        layout = "columns"
    curves = from_array(values, layout, names if len(names) > 1 or values.ndim < 3 else ())
    design = {
        name.rpartition(".")[2]: item
        for name, item in vectors.items()
        if name != x and len(item) == len(curves)
    }
    unused = [name for name in found if name not in (*names, x) and name.rpartition(".")[2] not in design]
    notes = [f"a {'column' if layout == 'columns' else 'row'} of {listing(names)} for each curve"]
    return Curves(
        curves.values,
        curves.axis if x is None else found[x],
        design or None,
        x_label=x or "x",
        y_label=curves.y_label,
        notes=notes + [f"{listing(unused)} not used"] * bool(unused),
        channels=curves.channels,
    )
