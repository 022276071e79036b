"""The report of an analysis that has no contrasts: sentences with their figures, and tables as files."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd

from bayesfanova.plots.style import Drawn, report_style
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.files import DATA, FINDINGS, METHODS, as_json, bands_table, versions
from bayesfanova.report.page import Page, as_csv
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import check_folder, write_all
from bayesfanova.runtime.progress import working


class Section(NamedTuple):
    heading: str
    sentence: str
    draw: Callable[[], Drawn] | None = None


def curve_table(f: FunctionPosterior, level: float) -> pd.DataFrame:
    table = bands_table(f, level)
    table.insert(0, "answer", f.name)
    return table


def write(
    summary: Summary,
    sections: Sequence[Section],
    method: str,
    tables: Mapping[str, pd.DataFrame],
    folder: Path,
    overwrite: bool,
) -> None:
    """Write report.html, summary.json, and each of the ``tables`` under its file name."""
    check_folder(folder, ["report.html", "summary.json", *tables], overwrite)
    page, heading = Page(summary.heading, summary.description[0]), ""
    page.add(FINDINGS, "warning", *summary.warnings)
    page.add(FINDINGS, "note", f"{summary.heading}, {summary.rule}.")
    with working("Writing the report"), plt.ioff(), report_style():
        for section in sections:
            page.add(FINDINGS, "heading", *([section.heading] if section.heading != heading else []))
            page.add(FINDINGS, "text", section.sentence)
            if section.draw:
                page.add_figure(FINDINGS, section.heading, section.draw())
            heading = section.heading
    for title, table in summary.tables.items():
        page.add_table(FINDINGS, title, table)
    page.add(DATA, "note", *summary.description[1:])
    page.add(METHODS, "text", method)
    page.add(METHODS, "note", ", ".join(map(" ".join, versions(False).items())))
    content = {
        "description": summary.description,
        "warnings": summary.warnings,
        "findings": summary.findings,
        "regions": as_json(summary.regions, "records"),
        "tables": {title: as_json(table, "split") for title, table in summary.tables.items()},
        "versions": versions(False),
    }
    files = {
        "report.html": page.html(),
        "summary.json": json.dumps(content, indent=1, ensure_ascii=False).encode(),
    }
    write_all(folder, files | {name: as_csv(table) for name, table in tables.items()}, overwrite)
