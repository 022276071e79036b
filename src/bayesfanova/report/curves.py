"""Plots of data and of function posteriors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from bayesfanova._errors import check_probability
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.factors import Factor
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.style import BLUE, GREY, RED, axes, colours, legend, panels

MOST_IN_LEGEND = 12


def plot_data(data: Curves | Points, by: str | None, ax: Any) -> Any:
    ax = axes(ax, data.x_label, data.y_label)
    factor = Factor("", ("",), np.zeros(len(data), int)) if by is None else Factor.read(data.design, by)
    palette = colours(len(factor.levels))
    order = np.random.default_rng(0).permutation(len(data))  # so that no group hides the others
    shades = [palette[code] for code in factor.codes[order]]
    if isinstance(data, Points):
        ax.scatter(data.x[order], data.y[order], s=5, c=shades, alpha=0.6, linewidths=0)
    else:
        lines = np.stack(np.broadcast_arrays(data.grid, data.values[order]), axis=-1)
        ax.add_collection(
            LineCollection(
                list(lines),
                colors=shades,
                linewidths=0.7,
                alpha=float(np.clip(4 / np.sqrt(len(data)), 0.25, 1)),
            )
        )
        ax.autoscale_view()
    if by is not None and len(palette) <= MOST_IN_LEGEND:
        legend(ax, [Line2D([], [], color=colour) for colour in palette], factor.levels, by)
    return ax


def plot_several(
    functions: Sequence[FunctionPosterior], names: Sequence[Any], heading: Any, level: float, ax: Any
) -> Any:
    """Means with their pointwise bands."""
    ax, lines = axes(ax, *functions[0]._labels, f"Posterior means with pointwise {100 * level:g}% bands"), []
    for f, colour in zip(functions, colours(len(functions))):
        ax.fill_between(f.grid, *f.band(level), color=colour, alpha=0.25, linewidth=0)
        lines += ax.plot(f.grid, f.mean, color=colour, linewidth=1.3)
        f.__dict__.pop("draws")  # those of long curves are large
    if 1 < len(lines) <= MOST_IN_LEGEND:
        legend(ax, lines, names, heading)
    return ax


def plot_means(fit: Any, by: str | None, level: float, ax: Any) -> Any:
    design = fit.model._design
    by = next(iter(design.factors), None) if by is None else design.variable_name(by)
    if by is None:
        return plot_several([fit.mean_curve()], [], None, level, ax)
    values = (
        design.factors[by].levels
        if by in design.factors
        else [float(f"{v:.3g}") for v in design.frame[by].quantile([0.1, 0.5, 0.9])]
    )
    return plot_several([fit.mean_curve({by: value}) for value in values], values, by, level, ax)


def plot_function(f: FunctionPosterior, level: float, delta: float | None, fdr: float, ax: Any) -> Any:
    ax, (lower, upper) = axes(ax, *f._labels, f.name), f.band(level, simultaneous=True)
    handles = {
        f"{100 * level:g}% simultaneous": ax.fill_between(
            f.grid, lower, upper, color=BLUE, alpha=0.16, linewidth=0
        ),
        f"{100 * level:g}% pointwise": ax.fill_between(
            f.grid, *f.band(level), color=BLUE, alpha=0.32, linewidth=0
        ),
        "mean": ax.plot(f.grid, f.mean, color=BLUE, linewidth=1.3)[0],
    }
    low, high = float(lower.min()), float(upper.max())
    if f._is_difference or delta is not None:
        ax.axhline(0, color=GREY, linewidth=0.8)
        for size in (-delta, delta) if delta else ():
            ax.axhline(size, color=GREY, linewidth=0.8, linestyle=":")
        regions, half = f.regions(delta, fdr, level=level), np.diff(f.grid).min(initial=np.ptp(f.grid)) / 2
        if len(regions):
            spans = np.column_stack([regions["start"] - half, regions["end"] - regions["start"] + 2 * half])
            name = "band excludes 0" if delta is None else f"beyond ±{delta:g} at {100 * fdr:g}% FDR"
            handles[name] = ax.broken_barh(
                spans, (0.005, 0.025), color=RED, linewidth=0.4, transform=ax.get_xaxis_transform()
            )
        low, high = min(low, -(delta or 0)), max(high, delta or 0)
    if high > low:
        ax.set_ylim(low - 0.08 * (high - low), high + 0.04 * (high - low))
    legend(ax, list(handles.values()), list(handles))
    return ax


def plot_measures(f: FunctionPosterior, window: float, level: float) -> Any:
    check_probability("level", level)
    (figure, grid), (x, y) = panels(1, 3, 3.6, 3), f._labels
    meanings = {"1": ("∫ f²", f"({y})² × {x}"), "2": ("∫ 1(f ≥ 0)", x), "3": ("∫ max(f, 0)", f"{y} × {x}")}
    for ax, (number, (formula, unit)) in zip(grid, meanings.items()):
        name = "md"[f._is_difference] + number
        draws = f.measure(name, window=window)
        axes(ax, f"{x} at the start of a window of {window:g}", unit, f"{name} = {formula}")
        ax.fill_between(
            draws["start"],
            *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)),
            color=BLUE,
            alpha=0.25,
            linewidth=0,
        )
        ax.plot(draws["start"], draws.mean(("chain", "draw")), color=BLUE)
    return figure
