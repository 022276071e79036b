"""Units that vary along x, for the models with a full covariance."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, special

from bayesfanova.core.problem import Standardisation, constant_of, units_of
from bayesfanova.data.curves import Curves
from bayesfanova.data.domain import Surface
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.images import surface_of

AGREEMENT = 1e-4  # the scale, relative to a typical one, of a point at which all curves agree


def _along_axis(logs: np.ndarray) -> np.ndarray:
    """Smoothed over a thirty-second of the grid."""
    width = max(len(logs) / 32, 1)
    block = max(int(width) // 8, 1)  # long curves are averaged in blocks first, to keep the cost linear
    coarse = ndimage.uniform_filter1d(logs, block, mode="nearest")[::block]
    coarse = ndimage.median_filter(coarse, 2 * int(width / block) + 1, mode="nearest")
    coarse = ndimage.gaussian_filter1d(coarse, width / block, mode="nearest")
    return np.interp(np.arange(len(logs)), block * np.arange(len(coarse)), coarse)


def _over_surface(logs: np.ndarray, surface: Surface) -> np.ndarray:
    """A mean with normal weights, of the pixels inside the mask alone."""
    index = tuple(surface.lattice)
    images = np.zeros((2, *surface.lattice.max(axis=1) + 1))
    images[0][index], images[1][index] = logs, 1
    width = max(max(images.shape) / 64, 1)
    total, weight = ndimage.gaussian_filter(images, (0, width, width), mode="constant")
    return total[index] / weight[index]


def _smoothed(logs: np.ndarray, noise: np.ndarray, surface: Surface | None) -> np.ndarray:
    """But for points that depart from their neighbours by more than chance."""
    smooth = _over_surface(logs, surface) if surface else _along_axis(logs)
    departure, chance = logs - smooth, noise * np.sqrt(2 * np.log(max(len(logs), 2)))
    return smooth + departure * (1 - (chance / np.maximum(np.abs(departure), chance)) ** 2)


def local_units(curves: Curves, X: np.ndarray, residual: np.ndarray, robust: bool = False) -> Standardisation:
    """The mean curve, and the residuals' sd along x. ``residual`` has NaN at missing points.

    The sd is smoothed, so that noise in it does not roughen the effects.
    """
    filled = fill_gaps(curves)
    each = [
        _of_channel(filled[:, part], X, residual[:, part], robust, surface_of(curves))
        for part in curves.stretches
    ]
    return Standardisation(
        np.hstack([units.centre for units in each]), np.hstack([units.scale for units in each])
    )


def _of_channel(
    filled: np.ndarray, X: np.ndarray, residual: np.ndarray, robust: bool, surface: Surface | None
) -> Standardisation:
    overall = units_of(filled, robust).size
    centre = np.median(filled, axis=0) if robust else filled.mean(axis=0)
    dof = np.isfinite(residual).sum(axis=0) - X.shape[1]
    known = dof >= min(1, dof.max())
    half = np.maximum(dof[known], 1) / 2
    variance = np.nansum((residual[:, known] / overall) ** 2, axis=0) / (2 * half)
    typical = max(float(np.median(variance[variance >= AGREEMENT**2 * variance.mean()])), 1e-20)
    logs = np.log(np.maximum(variance / typical, AGREEMENT**2)) + np.log(half) - special.digamma(half)
    points = np.arange(len(known))
    logs, noise = (
        np.interp(points, points[known], part) for part in (logs, np.sqrt(special.polygamma(1, half)))
    )
    return Standardisation(
        centre * constant_of(X).any(), overall * np.sqrt(typical * np.exp(_smoothed(logs, noise, surface)))
    )
