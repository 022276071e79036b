"""From a file or a DataFrame to a `Frame`: named columns of numbers or labels, and where they came from."""

from __future__ import annotations

import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.factors import plain_numbers
from bayesfanova.data.readers import bulk, cells
from bayesfanova.data.readers.headers import split_header
from bayesfanova.data.readers.tables import TOTAL, FileOptions, Table, content, table_of
from bayesfanova.data.times import as_time

_IDENTIFIER = re.compile(r"^(0\d+|\d{16,})$", re.M)


@dataclass(frozen=True, eq=False)
class Frame:
    """A table with distinct text names for its columns.

    ``errors`` has the rows and texts of each column's spreadsheet errors, which are missing in ``data``.
    ``row_labels`` is the column that was a DataFrame's index or had no name, and ``row_numbers`` an unnamed integer
    index that is not 0, 1, ... ``levels`` has a row for each column that had several levels of names.
    """

    data: pd.DataFrame
    notes: tuple[str, ...] = ()
    headed: bool = True
    decimal: str = "."
    lines: Sequence[int] = ()
    errors: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    row_labels: str | None = None
    row_numbers: np.ndarray | None = None
    levels: pd.DataFrame | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    def label(self, name: str) -> str:
        """With its unit."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

    @property
    def names(self) -> list[str]:
        return list(self.data.columns)

    def place(self, row: int) -> str:
        return f"Line {self.lines[row]}" if self.lines else f"Row {row + 1}"

    def first_error(self, name: str) -> str:
        row, cell = next(iter(self.errors[name].items()))
        return f"{self.place(row)}, column {name!r} holds {cells.describe_error(cell)}"

    def refuse_errors(self, names: Sequence[str]) -> None:
        for name in names:
            if name in self.errors:
                raise InputError(f"{self.first_error(name)}. Correct it, or empty the cell if it is missing.")

    def numbers(self, names: list[str]) -> np.ndarray:
        """Columns that must be numbers, shape (rows, len(names)); the first cell that is not is named."""
        self.refuse_errors(names)
        block = self.data[names]
        numeric = np.array([dtype.kind in "iuf" for dtype in block.dtypes], dtype=bool)
        result = np.empty(block.shape)
        result[:, numeric] = block.loc[:, numeric].to_numpy(dtype=float)
        for j in np.flatnonzero(~numeric):
            result[:, j] = [self._number(cell, i, names[j]) for i, cell in enumerate(block.iloc[:, j])]
        if np.isinf(result).any():
            row, col = np.argwhere(np.isinf(result))[0]
            raise InputError(
                f"{self.place(row)}, column {names[col]!r} is infinite. Correct it or leave the cell empty."
            )
        return result

    def _number(self, cell: object, row: int, name: str) -> float:
        value = np.nan if pd.isna(cell) is True else cells.number(str(cell).strip(), self.decimal)
        if value is not None:
            return value
        advice = (
            "Correct it, leave the cell empty if the value is missing, or set the decimal mark with "
            f"{worded('decimal=', '--decimal')}."
        )
        if re.match(r"\d+[-/.]\d+[-/.]\d+|\d+:\d\d", str(cell)):
            advice = "Only positions can be times, and then all must be written like 2024-01-31 or 13:05:00."
        raise InputError(f"{self.place(row)}, column {name!r}: {cell!r} is not a number. {advice}")

    def positions(self, name: str) -> pd.Series:
        """A complete column of numbers or of times."""
        self.refuse_errors([name])
        values = self.data[name] if self.holds_times(name) else pd.Series(self.numbers([name])[:, 0])
        if values.isna().any():
            raise InputError(f"{self.place(values.isna().argmax())} has no position in column {name!r}.")
        return values

    def holds_times(self, name: str) -> bool:
        if self.data[name].dtype.kind in "iuf":
            return False
        present = self.data[name].dropna().drop_duplicates()
        return len(present) > 0 and all(as_time(value) is not None for value in present)

    def design(self, without: Sequence[str] = (), rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The other columns, with whole numbers as integers. Warns of spreadsheet errors in them."""
        design = self.data.drop(columns=list(without)).iloc[rows].reset_index(drop=True)
        for name, values in design.items():
            if name in self.errors:
                warn(
                    f"{self.first_error(name)}. Such cells ({len(self.errors[name])} here) are read as missing."
                )
            if self.lines and isinstance(
                values.dtype, pd.CategoricalDtype
            ):  # a file gives its labels no order
                design[name] = values.to_numpy()
            elif values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
                design[name] = values.astype("int64")
        return design


def is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _trailing_numbers(row: list[str], decimal: str) -> np.ndarray:
    values = [np.nan if cells.is_error(cell) else cells.number(cell, decimal) for cell in row]
    start = max((j + 1 for j, value in enumerate(values) if value is None), default=0)
    return np.array(values[start:], dtype=float)


