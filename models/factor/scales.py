"""Metropolis updates of variances with lognormal priors."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import kernel


@kernel
def _walk(
    values: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
    centre: np.ndarray,
    sd: float,
    uniform: np.ndarray,
) -> None:
    for i in range(len(values)):
        log, misfit = math.log(values[i]), squares[i] / values[i]
        reach = 4.2 / math.sqrt(counts[i] / 2 + sd**-2)
        for step in range(0, uniform.shape[1], 2):
            jump = reach * (2 * uniform[i, step] - 1)
            shrink = math.exp(-jump)
            prior = jump * (jump + 2 * (log - centre[i])) / sd**2
            if uniform[i, step + 1] < math.exp((misfit * (1 - shrink) - counts[i] * jump - prior) / 2):
                log, misfit, values[i] = log + jump, misfit * shrink, values[i] / shrink


def update_variances(
    values: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
    centre: np.ndarray,
    sd: float,
    rng: np.random.Generator,
) -> None:
    """Move each v in place, given so many N(0, v) values with this sum of squares; log v ~ N(centre, sd²).

    All four arrays have one shape.
    """
    _walk(values.ravel(), counts.ravel(), squares.ravel(), centre.ravel(), sd, rng.random((values.size, 6)))


def log_prior_change(
    values: np.ndarray, centre: np.ndarray | float, sd: float, jump: np.ndarray
) -> np.ndarray:
    """In the density of log v, when v is multiplied by exp(jump)."""
    return -jump * (jump / 2 + np.log(values) - centre) / sd**2


def accept(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return log_ratio > -rng.standard_exponential(log_ratio.shape)
