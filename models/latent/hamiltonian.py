"""Hamiltonian Monte Carlo (Neal, 2011) for a batch of independent targets, with unit mass."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

Target = Callable[[np.ndarray], np.ndarray]
ACCEPTANCE = 0.75


class Hamiltonian:
    """Each of the ``count`` targets has a step size of its own, which adapts during the warm-up."""

    def __init__(self, count: int, steps: int) -> None:
        self._size, self._steps, self._moves = np.full(count, 0.1), steps, 0

    def move(
        self, start: np.ndarray, log_density: Target, gradient: Target, rng: np.random.Generator, tune: bool
    ) -> np.ndarray:
        """From ``start`` (count, dimensions). The gradient only steers, so it may be in single precision."""
        size = (self._size * rng.uniform(0.5, 1.3, len(start)))[:, None]
        x, momentum = start.copy(), rng.standard_normal(start.shape)
        before = log_density(x) - (momentum**2).sum(axis=1) / 2
        momentum += size / 2 * gradient(x)
        for step in range(self._steps, 0, -1):
            x += size * momentum
            momentum += (size if step > 1 else size / 2) * gradient(x)
        gain = log_density(x) - (momentum**2).sum(axis=1) / 2 - before
        chance = np.nan_to_num(np.exp(np.minimum(gain, 0)))  # a path that overflows is refused
        if tune:
            self._moves += 1
            change = np.exp(2 * (chance - ACCEPTANCE) / math.sqrt(self._moves + 10))
            self._size = np.minimum(self._size * change, 3 / self._steps)  # a longer path would turn back
        return np.where((rng.random(len(x)) < chance)[:, None], x, start)
