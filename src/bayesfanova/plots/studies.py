"""Plots of audits, power, rankings and the priors' influence."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfanova.plots.style import BLUE, GREY, RED, axes, colours, legend, panels, shade, text


def plot_audit(table: pd.DataFrame, level: float, limits: tuple[float, float], verdict: str) -> Figure:
    figure, grid = panels(1, 4, 2.7, 3.0, sharey=True)
    titles = {
        "coverage": ("Band holds the truth", level, limits[0]),
        "false_regions": ("False regions", 1 - level, limits[1]),
        "power": ("Effect found", None, None),
        "error": ("Squared error", 1.0, None),
    }
    places = np.arange(len(table))[::-1]
    for ax, (name, (title, aim, limit)) in zip(grid, titles.items()):
        axes(ax, "over that of least squares" if name == "error" else "share of runs", "", title)
        ax.errorbar(table[name], places, xerr=2 * table[f"{name}_se"], fmt="o", color=BLUE, markersize=4)
        for value, colour, style in ((aim, GREY, "-"), (limit, RED, "--")):
            if value is not None:
                ax.axvline(value, color=colour, linestyle=style, linewidth=0.9)
        ax.set_xlim((-0.03, max(ax.get_xlim()[1], 1.1) if name == "error" else 1.03))
    grid[0].set_yticks(places, list(table.index))
    grid[0].set_ylabel("planted effect")
    figure.suptitle(
        f"Audit {verdict}. Bars are two Monte Carlo errors; dashed lines are the limits.", size="medium"
    )
    return figure


def plot_power(table: pd.DataFrame, n_label: str, ax: Axes | None) -> Axes:
    ax = axes(ax, n_label, "chance of finding the effect", "Power, with two Monte Carlo errors")
    groups = dict(list(table.groupby("trials"))) if "trials" in table else {None: table}
    lines = [
        ax.errorbar(rows["n"], rows["power"], 2 * rows["power_se"], fmt="o-", color=colour, markersize=4)[0]
        for rows, colour in zip(groups.values(), colours(len(groups)))
    ]
    ax.axhline(0.8, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(ylim=(0, 1.03), xticks=table["n"].unique())
    if "trials" in table:
        legend(ax, lines, list(groups), "trials")
    return ax


def plot_ranking(table: pd.DataFrame) -> Figure:
    (figure, (left, right)), places = panels(1, 2, 4.6, 3.2), np.arange(len(table))[::-1]
    axes(left, "elpd less the best model's", "", "Whole curves, with two standard errors")
    left.errorbar(table["difference"], places, xerr=2 * table["difference_se"], fmt="o", color=BLUE)
    left.axvline(0, color=GREY, linewidth=0.8)
    left.set_yticks(places, [text(name) for name in table.index])
    left.set_ylim(-0.5, len(table) - 0.5)

    along, lines = table.attrs["along_x"], []
    x, label = np.array(along["x"]), along["label"]
    if (np.diff(x) < 0).any():
        x, label = np.arange(len(x)), "point, with the channels side by side"
    axes(right, label, "log density less the best model's", "Single points")
    for part, colour in zip(along["models"].values(), colours(len(along["models"]))):
        mean, se = np.array(part["difference"]), np.array(part["se"])
        right.fill_between(x, mean - 2 * se, mean + 2 * se, color=colour, alpha=0.2, linewidth=0)
        lines += right.plot(x, mean, color=colour)
    right.axhline(0, color=GREY, linewidth=0.8)
    legend(right, lines, list(along["models"]), None)
    return figure


def plot_sensitivity(
    x: np.ndarray,
    original: np.ndarray,
    refits: Mapping[tuple[str, str], np.ndarray],
    labels: tuple[str, str, str],
) -> Figure:
    """A panel for each prior. Each outline has a mean and the two limits of its band."""
    priors = list(dict.fromkeys(prior for prior, _ in refits))
    columns = min(len(priors), 3)
    figure, grid = panels(-(-len(priors) // columns), columns, 3.9 if columns > 1 else 6.5, 3.1, sharey=True)
    for ax, prior in zip(grid, priors):
        axes(ax, labels[0], labels[1], prior)
        handles = {"the fit, with its band": shade(ax, x, original, GREY)}
        for size, colour in (("half", BLUE), ("twice", RED)):
            ax.plot(x, refits[prior, size][1:].T, color=colour, linewidth=0.8, linestyle="--")
            handles[f"{size} the size"] = ax.plot(x, refits[prior, size][0], color=colour, linewidth=1.2)[0]
    for spare in grid[len(priors) :]:
        spare.remove()
    figure.suptitle(text(labels[2]), size="medium")
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return figure
