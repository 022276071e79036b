"""Metropolis updates of variances with lognormal priors."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import kernel, shared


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
        proposal_scale = 4.2 / math.sqrt(counts[i] / 2 + 1 / (sd * sd))
        for step in range(0, uniform.shape[1], 2):
            jump = proposal_scale * (2 * uniform[i, step] - 1)
            shrink = math.exp(-jump)
            prior = jump * (jump + 2 * (log - centre[i])) / (sd * sd)
            gain = (misfit * (1 - shrink) - counts[i] * jump - prior) / 2
            if gain > 0 or uniform[i, step + 1] < math.exp(gain):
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


@kernel
def _tally(
    values: np.ndarray,
    row: np.ndarray,
    precision: np.ndarray,
    resolution: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
) -> None:
    for i in range(len(values)):
        for t in range(len(resolution)):
            counts[row[i], resolution[t]] += precision[row[i], t] > 0
            squares[row[i], resolution[t]] += precision[row[i], t] * values[i, t] * values[i, t]


class Pooled:
    """Variances v (rows, levels), for values[i, t] ~ N(0, v[row[i], level[t]] / precision[row[i], t]).

    A precision of 0 leaves its value out. The prior is log v ~ N(centre, sd²).
    """

    def __init__(
        self, v: np.ndarray, row: np.ndarray, resolution: np.ndarray, centre: np.ndarray, sd: float
    ) -> None:
        self.v, self.centre, self.sd = np.array(v, float, order="C"), centre, sd
        self._row, self._resolution = row, resolution

    @property
    def by_node(self) -> np.ndarray:
        return self.v.take(self._resolution, axis=1)

    def update(self, values: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> None:
        counts, squares = np.zeros(self.v.shape), np.zeros(self.v.shape)
        _tally(values, self._row, precision, self._resolution, counts, squares)
        update_variances(self.v, counts, squares, self.centre, self.sd, rng)


@kernel
def draw_shares(
    ratio: np.ndarray,
    resolution: np.ndarray,
    sd: float,
    centre: np.ndarray,
    share_sd: float,
    normal: np.ndarray,
) -> np.ndarray:
    """Shares (components, levels), given that log ratio ~ N(log share, sd²) and log share ~ N(centre, share_sd²)."""
    share, precision = np.zeros(centre.shape), np.zeros(centre.shape)
    for c in range(len(share)):
        for t in range(len(resolution)):
            share[c, resolution[t]] += math.log(ratio[c, t]) / (sd * sd)
            precision[c, resolution[t]] += 1 / (sd * sd)
        for j in range(centre.shape[1]):
            total = precision[c, j] + 1 / (share_sd * share_sd)
            rhs = share[c, j] + centre[c, j] / (share_sd * share_sd)
            share[c, j] = math.exp((rhs + math.sqrt(total) * normal[c, j]) / total)
    return share


@shared
def log_prior_change(
    values: np.ndarray, centre: np.ndarray | float, sd: float, jump: np.ndarray
) -> np.ndarray:
    """In the density of log v, when v is multiplied by exp(jump)."""
    return jump * (centre - np.log(values) - jump / 2) / (sd * sd)


def accept(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return log_ratio > -rng.standard_exponential(log_ratio.shape)
