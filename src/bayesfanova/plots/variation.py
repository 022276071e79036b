"""The usual figure of principal components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bayesfanova.plots.style import BLACK, BLUE, RED, axes, panels


def plot_components(
    x: np.ndarray, mean: np.ndarray, shapes: Mapping[str, np.ndarray], x_label: str, y_labels: Sequence[str]
) -> Figure:
    """A column for each of the ``shapes`` (channels, T), and a row for each channel."""
    figure, grid = panels(len(mean), len(shapes), 3.5, 2.9)
    for i, ax in enumerate(grid):
        channel, (title, shape) = i // len(shapes), list(shapes.items())[i % len(shapes)]
        axes(ax, x_label, y_labels[channel], title)
        lines = [
            ax.plot(x, mean[channel] + times * shape[channel], style, color=colour, linewidth=1.2)[0]
            for times, style, colour in ((0, "-", BLACK), (2, "--", RED), (-2, ":", BLUE))
        ]
    names = ["mean", "a score of +2 sd", "a score of −2 sd"]
    figure.legend(lines, names, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
