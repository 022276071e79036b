"""Plots of the Dirichlet-process fits."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesfanova.report.curves import plot_several
from bayesfanova.report.style import BLUE, COLOURS, axes, colours, legend, panels, text, wrapped


def plot_atoms(fit: Any, ax: Any) -> Any:
    atoms = fit.atoms()
    shown = atoms.curves[: len(COLOURS)]
    names = [f"{k}: {np.mean(atoms.members == k):.0%} of members" for k in range(len(shown))]
    return plot_several(shown, names, f"{len(shown)} of {len(atoms.curves)} atoms", 0.95, ax)


def plot_counts(fit: Any, ax: Any) -> Any:
    counts, ax = fit.cluster_counts(), axes(ax, "number of clusters", "posterior probability")
    groups = counts["group"].values[0 if counts.sizes["group"] <= len(COLOURS) else -1 :]
    values, width, bars = np.arange(1, int(counts.max()) + 2), 0.8 / len(groups), []
    for i, (drawn, colour) in enumerate(zip(counts.values.T[-len(groups) :], colours(len(groups)))):
        bars.append(
            ax.bar(
                values - 0.4 + (i + 0.5) * width,
                [(drawn == value).mean() for value in values],
                width,
                color=colour,
            )
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, bars, groups)
    return ax


def plot_pairs(fit: Any, matrix: np.ndarray, label: str, vmax: float | None, ax: Any) -> Any:
    group, names = fit._item_group, fit.model._cells.levels
    order, ends = np.lexsort([fit.atoms().members, group]), np.cumsum(np.bincount(group))
    what = {"sdp": "group", "hdp": "curves, by group"}.get(fit.model._kind, "points, by group")
    ax = axes(panels(1, 1, 5.8, 4.8)[1][0] if ax is None else ax, what, what)
    image = ax.imshow(
        matrix[np.ix_(order, order)], vmin=0, vmax=vmax, cmap="Blues", extent=(0, ends[-1], ends[-1], 0)
    )
    centres, labels = ends - np.bincount(group) / 2, [text(name, 20) for name in names]
    ax.set_xticks(centres, labels, rotation=90 if len(names) > 3 else 0)
    ax.set_yticks(centres, labels)
    for end in ends[:-1]:
        ax.axhline(end, color="black", linewidth=0.5)
        ax.axvline(end, color="black", linewidth=0.5)
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def plot_local_counts(fit: Any) -> Any:
    counts = fit.local_cluster_counts()
    figure, grid = wrapped(counts.sizes["group"], sharey=True)
    for ax, name in zip(grid, counts["group"].values):
        drawn = counts.sel(group=name)
        axes(ax, fit.model.data.x_label, "local clusters", name)
        ax.fill_between(
            drawn["x"],
            *np.quantile(drawn, [0.025, 0.975], axis=(0, 1)),
            step="mid",
            color=BLUE,
            alpha=0.25,
            linewidth=0,
        )
        ax.plot(drawn["x"], drawn.mean(("chain", "draw")), color=BLUE)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
