"""Aligning curves in x, so that size and timing can each be tested."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.factors import column, curve_named
from bayesfanova.data.grids import summit
from bayesfanova.data.parts import canonical_order
from bayesfanova.runtime.progress import working

Landmarks = str | Sequence[str] | ArrayLike | None


class Registration(NamedTuple):
    """What `Curves.register` returns, with aligned_i(x) = y_i(warp_i(x)). A warp above x means a late curve."""

    aligned: Curves
    warps: Curves


def _times(curves: Curves, guide: np.ndarray, landmarks: Landmarks) -> np.ndarray:
    """(n, landmarks)."""
    names = [landmarks] if isinstance(landmarks, str) else landmarks
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        times = as_numbers(landmarks, "landmarks")
        if times.ndim not in (1, 2) or len(times) != len(curves):
            raise InputError(
                f"landmarks needs a row for each of the {len(curves)} curves, not the shape {times.shape}."
            )
        return times.reshape(len(curves), -1)
    found = []
    for name in map(str, names):
        check_choice("landmark", name, ["peak", "trough", *curves.design])
        if name in curves.design:
            found.append(as_numbers(column(curves.design, name), name))
        else:
            found.append(summit(curves.axis, guide if name == "peak" else -guide)[1])
    return np.transpose(found)


def _by_landmarks(curves: Curves, times: np.ndarray) -> np.ndarray:
    """Monotone cubics that take the landmarks' mean positions to each curve's own."""
    x, times = curves.axis, times[:, np.argsort(times.mean(axis=0))]
    knots = np.column_stack([np.full(len(times), x[0]), times, np.full(len(times), x[-1])])
    if (wrong := np.flatnonzero(~(np.diff(knots) > 0).all(axis=1))).size:
        raise InputError(
            f"The landmarks of {curve_named(curves.design, wrong[0])} are at {times[wrong[0]].round(6).tolist()}. "
            f"They must lie strictly between {x[0]:g} and {x[-1]:g}, in the same order in all curves."
        )
    return PchipInterpolator(knots.mean(axis=0), knots, axis=1)(x)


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


def register(curves: Curves, landmarks: Landmarks, channel: str | None, stiffness: float) -> Registration:
    if np.isnan(curves.values).any() or len(curves) < 2 or len(curves.axis) < 4:
        raise InputError("Registration needs two or more complete curves, of at least 4 points.")
    if curves.channels and channel is None:
        raise InputError(
            f"Name the channel to align by, such as channel={curves.channels[0]!r}. All follow its warps."
        )
    if not stiffness >= 0:
        raise InputError(f"stiffness cannot be {stiffness}.")
    x, guide = curves.axis, (curves if channel is None else curves.channel(channel)).values
    if landmarks is None:
        warps = _elastic(x, guide, stiffness)
        note = f"aligned by elastic warping, with stiffness {stiffness:g}"
    else:
        warps, note = _by_landmarks(curves, _times(curves, guide, landmarks)), "aligned by landmarks"
    aligned = np.hstack(
        [
            [PchipInterpolator(x, row)(warp) for row, warp in zip(curves.values[:, part], warps)]
            for part in curves.stretches
        ]
    )
    notes, label = [*curves.notes, f"the warps of curves {note}"], f"own {curves.x_label}"
    return Registration(
        curves.changed(note, aligned),
        Curves(warps, x, curves.design, x_label=curves.x_label, y_label=label, notes=notes),
    )
