"""Plots of validation, calibration and predictive checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bayesfanova.plots.style import BLACK, BLUE, COLOURS, GREY, RED, axes, panels, wrapped


def plot_validation(
    rows: pd.DataFrame, errors: Mapping[str, pd.Series], limit: float, verdict: str
) -> Figure:
    figure, (left, middle, right) = panels(1, 3, 3.8, 3.5)
    means = rows[
        (rows["index"] >= 0)
        & (rows["statistic"] == "mean")
        & (rows["quantity"] == rows["quantity"].iloc[0])
        & (rows["sd"] > 0)
    ]
    axes(
        left,
        "exact mean / exact sd",
        "MCMC mean / exact sd",
        f"MCMC against exact: {rows['quantity'].iloc[0]}",
    )
    left.axline((0, 0), (1, 1), color=GREY, linewidth=0.8)
    left.plot(means["exact"] / means["sd"], means["mcmc"] / means["sd"], ".", color=BLUE, markersize=4)
    if (means["exact"] / means["sd"]).abs().max() > 10:
        left.set_xscale("symlog")
        left.set_yscale("symlog")
        left.locator_params("x", numticks=5)

    z = np.linspace(-1.5 * limit, 1.5 * limit, 201)
    axes(middle, "z = error / MCSE (larger ones at the edge)", "density", f"z-scores: {verdict}")
    middle.hist(rows["z"].clip(z[0], z[-1]), z[::5].tolist(), density=True, color=BLUE, alpha=0.6)
    middle.plot(z, stats.norm.pdf(z), color=BLACK, linewidth=1, label="N(0, 1)")
    middle.vlines([-limit, limit], 0, 0.25, color=RED, linestyle="--", label="limit")
    beyond = rows["z"][rows["z"].abs() > limit].clip(z[0], z[-1])
    middle.plot(beyond, np.full(len(beyond), 0.02), "x", color=RED)
    middle.legend(frameon=False, fontsize="small")

    axes(right, "draws", "error of the means / exact sd", "Error against draws")
    for (name, error), colour in zip(errors.items(), COLOURS):
        right.loglog(error.index, error, color=colour, label=name)
    right.loglog(error.index, error.index**-0.5, color=GREY, linestyle="--", label="independent draws")
    right.legend(frameon=False, fontsize="small")
    return figure


def plot_calibration(ranks: pd.DataFrame, below: np.ndarray, limits: np.ndarray) -> Figure:
    (figure, grid), share = wrapped(ranks.shape[1]), np.linspace(0, 1, below.shape[1] + 2)

    def departure(counts: np.ndarray) -> np.ndarray:
        return np.pad(counts / len(ranks) - share[1:-1], 1)

    for i, (ax, name, counts) in enumerate(zip(grid, ranks, below)):
        axes(ax, "rank of the truth, as a share", "" if i % 4 else "ECDF − uniform", name)
        ax.fill_between(
            share, departure(limits[0]), departure(limits[1]), color=GREY, alpha=0.25, linewidth=0
        )
        ax.plot(share, departure(counts), color=BLUE)
    return figure


def plot_predictive(
    drawers: Mapping[str, Callable[[Axes], Axes]], observed: pd.Series, replicated: pd.DataFrame
) -> Figure:
    figure, grid = panels(-(-(2 + len(observed)) // 4), 4, 3.0, 2.6)
    for ax, (title, draw) in zip(grid, drawers.items()):
        draw(ax).set_title(title, loc="left", fontsize="medium")
    grid[1].set_ylim(grid[0].get_ylim())
    for ax, (name, value) in zip(grid[2:], observed.items()):
        axes(
            ax,
            name if name in ("switches", "share of zeros") else f"residuals' {name}",
            "simulated data sets",
        )
        ax.hist(replicated[name], 25, color=BLUE, alpha=0.6)
        ax.axvline(value, color=RED, label="observed")
        ax.locator_params(axis="x", nbins=4)
    grid[2].legend(frameon=False, fontsize="small")
    for spare in grid[2 + len(observed) :]:
        spare.remove()
    return figure
