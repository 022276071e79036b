"""Outlier diagnostics from the local variances (Zhu, Brown and Morris, supplement section 5.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfanova._errors import check_probability
from bayesfanova.data.curves import Curves
from bayesfanova.data.domain import BOUNDS, Surface
from bayesfanova.data.images import surface_of
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.posterior import discoveries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Light tails give every value the same local variance, so scores use tails at least this heavy.
LARGEST_DF = 3.0


@dataclass(repr=False)
class Outliers:
    """What `RobustFit.outliers` returns.

    Attributes
    ----------
    curves : DataFrame
        By row of the data: the design, ``score`` (summed local variances, over their median) and ``flagged``.
    units : DataFrame
        ``term``, ``level``, ``score`` and ``flagged`` for each random effect.
    regions : DataFrame
        Outlying stretches: ``kind`` ("curve" or a random term), ``member``, ``start``, ``end`` and the peak ``ratio``.
    ratios : dict of DataArray
        By kind, (member, x): the local variance of the member's curve at x, over its median there.
    """

    curves: pd.DataFrame
    units: pd.DataFrame
    regions: pd.DataFrame
    ratios: dict[str, xr.DataArray]
    _x_label: str
    _surface: Surface | None = None

    def plot(self) -> Figure:
        """Draw the scores, and where the top curve and the top unit of each term stand out; returns the Figure."""
        from bayesfanova.plots.images import plot_images
        from bayesfanova.plots.wavelet import plot_outliers

        if self._surface:
            top = self.curves["score"].nlargest(3)
            images = {
                f"data row {i + 1}, score {score:.3g}": self.ratios["curve"].values[i]
                for i, score in top.items()
            }
            return cast(
                "Figure", plot_images(self._surface, images, "local variance over its median", None).figure
            )
        tables = {"curve": self.curves, **dict(iter(self.units.groupby("term", sort=False)))}
        return plot_outliers(tables, self.ratios, self.regions, self._x_label)

    def __repr__(self) -> str:
        parts = []
        for name, table in (("curves", self.curves), ("random effects", self.units)):
            flagged = table[table["flagged"]].sort_values("score", ascending=False).drop(columns="flagged")
            if len(table):
                parts.append(f"{len(flagged)} of {len(table)} {name} are flagged.")
                parts += [flagged.head(10).to_string(float_format="{:.3g}".format)] if len(flagged) else []
        return "\n".join([*parts, f"{len(self.regions)} outlying stretches are in .regions."])


def _local_variance(z: np.ndarray, df: float) -> np.ndarray:
    """At unit scale: E[lambda | z] for the Laplace; 1 / E[1 / lambda | z] for the t, whose mean may not exist."""
    return np.abs(z) / np.sqrt(2) + 0.5 if df == 0 else (df + z**2) / (df + 1)


def _flag(values: np.ndarray, scales: np.ndarray, df: float, bulk: float, alpha: float) -> np.ndarray:
    """The paper's rule, and beyond chance for a sum of local variances at ``scales`` with z ~ N(0, bulk²)."""
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    floor = _local_variance(np.zeros(()), df)
    null = _local_variance(bulk * special.ndtri(np.linspace(0, 1, 2001)[1:-1]), df) - floor + 1e-100
    # A gamma with the sum's mean, and a tail as long as that of its largest term.
    mean = null.mean() * scales.sum(axis=-1)
    tail = (null.var() + 1e-200) / null.mean() * scales.max(axis=-1)
    chance = floor * scales.sum(axis=-1) + tail * special.gammainccinv(mean / tail, alpha / values.size)
    return (values > median + 1.5 * (upper - lower)) & (values > chance)


class _Examined(NamedTuple):
    score: np.ndarray  # (members,)
    functions: np.ndarray  # (members, T): local variances
    flagged: np.ndarray
    outlying: np.ndarray


def _examine(posterior: MixedPosterior, component: int, alpha: float) -> _Examined:
    problem = posterior.problem
    draws = posterior.draws.some(400)
    length = len(posterior.problem.nodes)
    df = min(float(np.mean([posterior.df(draw)[component] for draw in draws])), LARGEST_DF)
    sums = [np.zeros(())] * 4
    for draw in draws:
        values, parts, scale = posterior.departures(draw, component)
        z = parts / np.sqrt(scale)
        bulk = np.median(np.abs(z)) / special.ndtri(0.75)
        terms = (_local_variance(z, df) @ scale, problem.to_curves(values, 0.0) ** 2, scale, bulk)
        sums = [total + term / len(draws) for total, term in zip(sums, terms)]
    score, squares, scale, bulk = sums
    blocks = ((first, scale[:length][first : first + 256]) for first in range(0, length, 256))
    pointwise = sum(
        part @ problem.to_curves(np.eye(len(part), length, first), 0.0) ** 2 for first, part in blocks
    )
    pointwise = np.maximum(pointwise * bulk**2, np.median(squares, axis=0) / special.chdtri(1, 0.5)) + 1e-300
    functions = _local_variance(np.sqrt(squares / pointwise), df)
    return _Examined(
        score,
        functions,
        _flag(score, scale, df, float(bulk), alpha),
        _flag(functions, np.ones(1), df, 1.0, alpha),
    )


def _places(ratios: np.ndarray, outlying: np.ndarray, data: Curves) -> list[list[float]]:
    """The bounds of each outlying region of one member, and its peak."""
    if surface := surface_of(data):
        return surface.extents(surface.regions(outlying), ratios)[[*BOUNDS, "peak"]].to_numpy().tolist()
    runs = discoveries.runs(outlying, len(data.channels))
    return [[data.grid[run.start], data.grid[run.stop - 1], ratios[run].max()] for run in runs]


def find_outliers(posterior: MixedPosterior, alpha: float = 0.01) -> Outliers:
    check_probability("alpha", alpha)
    data, grid = posterior.problem.data, posterior.problem.grid
    members = {"curve": range(len(data))} | {
        term.name: term.levels for term in posterior.problem.design.random
    }
    surface = posterior.surface
    tables, regions, ratios = [], [], {}
    for component, (kind, names) in enumerate(members.items()):
        score, functions, flagged, outlying = _examine(posterior, component, alpha)
        relative = functions / np.median(functions, axis=0)
        tables.append(
            pd.DataFrame(
                {"term": kind, "level": names, "score": score / np.median(score), "flagged": flagged}
            )
        )
        coords = {"member": list(names), **(surface.coords if surface else {"x": grid})}
        ratios[kind] = xr.DataArray(
            surface.as_images(relative) if surface else relative, coords, list(coords)
        )
        for name, row, flags in zip(names, relative, outlying):
            regions += [(kind, name, *place) for place in _places(row, flags, data)]
    design = data.design.rename(columns={"score": "score_design", "flagged": "flagged_design"})
    curves = design.join(tables[0][["score", "flagged"]]).rename_axis("curve")
    units = pd.concat([tables[0][:0].astype({"level": str}), *tables[1:]], ignore_index=True)
    bounds = BOUNDS if surface else ["start", "end"]
    stretches = pd.DataFrame(regions, columns=["kind", "member", *bounds, "ratio"])
    return Outliers(curves, units, stretches, ratios, data.x_label, surface)
