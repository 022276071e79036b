"""The PyMC step method that runs a compiled sweep."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesfanova.models.sampling.library import BlockedStep, Tensor, pm
from bayesfanova.models.sampling.sweeper import State, Sweeper


class _Coordinate(NamedTuple):
    name: str
    key: str  # in PyMC's point
    dtype: str
    transform: str | None
    low: float
    width: float

    def constrained(self, value: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return np.asarray(value)
        return np.asarray(np.exp(value) if self.transform == "log" else self.low + self.width * expit(value))

    def free(self, value: np.ndarray) -> np.ndarray:
        if self.transform is not None:
            value = np.log(value) if self.transform == "log" else logit((value - self.low) / self.width)
        return np.array(value, self.dtype, order="C")


class Coordinates:
    """Between some of a model's variables and PyMC's transformed point, in NumPy: this runs at every draw."""

    def __init__(self, model: pm.Model, variables: Sequence[Tensor]) -> None:
        self._items = []
        for rv in variables:
            transform, low, high = getattr(model.rvs_to_transforms[rv], "name", None), 0.0, 1.0
            if transform not in (None, "log", "logodds", "interval"):
                raise NotImplementedError(f"No NumPy form of the {transform} transform.")
            if transform == "interval":
                low, high = (float(limit.eval().item()) for limit in rv.owner.inputs[-2:])
            self._items.append(
                _Coordinate(rv.name, model.rvs_to_values[rv].name, rv.dtype, transform, low, high - low)
            )

    def to_state(self, point: Mapping[str, np.ndarray]) -> State:
        return {item.name: item.constrained(point[item.key]) for item in self._items}

    def to_point(self, state: State) -> State:
        return {item.key: item.free(state[item.name]) for item in self._items}


class CompiledStep(BlockedStep):  # type: ignore[misc]
    """Updates its variables with ``thin`` sweeps, drawing from the chain's own generator.

    ``inclusion`` gives the indicators' probabilities at a point, where they depend on other steps' variables.
    """

    name = "compiled sweep"

    def __init__(
        self,
        vars: Sequence[Tensor],
        *,
        sweeper: Sweeper,
        model: pm.Model,
        thin: int = 1,
        own_start: bool = True,
        inclusion: Callable[[State], np.ndarray] | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars, self.tune, self.rng = (
            [model.rvs_to_values[rv] for rv in vars],
            True,
            np.random.default_rng(),
        )
        self._sweeper, self._thin, self._own_start, self._inclusion = sweeper, thin, own_start, inclusion
        self._coordinates = Coordinates(model, vars)
        self._chain: np.random.Generator | None = None

    def step(self, point: State) -> tuple[State, list[dict[str, float]]]:
        sweeper = self._sweeper
        if self._inclusion is not None:
            sweeper.set_inclusion(self._inclusion(point))
        if self._chain is not self.rng:  # PyMC hands each chain a new generator
            self._chain = self.rng
            sweeper.begin(sweeper.start(self.rng) if self._own_start else self._coordinates.to_state(point))
        for _ in range(self._thin):
            sweeper.sweep(self.rng, self.tune)
        return {**point, **self._coordinates.to_point(sweeper.state())}, [{}]
