"""Plots that belong to the wavelet models."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.style import BLUE, GREY, RED, axes, legend, panels


def plot_pmap(fit: Any, term: str, ax: Any) -> Any:
    data, transform, pmap = fit.model.data, fit.model._transform, fit.pmap[term].to_numpy()
    ax = axes(
        ax, data.x_label, "level (coarse at the top)", f"Where {term} has an effect, by location and scale"
    )
    tiers = range(len(transform.starts) - 1)
    for tier in tiers:
        nodes = np.flatnonzero(transform.tier == tier)
        nodes = nodes[np.argsort(transform.location[nodes])]
        centres = transform.location[nodes]
        edges = np.concatenate([[0], (centres[1:] + centres[:-1]) / 2, [1]])
        x = np.interp(edges, np.linspace(0, 1, len(data.grid)), data.grid)
        mesh = ax.pcolormesh(x, [tier - 0.5, tier + 0.5], pmap[None, nodes], vmin=0, vmax=1, cmap="Blues")
    ax.set_yticks(tiers, ["shift", *map(str, tiers[:-1])])
    ax.set_ylim(len(tiers) - 0.5, -0.5)
    ax.figure.colorbar(mesh, ax=ax, label="posterior probability (PMAP)")
    return ax


def plot_covariance(variance: FunctionPosterior, correlation: xr.DataArray) -> Any:
    (figure, (left, right)), (x, y) = panels(1, 2, 4.8, 3.8), variance._labels
    axes(left, x, y, variance.name)
    left.fill_between(variance.grid, *variance.band(), color=BLUE, alpha=0.25, linewidth=0)
    left.plot(variance.grid, variance.mean, color=BLUE)
    left.set_ylim(bottom=0)
    step = -(-len(variance.grid) // 1024)
    mesh = axes(right, x, x, "correlation").pcolormesh(
        variance.grid[::step],
        variance.grid[::step],
        correlation.values[::step, ::step],
        vmin=-1,
        vmax=1,
        cmap="RdBu_r",
    )
    figure.colorbar(mesh, ax=right)
    return figure


def plot_outliers(outliers: Any) -> Any:
    data = outliers._model.data
    tables = {"curve": outliers.curves, **dict(iter(outliers.units.groupby("term", sort=False)))}
    figure, grid = panels(len(tables), 2, 5.4, 3.0, width_ratios=[2, 3])
    for (kind, table), left, right in zip(tables.items(), grid[::2], grid[1::2]):
        score, flagged, ratios = table["score"].to_numpy(), table["flagged"].to_numpy(), outliers.ratios[kind]
        top = int(score.argmax())
        name = f"curve {top}" if kind == "curve" else f"({kind}) {ratios['member'].values[top]}"
        axes(
            left,
            "curve, from 0" if kind == "curve" else f"unit of ({kind}), from 0",
            "score over the median",
            f"{flagged.sum()} of {len(score)} flagged (triangles)",
        )
        for chosen, colour, marker in ((~flagged, GREY, "."), (flagged, RED, "^")):
            left.plot(np.flatnonzero(chosen), score[chosen], marker, color=colour)
        axes(right, data.x_label, "local variance over the median", f"The highest score: {name}")
        handles = {
            "others": right.plot(
                ratios["x"],
                np.delete(ratios.values, top, axis=0)[:200].T,
                color=GREY,
                linewidth=0.5,
                alpha=0.4,
            )[0]
        }
        handles[name] = right.plot(ratios["x"], ratios[top], color=BLUE)[0]
        regions = outliers.regions
        for row in regions[
            (regions["kind"] == kind) & (regions["member"] == ratios["member"].values[top])
        ].itertuples():
            handles["outlying"] = right.axvspan(row.start, row.end, color=RED, alpha=0.2)
        legend(right, list(handles.values()), list(handles))
        for ax, values in ((left, score), (right, ratios.values)):
            ax.set_yscale("log" if values.max() > 20 else "linear")
    return figure
