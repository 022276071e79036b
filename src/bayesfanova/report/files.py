"""A fit's results as files: a page, JSON and two tables."""

from __future__ import annotations

import json
import platform
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata

import pandas as pd
from matplotlib.axes import Axes

from bayesfanova._version import __version__
from bayesfanova.answers.findings import Contrast
from bayesfanova.design.terms import INTERCEPT
from bayesfanova.plots.export import Readout
from bayesfanova.plots.images import image_panels
from bayesfanova.plots.style import legend_below, panels
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.page import Page, as_csv
from bayesfanova.report.summary import Summary

SECTIONS = NEW, FINDINGS, TRUST, MORE, DATA, METHODS, SETTINGS = (
    "New curves",
    "Findings",
    "Can it be trusted?",
    "More from this model",
    "Data",
    "Methods",
    "Settings",
)
MOST_FIGURES = 18  # of one term's contrasts; the sentences and the tables have them all

# Scripts know this table by the title that the Markov grove gives it.
_ALSO_KNOWN_AS = {
    "Evidence for each term": "Evidence for each term (PJAP runs high on real curves: "
    "confirm it with a permutation test)"
}
_COLUMNS = ["variable", "first", "second", "x", "mean", "sd", "lower", "upper"]
_COLUMNS += ["simultaneous_lower", "simultaneous_upper", "probability", "band_score"]
# What draws a contrast's groups, if it has any.
Means = Callable[[Contrast], Callable[[list[Axes]], list[Readout]] | None]


def as_json(table: pd.DataFrame, orient: str) -> object:
    return json.loads(table.to_json(orient=orient, double_precision=15))


def bands_table(f: FunctionPosterior, level: float) -> pd.DataFrame:
    """A row for each point, with the mean, the sd and both bands."""
    flat = f.flat
    curves = (flat.mean, flat.sd, *flat.band(level), *flat.band(level, simultaneous=True))
    places = dict(zip(("row", "column"), f.surface.positions)) if f.surface else {"x": f.grid}
    return pd.DataFrame(places | {name: part.values for name, part in zip(_COLUMNS[4:], curves)})


def versions(sampled: bool) -> dict[str, str]:
    libraries = ["numpy", "scipy", "numba", "pywavelets", *(["pymc", "arviz"] if sampled else [])]
    ours = {"bayesfanova": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in libraries}


class Report:
    """Gathers tables and pictures one contrast at a time, so that the draws behind them need not be kept."""

    def __init__(self, title: str, formula: str, means: Means) -> None:
        self.page, self._means = Page(title, formula, {name: [] for name in SECTIONS}), means
        self._effects: list[pd.DataFrame] = []
        self._seen: Counter[str] = Counter()
        self.opinions: dict[
            str, tuple[str, str]
        ] = {}  # by contrast: where it and the closed form find regions

    def add_contrast(self, contrast: Contrast, finding: str) -> None:
        f, rule = contrast.f.flat, contrast.rule
        table = bands_table(contrast.f, rule.level).assign(
            probability=f.probability(rule.delta or 0.0).values, band_score=f.band_scores().values
        )
        if rule.margin is not None:
            table["equivalent"] = contrast.f.equivalent(rule.margin, rule.level)
        self._effects.append(contrast.labelled(table))
        if not self._seen[contrast.variable]:
            self.page.add(
                FINDINGS, "heading", "The mean curve" if contrast.variable == INTERCEPT else contrast.variable
            )
        self._seen[contrast.variable] += 1
        self.page.add(FINDINGS, "text", finding)
        if self._seen[contrast.variable] <= MOST_FIGURES:
            self._draw(contrast, table)
        elif self._seen[contrast.variable] == MOST_FIGURES + 1:
            self.page.add(FINDINGS, "note", "From here on, this term's curves are in effects.csv only.")

    def _draw(self, contrast: Contrast, table: pd.DataFrame) -> None:
        f, rule, means = contrast.f, contrast.rule, self._means(contrast)
        if f.surface:
            figure, grid = image_panels(f.surface, 3 if means else 1)
            if means:
                means(grid[:2])
            f.plot(rule.level, delta=rule.delta, fdr=rule.fdr, ax=grid[-1], margin=rule.margin)
            return self.page.add_figure(FINDINGS, f.name, figure)
        figure, grid = panels(1, 2, 4.6, 3.3) if means else panels(1, 1, 6.5, 3.3)
        readouts = means(grid[:1]) if means else []
        f.plot(rule.level, delta=rule.delta, fdr=rule.fdr, ax=grid[-1], margin=rule.margin)
        values = {"difference": "mean", "band from": "simultaneous_lower", "to": "simultaneous_upper"}
        readouts.append(
            Readout(grid[-1], f.grid, {name: table[column].to_numpy() for name, column in values.items()})
        )
        for ax in grid:
            legend_below(ax)
        self.page.add_figure(FINDINGS, f.name, figure, readouts)

    def add_effects(self, effects: Sequence[TermEffect], level: float) -> None:
        self.page.add(FINDINGS, "heading", *(["Whole terms"] if effects else []))
        for effect in effects:
            ax, statistic = effect.plot(level), {"statistic": effect.statistic.values}
            readouts = [] if effect.channels or effect.surface else [Readout(ax, effect.grid, statistic)]
            self.page.add_figure(FINDINGS, f"Where {effect.name} matters at all", ax, readouts)

    def add_in_brief(self, findings: Sequence[str]) -> None:
        self.page.add(FINDINGS, "heading", *(["In brief"] if findings else []))
        self.page.add(FINDINGS, "text", *findings)

    def files(
        self, summary: Summary, tables: Mapping[str, pd.DataFrame], about: Mapping[str, object]
    ) -> dict[str, bytes]:
        shown = {title: as_json(table, "split") for title, table in tables.items()}
        aliases = {alias: shown[title] for title, alias in _ALSO_KNOWN_AS.items() if title in shown}
        content = {
            "description": summary.description,
            "warnings": summary.warnings,
            "rule": summary.rule,
            "findings": summary.findings,
            "second_opinion": summary.second_opinion,
            "regions": as_json(summary.regions, "records"),
            "tables": shown | aliases,
        }
        if summary.equivalence is not None:
            content["equivalence"] = as_json(summary.equivalence, "records")
        effects = (
            pd.concat(self._effects, ignore_index=True) if self._effects else pd.DataFrame(columns=_COLUMNS)
        )
        return {
            "report.html": self.page.html(),
            "summary.json": json.dumps({**about, **content}, indent=1, ensure_ascii=False).encode(),
            "effects.csv": as_csv(effects),
            "regions.csv": as_csv(summary.regions),
        }
