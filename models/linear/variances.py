"""Metropolis moves of variance components, with the random effects integrated out.

In column t, class c has ``counts[c]`` normal values with the sum of squares ``squares[c, t]``, and the variance
sum_h multiples[c, h] v[h, t].  The prior is  log v ~ N(centre, sd²).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.scales import log_prior_change


class Classes(NamedTuple):
    multiples: np.ndarray  # (classes, components)
    counts: np.ndarray  # (classes,)


@inner
def _gain(classes: Classes, squares: np.ndarray, v: np.ndarray, h: int, t: int, jump: float) -> float:
    """In the log likelihood, if v[h, t] were multiplied by exp(jump)."""
    change, total = v[h, t] * math.expm1(jump), 0.0
    for c in range(len(classes.counts)):
        if classes.multiples[c, h] > 0:
            old = 0.0
            for other in range(len(v)):
                old += classes.multiples[c, other] * v[other, t]
            new = old + classes.multiples[c, h] * change
            total += squares[c, t] * (new - old) / (old * new) - classes.counts[c] * math.log(new / old)
    return total / 2


@kernel
def _walk(
    classes: Classes,
    squares: np.ndarray,
    v: np.ndarray,
    centre: np.ndarray,
    sd: float,
    scales: np.ndarray,
    uniform: np.ndarray,
) -> None:
    for h in range(len(v)):
        for t in range(v.shape[1]):
            log = math.log(v[h, t]) - centre[h, t]
            for step in range(len(scales)):
                jump = scales[step, h] * (2 * uniform[step, 0, h, t] - 1)
                ratio = _gain(classes, squares, v, h, t, jump) - jump * (log + jump / 2) / (sd * sd)
                if ratio > 0 or uniform[step, 1, h, t] < math.exp(ratio):
                    v[h, t] *= math.exp(jump)
                    log += jump


@kernel
def _walk_levels(
    classes: Classes,
    squares: np.ndarray,
    v: np.ndarray,
    resolution: np.ndarray,
    jumps: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """Leaves zeros in place of the ``jumps`` that are refused."""
    for h in range(len(v)):
        for t in range(len(resolution)):
            thresholds[h, resolution[t]] += _gain(classes, squares, v, h, t, jumps[h, resolution[t]])
        for j in range(jumps.shape[1]):
            jumps[h, j] *= thresholds[h, j] > 0
        for t in range(len(resolution)):
            v[h, t] *= math.exp(jumps[h, resolution[t]])


class ComponentWalk:
    """The best proposal scale lies between that of a variance which the data show clearly and that of the prior."""

    def __init__(self, classes: Classes) -> None:
        self._classes, self._information = classes, classes.counts @ (classes.multiples > 0) / 2

    def update(
        self, v: np.ndarray, squares: np.ndarray, centre: np.ndarray, sd: float, rng: np.random.Generator
    ) -> None:
        """Each variance alone, in place."""
        scales = 4.2 / np.sqrt(self._information ** np.array([[1], [1 - rng.random() ** 2]]) + sd**-2)
        _walk(self._classes, squares, v, centre, sd, scales, rng.random((2, 2, *v.shape)))

    def update_levels(
        self,
        v: np.ndarray,
        squares: np.ndarray,
        resolution: np.ndarray,
        share: np.ndarray,
        law: tuple[np.ndarray, float],
        rng: np.random.Generator,
    ) -> None:
        """A level's variances together with their prior median ``share``, whose log has the centre and sd ``law``.

        Where the data say little of the variances, they and their share would each keep the other from changing.
        """
        information = np.outer(self._information, np.bincount(resolution)) ** rng.random()
        jumps = rng.standard_normal(share.shape) * 2.4 / np.sqrt(information + law[1] ** -2)
        thresholds = rng.standard_exponential(share.shape) + log_prior_change(share, *law, jumps)
        _walk_levels(self._classes, squares, v, resolution, jumps, thresholds)
        share *= np.exp(jumps)
