"""Large and regular text files, through pandas' compiled parser. Anything irregular is left to the careful reader."""

from __future__ import annotations

import io

import numpy as np
import pandas as pd

from bayesfanova.data.readers.tables import FileOptions, Table, table_of
from bayesfanova.runtime.limits import require_memory

LARGE, SAMPLE = 2**20, 2**16  # bytes


def sample_of(raw: bytes, options: FileOptions) -> Table | None:
    """The first lines of a large file, if all of it may be just like them."""
    end = raw.find(b"\n", SAMPLE)
    if (
        len(raw) < LARGE
        or options.skip
        or raw.startswith(b"PK\x03\x04")
        or b"\0" in raw[:SAMPLE]
        or raw.count(b"\n", 0, end) < 20
    ):
        return None
    if not raw.isascii() and (options.encoding or raw.decode(errors="ignore").encode() != raw):
        return None
    table = table_of(raw[:end], options)
    regular = (
        table.lines == list(range(1, len(table.lines) + 1)) and table.delimiter != " " and not table.notes
    )
    return table if regular else None


def columns_of(
    raw: bytes, sample: Table, numeric: list[bool], skipped: int
) -> list[np.ndarray | pd.Categorical] | None:
    """Numbers, and labels as they are written; None if a line or a cell is not like those of the sample."""
    require_memory(6.0 * len(raw), f"A table of {len(raw) / 1e6:.0f} MB", "Split it, or keep fewer points.")
    try:
        table = pd.read_csv(
            io.BytesIO(raw),
            sep=sample.delimiter,
            decimal=sample.decimal,
            header=None,
            skiprows=skipped,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={j: ["", "NA", "NaN", "nan"] for j, number in enumerate(numeric) if number},
            dtype={j: float if number else "category" for j, number in enumerate(numeric)},
            float_precision="round_trip" if max(map(len, sample.rows[-1])) > 15 else None,
        )
    except ValueError:
        return None
    # pandas pads a short line with missing values, which only the count of delimiters shows.
    whole = raw.count(sample.delimiter.encode()) == (len(table) + skipped) * (len(numeric) - 1)
    if not whole or table.shape[1] != len(numeric):
        return None
    if any(
        not number and cells.cat.categories.dtype.kind in "iufb"
        for (_, cells), number in zip(table.items(), numeric)
    ):
        return None  # labels such as 007 came back as numbers
    columns = [
        values.to_numpy() if number else values.array for (_, values), number in zip(table.items(), numeric)
    ]
    return columns
