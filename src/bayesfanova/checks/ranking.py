"""The result of `compare`: where along x the models differ, what their terms are worth, and its page."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.images import surface_of
from bayesfanova.posterior.discoveries import runs
from bayesfanova.report.checked import Checked
from bayesfanova.runtime.display import position
from bayesfanova.saving import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST = 0.02  # a smaller gain in a point's log density is within the error of the forecasts


def _stretches(data: Curves, flagged: np.ndarray) -> str:
    if surface := surface_of(data):
        return surface.describe(surface.extents(surface.regions(flagged), flagged))
    found = runs(1 * flagged, len(data.channels))
    longest = sorted(sorted(found, key=lambda run: run.start - run.stop)[:4], key=lambda run: run.start)
    texts = [
        " to ".join(position(x, data.axis) for x in np.unique(data.grid[[run.start, run.stop - 1]]))
        + (f" in {data.channels[run.start // len(data.axis)]}" if data.channels else "")
        for run in longest
    ]
    return (
        f"{data.x_label} = "
        + ", ".join(texts)
        + (f" and {len(found) - 4} shorter stretches" if len(found) > 4 else "")
    )


def along_x(data: Curves, points: Mapping[str, np.ndarray], unit: np.ndarray, best: str) -> dict[str, object]:
    """From each model's log densities (curves, T), the entries ``along_x`` and ``where`` of a ranking."""
    curves, sentences = {}, []
    for name in (name for name in points if name != best):
        if silent := [model for model in (name, best) if np.isnan(points[model]).any()]:
            sentences.append(
                f"{silent[0]} cannot simulate curves, so {name} and {best} are not compared along x."
            )
            continue
        by_unit = pd.DataFrame(points[name] - points[best]).groupby(unit).sum().to_numpy() / len(unit)
        mean, se = by_unit.sum(axis=0), np.sqrt(len(by_unit)) * by_unit.std(axis=0, ddof=1)
        curves[name] = {"difference": mean.tolist(), "se": se.tolist()}
        limit = np.maximum(stdtrit(len(by_unit) - 1, 0.995) * se, LEAST)
        sides = {(best, name): mean < -limit, (name, best): mean > limit}
        sentences += [
            f"{better} predicts single points better than {worse} at {_stretches(data, flagged)}."
            for (better, worse), flagged in sides.items()
            if flagged.any()
        ] or [
            f"At no {data.x_label} do {best} and {name} clearly differ in how well they predict a single point."
        ]
    return {"along_x": {"x": data.grid.tolist(), "label": data.x_label, "models": curves}, "where": sentences}


def rivals(fits: Mapping[str, Posterior], elpd: pd.Series) -> dict[str, str]:
    """For each fit that is beaten by another formula of the same model, the best such fit."""

    def alike(first: Posterior, second: Posterior) -> bool:
        same_model = type(first.engine) is type(second.engine) and not (first.run.edited or second.run.edited)
        return same_model and storage.same(first.problem.options, second.problem.options)

    ranked, found = elpd.sort_values(ascending=False, kind="stable").index, {}
    for name, fit in fits.items():
        best = next((other for other in ranked if alike(fit, fits[other])), name)
        if not storage.same(fit.problem.formula, fits[best].problem.formula):
            found[name] = best
    return found


def parts_of_gaps(
    apart: pd.DataFrame, alike: pd.DataFrame, rival: Mapping[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """The columns ``terms``, ``terms_se`` and ``scale``, and a sentence for each row.

    Each unit's log density by model is ``apart`` under its own prior scale, and ``alike`` under its rival's.
    """
    rows, sentences = {}, []
    for name, best in rival.items():
        gaps = alike[name] - apart[best]
        terms, se, scale = rows[name] = (
            gaps.sum(),
            np.sqrt(len(gaps)) * gaps.std(),
            (apart[name] - alike[name]).sum(),
        )
        sentence = f"The terms of {best} are worth {-terms:.0f} ± {se:.0f} over those of {name}"
        if scale:
            sentence += f", under one prior scale. The other {-scale:.0f} of their gap comes from the scale"
        sentences.append(f"{sentence}.")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["terms", "terms_se", "scale"]), sentences


@dataclass(repr=False)
class Ranking(Checked):
    table: pd.DataFrame
    title = "Comparison of models"

    @property
    def conclusion(self) -> str:
        best, rest = self.table.index[0], self.table.iloc[1:]
        close = rest.index[-rest["difference"] < 2 * rest["difference_se"]]
        ahead = f"but {', '.join(close)} is within" if len(close) else "by more than"
        return f"{best} predicts best, {ahead} two standard errors."

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        return [
            f"{self.table.attrs['question']} A higher elpd is better.",
            *self.table.attrs["terms"],
            *self.table.attrs["where"],
        ], self.table

    def plot(self) -> Figure:
        from bayesfanova.plots.studies import plot_ranking

        return plot_ranking(self.table)
