"""Fits on disk: NetCDF groups as ArviZ lays them out, with the rest as JSON. docs/saved-fits.md has the format."""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova import __version__
from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves, Points
from bayesfanova.design.format1 import read_design

FORMAT = 1


def check_target(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another place, or replace it with overwrite=True (--overwrite)."
        )


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary file that takes the place of ``path`` only once it is whole."""
    check_target(path, overwrite)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for ``value``, with numeric arrays moved to ``arrays``."""
    if isinstance(value, np.ndarray) and value.ndim and value.size:
        name = f"array{len(arrays)}"
        arrays[name] = ([f"{name}_dim{axis}" for axis in range(value.ndim)], value)
        return {"type": "array", "name": name}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": _encode(fields, arrays)}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[key, _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"type": "tuple", "items": _encode(list(value), arrays)}
    if hasattr(value, "__array__"):  # such as a DataFrame given for a correlation matrix
        return _encode(np.asarray(value), arrays)
    return [_encode(item, arrays) for item in value] if isinstance(value, list | range) else value


def _decode(value: Any, arrays: xr.Dataset, classes: Callable[[str], type]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays, classes) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        return arrays[value["name"]].values
    if value["type"] == "tuple":
        return tuple(_decode(value["items"], arrays, classes))
    if value["type"] == "dict":
        return {key: _decode(item, arrays, classes) for key, item in value["items"]}
    return classes(value["type"])(**_decode(value["fields"], arrays, classes))


def _plain(values: Any) -> list[Any]:
    return [
        None if pd.isna(v) else v if isinstance(v, str | int | float) else str(v) for v in values.tolist()
    ]


def _encode_column(values: pd.Series) -> dict[str, Any]:
    levels = _plain(values.cat.categories) if isinstance(values.dtype, pd.CategoricalDtype) else None
    return {"values": _plain(values), "levels": levels, "numeric": values.dtype.kind in "iuf"}


def _decode_column(column: dict[str, Any]) -> Any:
    if column["levels"] is not None:
        return pd.Categorical(column["values"], categories=column["levels"])
    if column["numeric"]:
        return pd.to_numeric(pd.Series(column["values"]))
    values = pd.Series(column["values"])
    return pd.Series(column["values"], dtype=object) if values.dtype.kind in "iuf" else values


def save(fit: Any, path: str | PathLike[str], overwrite: bool) -> None:
    model, arrays = fit.model, dict[str, Any]()
    with atomic(Path(path), overwrite) as temporary:
        groups = fit._groups_to_save() | {"observed_data": fit._observed()}
        content = {
            "kind": model._kind,
            "formula": model.formula,
            "options": model._options,
            "prior": model._prior,
            "run": fit._run,
            "design": {name: _encode_column(values) for name, values in model.data.design.items()},
            "labels": [model.data.x_label, model.data.y_label],
            "notes": model.data.notes,
            "points": [model.data.x, model.data.y] if isinstance(model.data, Points) else None,
        }
        text = json.dumps(_encode(content, arrays))
        root = xr.Dataset(attrs={"bayesfanova_format": FORMAT, "bayesfanova_version": __version__})
        groups["constant_data"] = xr.Dataset(
            arrays | {"description": ("byte", np.frombuffer(text.encode(), np.uint8))}
        )
        # Checksums make a damaged file an error and not a wrong answer.
        encoding = {
            f"/{group}": {
                name: {"fletcher32": True} for name, item in dataset.items() if item.size and item.ndim
            }
            for group, dataset in groups.items()
        }
        tree = xr.DataTree.from_dict(
            {"/": root} | {group: dataset.drop_encoding() for group, dataset in groups.items()}
        )
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read(
    path: str | PathLike[str], classes: Callable[[str], type]
) -> tuple[dict[str, Any], Curves | Points, dict[str, xr.Dataset]]:
    """A saved fit's description, data and groups of draws."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = tree.attrs.get("bayesfanova_format")
            if version is None:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by bayesfanova.")
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, from a newer bayesfanova ({tree.attrs.get('bayesfanova_version')}). "
                    f"This one, {__version__}, reads up to format {FORMAT}: upgrade it."
                )
            groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
        arrays, observed = groups.pop("constant_data"), groups.pop("observed_data")
        content = _decode(json.loads(arrays["description"].values.tobytes()), arrays, classes)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not a saved fit ({error}).") from None
    design = pd.DataFrame({name: _decode_column(column) for name, column in content["design"].items()})
    design = read_design(design)
    labels = dict(zip(("x_label", "y_label"), content["labels"]))
    first, second = content["points"] or (observed["y"].values, observed["x"].values)
    data = (Points if content["points"] else Curves)(
        first, second, design if design.shape[1] else None, **labels
    )
    data.notes = content["notes"]
    return content, data, groups
