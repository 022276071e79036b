"""Fits on disk: NetCDF groups as ArviZ lays them out, with the rest as JSON. docs/saved-fits.md has the format."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError
from bayesfanova._version import __version__
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import Engine
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.images import Images, Pixels, surface_of
from bayesfanova.design.formula import Formula
from bayesfanova.runtime import spill
from bayesfanova.runtime.files import atomic, for_hdf5
from bayesfanova.saving import schema

FORMAT = 6
PREDICTION = "scalar-on-function"  # the kind of a fit that is computed again from its data
MOST_COMPRESSED = 2e7  # bytes; draws shrink by only a sixth, which is not worth a longer wait
ALWAYS_COMPRESSED = 1e6  # bytes of one variable, which take no time even in a large fit
Json = Any  # as the json module gives it


def observed(data: Curves | Points) -> xr.Dataset:
    curve = {"curve": np.arange(len(data))}
    if isinstance(data, Points):
        return xr.Dataset({"y": ("curve", data.y), "x": ("curve", data.x)}, curve)
    if surface := surface_of(data):
        return xr.Dataset(
            {"y": (("curve", *surface.coords), surface.as_images(data.values))}, curve | surface.coords
        )
    channel = {"channel": ("x", np.repeat(data.channels, len(data.axis)))} if data.channels else {}
    return xr.Dataset({"y": (("curve", "x"), data.values)}, {**curve, "x": data.grid, **channel})


def _encode(value: object, arrays: dict[str, xr.Variable]) -> Json:
    """JSON for ``value``, with numeric arrays moved to ``arrays``."""
    if isinstance(value, np.ndarray) and value.ndim:
        if not value.size:
            return {"type": "empty", "shape": value.shape}
        name = f"array{len(arrays)}"
        arrays[name] = xr.Variable([f"{name}_dim{axis}" for axis in range(value.ndim)], value)
        return {"type": "array", "name": name}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Formula):
        return {"type": "formula", "terms": value.to_json()}
    if dataclasses.is_dataclass(value):
        name, fields = schema.record_of(value)
        return {"type": name, "fields": _encode(fields, arrays)}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[key, _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"type": "tuple", "items": _encode(list(value), arrays)}
    if hasattr(value, "__array__"):  # such as a DataFrame given for a correlation matrix
        return _encode(np.asarray(value), arrays)
    return [_encode(item, arrays) for item in value] if isinstance(value, list | range) else value


def decode(value: Json, arrays: xr.Dataset, types: Mapping[str, Callable[..., object]]) -> Json:
    """The inverse of `_encode`. Only the records among ``types`` can be made."""
    if isinstance(value, list):
        return [decode(item, arrays, types) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "array":
            return arrays[value["name"]].values
        case "empty":
            return np.zeros(value["shape"])
        case "formula":
            return Formula.from_json(value["terms"])
        case "tuple":
            return tuple(decode(value["items"], arrays, types))
        case "dict":
            return {key: decode(item, arrays, types) for key, item in value["items"]}
    return types[value["type"]](**decode(value["fields"], arrays, types))


def _plain(values: pd.Series | pd.Index) -> list[object]:
    def plain(value: object) -> object:
        return value if isinstance(value, str | int | float) else str(value)

    return [None if pd.isna(value) else plain(value) for value in values.tolist()]


def _encode_column(values: pd.Series) -> Json:
    levels = _plain(values.cat.categories) if isinstance(values.dtype, pd.CategoricalDtype) else None
    return {"values": _plain(values), "levels": levels, "numeric": values.dtype.kind in "iuf"}


def _decode_column(column: Json) -> pd.Series | pd.Categorical:
    if column["levels"] is not None:
        return pd.Categorical(column["values"], categories=column["levels"])
    values = pd.Series(column["values"])
    if column["numeric"]:
        return pd.to_numeric(values)
    return pd.Series(column["values"], dtype=object) if values.dtype.kind in "iuf" else values


def decode_design(content: Json) -> pd.DataFrame | None:
    columns = {name: _decode_column(column) for name, column in content["design"].items()}
    return pd.DataFrame(columns) if columns else None


def decode_data(content: Json, seen: xr.Dataset, design: pd.DataFrame | None) -> Curves | Points:
    x_label, y_label = content["labels"]
    if content["points"]:
        x, y = content["points"]
        return Points(x, y, design, x_label=x_label, y_label=y_label, notes=content["notes"])
    if surface := content.get("surface"):
        transposed = surface.pop("transposed")
        images = Images(seen["y"].values, design, **surface, y_label=y_label, notes=content["notes"])
        return Pixels.of(images, transposed)
    channels = content.get("channels", [])
    grid = np.split(seen["x"].values, max(len(channels), 1))[0]
    curves = Curves(
        seen["y"].values,
        grid,
        design,
        x_label=x_label,
        y_label=y_label,
        notes=content["notes"],
        channels=channels,
    )
    curves.regridded, curves.periods = content.get("regridded", False), content.get("periods", {})
    return Counts(curves, content["sizes"]) if "sizes" in content else curves


def same(first: object, second: object) -> bool:
    """Whether two values would be saved alike."""
    mine, theirs = dict[str, xr.Variable](), dict[str, xr.Variable]()
    texts = json.dumps(_encode(first, mine)), json.dumps(_encode(second, theirs))
    return texts[0] == texts[1] and all(mine[name].equals(theirs[name]) for name in mine)


def design_of(data: Curves | Points) -> Json:
    """The design table as a saved fit holds it."""
    return {name: _encode_column(values) for name, values in data.design.items()}


def save(
    model: Engine[object],
    run: Run,
    groups: Mapping[str, xr.Dataset],
    path: Path,
    overwrite: bool,
    scale: str = "data",
) -> None:
    problem = model.problem
    content = {
        "kind": model.family.kind,
        "formula": problem.formula,
        "options": problem.options,
        "units": problem.units,
        "prior": model.prior,
        "run": run,
        "scale": scale,
    }
    write(content, model.data, groups, path, overwrite)


def write(
    about: Mapping[str, object],
    data: Curves | Points,
    groups: Mapping[str, xr.Dataset],
    path: Path,
    overwrite: bool,
) -> None:
    """``about`` is all that describes a fit, but for its data and its draws."""
    arrays, content = (
        dict[str, xr.Variable](),
        {
            **about,
            "design": design_of(data),
            "labels": [data.x_label, data.y_label],
            "notes": list(data.notes),
            "channels": list(data.channels) if isinstance(data, Curves) else [],
            "regridded": isinstance(data, Curves) and data.regridded,
            "periods": data.periods if isinstance(data, Curves) else {},
            "points": [data.x, data.y] if isinstance(data, Points) else None,
        },
    )
    if isinstance(data, Counts):
        content["sizes"] = data.sizes
    if surface := surface_of(data):
        content["surface"] = {
            "rows": surface.rows,
            "columns": surface.columns,
            "row_label": surface.labels[0],
            "column_label": surface.labels[1],
            "mask": surface.mask.astype(np.int8),
            "transposed": surface.transposed,
        }
    text = json.dumps(_encode(content, arrays))
    arrays["description"] = xr.Variable("byte", np.frombuffer(text.encode(), np.uint8))
    groups = {**groups, "observed_data": observed(data), "constant_data": xr.Dataset(arrays)}
    quick = sum(dataset.nbytes for dataset in groups.values()) < MOST_COMPRESSED

    def coding(item: xr.DataArray) -> dict[str, object]:
        """Checksums make a damaged file an error and not a wrong answer."""
        cheap = quick or item.nbytes < ALWAYS_COMPRESSED or item.dtype.kind == "i"
        packed = item.size > 10_000 and cheap
        return {"fletcher32": True} | ({"zlib": True, "complevel": 1, "shuffle": True} if packed else {})

    encoding = {
        f"/{group}": {name: coding(item) for name, item in dataset.items() if item.size and item.ndim}
        for group, dataset in groups.items()
    }
    root = xr.Dataset(attrs={"bayesfanova_format": FORMAT, "bayesfanova_version": __version__})
    tree = xr.DataTree.from_dict(
        {"/": root} | {group: dataset.drop_encoding() for group, dataset in groups.items()}
    )
    with atomic(path, overwrite) as temporary, for_hdf5(temporary) as file:
        tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    spill.release()


def _loaded(stored: xr.Dataset) -> xr.Dataset:
    """In memory; but the draws of a very large fit go to temporary files, as they did when it was made."""
    if stored.nbytes > spill.MOST_IN_MEMORY:
        for name, item in stored.items():
            if item.dims[:2] == ("chain", "draw"):
                spill.copy(item, values := spill.empty(item.shape, item.dtype, True))
                stored[name] = item.dims, values, item.attrs
    return stored.load()


def read(path: Path) -> tuple[int, Json, dict[str, xr.Dataset]]:
    """A saved fit's format, its description as yet undecoded, and its groups."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", cache=False) as tree:
            version = tree.attrs.get("bayesfanova_format")
            if version is None:
                raise InputError(f"{path} is a NetCDF file, but not a fit saved by bayesfanova.")
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, from a newer bayesfanova ({tree.attrs.get('bayesfanova_version')}). "
                    f"This one, {__version__}, reads up to format {FORMAT}: upgrade it."
                )
            groups = {name: _loaded(child.to_dataset()) for name, child in tree.children.items()}
        return int(version), json.loads(groups["constant_data"]["description"].values.tobytes()), groups
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not a saved fit ({error}).") from None
