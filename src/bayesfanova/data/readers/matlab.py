"""The variables of a MATLAB file, in any version, as plain arrays and tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy  # which loads its io only when that is used
from scipy import sparse

from bayesfanova._errors import InputError
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.tasks import process_settings

Variable: TypeAlias = np.ndarray | pd.Categorical | pd.DataFrame | None  # None for one that cannot be used


def _check_size(path: Path) -> None:
    """A compressed 7.3 file can hold far more than fits."""
    import h5py

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path) as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
        require_memory(24.0 * sum(sizes), path.name, "Save a part of it.")


def _is_ordinary(item: object) -> bool:
    """Whether it holds no object of a MATLAB class, such as a string, a categorical or a table."""
    if type(item) is not np.ndarray:
        return sparse.issparse(item)
    if item.dtype.names:
        return all(_is_ordinary(item[field]) for field in item.dtype.names)
    return item.dtype != object or all(map(_is_ordinary, item.ravel()))


def _ordinary_variables(path: Path) -> dict[str, object]:
    """Before version 7.3, SciPy reads these. mat-io cuts short the accented text that SciPy writes."""
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            found = scipy.io.loadmat(path, mat_dtype=True)  # which would drop imaginary parts
    except Exception:
        return {}
    return {name: item for name, item in found.items() if not name.startswith("__") and _is_ordinary(item)}


def load(path: Path) -> dict[str, object]:
    """A variable that cannot be read is None, and does not stop the others."""
    # Importing mat-io sets this option of pandas for the whole program.
    option, quietly = "future.infer_string", warnings.catch_warnings(action="ignore")
    with process_settings, quietly, pd.option_context(option, pd.get_option(option)):
        import matio

    def one(name: str) -> object:
        try:
            return matio.load_from_mat(str(path), variable_names=[name])[name]
        except Exception:
            return None

    try:
        _check_size(path)
        with process_settings, warnings.catch_warnings(action="ignore"):  # they may be of any other variable
            ordinary = _ordinary_variables(path)
            found = {
                name: ordinary[name] if name in ordinary else one(name) for name in matio.whosmat(str(path))
            }
            if all(item is None for item in found.values()):
                return dict(matio.load_from_mat(str(path)))  # which says why
            return found
    except InputError:
        raise
    except Exception as error:  # a damaged file is reported in many ways
        raise InputError(f"Cannot read {path} as a MATLAB file: {error}") from None


def _from_cells(cells: np.ndarray) -> Variable:
    """Labels or numbers, in which an empty cell is missing; or else an array of arrays."""
    parts = [_plain(cell) for cell in cells.ravel()]
    arrays = [np.squeeze(part) for part in parts if isinstance(part, np.ndarray | pd.Categorical)]
    if len(arrays) < len(parts):
        return None
    if any(part.size > 1 for part in arrays):
        return np.fromiter((part if part.size else np.zeros(0) for part in arrays), object).reshape(
            cells.shape
        )
    values = pd.Series([part.item() if part.size else None for part in arrays])
    # A matrix of cells rarely holds curves.
    vector = values.dtype.kind in "iuf" and np.squeeze(cells).ndim < 2
    return values.to_numpy(float if vector else object).reshape(cells.shape)


def _plain(item: object) -> Variable:
    if isinstance(item, pd.DataFrame):
        cells = {
            name: _from_cells(values.to_numpy()) for name, values in item.items() if _holds_arrays(values)
        }
        return item.assign(**{str(name): values for name, values in cells.items() if values is not None})
    if isinstance(item, pd.Categorical):
        return item.ravel() if max(item.shape, default=0) == item.size else None
    if sparse.issparse(item):
        return sparse.csr_array(item).toarray()
    if type(item) is not np.ndarray or item.dtype.names:
        return None
    if item.dtype.kind in "UT":  # a character matrix pads its rows
        texts = [(text.strip() or None) if isinstance(text, str) else None for text in item.ravel().tolist()]
        return np.array(texts, object).reshape(item.shape)
    return _from_cells(item) if item.dtype == object else item


def _holds_arrays(values: pd.Series) -> bool:
    return values.dtype == object and any(isinstance(cell, np.ndarray) for cell in values)


def _flattened(name: str, item: object) -> Iterator[tuple[str, Variable]]:
    if type(item) is np.ndarray and item.dtype.names:
        for field in item.dtype.names:  # that of an array of structs is like a cell array
            yield from _flattened(f"{name}.{field}", item[field].item() if item.size == 1 else item[field])
    elif not name.startswith("__"):
        yield name, _plain(item)


def variables(path: Path) -> dict[str, Variable]:
    """By name, with a struct's fields as "struct.field"."""
    loaded = load(path)
    found = dict(pair for name, item in loaded.items() for pair in _flattened(name, item))
    # Beside a full matrix, a sparse one is more likely a design or a mask.
    thin = [name for name, item in loaded.items() if sparse.issparse(item)]
    full = (
        np.squeeze(item).ndim > 1 for name, item in found.items() if name not in thin and item is not None
    )
    return found | dict.fromkeys(thin) if thin and any(full) else found
