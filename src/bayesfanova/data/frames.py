"""From rows of text to a DataFrame with a header, numeric columns and missing values."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.data.tables import MISSING, Table, read_table


def _monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _trailing_numbers(table: Table, row: list[str]) -> np.ndarray:
    values = [table.number(cell) for cell in row]
    start = max((j + 1 for j, value in enumerate(values) if value is None), default=0)
    return np.array(values[start:], dtype=float)


def _has_header(table: Table) -> bool:
    """Text above numbers is a header; so is a monotone row of numbers above rows that are not."""
    first, body = table.rows[0], table.rows[1:6]
    for j, cell in enumerate(first):
        if table.number(cell) is None and body and table.numbers([row[j] for row in body]) is not None:
            return True
    top = _trailing_numbers(table, first)
    if len(top) < 2:
        return True
    if not _monotone(top[1:] if np.isnan(top[0]) else top):
        return False
    labels = first[: len(first) - len(top)]
    named = any(
        cell not in {row[j] for row in table.rows[1:]}
        and len({row[j] for row in table.rows}) < len(table.rows)
        for j, cell in enumerate(labels)
    )
    steps = np.diff(top[~np.isnan(top)])
    if (
        named
        or np.ptp(steps) < 0.01 * abs(steps[0])
        or not any(_monotone(_trailing_numbers(table, row)) for row in body)
    ):
        return True
    raise InputError(
        f"Line {table.lines[0]} could be the grid or a curve. Settle it with header=True or header=False "
        "(--header, --no-header)."
    )


def _column(table: Table, cells: list[str]) -> Any:
    numbers = table.numbers(cells)
    if numbers is None and table.decimal == "," and not any("," in cell for cell in cells):
        numbers = Table([], [], ".").numbers(cells)  # one column may have kept its decimal points
    # 01 and 1 may be different labels, and long identifiers do not fit a float.
    if numbers is not None and not any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells[:2000]):
        return numbers
    return np.array(
        [None if cell.casefold() in MISSING - {"-", "--"} else cell for cell in cells], dtype=object
    )


def _is_row_number(name: str, values: pd.Series) -> bool:
    unnamed = name == "" or re.fullmatch(r"Unnamed: \d+", name) is not None
    return (
        unnamed
        and values.dtype.kind in "iuf"
        and bool((np.diff(values) == 1).all())
        and values.iloc[0] in (0, 1)
    )


def read_frame(source: Any, header: bool | None = None, **text_options: Any) -> pd.DataFrame:
    """A file or DataFrame as a frame with text column names.

    ``attrs`` holds ``notes`` on what was skipped, ``headed``, the source ``lines`` and the ``decimal`` mark.
    """
    if isinstance(source, pd.DataFrame):
        labelled = any(source.index.names) or source.index.dtype.kind not in "iu"
        frame = source.reset_index(drop=not labelled).rename(columns=str)
        frame.attrs = {"notes": [], "headed": True, "lines": None, "decimal": "."}
    else:
        options = dict.fromkeys(("encoding", "delimiter", "decimal", "sheet")) | text_options
        table = read_table(Path(source), **options)
        headed = _has_header(table) if header is None else header
        names = table.rows[0] if headed else [f"column{j + 1}" for j in range(len(table.rows[0]))]
        kept = [i for i in range(int(headed), len(table.rows)) if not (headed and table.rows[i] == names)]
        if len(kept) + headed < len(table.rows):
            table.notes.append("repeated header lines skipped")
        if not kept:
            raise InputError(
                "The file has a header and no data. If that line is a curve, say header=False (--no-header)."
            )
        if not headed:
            table.notes.append("no header found, so every line is data")
        columns = zip(*(table.rows[i] for i in kept))
        frame = pd.DataFrame({j: _column(table, list(cells)) for j, cells in enumerate(columns)}).set_axis(
            names, axis=1
        )
        frame.attrs = {
            "notes": table.notes,
            "headed": headed,
            "lines": tuple(table.lines[i] for i in kept),
            "decimal": table.decimal,
        }
    if frame.empty:
        raise InputError("The table is empty.")
    if _is_row_number(frame.columns[0], frame.iloc[:, 0]):
        frame = frame.iloc[:, 1:]
        frame.attrs["notes"] = [*frame.attrs["notes"], "unnamed column of row numbers skipped"]
    if "" in frame.columns:
        frame = frame.set_axis([name or f"unnamed{j + 1}" for j, name in enumerate(frame.columns)], axis=1)
    if repeated := [name for name, count in Counter(frame.columns).items() if count > 1]:
        raise InputError(
            f"The header repeats {listing(repeated)}. Give each column its own name or position."
        )
    return frame


def numeric_columns(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Columns that must be numbers, shape (rows, len(names)); the first cell that is not is named."""
    block, table = frame[names], Table([], [], frame.attrs["decimal"])
    text = np.array([dtype.kind not in "iuf" for dtype in block.dtypes])
    result = np.empty(block.shape)
    result[:, ~text] = block.loc[:, ~text].to_numpy(dtype=float, na_value=np.nan)
    for j in np.flatnonzero(text):
        for i, cell in enumerate(block.iloc[:, j]):
            value = np.nan if pd.isna(cell) else table.number(str(cell).strip())
            if value is None:
                raise InputError(
                    f"{place(frame, i)}, column {names[j]!r}: {cell!r} is not a number. Correct it, leave the cell "
                    "empty if the value is missing, or set the decimal mark with decimal= (--decimal)."
                )
            result[i, j] = value
    if np.isinf(result).any():
        row, col = np.argwhere(np.isinf(result))[0]
        raise InputError(
            f"{place(frame, row)}, column {names[col]!r} is infinite. Correct it or leave the cell empty."
        )
    return result


def place(frame: pd.DataFrame, row: int) -> str:
    lines = frame.attrs["lines"]
    return f"Line {lines[row]}" if lines else f"Row {row + 1}"


def tidy_design(frame: pd.DataFrame) -> pd.DataFrame:
    """Design columns with whole numbers as integers."""
    design = pd.DataFrame(
        {
            name: values.astype("int64")
            if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
            else values
            for name, values in frame.items()
        },
        index=frame.index,
    )
    design.attrs = {}
    return design.reset_index(drop=True)
