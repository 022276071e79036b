"""PyMC's own steps as a chain that `calibrate` can drive."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesfanova.core.draws import Run
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.sampling.run import Controls, sample
from bayesfanova.models.sampling.sweeper import State, Sweeper

BATCH = 600  # draws from one call of pm.sample


class StockSweeper(Sweeper):
    def __init__(self, model: pm.Model, kept: list[Tensor], title: str) -> None:
        self._model, self._kept, self._title = model, kept, title

    def observe(self, observed: np.ndarray) -> None:
        # The priors stay those of the real data, from which the builder may have scaled them.
        self._model = pm.observe(self._model, {self._model.observed_RVs[0]: observed})
        self._kept = [self._model[rv.name] for rv in self._kept]

    def start(self, rng: np.random.Generator) -> State:
        return {}

    def begin(self, state: State) -> None:
        self._state = state
        self._waiting: Iterator[State] = iter(())

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        if tune:  # each batch has a warm-up of its own
            return
        if (state := next(self._waiting, None)) is None:
            run = Run(int(rng.integers(2**31)), BATCH, 300, sampler="pymc")
            values = sample(self._model, self._kept, None, run, Controls(1, False), self._title)[0]
            self._waiting = ({name: part[0, draw] for name, part in values.items()} for draw in range(BATCH))
            state = next(self._waiting)
        self._state = state

    def state(self) -> State:
        return self._state