def _has_header(table: Table) -> bool:
    """Text above numbers is a header; so is a monotone row of numbers above rows that are not."""
    first, body = table.rows[0], table.rows[1:6]
    if len(split_header(table.rows, table.decimal)[0]) > 1:
        return True
    for cell, below in zip(first, zip(*(body[1:] or body))):  # the second row may hold units
        if cells.number(cell, table.decimal) is None and cells.numbers(below, table.decimal) is not None:
            return True
    top = _trailing_numbers(first, table.decimal)
    if len(top) < 2:
        return True
    if not is_monotone(top[1:] if np.isnan(top[0]) else top):
        return False
    label_columns = ([row[j] for row in table.rows] for j in range(len(first) - len(top)))
    named = any(labels[0] not in labels[1:] and len(set(labels)) < len(labels) for labels in label_columns)
    steps = np.diff(top[~np.isnan(top)])
    even = np.ptp(steps) < 0.01 * abs(steps[0])
    if named or even or not any(is_monotone(_trailing_numbers(row, table.decimal)) for row in body):
        return True
    advice = worded("header=True or header=False", "--header or --no-header")
    raise InputError(f"Line {table.lines[0]} could be the grid or a curve. Settle it with {advice}.")


def _errors(values: Sequence[object] | pd.Series) -> dict[int, str]:
    return {i: str(cell) for i, cell in enumerate(values) if cells.is_error(cell)}


def text_column(texts: Sequence[str], decimal: str) -> tuple[np.ndarray, dict[int, str]]:
    """The column as numbers or labels, and its spreadsheet errors."""
    numbers = cells.numbers(texts, decimal)
    if numbers is None and (errors := _errors(texts)):
        return text_column(["" if i in errors else text for i, text in enumerate(texts)], decimal)[0], errors
    if numbers is None and decimal == "," and not any("," in text for text in texts):
        numbers = cells.numbers(texts, ".")  # one column may have kept its decimal points
    # 01 and 1 may be different labels, and long identifiers do not fit a float.
    if numbers is not None and not _IDENTIFIER.search("\n".join(texts[:2000])):
        return numbers, {}
    labels = [None if text.casefold() in cells.MISSING_LABELS else text for text in texts]
    return np.array(labels, dtype=object), {}


def _from_table(table: Table, header: bool | None) -> Frame:
    headed = _has_header(table) if header is None else header
    notes = list(table.notes)
    levels, units = None, list[str]()
    if headed:
        titles, units = split_header(table.rows, table.decimal)
        top, names = table.rows[: len(titles) + bool(units)], titles[0]
        kept = [i for i, row in enumerate(table.rows) if row not in top]
        notes += ["repeated header lines skipped"] * (len(kept) + len(top) < len(table.rows))
        notes += [f"line {table.lines[len(titles)]} holds units"] if units else []
        if len(titles) > 1:
            names = [":".join(filter(None, key)) for key in zip(*titles)]
            levels = pd.DataFrame(np.transpose(titles), names, ["level_0", "level_1"])
            notes.append("a header of two rows")
    else:
        names = [f"column{j + 1}" for j in range(len(table.rows[0]))]
        kept = list(range(len(table.rows)))
        notes.append("no header found, so every line is data")
    if not kept:
        advice = worded("header=False", "--no-header")
        raise InputError(f"The file has a header and no data. If that line is a curve, say {advice}.")
    for j, cell in _errors(names).items():
        raise InputError(
            f"Line {table.lines[0]}, column {j + 1} holds {cells.describe_error(cell)}. Correct it."
        )
    columns = [text_column(texts, table.decimal) for texts in zip(*(table.rows[i] for i in kept))]
    frame = Frame(pd.DataFrame(), tuple(notes), headed, table.decimal, tuple(table.lines[i] for i in kept))
    return _with_columns(replace(frame, levels=levels, units=dict(zip(names, units))), names, columns)


def _from_bulk(raw: bytes, header: bool | None, options: FileOptions) -> Frame | None:
    """None for a file that is small or irregular."""
    try:
        sample = bulk.sample_of(raw, options)
        start = None if sample is None else _from_table(sample, header)
    except InputError:
        return None
    if sample is None or start is None or start.errors or len(start.names) != len(sample.rows[0]):
        return None
    numeric = [values.dtype.kind == "f" and values.notna().any() for _, values in start.data.items()]
    if (columns := bulk.columns_of(raw, sample, numeric, start.lines[0] - 1)) is None:
        return None
    data = {}
    for name, values in zip(start.names, columns):
        data[name] = values
        if isinstance(values, pd.Categorical):
            written = [cells.normalise(str(text)).strip() for text in values.categories]
            read, errors = text_column(written, sample.decimal)
            if errors or name in written or TOTAL.fullmatch(written[values.codes[-1]].casefold()):
                return None
            codes, distinct = pd.factorize(read)
            data[name] = (
                pd.Categorical.from_codes(codes[values.codes], distinct)
                if read.dtype == object
                else read[values.codes]
            )
    lines = range(start.lines[0], start.lines[0] + len(columns[0]))
    return replace(start, data=pd.DataFrame(data, copy=False), lines=lines)


