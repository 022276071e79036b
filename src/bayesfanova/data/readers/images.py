"""Images from arrays, long tables and folders."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, listing, worded
from bayesfanova.data import selection
from bayesfanova.data.alike import check_alike
from bayesfanova.data.curves import as_numbers
from bayesfanova.data.factors import one_of
from bayesfanova.data.foreign import as_pandas
from bayesfanova.data.images import Images, check_sizes
from bayesfanova.data.readers import array_files
from bayesfanova.data.readers.file_names import files_of, trial_files
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.joining import join
from bayesfanova.data.readers.matlab import Variable
from bayesfanova.data.readers.opening import read_frame
from bayesfanova.data.readers.pictures import PICTURES, read_picture
from bayesfanova.data.readers.sources import TableSource
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.runtime.progress import collect

# Names of the rows' and the columns' axes that need no telling.
AXES = [
    ("row", "column"),
    ("row", "col"),
    ("rows", "columns"),
    ("frequency", "time"),
    ("freq", "time"),
    ("y", "x"),
]


class Stack(NamedTuple):
    """What a source gives, before its design is joined and its mask is settled."""

    values: np.ndarray
    design: pd.DataFrame
    notes: list[str]
    axes: Mapping[str, np.ndarray] = {}  # by name, the rows' and then the columns'
    y_label: str = "y"
    mask: np.ndarray | None = None


def _axis_names(given: Sequence[str], available: Sequence[str]) -> list[str]:
    if given:
        return [one_of("axis", list(available), name) for name in given]
    known = {name.casefold(): name for name in available}
    return next(([known[name] for name in pair] for pair in AXES if set(pair) <= set(known)), [])


def _from_variables(variables: Mapping[str, Variable], x: Sequence[str], y: str | None) -> Stack:
    arrays = {name: item for name, item in variables.items() if isinstance(item, np.ndarray)}
    cubes = [name for name, item in arrays.items() if item.ndim == 3]
    if y is None and len(cubes) != 1:
        raise InputError(
            f"Name the 3-D array of images with {worded('y=', '--y')}. The file has {listing(variables) or 'nothing'}."
        )
    name = one_of("3-D array", cubes, y or cubes[0])
    values, vectors = arrays[name], array_files.vectors_of(variables)
    names = _axis_names(x, list(vectors))
    others = {
        key: item for key, item in vectors.items() if key not in names and len(item) in values.shape[::2]
    }
    # MATLAB's users stack images along the last axis. Labels tell which axis it is better than positions do.
    labels = [
        item for item in others.values() if item.dtype.kind not in "iuf" or len(pd.unique(item)) < len(item)
    ]
    lengths = set(map(len, labels or others.values()))
    if len(lengths) > 1 and not names:
        raise InputError(
            f"{name!r} could hold {values.shape[0]} images along its first axis, or {values.shape[2]} along its last, "
            f"since {listing(others)} fit both. Name the rows' and columns' positions with {worded('x=', '--x')}."
        )
    last = values.shape[0] not in lengths and values.shape[2] in lengths
    if names and values.shape[1:] != values.shape[:2]:
        last = values.shape[:2] == tuple(len(vectors[key]) for key in names)
    values = np.moveaxis(values, 2, 0) if last else values
    design = {key: item for key, item in vectors.items() if key not in names and len(item) == len(values)}
    mask = arrays.get("mask")
    notes = [f"an image for each {'last' if last else 'first'} index of {name!r}"]
    if unused := [key for key in variables if key not in (name, "mask", *names, *design)]:
        notes.append(f"{listing(unused)} not used")
    frame = pd.DataFrame({key.rpartition(".")[2]: item for key, item in design.items()}, range(len(values)))
    return Stack(values, frame, notes, {key: np.asarray(vectors[key]) for key in names}, name, mask)


def _from_xarray(source: xr.DataArray | xr.Dataset, x: Sequence[str], y: str | None) -> Stack:
    described = dict(source.coords)
    if isinstance(source, xr.Dataset):
        cubes = [str(name) for name, item in source.items() if item.ndim == 3]
        if y is None and len(cubes) != 1:
            raise InputError(f"Name the 3-D variable with y=. The Dataset has {listing(source)}.")
        described |= dict(source.data_vars)
        source = source[one_of("3-D variable", cubes, y or cubes[0])]
    if source.ndim != 3:
        raise InputError(f"Images need three dimensions, and these are {listing(source.dims)}.")
    dims = list(map(str, source.dims))
    names = _axis_names(x, dims) or dims[1:]
    (each,) = set(dims) - set(names)
    design = {str(name): item.values for name, item in described.items() if item.dims == (each,)}
    mask = described["mask"].transpose(*names).values if "mask" in described else None
    return Stack(
        source.transpose(each, *names).values,
        pd.DataFrame(design, range(source.sizes[each])),
        [f"an image for each {each!r}"],
        {name: source[name].values for name in names},
        str(source.name or "y"),
        mask,
    )


def _from_long(frame: Frame, x: Sequence[str], y: str | None) -> Stack:
    if not (names := _axis_names(x, frame.names)):
        option = worded("x=('frequency', 'time')", "--x frequency,time")
        raise InputError(
            f"Name the two columns of positions, as in {option}. The table has {listing(frame.names)}."
        )
    (rows, row), (columns, column) = (
        np.unique(positions, return_inverse=True) for positions in frame.numbers(names).T
    )
    if np.isnan(rows).any() or np.isnan(columns).any():
        raise InputError(f"Some rows of the table lack {names[0]!r} or {names[1]!r}. Remove them.")
    others = [name for name in frame.names if name not in names]
    if y is None:  # a design column has at most one value for each image
        images = np.bincount(row * len(columns) + column).max()
        varied = [name for name in others if frame.data[name].nunique() > images]
        if len(varied) != 1:
            raise InputError(
                f"Name the column of values with {worded('y=', '--y')}, among {listing(others)}."
            )
        y = varied[0]
    y = one_of("column", others, y)
    design = frame.design(without=[*names, y]).reset_index(drop=True)
    if design.columns.empty:
        raise InputError("The table needs a column that says which image each row belongs to.")
    image = design.groupby(list(design), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    if (repeated := pd.DataFrame({"i": image, "j": row, "k": column}).duplicated()).any():
        raise InputError(
            f"An image has two values at one pixel, in {frame.place(int(repeated.argmax()))}. Add a column that "
            "tells those images apart."
        )
    shape = image.max() + 1, len(rows), len(columns)
    if len(image) < 0.02 * np.prod(shape):
        raise InputError(
            f"The columns {listing(design)} make {shape[0]} images of {shape[1]} x {shape[2]} pixels, nearly all "
            "empty. Images need a common grid, and other columns that are constant within each."
        )
    values = np.full(shape, np.nan)
    values[image, row, column] = frame.numbers([y])[:, 0]
    notes = [*frame.notes, f"a row for each pixel, and an image for each {listing(design)}"]
    first = design.iloc[np.unique(image, return_index=True)[1]].reset_index(drop=True)
    return Stack(values, first, notes, dict(zip(names, (rows, columns))), y)


def read_matrix(path: Path, options: FileOptions) -> tuple[np.ndarray, dict[str, str]]:
    """One image, from a greyscale picture, an array, or a table of numbers with no header; and what its file says."""
    try:
        if path.suffix.lower() in PICTURES:
            values, depth = read_picture(path)
            return values, {"pixels": f"of {depth}"}
        if path.suffix.lower() not in array_files.SUFFIXES:
            frame = read_frame(path, False, options)
            return frame.numbers(frame.names), {}
        found = array_files.variables_of(path).values()
        matrices = [item for item in found if isinstance(item, np.ndarray) and np.squeeze(item).ndim == 2]
        if len(matrices) != 1:
            raise InputError(f"It must hold one matrix, and holds {len(matrices)}.")
        return as_numbers(np.squeeze(matrices[0]), "Its values"), {}
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _from_files(files: Sequence[Path], pattern: str | None, options: FileOptions) -> Stack:
    files, design, notes = trial_files(files, pattern, (*PICTURES, ".mat", ".npz"))
    images, facts = zip(
        *collect((read_matrix(file, options) for file in files), len(files), "Reading images")
    )
    check_alike(zip(design["file"], facts))
    check_sizes({name: image.shape for name, image in zip(design["file"], images)})
    return Stack(np.array(images), design, [*notes, "a file for each image"])


def _stack(
    source: object,
    x: Sequence[str],
    y: str | None,
    pattern: str | None,
    beside: list[Path],
    options: FileOptions,
) -> Stack:
    if (files := files_of(source, pattern)) is not None:
        return _from_files([file for file in files if file.resolve() not in beside], pattern, options)
    if isinstance(source, str | PathLike) and Path(source).suffix.lower() in array_files.SUFFIXES:
        return _from_variables(array_files.variables_of(as_path(source)), x, y)
    if isinstance(source, str | PathLike | pd.DataFrame):
        return _from_long(read_frame(source, True, options), x, y)
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _from_xarray(source, x, y)
    values = Images(cast(ArrayLike, source)).values
    return Stack(values, pd.DataFrame(index=range(len(values))), [])


def read_images(
    source: TableSource | xr.DataArray | xr.Dataset | ArrayLike,
    *,
    x: Sequence[str] | None = None,
    y: str | None = None,
    design: TableSource | dict[str, ArrayLike] | None = None,
    pattern: str | None = None,
    mask: ArrayLike | Place | None = None,
    where: str | Sequence[str] = (),
    missing: float | Sequence[float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Images:
    """Read images from a file, a folder or an object. Print the result to see what was read.

    Parameters
    ----------
    source : path, folder, glob, table or array
        A 3-D array, in memory, in xarray or in a NumPy or MATLAB file; a long table with a row for each pixel; or a
        folder with a matrix or a greyscale picture for each image.
    x : pair of str, optional
        The columns, dimensions or variables that hold the positions of the rows and of the columns. Names such as
        ("row", "column"), ("frequency", "time") and ("y", "x") are found without it.
    y : str, optional
        The column or variable of values, if there are several.
    mask : array_like or path, optional
        Not zero at the pixels to analyse. By default the source's own variable "mask", or else the pixels that vary.
    design, pattern, where, missing, encoding, delimiter, decimal : optional
        As in `read_curves`.

    Returns
    -------
    Images
    """
    if x is not None and (isinstance(x, str) or len(set(x)) != 2):
        raise InputError(
            f"Images have two axes. Name both, as in {worded('x=(rows, columns)', '--x ROWS,COLUMNS')}."
        )
    options = FileOptions(encoding, delimiter, decimal)
    beside = [as_path(given).resolve() for given in (design, mask) if isinstance(given, str | PathLike)]
    values, table, notes, axes, y_label, own_mask = _stack(
        as_pandas(source), x or (), y, pattern, beside, options
    )
    if design is not None:
        table, joined = join(table, read_frame(design, True, FileOptions(encoding, decimal=decimal)))
        notes += joined
    if where:
        rows, note = selection.meeting(table, [where] if isinstance(where, str) else where)
        values, table, notes = values[rows], table[rows], notes + ([note] if note else [])
    if np.size(missing):
        coded = np.isin(values, missing)
        values = np.where(coded, np.nan, values)
        notes = [*notes, f"took {coded.sum()} coded values as missing"]
    if isinstance(mask, str | PathLike):
        mask = read_matrix(as_path(mask), options)[0]
    mask = own_mask if mask is None else mask
    labels, positions = zip(*axes.items()) if axes else (("row", "column"), (None, None))
    return Images(
        values,
        table,
        None if mask is None else np.nan_to_num(as_numbers(mask, "mask")) != 0,
        rows=positions[0],
        columns=positions[1],
        row_label=labels[0],
        column_label=labels[1],
        y_label=y_label,
        notes=notes,
    )
