"""One self-contained page of HTML, with no scripts, whose figures and tables can be saved from it."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd

from bayesfanova.plots.export import Readout, exported
from bayesfanova.plots.style import Drawn
from bayesfanova.runtime.display import in_words, plain

MOST_ROWS = 30  # that a table shows; its file has all
VECTOR_BYTES = 2.5e6  # of SVG files in a page; later figures have only their picture


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    with suppress(ValueError):
        float(cell)
        return cell
    return "'" + cell


def as_csv(table: pd.DataFrame, index: bool = False) -> bytes:
    """With users' labels kept as text."""
    table = table.rename(columns=_as_text, index=_as_text)
    texts = {name: values.map(_as_text) for name, values in table.items() if values.dtype.kind not in "iufb"}
    safe = pd.DataFrame({name: texts.get(name, values) for name, values in table.items()}, table.index)
    return safe.to_csv(index=index, float_format="%.10g").encode()


def _uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_cell, value))
    if pd.isna(value):
        return ""
    return plain(float(value)) if isinstance(value, float | np.floating) else str(value)


class Block(NamedTuple):
    """The template draws it by its ``kind``: heading, text, note, warning, list, code, table or figure."""

    kind: str
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    picture: str = ""
    links: Sequence[tuple[str, str]] = ()  # each format's name, and the file
    spots: Sequence[tuple[str, str]] = ()  # a place on the picture as CSS, and what pointing at it shows


@dataclass
class Page:
    title: str
    subtitle: str
    sections: dict[str, list[Block]] = field(default_factory=dict)
    _vector_bytes: int = 0

    def add(self, section: str, kind: str, *texts: str) -> None:
        self.sections.setdefault(section, []).extend(Block(kind, text) for text in texts)

    def add_table(self, section: str, title: str, table: pd.DataFrame, index: bool = True) -> None:
        corner = ", ".join(str(name) for name in table.index.names if name is not None)
        rows = [([corner] if index else []) + list(map(_cell, in_words(table).columns))]
        rows += [list(map(_cell, row)) for row in table.head(MOST_ROWS).itertuples(index=index, name=None)]
        title += f" (the first {MOST_ROWS} of {len(table)} rows)" if len(table) > MOST_ROWS else ""
        links = [("CSV", _uri("text/csv", b"\xef\xbb\xbf" + as_csv(table, index)))]
        self.sections.setdefault(section, []).append(Block("table", title, rows, links=links))

    def add_figure(self, section: str, title: str, drawn: Drawn, readouts: Sequence[Readout] = ()) -> None:
        """The figure is closed."""
        files, spots = exported(drawn, readouts, self._vector_bytes < VECTOR_BYTES)
        links = [("SVG", _uri("image/svg+xml", files["SVG"]))] if "SVG" in files else []
        self._vector_bytes += sum(len(link) for _, link in links)
        block = Block("figure", title, picture=_uri("image/png", files["PNG"]), links=links, spots=spots)
        self.sections.setdefault(section, []).append(block)

    def html(self) -> bytes:
        source = Path(__file__).with_name("report.html").read_text("utf-8")
        return jinja2.Template(source, autoescape=True, trim_blocks=True).render(page=self).encode()
