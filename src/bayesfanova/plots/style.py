"""What all plots share: colours that survive colour blindness, and labels that stay text."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from bayesfanova._errors import InputError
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


def text(value: object, width: int = 80) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return textwrap.fill(str(value), width).replace("$", r"\$")


def colours(count: int) -> list[str]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [to_hex(shade) for shade in plt.get_cmap("viridis")(np.linspace(0, 0.9, count))]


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
    for name, own in zip(names, grid):
        draw(name, own)
    return grid[0]


def axes(ax: Axes | None, x: object, y: object, title: object = None) -> Axes:
    """Label ``ax``, or a new Axes."""
    ax = panels(1, 1, 7.5, 3.6)[1][0] if ax is None else ax
    ax.set(xlabel=text(x), ylabel=text(y, 36))
    ax.spines[["top", "right"]].set_visible(False)
    if title is not None:
        ax.set_title(text(title), loc="left", fontsize="medium")
    return ax


def shade(ax: Axes, x: np.ndarray, outline: np.ndarray, colour: str = BLUE) -> Artist:
    """A line within a band, from rows that hold the line and the band's two limits."""
    ax.fill_between(x, outline[1], outline[2], color=colour, alpha=0.25, linewidth=0)
    return ax.plot(x, outline[0], color=colour, linewidth=1.3)[0]


def outline_of(draws: np.ndarray, level: float = 0.95) -> np.ndarray:
    """What `shade` takes, for draws (chain, draw, x)."""
    return np.vstack(
        [draws.mean(axis=(0, 1)), np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))]
    )


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[object], title: object = None) -> None:
    """Beside the plot, where it hides no data. A leading space keeps labels that start with an underscore."""
    heading = None if title is None else text(title, 24)
    names = [" " + text(label, 24) for label in labels]
    ax.legend(
        handles,
        names,
        title=heading,
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def legend_below(ax: Axes) -> None:
    """Move the legend under a panel that has no room beside it."""
    if (old := ax.get_legend()) is not None:
        handles = [handle for handle in old.legend_handles if handle]
        labels = [own.get_text() for own in old.get_texts()]
        ax.legend(
            handles,
            labels,
            frameon=False,
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, -0.2),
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
