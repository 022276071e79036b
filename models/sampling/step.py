"""The PyMC step method that runs a compiled sweep."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayesfanova.models.sampling.library import BlockedStep, Tensor, pm
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.runtime.heap import keep_heap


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


def warm_up_sweeps(thin: int) -> int:
    """Of an iteration. Thinning is for the precision of the draws, and a chain forgets its start far sooner."""
    return min(thin, max(4, thin // 3))


def run_chain(
    sweeper: Sweeper,
    rng: np.random.Generator,
    count: int,
    thin: int,
    tune: bool,
    types: Mapping[str, np.dtype],
) -> State:
    """The sampling loop: ``count`` iterations, and their draws (count, ...) of the variables in ``types``."""
    draws = State()
    for index in range(count):
        for _ in range(warm_up_sweeps(thin) if tune else thin):
            sweeper.sweep(rng, tune)
        state = sweeper.kept_state() if types else {}
        for name, dtype in types.items():
            if not index:
                draws[name] = np.empty((count, *np.shape(state[name])), dtype)
            draws[name][index] = state[name]
    return draws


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
        self.vars = [model.rvs_to_values[rv] for rv in vars]
        self.tune = True
        self.rng = np.random.default_rng()
        self._sweeper, self._thin, self._own_start, self._inclusion = sweeper, thin, own_start, inclusion
        self._coordinates = Coordinates(model, vars)
        self._chain: np.random.Generator | None = None

    def _at_new_chain(self, point: State) -> bool:
        """PyMC hands each chain a new generator."""
        if self._chain is self.rng:
            return False
        keep_heap()
        self._chain, sweeper = self.rng, self._sweeper
        sweeper.begin(sweeper.start(self.rng) if self._own_start else self._coordinates.to_state(point))
        return True

    def step(self, point: State) -> tuple[State, Sequence[Mapping[str, object]]]:
        if self._inclusion is not None:
            self._sweeper.set_inclusion(self._inclusion(point))
        self._at_new_chain(point)
        run_chain(self._sweeper, self.rng, 1, self._thin, self.tune, {})
        return {**point, **self._coordinates.to_point(self._sweeper.state())}, [{}]


class Parcel:
    """Draws on their way from a chain. PyMC's trace keeps the parcel, so its receiver empties it."""

    def __init__(self, draws: State) -> None:
        self._draws = draws

    def opened(self) -> State:
        draws, self._draws = self._draws, {}
        return draws


class Batches(NamedTuple):
    """A chain's iterations, cut into steps of at most ``size``."""

    tune: int
    draws: int
    size: int
    types: Mapping[str, np.dtype]  # of the variables that are kept

    def steps(self, iterations: int) -> int:
        return -(-iterations // self.size)


class BatchStep(CompiledStep):
    """Makes many draws in a step, as a chain would otherwise spend much of its time waiting to hand over each."""

    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {"parcel": (object, [])}
    batches: Batches

    def step(self, point: State) -> tuple[State, Sequence[Mapping[str, object]]]:
        tune, draws, size, types = self.batches
        if self._at_new_chain(point):
            self._done = -tune
        tuning = self._done < 0
        count = min(size, -self._done if tuning else draws - self._done)
        batch = run_chain(self._sweeper, self.rng, count, self._thin, tuning, {} if tuning else types)
        self._done += count
        return point, [{"parcel": Parcel(batch)}]
