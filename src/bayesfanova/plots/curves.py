"""Plots of data and of function posteriors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesfanova._look import Look
from bayesfanova.plots.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    RED,
    as_label,
    axes,
    colours,
    legend,
    line_styles,
    outline_of,
    panels,
    shade,
    text,
)

MOST_IN_LEGEND = 12


def plot_data(
    x: np.ndarray,
    y: np.ndarray,
    labels: tuple[str, str],
    by: str | None,
    levels: Sequence[str],
    codes: np.ndarray,
    ax: Axes | None,
    look: Look,
) -> Axes:
    """Points y (n,) or curves y (n, T), coloured by their codes."""
    ax = axes(ax, *labels)
    styles = line_styles(levels, look._replace(linestyles=look.linestyles or "-"))
    order = np.random.default_rng(0).permutation(len(y))  # so that no group hides the others
    order = order[np.isin(np.array(levels)[codes[order]], list(styles))]
    shades, dashes = (
        [styles[levels[code]][name] for code in codes[order]] for name in ("color", "linestyle")
    )
    if y.ndim == 1:
        ax.scatter(x[order], y[order], s=5, c=shades, alpha=0.6, linewidths=0)
    else:
        lines = np.stack(np.broadcast_arrays(x, y[order]), axis=-1)
        alpha = float(np.clip(4 / np.sqrt(len(y)), 0.25, 1))
        sparse = np.isnan(y).mean() > 0.5  # then few points have neighbours, so the gaps are bridged
        drawn = [line[np.isfinite(line[:, 1])] if sparse else line for line in lines]
        for line, colour in zip(drawn[:500], shades) if sparse else ():
            ax.plot(*line.T, ".", color=colour, markersize=3)
        ax.add_collection(
            LineCollection(drawn, colors=shades, linestyles=dashes, linewidths=0.7, alpha=alpha)
        )
        ax.autoscale_view()
    if by is not None and len(styles) <= MOST_IN_LEGEND:
        keys = [ax.add_line(Line2D([], [], **style)) for style in styles.values()]
        legend(ax, keys, [key.get_label() for key in keys], by)
    return ax


def plot_several(
    grid: np.ndarray,
    outlines: Mapping[str, np.ndarray],
    labels: tuple[str, str],
    heading: str | None,
    level: float,
    ax: Axes | None,
    look: Look,
) -> Axes:
    ax = axes(ax, *labels, f"Means with pointwise {100 * level:g}% bands")
    lines = [
        shade(ax, grid, outlines[name], **style) for name, style in line_styles(list(outlines), look).items()
    ]
    if 1 < len(lines) <= MOST_IN_LEGEND:
        legend(ax, lines, [line.get_label() for line in lines], heading)
    return ax


def plot_means_over_data(
    grid: np.ndarray,
    outlines: Mapping[str, np.ndarray],
    data: Sequence[tuple[np.ndarray, np.ndarray]],
    labels: tuple[str, str, str],
    ax: Axes,
) -> None:
    """Each level's points, or at most 15 of its curves, under its mean curve."""
    axes(ax, *labels[:2], f"Means by {labels[2]}, over the data")
    lines = []
    for outline, (x, y), colour in zip(outlines.values(), data, colours(len(outlines))):
        if y.ndim == 1:
            size, alpha = (12, 0.8) if len(y) <= len(grid) else (4, 0.25)
            ax.scatter(x, y, s=size, color=colour, alpha=alpha, linewidths=0)
        else:
            some = [np.column_stack([x, row])[np.isfinite(row)] for row in y[:: -(-len(y) // 15) or 1]]
            some = [line[:: -(-len(line) // 130) or 1] for line in some]
            ax.add_collection(LineCollection(some, colors=colour, linewidths=0.6, alpha=0.3))
        lines.append(shade(ax, grid, outline, colour))
    plt.setp(lines, linewidth=2, zorder=3)
    legend(ax, lines, list(outlines))


class Equivalence(NamedTuple):
    """Where a difference lies within ± a margin."""

    spans: np.ndarray  # (regions, 2)
    margin: float


class Marks(NamedTuple):
    """Where a difference counts, and by which rule."""

    spans: np.ndarray  # (regions, 2)
    name: str
    delta: float
    equivalence: Equivalence | None = None
    null: float = 0.0


def plot_function(
    grid: np.ndarray,
    curves: np.ndarray,
    level: float,
    labels: tuple[str, str, str],
    marks: Marks | None,
    ax: Axes | None,
    style: Mapping[str, Any],
) -> Axes:
    """``curves`` has the mean, then the limits of the pointwise band and of the simultaneous one."""
    ax, (mean, lower, upper, lowest, highest) = axes(ax, *labels), curves
    before = ax.get_ylim()
    earlier = [drawn for drawn in ax.lines if drawn.get_gid() == "mean"]
    name = as_label(style.get("label", labels[2]))
    (line,) = ax.plot(grid, mean, **{**style, "label": name, "gid": "mean", "zorder": style.get("zorder", 3)})
    colour = line.get_color()
    handles: dict[str, Artist] = {
        f"{100 * level:g}% {kind}": ax.fill_between(grid, *limits, color=colour, alpha=alpha, linewidth=0)
        for kind, limits, alpha in (
            ("simultaneous", (lowest, highest), 0.16),
            ("pointwise", (lower, upper), 0.25),
        )
    }
    if earlier:  # the functions share the Axes, so its title can be that of neither
        ax.set_title("", loc="left")
        for shading in [drawn for drawn in ax.collections if drawn.get_gid() == "regions"]:
            shading.remove()
    named = {str(drawn.get_label()): drawn for drawn in (*earlier, line)}
    handles = {**(named if earlier or "label" in style else {"mean": line}), **handles}
    low, high = float(lowest.min()), float(highest.max())
    if marks is not None:
        null = marks.null
        ax.axhline(null, color=GREY, linewidth=0.8)
        for size in (null - marks.delta, null + marks.delta) if marks.delta else ():
            ax.axhline(size, color=GREY, linewidth=0.8, linestyle=":")
        step = np.diff(grid).min(initial=np.ptp(grid))
        if spans := [(start - step / 2, end - start + step) for start, end in marks.spans]:
            along = ax.get_xaxis_transform()
            if not earlier:
                ax.broken_barh(
                    spans,
                    (0, 1),
                    color=GREY,
                    alpha=0.1,
                    linewidth=0,
                    transform=along,
                    zorder=0,
                    gid="regions",
                )
            bar = 0.005 + 0.035 * len(earlier), 0.025
            handles[marks.name] = ax.broken_barh(spans, bar, color=colour, linewidth=0.4, transform=along)
        low, high = min(low, null - marks.delta), max(high, null + marks.delta)
        if marks.equivalence is not None:
            within, margin = marks.equivalence
            for size in (null - margin, null + margin):
                handles[f"margin ±{margin:g}"] = ax.axhline(size, color=GREEN, linewidth=1, linestyle="--")
            if spans := [(start - step / 2, end - start + step) for start, end in within]:
                handles["equivalent"] = ax.broken_barh(
                    spans,
                    (null - margin, 2 * margin),
                    color=GREEN,
                    alpha=0.18,
                    linewidth=0,
                    zorder=0,
                    gid="equivalence",
                )
            low, high = min(low, null - margin), max(high, null + margin)
    if high > low:
        limits = [low - 0.08 * (high - low), high + 0.04 * (high - low), *(before if earlier else ())]
        ax.set_ylim(min(limits), max(limits))
    legend(ax, list(handles.values()), list(handles))
    return ax


def plot_family(names: Sequence[str], draw: Callable[[str, Axes], object], channels: int) -> Figure:
    """On one scale, or with a column for each of several channels."""
    columns = channels if channels > 1 else min(len(names), 3)
    figure, grid = panels(-(-len(names) // columns), columns, 3.9, 2.9, sharey=channels == 1)
    ranges, keys = list[float](), dict[str, Artist]()
    for i, (name, ax) in enumerate(zip(names, grid)):
        draw(name, ax)
        ranges += ax.get_ylim()
        ax.set_title(text(name, 40), loc="left", fontsize="medium")
        ax.yaxis.label.set_visible(i % columns == 0 or channels > 1)
        if (key := ax.get_legend()) is not None:
            keys |= {
                label.get_text(): handle
                for label, handle in zip(key.get_texts(), key.legend_handles)
                if handle
            }
            key.remove()
    if channels == 1:
        grid[0].set_ylim(min(ranges), max(ranges))
    figure.legend(
        list(keys.values()), list(keys), loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )
    for spare in grid[len(names) :]:
        spare.remove()
    return figure


def plot_statistic(
    statistic: xr.DataArray, threshold: float, level: float, labels: tuple[str, str], ax: Axes | None
) -> Axes:
    ax = axes(ax, labels[0], "F-like statistic", labels[1])
    x = statistic["x"].values
    values = statistic.values
    handles = {
        "statistic": ax.plot(x, values, color=BLUE, linewidth=1.3)[0],
        f"{100 * level:g}% threshold": ax.axhline(threshold, color=RED, linestyle="--", linewidth=0.9),
    }
    ax.fill_between(
        x, threshold, values, values > threshold, interpolate=True, color=BLUE, alpha=0.2, linewidth=0
    )
    ax.set_ylim(0, None)
    legend(ax, list(handles.values()), list(handles))
    return ax


def plot_measures(
    measures: Sequence[xr.DataArray], window: float, level: float, labels: tuple[str, str]
) -> Figure:
    (figure, grid), (x, y) = panels(1, 3, 3.6, 3), labels
    meanings = (("∫ f²", f"({y})² × {x}"), ("∫ 1(f ≥ 0)", x), ("∫ max(f, 0)", f"{y} × {x}"))
    for ax, draws, (formula, unit) in zip(grid, measures, meanings):
        axes(ax, f"{x} at the start of a window of {window:g}", unit, f"{draws.name} = {formula}")
        shade(ax, draws["start"].values, outline_of(draws.values, level))
    return figure


class RangePanel(NamedTuple):
    title: str
    y_label: str
    curve: np.ndarray
    outline: np.ndarray  # the expected curve, and the limits of its range


def plot_ranges(x: np.ndarray, x_label: str, shown: Sequence[RangePanel], level: float) -> Figure:
    """Each curve over its normal range, and marked where it lies outside."""
    columns = min(len(shown), 3)
    figure, grid = panels(-(-len(shown) // columns), columns, 3.9 if columns > 1 else 6.5, 2.9)
    for ax, (title, y_label, curve, (mean, lower, upper)) in zip(grid, shown):
        axes(ax, x_label, y_label, title)
        outside = (curve < lower) | (curve > upper)
        handles = {
            f"{100 * level:g}% normal range": ax.fill_between(
                x, lower, upper, color=BLUE, alpha=0.2, linewidth=0
            ),
            "expected": ax.plot(x, mean, color=BLUE, linewidth=1, linestyle="--")[0],
            "new curve": ax.plot(x, curve, color=BLACK, linewidth=1.2)[0],
            "outside": ax.plot(x[outside], curve[outside], ".", color=RED, markersize=5)[0],
        }
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    for spare in grid[len(shown) :]:
        spare.remove()
    return figure
