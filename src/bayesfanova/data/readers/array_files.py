"""Curves from the variables in NumPy's and MATLAB's files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import io

from bayesfanova._errors import InputError, check_choice, listing, worded
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers.arrays import from_array, is_ragged
from bayesfanova.data.readers.headings import X_NAMES
from bayesfanova.data.samples import Samples
from bayesfanova.runtime.limits import require_memory

SUFFIXES = (".mat", ".npy", ".npz")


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
