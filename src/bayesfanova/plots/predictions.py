"""How left-out predictions compare with the outcomes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from bayesfanova.plots.style import BLUE, GREY, axes, panels

EDGES = np.array([0.05, 0.2, 0.4, 0.6, 0.8, 0.95])  # between the bins of probabilities


def _square(ax: Axes | None, x: str, y: str, title: str, on_diagonal: float) -> Axes:
    ax = axes(ax or panels(1, 1, 4.6, 4.3)[1][0], x, y, title)
    ax.axline((on_diagonal, on_diagonal), slope=1, color=GREY, linewidth=0.8, zorder=0)
    return ax


def plot_predicted(observed: np.ndarray, predicted: np.ndarray, name: str, ax: Axes | None) -> Axes:
    ax = _square(
        ax, f"observed {name}", f"predicted {name}", "Each case, predicted without it", observed.mean()
    )
    ax.scatter(observed, predicted, s=16 if len(observed) < 500 else 4, color=BLUE, alpha=0.7, linewidths=0)
    ax.set_aspect("equal", "datalim")
    return ax


def plot_calibration(probabilities: np.ndarray, codes: np.ndarray, ax: Axes | None) -> Axes:
    """How often a class that was given some probability was the true one, with Jeffreys's 95% intervals."""
    ax = _square(ax, "probability given to a class", "share of such classes that were true", "Calibration", 0)
    given, true = probabilities.ravel(), np.eye(probabilities.shape[1])[codes].ravel()
    bins = np.unique(np.digitize(given, EDGES), return_inverse=True)[1]
    counts, hits = np.bincount(bins), np.bincount(bins, true)
    ends = special.betaincinv(hits + 0.5, counts - hits + 0.5, [[0.025], [0.975]])
    centres = np.bincount(bins, given) / counts
    ax.vlines(centres, *ends, color=BLUE, linewidth=1)
    ax.plot(centres, hits / counts, "o", color=BLUE)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    return ax
