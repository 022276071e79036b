"""Plots of images and of surfaces."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bayesfanova._errors import InputError
from bayesfanova.plots.style import GREEN, axes, legend, legend_below, panels, text

MOST_IMAGES = 12


class ImageAxes(Protocol):
    """An image's axes."""

    @property
    def rows(self) -> np.ndarray: ...

    @property
    def columns(self) -> np.ndarray: ...

    @property
    def labels(self) -> tuple[str, str]: ...


def _edges(axis: np.ndarray) -> np.ndarray:
    middles = (axis[1:] + axis[:-1]) / 2
    return np.hstack([2 * axis[0] - middles[0], middles, 2 * axis[-1] - middles[-1]])


def _is_picture(frame: ImageAxes) -> bool:
    """Whether the axes only count the pixels, so that the first row belongs at the top."""
    return all((np.diff(axis) == 1).all() and axis[0] in (0, 1) for axis in (frame.rows, frame.columns))


def _to_scale(frame: ImageAxes) -> bool:
    first, second = (re.findall(r"[(\[]([^()]+)[)\]]$", label) for label in frame.labels)
    return first == second and (bool(first) or _is_picture(frame))


def image_panels(frame: ImageAxes, count: int) -> tuple[Figure, list[Axes]]:
    """Axes that suit the images' shape, in rows of at most four."""
    ratio = np.clip(np.ptp(frame.columns) / np.ptp(frame.rows), 0.45, 1.6) if _to_scale(frame) else 1.2
    columns = min(count, 4)
    figure, grid = panels(-(-count // columns), columns, 1.4 + 2.8 * float(ratio), 3.9)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _show(
    frame: ImageAxes, image: np.ndarray, title: str, ax: Axes, norm: Normalize, cmap: str | None
) -> QuadMesh:
    axes(ax, frame.labels[1], frame.labels[0]).set_title(text(title, 32), loc="left", fontsize="medium")
    mesh = ax.pcolormesh(
        _edges(frame.columns), _edges(frame.rows), image, norm=norm, cmap=cmap, rasterized=True
    )
    ax.set(facecolor="0.85", aspect="equal" if _to_scale(frame) else "auto")
    ax.yaxis.set_inverted(_is_picture(frame))
    return mesh


def plot_images(
    frame: ImageAxes, images: Mapping[str, np.ndarray], label: str, ax: Axes | Sequence[Axes] | None
) -> Axes:
    """Side by side, on one colour scale; returns the first Axes."""
    shown = dict(list(images.items())[:MOST_IMAGES])
    grid = image_panels(frame, len(shown))[1] if ax is None else [ax] if isinstance(ax, Axes) else list(ax)
    if len(grid) != len(shown):
        raise InputError("Several images need a panel each. Leave out ax.")
    norm = Normalize(np.nanmin(list(shown.values())), np.nanmax(list(shown.values())))
    meshes = [
        _show(frame, image, title, panel, norm, None) for (title, image), panel in zip(shown.items(), grid)
    ]
    grid[0].figure.colorbar(meshes[0], ax=grid, label=text(label, 36), shrink=0.8)
    if len(images) > len(shown):
        grid[0].figure.suptitle(f"The first {len(shown)} of {len(images)}", size="medium")
    return grid[0]


def _outline(frame: ImageAxes, flagged: np.ndarray, name: str, ax: Axes) -> None:
    """Along the pixels' own borders, where a contour would cut their corners."""
    x, y, inside = _edges(frame.columns), _edges(frame.rows), np.pad(flagged == 1, 1)
    across = [[(x[j], y[i]), (x[j + 1], y[i])] for i, j in np.argwhere(np.diff(inside[:, 1:-1], axis=0))]
    upright = [[(x[j], y[i]), (x[j], y[i + 1])] for i, j in np.argwhere(np.diff(inside[1:-1], axis=1))]
    if across:
        lines = LineCollection(across + upright, colors="black", linewidths=1.1, label=name)
        ax.add_collection(lines, autolim=False)
        legend(ax, [lines], [name])
        legend_below(ax)


def plot_difference(
    frame: ImageAxes,
    mean: np.ndarray,
    flagged: np.ndarray,
    labels: tuple[str, str, str],
    ax: Axes | None,
    null: float = 0.0,
) -> Axes:
    """``labels`` are the title, the values' name, and that of the outline."""
    ax, size = ax or image_panels(frame, 1)[1][0], float(np.nanmax(np.abs(mean - null))) or 1.0
    mesh = _show(frame, mean, labels[0], ax, Normalize(null - size, null + size), "RdBu_r")
    ax.figure.colorbar(mesh, ax=ax, label=text(labels[1], 36), shrink=0.8)
    _outline(frame, flagged, labels[2], ax)
    return ax


def dot_pixels(frame: ImageAxes, marked: np.ndarray, name: str, ax: Axes) -> None:
    """The legend keeps the outline's entry, if there is one."""
    rows, columns = np.nonzero(marked)
    size = min(6.0, 4000 / marked.size)
    dots = ax.scatter(
        frame.columns[columns],
        frame.rows[rows],
        s=size,
        color=GREEN,
        linewidths=0,
        label=name,
        rasterized=True,
    )
    keys = [*(drawn for drawn in ax.collections if isinstance(drawn, LineCollection)), dots]
    legend(ax, keys, [str(key.get_label()) for key in keys])
    legend_below(ax)


def plot_outlined(
    frame: ImageAxes, values: np.ndarray, flagged: np.ndarray, labels: tuple[str, str, str], ax: Axes | None
) -> Axes:
    """As `plot_difference`, for values that are all positive."""
    ax = ax or image_panels(frame, 1)[1][0]
    mesh = _show(frame, values, labels[0], ax, Normalize(0), "Oranges")
    ax.figure.colorbar(mesh, ax=ax, label=text(labels[1], 36), shrink=0.8)
    _outline(frame, flagged, labels[2], ax)
    return ax
