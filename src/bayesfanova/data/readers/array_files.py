"""Curves from the variables in NumPy's and MATLAB's files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, warn, worded
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers import matlab
from bayesfanova.data.readers.arrays import from_array, is_ragged
from bayesfanova.data.readers.headings import X_NAMES
from bayesfanova.data.readers.matlab import Variable
from bayesfanova.data.samples import Samples
from bayesfanova.runtime.limits import require_memory

SUFFIXES = (".mat", ".npy", ".npz")


def _archived(archive: np.lib.npyio.NpzFile, name: str) -> np.ndarray | None:
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    warn(
        f"{name!r} is an array of Python objects, which is not read because that could run code. If you need it, "
        "save it as text or numbers, as with .astype(str)."
    )
    return None


def variables_of(path: Path) -> dict[str, Variable]:
    """The variables in a file by name, and None for those that cannot be used. Nothing is unpickled."""
    if path.suffix.lower() == ".mat":
        return matlab.variables(path)
    try:
        content = np.load(path, "r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            require_memory(24.0 * content.size, path.name, "Save a part of it.")
            return {"y": content}
        with content:
            size = sum(item.file_size for item in content.zip.infolist())
            require_memory(3.0 * size, path.name, "Save a part of it.")
            return {name: _archived(content, name) for name in content}
    except InputError:
        raise
    except Exception as error:  # a damaged file is reported in many ways
        raise InputError(f"Cannot read {path} as a NumPy file: {error}") from None


def _as_labels(item: np.ndarray) -> np.ndarray:
    """Text, without the padding of MATLAB's character matrices."""
    if item.dtype.kind == "S":
        item = np.char.decode(item, "utf-8", "replace")
    return np.char.strip(item) if item.dtype.kind == "U" else item


def _matrices(found: Mapping[str, Variable]) -> list[str]:
    """The names of those of numbers; or, if there are none, of those of TRUE and FALSE."""
    kinds = {
        name: item.dtype.kind
        for name, item in found.items()
        if isinstance(item, np.ndarray) and item.size and np.squeeze(item).ndim > 1
    }
    return [name for name in kinds if kinds[name] in "iufc"] or [name for name in kinds if kinds[name] == "b"]


def table_among(found: Mapping[str, Variable], y: Sequence[str]) -> tuple[pd.DataFrame, list[str]] | None:
    """The MATLAB table that holds the curves, if one does, and the ``y`` that are its columns."""
    tables = {name: item for name, item in found.items() if isinstance(item, pd.DataFrame)}
    for name, table in tables.items():
        if y and all(wanted == name or wanted.startswith(f"{name}.") for wanted in y):
            return table, [wanted.removeprefix(f"{name}.") for wanted in y if wanted != name]
    cells = [name for name, item in found.items() if isinstance(item, np.ndarray) and is_ragged(item.ravel())]
    others = set(y) & set(found) if y else _matrices(found) + cells
    return (next(iter(tables.values())), list(y)) if len(tables) == 1 and not others else None


def vectors_of(variables: Mapping[str, Variable]) -> dict[str, np.ndarray | pd.Categorical]:
    """The vectors that could be the grid or design columns, a table's columns among them."""
    found: dict[str, np.ndarray | pd.Categorical] = {}
    for name, item in variables.items():
        if isinstance(item, pd.DataFrame):
            found |= {f"{name}.{key}": values.array for key, values in item.items()}
        elif isinstance(item, pd.Categorical):
            found[name] = item
        elif item is not None and np.squeeze(item).ndim == 1:
            found[name] = _as_labels(np.squeeze(item))
    return {name: item for name, item in found.items() if not is_ragged(np.asarray(item))}


def from_variables(
    variables: Mapping[str, Variable], layout: str | None, x: str | None, y: Sequence[str]
) -> Curves | Samples:
    """The one matrix, or those named by ``y``; vectors with a value for each point or curve are the grid or design."""
    found = {name: np.squeeze(item) for name, item in variables.items() if isinstance(item, np.ndarray)}
    vectors = {name: item for name, item in vectors_of(variables).items() if name not in y}
    cubes = [name for name, item in found.items() if item.ndim == 3 and item.shape[2] == len(y)]
    if len(cubes) == 1 and not set(y) & set(found):  # y names its channels
        cube = found.pop(cubes[0])
        found |= dict(zip(y, np.moveaxis(cube, 2, 0)))
    trials = [name for name, item in found.items() if name in (y or found) and is_ragged(item)]
    if not y and _matrices(found):
        # Beside a matrix, a field of an array of structs only describes the curves.
        trials = [name for name in trials if "." not in name]
    if len(trials) == 1:
        about = {
            name.rpartition(".")[2]: item
            for name, item in vectors.items()
            if item.shape == found[trials[0]].shape
        }
        samples = Samples.of_trials(list(found[trials[0]]), trials)
        notes = [f"{listing(_matrices(found))} not used"] if _matrices(found) else []
        return replace(samples, design=samples.design.assign(**about), notes=(*samples.notes, *notes))
    names = list(y) or _matrices(found)
    if len(names) != 1 and not y:
        raise InputError(
            f"Name the matrix of curves with {worded('y=', '--y')}. The file has {listing(variables) or 'nothing'}."
        )
    for name in names:
        check_choice("variable", name, found)
    if x is not None:
        check_choice("variable", x, vectors)
    if len({found[name].shape for name in names}) > 1:
        raise InputError(f"{listing(names)} differ in shape, so they cannot be channels of the same curves.")
    values = np.stack([found[name] for name in names], axis=-1) if len(names) > 1 else found[names[0]]
    x = x or next((name for name in vectors if name.rpartition(".")[2].casefold() in X_NAMES), None)
    if (
        layout is None
        and x is not None
        and values.ndim > 1
        and values.shape[1] != vectors[x].size == len(values)
    ):
        layout = "columns"
    labels = {
        len(item)
        for item in vectors.values()
        if item.dtype.kind not in "iuf" or len(pd.unique(item)) < len(item)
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
    used = {*names, x, *(name for name in vectors if name.rpartition(".")[2] in design)}
    unused = [
        name
        for name in variables
        if not any(variable and f"{variable}.".startswith(f"{name}.") for variable in used)
        and name not in cubes
    ]
    notes = [f"a {'column' if layout == 'columns' else 'row'} of {listing(names)} for each curve"]
    return Curves(
        curves.values,
        curves.axis if x is None else vectors[x],
        design or None,
        x_label=x or "x",
        y_label=curves.y_label,
        notes=notes + ([f"{listing(unused)} not used"] if unused else []),
        channels=curves.channels,
    )
