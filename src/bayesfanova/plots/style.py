"""What all plots share: colours that survive colour blindness, and labels that stay text."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex
from matplotlib.figure import Figure

from bayesfanova._errors import InputError, check_choice, listing
from bayesfanova._look import ByLevel, Look
from bayesfanova.runtime.tasks import process_settings

Drawn = Axes | Figure

# Okabe and Ito's palette, without its yellow.
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
GREY = "#8c8c8c"
DASHES = ["-", "--", "-.", ":"]
NARROW = 4.5  # inches, below which a legend goes under its panel


def text(value: object, width: int = 80) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return textwrap.fill(str(value), width).replace(r"\$", "$").replace("$", r"\$")


def colours(count: int) -> list[str]:
    """From Matplotlib's cycle, so that a style sheet sets them."""
    cycle = [to_hex(colour) for colour in plt.rcParams["axes.prop_cycle"].by_key().get("color", [])]
    if count <= len(cycle) or len(cycle) == 1:
        return (cycle * count)[:count]
    return [to_hex(shade) for shade in plt.get_cmap("viridis")(np.linspace(0, 0.9, count))]


def report_style() -> AbstractContextManager[None]:
    return plt.rc_context({"axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS)})


def _by_level(name: str, given: ByLevel, levels: Sequence[str], default: Sequence[Any]) -> list[Any]:
    """One for all, one for each in turn, or some by their levels' names."""
    if given is None:
        return list(default)
    if isinstance(given, Mapping):
        named = {_level(key): value for key, value in given.items()}
        return [named.get(level, usual) for level, usual in zip(levels, default)]
    if isinstance(given, str):
        return [given] * len(levels)
    if len(given) < len(levels):
        raise InputError(f"{name} has {len(given)} items for the {len(levels)} levels {listing(levels)}.")
    return list(given)[: len(levels)]


def _level(key: object) -> str:
    return f"{key:.15g}" if isinstance(key, float) else str(key)


def line_styles(levels: Sequence[str], look: Look) -> dict[str, dict[str, Any]]:
    """By level, in the order asked for: Matplotlib's ``color``, ``linestyle`` and ``label``.

    A few levels differ in their dashes too, so that a figure can be printed in grey.
    """
    for given in (look.order, *(option for option in look if isinstance(option, Mapping))):
        for key in given or ():
            check_choice("level", _level(key), levels)
    shown, palette = list(levels if look.order is None else map(_level, look.order)), look.colors
    if isinstance(palette, str) and not is_color_like(palette):
        check_choice("colour or colour map", palette, list(plt.colormaps))
        shades = plt.get_cmap(palette)
        places = np.arange(len(shown)) % shades.N if shades.N <= 20 else np.linspace(0.15, 0.9, len(shown))
        palette = list(map(to_hex, shades(places)))
    dashes = plt.rcParams["axes.prop_cycle"].by_key().get("linestyle", DASHES if len(shown) <= 4 else ["-"])
    parts = (
        _by_level("colors", palette, shown, colours(len(shown))),
        _by_level("linestyles", look.linestyles, shown, list(dashes) * len(shown)),
        _by_level("labels", look.labels, shown, shown),
    )
    return {
        level: {"color": colour, "linestyle": dash, "label": as_label(name)}
        for level, colour, dash, name in zip(shown, *parts)
    }


def as_label(name: object) -> str:
    """Matplotlib would leave a label that starts with an underscore out of a legend."""
    return (" " if str(name).startswith("_") else "") + text(name, 24)


def panels(
    rows: int,
    columns: int,
    width: float,
    height: float,
    sharey: bool = False,
    ratios: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """A figure and its Axes, row by row."""
    size = (width * columns, height * rows)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, sharey=sharey, width_ratios=ratios
    )
    for ax in grid.ravel():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.ravel())


def wrapped(count: int) -> tuple[Figure, list[Axes]]:
    """``count`` small Axes on one scale, in rows of at most four."""
    figure, grid = panels(-(-count // 4), min(count, 4), 3.0, 2.4, sharey=True)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def for_channels(names: Sequence[str], draw: Callable[[str, Axes], object], ax: Axes | None) -> Axes:
    """A panel for each channel, one above the other; returns the first."""
    if ax is not None:
        raise InputError("Several channels need a panel each. Leave out ax, or take one channel first.")
    grid = panels(len(names), 1, 7.5, 2.5)[1]
    for name, panel in zip(names, grid):
        draw(name, panel)
    return grid[0]


def axes(ax: Axes | None, x: object, y: object, title: object = None) -> Axes:
    """Label ``ax``, or a new Axes."""
    width, height = plt.rcParams["figure.figsize"]
    if ax is None:  # of a size that suits curves, unless a style sheet has set one
        usual = [width, height] == list(matplotlib.rcParamsDefault["figure.figsize"]) or (width, height) == (
            6,
            4,
        )
        ax = panels(1, 1, *((7.5, 3.6) if usual else (width, height)))[1][0]
    ax.set(xlabel=text(x), ylabel=text(y, 36))
    if title is not None:
        ax.set_title(text(title), loc="left", fontsize="medium")
    return ax


def shade(ax: Axes, x: np.ndarray, outline: np.ndarray, color: str = BLUE, **line: Any) -> Artist:
    """A line within a band, from rows that hold the line and the band's two limits."""
    ax.fill_between(x, outline[1], outline[2], color=color, alpha=0.25, linewidth=0)
    return ax.plot(x, outline[0], color=color, **line)[0]


def outline_of(draws: np.ndarray, level: float = 0.95) -> np.ndarray:
    """What `shade` takes, for draws (chain, draw, x)."""
    return np.vstack(
        [draws.mean(axis=(0, 1)), np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))]
    )


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[object], title: object = None) -> None:
    """Beside the plot, where it hides no data; or under a narrow figure."""
    heading = None if title is None else text(title, 24)
    names = [as_label(label) for label in labels]
    ax.legend(
        handles,
        names,
        title=heading,
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    if ax.figure.bbox.width < NARROW * ax.figure.dpi:
        legend_below(ax)


def legend_below(ax: Axes) -> None:
    """Move the legend under a panel that has no room beside it."""
    if (old := ax.get_legend()) is not None:
        handles = [handle for handle in old.legend_handles if handle]
        labels = [entry.get_text() for entry in old.get_texts()]
        ax.legend(
            handles,
            labels,
            frameon=False,
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.2,  # in the font's size, which leaves room for the axis' label
            ncols=2,
        )


def png(drawn: Drawn) -> bytes:
    """A Figure, or the figure of an Axes, which is then closed."""
    figure, buffer = drawn.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    with process_settings, warnings.catch_warnings():  # a page has the labels as text too
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()
