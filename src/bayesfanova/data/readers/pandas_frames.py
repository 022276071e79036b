"""A `Frame` from a DataFrame, with its index and its levels of columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.factors import plain_numbers
from bayesfanova.data.foreign import refuse_nested
from bayesfanova.data.readers import cells
from bayesfanova.data.readers.frames import Frame, errors_in, text_column, with_columns


def _pandas_column(values: pd.Series) -> tuple[object, dict[int, str]]:
    """The column with NaN for pandas' NA and numbers for objects that are numbers, and its spreadsheet errors."""
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan) if values.hasnans else values.to_numpy(), {}
    errors = errors_in(values)
    if errors:
        values = values.astype(object).mask(values.index.isin(errors))
        texts = values.fillna("").tolist()
        if all(isinstance(text, str) for text in texts):  # the errors kept pandas from seeing numbers
            return text_column(texts, ".")[0], errors
    if values.dtype == object:
        absent = [isinstance(cell, str) and cell.strip().casefold() in cells.MISSING for cell in values]
        numbers = plain_numbers(values.mask(np.array(absent)))
        values = numbers if numbers.dtype.kind in "iuf" else values
    return values, errors


def _flat_names(columns: pd.MultiIndex) -> list[str]:
    """The innermost names if they suffice, or else those of all levels that tell columns apart."""
    parts = [["" if pd.isna(part) else str(part) for part in key] for key in columns]
    innermost = [next(filter(None, reversed(key)), "") for key in parts]
    if len(set(innermost)) == len(innermost):
        return innermost
    varies = [len(set(level)) > 1 for level in zip(*(key for key in parts if all(key)))]
    telling = [[part for part, kept in zip(key, varies) if kept] if all(key) else key for key in parts]
    return [":".join(filter(None, key)) for key in telling]


def _index_columns(source: pd.DataFrame, columns: list[tuple[str, pd.Series]]) -> list[tuple[str, pd.Series]]:
    """The levels of the index, except those that are columns as well."""
    by_name = dict(columns)
    levels = []
    for i, given in enumerate(source.index.names):
        values = pd.Series(source.index.get_level_values(i))
        name = str(given)
        if given is None:
            name = "index" if source.index.nlevels == 1 and "index" not in by_name else f"level_{i}"
        if name not in by_name:
            levels.append((name, values))
        elif not values.astype(object).equals(by_name[name].astype(object)):
            raise InputError(
                f"The index and a column are both named {name!r}, but differ. Rename or drop one."
            )
    return levels


def from_pandas(source: pd.DataFrame) -> Frame:
    if source.empty:
        raise InputError("The table is empty.")
    names = [str(name) for name in source.columns]
    levels = None
    if isinstance(source.columns, pd.MultiIndex):
        names = _flat_names(source.columns)
        level_names = [str(name or f"level_{i}") for i, name in enumerate(source.columns.names)]
        levels = pd.DataFrame(list(source.columns), index=names, columns=level_names)
    columns = list(zip(names, (values for _, values in source.reset_index(drop=True).items())))
    for name, values in columns:
        refuse_nested(name, values)
    frame = Frame(pd.DataFrame(), levels=levels)
    if any(source.index.names) or source.index.dtype.kind not in "iu":
        index = _index_columns(source, columns)
        columns = index + columns
        if len(index) == source.index.nlevels == 1:
            frame = replace(frame, row_labels=index[0][0])
    elif not source.index.equals(pd.RangeIndex(len(source))):
        frame = replace(frame, row_numbers=source.index.to_numpy())
    return with_columns(
        frame, [name for name, _ in columns], [_pandas_column(values) for _, values in columns]
    )
