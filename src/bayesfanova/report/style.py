"""What all plots share: colours that survive colour blindness, and labels that stay text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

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


def text(value: Any, width: int = 80) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    return textwrap.fill(str(value), width).replace("$", r"\$")


def colours(count: int) -> list[Any]:
    return (
        list(COLOURS[:count])
        if count <= len(COLOURS)
        else list(plt.get_cmap("viridis")(np.linspace(0, 0.9, count)))
    )


def panels(
    rows: int, columns: int, width: float = 4.0, height: float = 3.2, **options: Any
) -> tuple[Any, np.ndarray]:
    """A figure and its Axes, in a flat array."""
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )
    return figure, grid.ravel()


def wrapped(count: int, columns: int = 4, **options: Any) -> tuple[Any, np.ndarray]:
    """``count`` small Axes in rows of at most ``columns``."""
    figure, grid = panels(-(-count // columns), min(count, columns), 3.0, 2.4, **options)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def axes(ax: Any, x: Any, y: Any, title: Any = None) -> Any:
    """Label ``ax``, or a new Axes."""
    ax = panels(1, 1, 7.5, 3.6)[1][0] if ax is None else ax
    ax.set(xlabel=text(x), ylabel=text(y, 36))
    ax.spines[["top", "right"]].set_visible(False)
    if title is not None:
        ax.set_title(text(title), loc="left", fontsize="medium")
    return ax


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: Any = None) -> None:
    """Beside the plot, where it hides no data. A leading space keeps labels that start with an underscore."""
    heading = None if title is None else text(title, 24)
    ax.legend(
        handles,
        [" " + text(label, 24) for label in labels],
        title=heading,
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
