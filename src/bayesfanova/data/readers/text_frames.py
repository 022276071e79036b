"""A `Frame` from a file's text: its header, and its columns as numbers or labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, worded
from bayesfanova.data.readers import bulk, cells
from bayesfanova.data.readers.frames import Frame, errors_in, is_monotone, text_column, with_columns
from bayesfanova.data.readers.headers import split_header, spread
from bayesfanova.data.readers.tables import TOTAL, FileOptions, Table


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


def _from_stacked(table: Table) -> Frame:
    """Each row of the header is a design column, under the name in its first cell. pandas adds a row for that of x."""
    top, body = table.rows[: table.stacked], table.rows[table.stacked :]
    titles = [row for row in top if any(row[1:])]
    x = next((row[0] for row in top if row not in titles), "x")
    names = [x, *map(":".join, zip(*(spread(row[1:]) for row in titles)))]
    levels = {
        row[0] or f"level_{i}": text_column(spread(row[1:]), table.decimal)[0] for i, row in enumerate(titles)
    }
    notes = (*table.notes, f"a header of {len(titles)} rows")
    frame = Frame(pd.DataFrame(), notes, True, table.decimal, table.lines[table.stacked :])
    described = Frame(pd.DataFrame(levels)).design().set_axis(names[1:])
    columns = [text_column(texts, table.decimal) for texts in zip(*body)]
    return with_columns(replace(frame, levels=described), names, columns)


def from_table(table: Table, header: bool | None) -> Frame:
    if table.stacked and header is not False:
        return _from_stacked(table)
    headed = _has_header(table) if header is None else header
    notes = list(table.notes)
    levels, units = None, list[str]()
    if headed:
        titles, units = split_header(table.rows, table.decimal)
        top, names = table.rows[: len(titles) + bool(units)], titles[0]
        kept = [i for i, row in enumerate(table.rows) if row not in top]
        notes += ["repeated header lines skipped"] if len(kept) + len(top) < len(table.rows) else []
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
    for j, cell in errors_in(names).items():
        raise InputError(
            f"Line {table.lines[0]}, column {j + 1} holds {cells.describe_error(cell)}. Correct it."
        )
    columns = [text_column(texts, table.decimal) for texts in zip(*(table.rows[i] for i in kept))]
    frame = Frame(pd.DataFrame(), tuple(notes), headed, table.decimal, tuple(table.lines[i] for i in kept))
    return with_columns(replace(frame, levels=levels, units=dict(zip(names, units))), names, columns)


def from_bulk(raw: bytes, header: bool | None, options: FileOptions) -> Frame | None:
    """None for a file that is small or irregular."""
    try:
        sample = bulk.sample_of(raw, options)
        start = None if sample is None else from_table(sample, header)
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
