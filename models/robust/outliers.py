"""Outlier diagnostics from the local variances (Zhu, Brown and Morris, supplement section 5.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfanova.posterior import discoveries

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
    _model: Any

    def plot(self) -> Any:
        """Draw the scores, and where the top curve and the top unit of each term stand out; returns the Figure."""
        from bayesfanova.report.wavelet import plot_outliers

        return plot_outliers(self)

    def __repr__(self) -> str:
        parts = []
        for name, table in (("curves", self.curves), ("random effects", self.units)):
            flagged = table[table["flagged"]].sort_values("score", ascending=False).drop(columns="flagged")
            if len(table):
                parts.append(f"{len(flagged)} of {len(table)} {name} are flagged.")
                parts += [flagged.head(10).to_string(float_format="{:.3g}".format)] * bool(len(flagged))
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
    mean, tail = null.mean() * scales.sum(axis=-1), (null.var() + 1e-200) / null.mean() * scales.max(axis=-1)
    chance = floor * scales.sum(axis=-1) + tail * special.gammainccinv(mean / tail, alpha / values.size)
    return (values > median + 1.5 * (upper - lower)) & (values > chance)


def _examine(fit: Any, term: int | None, alpha: float) -> tuple[np.ndarray, ...]:
    """Scores (members), local variance functions (members, T), and the flags of each."""
    draws, length = fit._some_draws(400), fit.model._coefficients.shape[1]
    df = min(np.mean([fit._df(draw, term) for draw in draws]), LARGEST_DF)
    sums: list[Any] = [0.0] * 4
    for draw in draws:
        scale = fit._new_variance(draw, term)[0]
        values = fit._own_errors(draw) if term is None else fit._random_effects(draw)[term]
        z = values / np.sqrt(scale)
        parts = (
            _local_variance(z, df) @ scale,
            fit._to_curves(values, 0.0) ** 2,
            scale,
            np.median(np.abs(z)) / special.ndtri(0.75),
        )
        sums = [total + part / len(draws) for total, part in zip(sums, parts)]
    score, squares, scale, bulk = sums
    blocks = ((first, scale[first : first + 256]) for first in range(0, length, 256))
    pointwise = sum(
        part @ fit._to_curves(np.eye(len(part), length, first), 0.0) ** 2 for first, part in blocks
    )
    pointwise = np.maximum(pointwise * bulk**2, np.median(squares, axis=0) / special.chdtri(1, 0.5)) + 1e-300
    functions = _local_variance(np.sqrt(squares / pointwise), df)
    return (
        score,
        functions,
        _flag(score, scale, df, bulk, alpha),
        _flag(functions, np.ones(1), df, 1.0, alpha),
    )


def find_outliers(fit: Any, alpha: float) -> Outliers:
    model, grid = fit.model, fit._grid
    members = {"curve": range(len(model.data))} | {term.name: term.levels for term in model._design.random}
    tables, regions, ratios = [], [], {}
    for (kind, names), term in zip(members.items(), [None, *range(len(members))]):
        score, functions, flagged, outlying = _examine(fit, term, alpha)
        relative = functions / np.median(functions, axis=0)
        tables.append(
            pd.DataFrame(
                {"term": kind, "level": names, "score": score / np.median(score), "flagged": flagged}
            )
        )
        ratios[kind] = xr.DataArray(relative, coords={"member": list(names), "x": grid}, dims=("member", "x"))
        for name, row, flags in zip(names, relative, outlying):
            regions += [
                (kind, name, grid[run.start], grid[run.stop - 1], row[run].max())
                for run in discoveries.runs(flags)
            ]
    design = model.data.design.rename(columns={"score": "score_design", "flagged": "flagged_design"})
    curves = design.join(tables[0][["score", "flagged"]]).rename_axis("curve")
    units = pd.concat([tables[0][:0].astype({"level": str}), *tables[1:]], ignore_index=True)
    return Outliers(
        curves,
        units,
        pd.DataFrame(regions, columns=["kind", "member", "start", "end", "ratio"]),
        ratios,
        model,
    )
