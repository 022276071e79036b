"""Known effects to plant in real curves, and how a band that was fitted to them is scored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesfanova.data.domain import Surface
from bayesfanova.posterior.function import FunctionPosterior

SHAPES = ("local", "broad", "constant", "wavy")
DESIGNED_ERROR = (2 / 12) ** 0.5  # of a difference between two groups of 12, in sd


def planted_effect(shape: str, length: int) -> np.ndarray:
    """In units of the curves' sd, at a size that two groups of 12 find about two times in three."""
    u = np.linspace(0, 1, length)
    centre = 0.6 if length > 25 else u[round(0.6 * (length - 1))]  # a short grid must not miss the bump
    effects = {
        "none": np.zeros(length),
        "local": 1.5 * np.maximum(1 - ((u - centre) / 0.08) ** 2, 0) ** 2,
        "broad": np.where(u < 1, 0.8 * np.sin(np.pi * u), 0),
        "constant": np.full(length, 0.7),
        "wavy": np.where(u < 0.6, 0.9 * np.sin(5 * np.pi * u), 0),
    }
    return effects[shape]


SURFACE_SHAPES = ("blob", "ridge", "broad", "constant")


def planted_surface(shape: str, surface: Surface) -> np.ndarray:
    """As `planted_effect`. The blob and the ridge pass through the pixel that lies deepest inside the mask."""
    lattice, inside = surface.lattice, np.zeros(surface.lattice.max(axis=1) + 3)
    inside[*lattice + 1] = 1
    centre = lattice[:, [ndimage.distance_transform_edt(inside)[*lattice + 1].argmax()]]
    u, v = (lattice - centre) / np.sqrt(lattice.shape[1])
    effects = {
        "none": 0 * u,
        "blob": 2.0 * np.maximum(1 - (u**2 + v**2) / 0.2**2, 0) ** 2,
        "ridge": 1.6 * np.maximum(1 - ((u + 0.5 * v) / 0.1) ** 2, 0) ** 2,
        "broad": 1.1 * np.exp(-(u**2 + v**2) / 0.5),
        "constant": np.full(len(u), 0.7),
    }
    return effects[shape]


def measured_effect(effect: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A contrast that was measured on real curves, scaled to 1.15 times their ``sd`` where it is clearest."""
    clearest = np.abs(np.divide(effect, sd, out=np.zeros(len(sd)), where=sd > 1e-6 * sd.max())).max()
    return 1.15 * effect / (clearest or 1.0)


class Estimate(NamedTuple):
    mean: np.ndarray  # (T,)
    pointwise: np.ndarray  # (2, T)
    simultaneous: np.ndarray  # (2, T)

    @classmethod
    def of(cls, f: FunctionPosterior, level: float) -> Estimate:
        f = f.flat
        return cls(f.mean.values, np.array(f.band(level)), np.array(f.band(level, simultaneous=True)))


class Score(NamedTuple):
    """Of one run."""

    coverage: bool  # whether the simultaneous band holds the whole effect
    pointwise: float  # the share of x at which the pointwise band does
    false_regions: bool  # whether the simultaneous band excludes zero somewhere that the effect is zero
    power: bool  # whether it does so on the right side somewhere else
    error: float  # the estimate's mean squared error
    raw_error: float  # that of least squares
    width: float


def score(estimate: Estimate, truth: np.ndarray, raw: np.ndarray) -> Score:
    lower, upper = estimate.simultaneous
    width = float((upper - lower).mean())

    def holds(band: np.ndarray) -> np.ndarray:
        return (band[0] <= truth + 1e-9 * width) & (truth - 1e-9 * width <= band[1])

    side = 1 * (lower > 0) - 1 * (upper < 0)
    return Score(
        bool(holds(estimate.simultaneous).all()),
        float(holds(estimate.pointwise).mean()),
        bool(side[truth == 0].any()),
        bool((side * truth > 0).any()),
        float(((estimate.mean - truth) ** 2).mean()),
        float(((raw - truth) ** 2).mean()),
        width,
    )


def tally(scores: Sequence[Score]) -> pd.Series:
    """Means over the runs, with their Monte Carlo errors; ``error`` is over that of least squares."""
    runs, row = pd.DataFrame(scores).astype(float), {"runs": float(len(scores))}
    for name in ("coverage", "pointwise", "false_regions", "power"):
        row[name], row[f"{name}_se"] = runs[name].mean(), runs[name].sem()
        if name != "pointwise":  # as if two more runs had gone each way, so that 20 of 20 is not certainty
            share = (runs[name].sum() + 2) / (len(runs) + 4)
            row[f"{name}_se"] = np.sqrt(share * (1 - share) / (len(runs) + 4))
    raw = runs["raw_error"].mean()
    row["error"] = runs["error"].mean() / raw
    row["error_se"] = (runs["error"] - row["error"] * runs["raw_error"]).sem() / raw
    return pd.Series(row | {"width": runs["width"].mean()})
