"""A fit's results as files: a self-contained page, JSON and two tables."""

from __future__ import annotations

import base64
import json
import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jinja2
import matplotlib.pyplot as plt
import pandas as pd

from bayesfanova import __version__
from bayesfanova.plots.style import Drawn, png
from bayesfanova.report.summary import Contrast, Summary

# Scripts know this table by the title that the Markov grove gives it.
_ALSO_KNOWN_AS = {
    "Evidence for each term": (
        "Evidence for each term (PJAP runs high on real curves: confirm it with a permutation test)"
    )
}
_LABELS = ["variable", "first", "second"]
_CURVES = [
    "x",
    "mean",
    "sd",
    "lower",
    "upper",
    "simultaneous_lower",
    "simultaneous_upper",
    "probability",
    "band_score",
]


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    with suppress(ValueError):
        float(cell)
        return cell
    return "'" + cell


def _csv(table: pd.DataFrame) -> bytes:
    labels = {name: table[name].map(_as_text) for name in (*_LABELS, "channel") if name in table}
    return table.assign(**labels).to_csv(index=False, float_format="%.10g").encode()


def _json(table: pd.DataFrame, orient: str) -> object:
    return json.loads(table.to_json(orient=orient, double_precision=15))


def _inline(drawn: Drawn) -> str:
    return base64.b64encode(png(drawn)).decode()


class Report:
    """Gathers tables and pictures one at a time, so that the draws behind them need not be kept."""

    def __init__(self, kind: str, title: str, formula: str, sampled: bool) -> None:
        self._kind, self._title, self._formula, self._sampled = kind, title, formula, sampled
        self._effects: list[pd.DataFrame] = []
        self._pictures: dict[str, list[tuple[str, str]]] = {"contrasts": []}

    def add_contrast(self, contrast: Contrast) -> None:
        f, rule = contrast.f, contrast.rule
        bands = (*f.band(rule.level), *f.band(rule.level, simultaneous=True))
        curves = (f.mean, f.sd, *bands, f.probability(rule.delta or 0.0), f.band_scores())
        table = pd.DataFrame(dict(zip(_CURVES, [f.grid, *(part.values for part in curves)])))
        self._effects.append(contrast.labelled(table))
        with plt.ioff():
            self._pictures["contrasts"].append(
                (f.name, _inline(f.plot(rule.level, delta=rule.delta, fdr=rule.fdr)))
            )

    def add_figures(self, section: str, figures: Iterable[tuple[str, Drawn]]) -> None:
        with plt.ioff():
            self._pictures[section] = [(title, _inline(drawn)) for title, drawn in figures]

    def _versions(self) -> dict[str, str]:
        libraries = ["numpy", "scipy", "numba", "pywavelets", *(["pymc", "arviz"] if self._sampled else [])]
        own = {"bayesfanova": __version__, "python": platform.python_version()}
        return own | {name: metadata.version(name) for name in libraries}

    def files(
        self,
        summary: Summary,
        diagnostics: pd.DataFrame,
        settings: Mapping[str, object],
        more: Mapping[str, object],
    ) -> dict[str, bytes]:
        tables = summary.tables | ({"Convergence of each contrast": diagnostics} if len(diagnostics) else {})
        shown = {title: _json(table, "split") for title, table in tables.items()}
        aliases = {alias: shown[title] for title, alias in _ALSO_KNOWN_AS.items() if title in shown}
        content = {
            "model": self._kind,
            "formula": self._formula,
            "description": summary.description,
            "settings": settings,
            "versions": self._versions(),
            "warnings": summary.warnings,
            "rule": summary.rule,
            "findings": summary.findings,
            "regions": _json(summary.regions, "records"),
            "tables": shown,
            **more,
        }
        source = Path(__file__).with_name("report.html").read_text("utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True)
        effects = pd.concat(self._effects) if self._effects else pd.DataFrame(columns=_LABELS + _CURVES)
        return {
            "report.html": template.render(
                content, title=self._title, sampled=self._sampled, **self._pictures
            ).encode(),
            "summary.json": json.dumps(
                content | {"tables": shown | aliases}, indent=1, ensure_ascii=False
            ).encode(),
            "effects.csv": _csv(effects),
            "regions.csv": _csv(summary.regions),
        }
