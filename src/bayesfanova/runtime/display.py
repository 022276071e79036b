"""Numbers as a reader expects them, and what a notebook shows for an object."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import pandas as pd


def plain(value: float, digits: int = 4, resolution: float = np.inf, sign: bool = False) -> str:
    """With at least ``digits`` significant digits, all those before the point, and enough to show ``resolution``.

    Only very large and very small numbers get an exponent.

    Examples
    --------
    >>> plain(16100.2), plain(0.123456), plain(1000.26, 3, 0.1, sign=True), plain(2e-9)
    ('16100', '0.1235', '+1000.3', '2e-09')
    """
    size, plus = abs(value), "+" * sign
    if not 0 < size < np.inf:
        return f"{value:{plus}g}"
    first = int(np.floor(np.log10(size)))
    if 0 < resolution < np.inf:
        digits = max(digits, first - int(np.floor(np.log10(resolution) + 1e-9)) + 1)
    if 1 <= size < 1e15:
        digits = max(digits, len(str(round(size))))
    return f"{value:{plus}.{min(digits, 15)}g}"


def position(x: float, grid: np.ndarray) -> str:
    """A point of the grid, in enough digits to tell it from its neighbours."""
    steps = np.diff(np.unique(grid))
    return plain(x, 4, float(steps.min()) / 10 if len(steps) else np.inf)


def and_list(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def as_html(
    lines: Iterable[str], tables: Mapping[str, pd.DataFrame] | None = None, after: Iterable[str] = ()
) -> str:
    """Lines of text, titled tables, and more lines. The classes keep a notebook from typesetting dollar signs."""

    def paragraphs(texts: Iterable[str]) -> str:
        return "".join(f'<p style="margin: .2em 0">{escape(text)}</p>' for text in texts)

    shown = (
        (f"<p><b>{escape(title)}</b></p>" if title else "")
        + in_words(table).to_html(float_format=plain, na_rep="", border=0, max_rows=30)
        for title, table in (tables or {}).items()
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs(lines)}{"".join(shown)}{paragraphs(after)}</div>'


_WORDS = {
    "r_hat": "R-hat",
    "ess": "effective draws",
    "ess_bulk": "effective draws",
    "df": "degrees of freedom",
    "peak_at": "place of peak",
    "prior_null": "prior chance of no effect",
    "pjap": "chance of an effect (PJAP)",
    "pjap_shape": "chance of one in shape",
    "log_bayes_factor": "log Bayes factor",
    "p_value": "p-value",
    "largest_z": "largest z",
    "width": "width of the band",
    "power_se": "its standard error",
    "difference_se": "its standard error",
    "high_k": "curves with a high Pareto k",
    **{
        name: name.replace("_", " ")
        for name in ["row_start", "row_end", "column_start", "column_end", "peak_row", "peak_column"]
    },
}


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """With headings for a reader. Programs get the table as it was."""
    return table.rename(columns=_WORDS)
