"""When curves count as sparse, and the units in which those are modelled."""

from __future__ import annotations

import numpy as np

from bayesfanova.core.problem import Units, constant_of
from bayesfanova.data.curves import Curves
from bayesfanova.design.design import Design
from bayesfanova.models.mixed.blocks import connected
from bayesfanova.models.mixed.components import Components

MOST_EFFECTS = 600  # fixed effects times grid points; they are drawn at once, at a cubic cost
MOST_WORK = 2e7  # the sum of the cubes of the blocks' sizes


def obstacle(curves: Curves, design: Design, components: Components, robust: bool) -> str:
    """What keeps the missing points from being integrated out, if anything does."""
    counts, blocks = np.isfinite(curves.values).sum(axis=1), [term.block for term in design.random]
    sizes = np.array([counts[block].sum() for block in connected(components.parts)] or counts, float)
    if robust:
        return "the robust model cannot; the WFMM can"
    if len(design.columns) * len(curves.grid) > MOST_EFFECTS:
        return f"that needs a grid of at most {MOST_EFFECTS // len(design.columns)} points with this formula; round x"
    if len(set(blocks)) < len(blocks):
        return "that needs uncorrelated random slopes; write || for |"
    if (sizes**3).sum() > MOST_WORK:
        return f"up to {sizes.max():.0f} points belong to one curve or unit, which is too many for that"
    return ""


def _local_mean(x: np.ndarray, at: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    """At each x, a mean of the ``values`` at the indices ``at``, with normal weights over this share of the range."""
    weight = np.exp(-((np.subtract.outer(x, x) / (width * np.ptp(x))) ** 2) / 2) + 1e-9
    return weight @ np.bincount(at, values, len(x)) / (weight @ np.bincount(at, minlength=len(x)))


def smooth_units(curves: Curves, X: np.ndarray) -> Units:
    """A smooth mean and sd along x, since one position has too few values to give its own."""
    centres, scales = [], []
    for part in curves.stretches:
        rows, at = np.nonzero(np.isfinite(curves.values[:, part]))
        y = curves.values[:, part][rows, at]
        size = float(np.abs(y).max()) or 1.0
        centre = _local_mean(curves.axis, at, y / size, 0.05)
        residual = y / size - centre[at]
        residual -= X[rows] @ np.linalg.lstsq(X[rows], residual)[0]
        variance = _local_mean(curves.axis, at, residual**2, 0.1)
        centres.append(size * centre * constant_of(X).any())
        scales.append(size * np.sqrt(np.maximum(variance, 1e-4 * variance.mean() + 1e-24)))
    return Units(np.hstack(centres), np.hstack(scales))
