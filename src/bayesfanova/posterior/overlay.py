"""Several function posteriors on one plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesfanova._look import Look
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_together(
    functions: Mapping[str, FunctionPosterior],
    heading: str | None,
    level: float,
    ax: Axes | None,
    look: Look | None = None,
) -> Axes:
    """Draw means with their pointwise bands."""
    from bayesfanova.plots.curves import plot_several
    from bayesfanova.plots.images import plot_images
    from bayesfanova.plots.style import for_channels

    first = next(iter(functions.values()))

    def one(name: str, panel: Axes) -> Axes:
        return plot_together(
            {key: f.among(None).channel(name) for key, f in functions.items()}, heading, level, panel, look
        )

    if first.surface:
        means = {
            name if heading is None else f"{heading} = {name}": f.among(None).mean.values
            for name, f in functions.items()
        }
        return plot_images(first.surface, means, first.labels[1], ax)
    if first.channels:
        return for_channels(first.channels, one, ax)
    outlines = {name: f.outline(level) for name, f in functions.items()}
    return plot_several(first.grid, outlines, first.labels, heading, level, ax, look or Look())