def _from_parquet(raw: bytes) -> Frame:
    try:
        return _from_pandas(pd.read_parquet(io.BytesIO(raw)))
    except ImportError:
        raise InputError(
            "A Parquet file needs pyarrow: install bayesfanova with its [parquet] extra."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read this Parquet file ({error}).") from None


def _pandas_column(values: pd.Series) -> tuple[object, dict[int, str]]:
    """The column with NaN for pandas' NA and numbers for objects that are numbers, and its spreadsheet errors."""
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan) if values.hasnans else values.to_numpy(), {}
    errors = _errors(values)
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
    own = dict(columns)
    levels = []
    for i, given in enumerate(source.index.names):
        values = pd.Series(source.index.get_level_values(i))
        name = str(given)
        if given is None:
            name = "index" if source.index.nlevels == 1 and "index" not in own else f"level_{i}"
        if name not in own:
            levels.append((name, values))
        elif not values.astype(object).equals(own[name].astype(object)):
            raise InputError(
                f"The index and a column are both named {name!r}, but differ. Rename or drop one."
            )
    return levels


def _from_pandas(source: pd.DataFrame) -> Frame:
    if source.empty:
        raise InputError("The table is empty.")
    names = [str(name) for name in source.columns]
    levels = None
    if isinstance(source.columns, pd.MultiIndex):
        names = _flat_names(source.columns)
        level_names = [str(name or f"level_{i}") for i, name in enumerate(source.columns.names)]
        levels = pd.DataFrame(list(source.columns), index=names, columns=level_names)
    columns = list(zip(names, (values for _, values in source.reset_index(drop=True).items())))
    frame = Frame(pd.DataFrame(), levels=levels)
    if any(source.index.names) or source.index.dtype.kind not in "iu":
        index = _index_columns(source, columns)
        columns = index + columns
        if len(index) == source.index.nlevels == 1:
            frame = replace(frame, row_labels=index[0][0])
    elif not source.index.equals(pd.RangeIndex(len(source))):
        frame = replace(frame, row_numbers=source.index.to_numpy())
    return _with_columns(
        frame, [name for name, _ in columns], [_pandas_column(values) for _, values in columns]
    )


def _with_columns(frame: Frame, names: list[str], columns: Sequence[tuple[object, dict[int, str]]]) -> Frame:
    """Fill the frame, leaving out a first column of row numbers and naming those without a name."""
    if re.fullmatch(r"(Unnamed: \d+)?", names[0]):
        first = pd.Series(columns[0][0])
        if first.dtype.kind in "iuf" and first.iloc[0] in (0, 1) and (np.diff(first) == 1).all():
            names, columns = names[1:], columns[1:]
            frame = replace(frame, notes=(*frame.notes, "unnamed column of row numbers skipped"))
        else:
            frame = replace(frame, row_labels=names[0] or "unnamed1")
    if not names:
        raise InputError("The table is empty.")
    names = [name or f"unnamed{j + 1}" for j, name in enumerate(names)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"The header repeats {listing(repeated)}. Give each column its own name or position."
        )
    errors = {name: found for name, (_, found) in zip(names, columns) if found}
    notes = [f"spreadsheet errors in {listing(errors)} read as missing"] if errors else []
    data = pd.DataFrame({name: values for name, (values, _) in zip(names, columns)})
    return replace(frame, data=data, errors=errors, notes=(*frame.notes, *notes))


@runtime_checkable
class PolarsFrame(Protocol):
    def get_columns(self) -> Sequence[pd.Series]: ...  # its series have the two members that are used


def read_frame(source: object, header: bool | None, options: FileOptions) -> Frame:
    """Read a path, a DataFrame or a dict of columns."""
    if isinstance(source, str | PathLike):
        raw = content(source)
        if raw.startswith(b"PAR1"):
            return _from_parquet(raw)
        return _from_bulk(raw, header, options) or _from_table(table_of(raw, options), header)
    if isinstance(source, PolarsFrame):
        source = pd.DataFrame({series.name: series.to_numpy() for series in source.get_columns()})
    if not isinstance(source, pd.DataFrame | dict):
        raise InputError(
            f"A table must be a path, a DataFrame or a dict of columns, not {type(source).__name__}."
        )
    try:
        table = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"A dict must hold equally long columns ({error}).") from None
    return _from_pandas(table)
