"""Aligning curves in x, so that size and timing can each be tested."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy  # loads its slow modules only on use
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.factors import column, curve_named
from bayesfanova.data.grids import as_numbers, canonical_order, summit
from bayesfanova.runtime.progress import working

Landmarks = str | Sequence[str] | ArrayLike | None


def _times(x: np.ndarray, design: pd.DataFrame, guide: np.ndarray, landmarks: Landmarks) -> np.ndarray:
    """(n, landmarks)."""
    names = [landmarks] if isinstance(landmarks, str) else landmarks
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        times = as_numbers(landmarks, "landmarks")
        if times.ndim not in (1, 2) or len(times) != len(design):
            raise InputError(
                f"landmarks needs a row for each of the {len(design)} curves, not the shape {times.shape}."
            )
        return times.reshape(len(design), -1)
    found = []
    for name in map(str, names):
        check_choice("landmark", name, ["peak", "trough", *design])
        if name in design:
            found.append(as_numbers(column(design, name), name))
        else:
            found.append(summit(x, guide if name == "peak" else -guide)[1])
    return np.transpose(found)


def _by_landmarks(x: np.ndarray, design: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Monotone cubics that take the landmarks' mean positions to each curve's own."""
    times = times[:, np.argsort(times.mean(axis=0))]
    knots = np.column_stack([np.full(len(times), x[0]), times, np.full(len(times), x[-1])])
    if (wrong := np.flatnonzero(~(np.diff(knots) > 0).all(axis=1))).size:
        raise InputError(
            f"The landmarks of {curve_named(design, wrong[0])} are at {times[wrong[0]].round(6).tolist()}. "
            f"They must lie strictly between {x[0]:g} and {x[-1]:g}, in the same order in all curves."
        )
    return scipy.interpolate.PchipInterpolator(knots.mean(axis=0), knots, axis=1)(x)


def _elastic(x: np.ndarray, guide: np.ndarray, stiffness: float) -> np.ndarray:
    """Srivastava's square-root slope method, on unit scales so that the data's units cannot matter."""
    try:
        import fdasrsf
    except ImportError:
        raise InputError(
            "Elastic registration needs fdasrsf: install bayesfanova with its [register] extra, or give landmarks."
        ) from None
    order, even = canonical_order(guide), np.linspace(0, 1, len(x))
    share, size = (x - x[0]) / np.ptp(x), np.ptp(guide, axis=1).mean()
    if not size > 0:
        raise InputError("The curves are flat, so there is nothing to align them by.")
    aligner = fdasrsf.fdawarp(
        np.transpose([np.interp(even, share, row) for row in guide[order] / size]), even
    )
    with working("Aligning the curves"):
        # Past 100 curves or 500 points fdasrsf goes parallel unasked, by default on every core of the machine.
        aligner.srsf_align(lam=stiffness, verbose=False, cores=1)
    return (
        x[0]
        + np.ptp(x) * np.array([np.interp(share, even, warp) for warp in aligner.gam.T])[np.argsort(order)]
    )


def find_warps(
    x: np.ndarray, guide: np.ndarray, design: pd.DataFrame, landmarks: Landmarks, stiffness: float
) -> tuple[np.ndarray, str]:
    """The warps (n, T) that align the curves ``guide``, and a note of how they were found."""
    if not stiffness >= 0:
        raise InputError(f"stiffness cannot be {stiffness}.")
    if landmarks is None:
        return _elastic(x, guide, stiffness), f"aligned by elastic warping, with stiffness {stiffness:g}"
    return _by_landmarks(x, design, _times(x, design, guide, landmarks)), "aligned by landmarks"


def warped(x: np.ndarray, values: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """Each curve (n, channels, T) at its own warp."""
    return np.array(
        [scipy.interpolate.PchipInterpolator(x, curve, axis=1)(warp) for curve, warp in zip(values, warps)]
    )
