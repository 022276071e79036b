"""A figure as files, with the places on it at which a page shows values."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from bayesfanova.plots.style import Drawn
from bayesfanova.runtime.display import plain, position
from bayesfanova.runtime.tasks import process_settings

MOST_SPOTS = 50
MOST_VERTICES = 4000  # of one artist in a vector file; a larger one is drawn as pixels


class Readout(NamedTuple):
    """The values along x that one panel shows."""

    ax: Axes
    x: np.ndarray
    series: Mapping[str, np.ndarray]


def _spots(readout: Readout) -> Iterator[tuple[str, str]]:
    ax, x, series = readout
    chosen = np.unique(np.linspace(0, len(x) - 1, MOST_SPOTS).round().astype(int))
    edges = np.concatenate([x[:1], (x[chosen][1:] + x[chosen][:-1]) / 2, x[-1:]])
    box, (low, high) = ax.get_position(), ax.get_xlim()
    places = 100 * (box.x0 + box.width * (edges - low) / (high - low))
    for i, left, right in zip(chosen, places, places[1:]):
        across = f"left:{left:.2f}%;width:{right - left:.2f}%"
        down = f"top:{1 - box.y1:.0%};height:{box.height:.0%}"
        style = f"{across};{down}"
        shown = (f"{name}: {plain(values[i], 3, np.ptp(values) / 20)}" for name, values in series.items())
        yield style, "\n".join([f"at {position(x[i], x[max(i - 1, 0) : i + 2])}", *shown])


def _lighten(figure: Figure) -> None:
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(np.size(line.get_xdata()) > MOST_VERTICES)
        for collection in ax.collections:
            paths = collection.get_paths() or []
            collection.set_rasterized(
                sum(map(len, paths)) + np.size(collection.get_offsets()) > MOST_VERTICES
            )


def _small(figure: Figure) -> bytes:
    """A PNG with a palette, which is a third of the size."""
    raw, result = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="tiff", dpi=110)
    Image.open(raw).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(result, "png")
    return result.getvalue()


def exported(
    drawn: Drawn, readouts: Sequence[Readout], vector: bool
) -> tuple[dict[str, bytes], list[tuple[str, str]]]:
    """The files by format, and for each spot its place as CSS and its text. The figure is then closed."""
    figure = drawn.figure
    assert isinstance(figure, Figure)
    settings = plt.rc_context(
        {
            "svg.fonttype": "none",
            "svg.hashsalt": "figure",
            "figure.autolayout": False,
            "figure.constrained_layout.use": False,
        }
    )
    with process_settings, warnings.catch_warnings(), settings:
        # A page has the labels as text too.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if engine := figure.get_layout_engine():  # laid out once, or each format would draw it twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        files = {"PNG": _small(figure)}
        if vector:
            _lighten(figure)
            figure.savefig(buffer := io.BytesIO(), format="svg", dpi=100, metadata={"Date": None})
            files["SVG"] = buffer.getvalue()
    spots = [spot for readout in readouts for spot in _spots(readout)]
    plt.close(figure)
    return files, spots
