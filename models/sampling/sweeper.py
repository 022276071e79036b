"""The contract of a Markov chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

State = dict[str, np.ndarray]


class Sweeper(ABC):
    """One model's Markov chain. It holds plain arrays only, so it can be sent to other processes.

    The object is the chain's state, and a sweep makes its ``moves`` in turn. A sampler whose steps hand arrays to each
    other overrides `sweep` instead. It then names the ``parts`` that validation should try alone, and makes only
    the one that is ``isolated``, if any.
    """

    moves: Sequence[Callable[[Any, np.random.Generator], None]] = ()
    tuning = False
    parts: tuple[str, ...] = ()
    isolated = ""
    # Variables that `kept_state` lacks, beyond those that any fit draws again.
    integrated_out: tuple[str, ...] = ()
    cases = 1000  # of the joint test; a quick sweep can afford more

    @classmethod
    def suits(cls, problem: Any, prior: Any) -> bool:
        """Whether it can sample this posterior, where a variant has several samplers."""
        return True

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State:
        """Scattered starting values of all free variables, untransformed."""

    @abstractmethod
    def begin(self, state: State) -> None:
        """Put the chain at ``state`` and forget all tuning."""

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        self.tuning = tune
        for move in self.moves:
            move(self, rng)

    @abstractmethod
    def state(self) -> State:
        """The current values. The arrays may be overwritten by the next sweep."""

    def kept_state(self) -> State:
        """At least the variables that a fit keeps, which may be far cheaper than all of them."""
        return self.state()

    @abstractmethod
    def observe(self, observed: np.ndarray) -> None:
        """Take other values of the PyMC model's observed variable, under the same prior. `begin` comes next."""

    def probe(self, state: State, rng: np.random.Generator) -> dict[str, float]:
        """From ``state``, repeat some Metropolis moves alone, and give the gain in their log target.

        From a posterior draw the mean gain is zero, and it has none of the other variables' noise.
        """
        return {}

    def set_inclusion(self, pi: np.ndarray) -> None:
        """Take the indicators' prior probabilities (terms, nodes) from outside."""
        raise NotImplementedError
