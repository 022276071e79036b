"""Hamiltonian Monte Carlo (Neal, 2011) for a batch of independent targets, with unit mass."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Target = Callable[[np.ndarray], np.ndarray]
ACCEPTANCE = 0.75
LONGEST_STEP = 0.6  # radians of a standard normal's orbit


class Hamiltonian:
    """Each of the ``count`` targets has a step size of its own, which adapts during the warm-up."""

    def __init__(self, count: int, steps: int) -> None:
        self._size, self._steps, self._moves = np.full(count, 0.1), steps, 0

    def move(
        self, first: np.ndarray, gradient: Target, gain: Target, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where each target ends up, and whether that is the end of its path.

        A position (count, dimensions) is measured from the start, where the gradient is ``first``. The gradient only
        steers, so a path is followed in single precision. The ``gain`` in log density needs double.
        """
        angle = (self._size * rng.uniform(0.5, 1.3, len(first))).astype(np.float32)[:, None]
        # These sizes follow a standard normal exactly, whatever its centre. Most directions are near that, and
        # with the plain leapfrog their small errors would add up to force short steps.
        drift, kick = np.sin(angle), np.tan(angle / 2)
        momentum = rng.standard_normal(first.shape, np.float32)
        before = _energy(momentum)
        momentum += kick * first
        x = drift * momentum
        for _ in range(self._steps - 1):
            momentum += 2 * kick * gradient(x)
            x += drift * momentum
        momentum += kick * gradient(x)
        end = x.astype(float)
        total = gain(end) + before - _energy(momentum)
        chance = np.exp(np.minimum(total, 0))
        chance[np.isnan(chance)] = 0  # a path that overflows is refused
        if tune:
            self._moves += 1
            change = np.exp(2 * (chance - ACCEPTANCE) / math.sqrt(self._moves + 10))
            self._size = np.minimum(self._size * change, LONGEST_STEP)
        accepted = rng.random(len(x)) < chance
        end[~accepted] = 0
        return end, accepted


def _energy(momentum: np.ndarray) -> np.ndarray:
    precise = momentum.astype(float)
    return np.vecdot(precise, precise) / 2
