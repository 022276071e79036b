"""What a notebook shows for an object."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd


def as_html(
    lines: Iterable[str], tables: Mapping[str, pd.DataFrame] | None = None, after: Iterable[str] = ()
) -> str:
    """Lines of text, titled tables, and more lines. The classes keep a notebook from typesetting dollar signs."""

    def paragraphs(texts: Iterable[str]) -> str:
        return "".join(f'<p style="margin: .2em 0">{escape(text)}</p>' for text in texts)

    shown = (
        f"<p><b>{escape(title)}</b></p>" * bool(title)
        + table.to_html(float_format="{:.4g}".format, na_rep="", border=0, max_rows=30)
        for title, table in (tables or {}).items()
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs(lines)}{"".join(shown)}{paragraphs(after)}</div>'
