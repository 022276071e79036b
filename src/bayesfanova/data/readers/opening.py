"""From a path or a table in memory to a `Frame`, by the reader that suits it."""

from __future__ import annotations

import io
from os import PathLike

import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.foreign import as_pandas
from bayesfanova.data.readers.frames import Frame
from bayesfanova.data.readers.pandas_frames import from_pandas
from bayesfanova.data.readers.tables import FileOptions, content, table_of
from bayesfanova.data.readers.text_frames import from_bulk, from_table


def _from_parquet(raw: bytes) -> Frame:
    try:
        return from_pandas(pd.read_parquet(io.BytesIO(raw)))
    except ImportError:
        raise InputError(
            "A Parquet file needs pyarrow: install bayesfanova with its [parquet] extra."
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read this Parquet file ({error}).") from None


def read_frame(source: object, header: bool | None, options: FileOptions) -> Frame:
    """Read a path, a DataFrame or a dict of columns."""
    if isinstance(source, str | PathLike):
        raw = content(source)
        if raw.startswith(b"PAR1"):
            return _from_parquet(raw)
        return from_bulk(raw, header, options) or from_table(table_of(raw, options), header)
    source = as_pandas(source)
    if not isinstance(source, pd.DataFrame | dict):
        raise InputError(
            f"A table must be a path, a DataFrame or a dict of columns, not {type(source).__name__}."
        )
    try:
        table = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"A dict must hold equally long columns ({error}).") from None
    return from_pandas(table)
