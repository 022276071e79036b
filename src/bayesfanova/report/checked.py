"""What the results of checks share: text for a terminal, a table for a notebook, and a page."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from bayesfanova.runtime.display import as_html, in_words, plain
from bayesfanova.runtime.files import Place, as_path, write_all

if TYPE_CHECKING:
    from bayesfanova.plots.style import Drawn
    from bayesfanova.report.page import Page


class Checked(ABC):
    """A check's result."""

    title: ClassVar[str]

    @property
    @abstractmethod
    def conclusion(self) -> str:
        """The verdict in a sentence or two."""

    @abstractmethod
    def shown(self) -> tuple[list[str], pd.DataFrame]:
        """What was done, and the table as a person reads it."""

    @abstractmethod
    def plot(self) -> Drawn: ...

    def text(self, width: int = 100) -> str:
        notes, table = self.shown()
        *lines, last = (
            textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False)
            for line in (*notes, self.conclusion)
        )
        return "\n".join(
            [
                *lines,
                "",
                in_words(table).to_string(na_rep="", float_format=partial(plain, digits=3), line_width=width),
                "",
                last,
            ]
        )

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        notes, table = self.shown()
        return as_html(notes, {"": table}, [self.conclusion])

    def add_to(self, page: Page, section: str) -> None:
        notes, table = self.shown()
        page.add(section, "text", self.conclusion)
        page.add_figure(section, self.title, self.plot())
        page.add_table(section, self.title, table)
        page.add(section, "note", *notes)

    def html(self, subtitle: str = "") -> bytes:
        from bayesfanova.report.page import Page

        self.add_to(page := Page(self.title, subtitle), "Result")
        return page.html()

    def report(self, path: Place, *, overwrite: bool = False) -> None:
        """Write the result as one self-contained page of HTML."""
        write_all(as_path(path).parent, {as_path(path).name: self.html()}, overwrite)
