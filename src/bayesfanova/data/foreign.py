"""Tables of polars and Arrow as DataFrames. Neither library is imported, and polars needs no Arrow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError


def _column(values: Any) -> object:
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        return values.to_pandas()
    if library != "polars":
        return values
    if type(values.dtype).__name__ == "Enum":
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list())
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    return values.to_list() if values.dtype.is_nested() else values.to_numpy()


def refuse_nested(name: str, values: pd.Series) -> None:
    if values.dtype == object and any(isinstance(cell, list | dict | set | np.ndarray) for cell in values):
        raise InputError(
            f"The column {name!r} holds a list or a record in each cell. Give each value a row of its own, as "
            "explode() does, or leave the column out."
        )


def as_pandas(table: Any) -> Any:
    """A DataFrame for a table of polars or Arrow, a dict with its columns converted, and anything else as it is."""
    if type(table).__name__ == "LazyFrame":
        table = table.collect()
    if hasattr(table, "get_columns"):
        return pd.DataFrame({series.name: _column(series) for series in table.get_columns()})
    if hasattr(table, "column_names") and hasattr(table, "to_pandas"):
        return table.to_pandas()
    return {name: _column(values) for name, values in table.items()} if isinstance(table, Mapping) else table
