"""The PyMC step method that runs a compiled sweep, and the recorder that keeps its draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayesfanova.models._pymc import BlockedStep

State = dict[str, np.ndarray]


class Sweeper:
    """One model's Markov chain. It holds plain arrays only, so it can be sent to other processes."""

    def start(self, rng: np.random.Generator) -> State:
        """Scattered starting values of all free variables, untransformed."""
        raise NotImplementedError

    def begin(self, state: State) -> None:
        """Put the chain at ``state`` and forget all tuning."""
        raise NotImplementedError

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        raise NotImplementedError

    def state(self) -> State:
        """The current values. The arrays may be overwritten by the next sweep."""
        raise NotImplementedError


class Coordinates:
    """Between a model's variables and PyMC's transformed point, in NumPy: this runs at every draw."""

    def __init__(self, model: Any) -> None:
        self._items = []
        for rv in model.free_RVs:
            kind = getattr(model.rvs_to_transforms[rv], "name", None)
            if kind not in (None, "log", "logodds", "interval"):
                raise NotImplementedError(f"No NumPy form of the {kind} transform.")
            low, high = (
                [float(x.eval().item()) for x in rv.owner.inputs[-2:]] if kind == "interval" else (0.0, 1.0)
            )
            self._items.append((rv.name, model.rvs_to_values[rv].name, rv.dtype, kind, low, high - low))

    def to_state(self, point: Mapping[str, np.ndarray]) -> State:
        return {
            name: np.asarray(
                point[key]
                if kind is None
                else np.exp(point[key])
                if kind == "log"
                else low + width * expit(point[key])
            )
            for name, key, _, kind, low, width in self._items
        }

    def to_point(self, state: State) -> State:
        return {
            key: np.array(
                state[name]
                if kind is None
                else np.log(state[name])
                if kind == "log"
                else logit((state[name] - low) / width),
                dtype,
                order="C",
            )
            for name, key, dtype, kind, low, width in self._items
        }


class CompiledStep(BlockedStep):
    """Updates every free variable with ``thin`` sweeps, drawing from the chain's own generator."""

    name = "compiled sweep"

    def __init__(
        self,
        vars: Any = None,
        *,
        sweeper: Sweeper,
        thin: int = 1,
        own_start: bool = True,
        model: Any = None,
        **_: Any,
    ) -> None:
        self.vars, self.tune, self.rng = model.value_vars, True, np.random.default_rng()
        self._sweeper, self._thin, self._own_start = sweeper, thin, own_start
        self._coordinates, self._chain = Coordinates(model), None

    def step(self, point: State) -> tuple[State, list[Any]]:
        if self._chain is not self.rng:  # PyMC hands each chain a new generator
            self._chain = self.rng  # type: ignore[assignment]
            self._sweeper.begin(
                self._sweeper.start(self.rng) if self._own_start else self._coordinates.to_state(point)
            )
        for _ in range(self._thin):
            self._sweeper.sweep(self.rng, self.tune)
        return self._coordinates.to_point(self._sweeper.state()), [{}]


def storage(model: Any, draws: int) -> tuple[dict[str, tuple[tuple[int, ...], Any]], float]:
    """Each free variable's shape and stored type, and the bytes that ``draws`` take in all.

    Past 200 MB, large variables are kept in single precision.
    """
    shapes = {
        rv.name: tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ()))
        for rv in model.free_RVs
    }
    large = 8.0 * draws * sum(np.prod(shape) for shape in shapes.values()) > 2e8
    layout = {}
    for rv in model.free_RVs:
        whole = np.int8 if rv.name.startswith("gamma") else np.int16
        real = (
            np.float32
            if large and np.prod(shapes[rv.name]) > 200 and not rv.name.startswith("log_")
            else np.float64
        )
        layout[rv.name] = (shapes[rv.name], whole if rv.dtype.startswith("int") else real)
    return layout, float(
        draws * sum(np.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())
    )


class Recorder:
    """A ``pm.sample`` callback that stores draws once and compactly.

    PyMC's own trace keeps the warm-up, widens indicators to 64 bits and is copied twice on its way to
    ArviZ, which for long curves is several times the memory.
    """

    def __init__(
        self, model: Any, chains: int, draws: int, keep_every: int, then: Callable[..., None] | None
    ) -> None:
        layout = storage(model, chains * draws)[0]
        self._values = {
            name: np.empty((chains, draws, *shape), kind) for name, (shape, kind) in layout.items()
        }
        self._stats: State = {}
        self._coordinates, self._every, self._then = Coordinates(model), keep_every, then
        self._seen, self._size = np.zeros(chains, int), (chains, draws)

    def __call__(self, trace: Any, draw: Any) -> None:
        if not draw.tuning:
            index, skipped = divmod(self._seen[draw.chain], self._every)
            if not skipped:
                for name, value in self._coordinates.to_state(draw.point).items():
                    self._values[name][draw.chain, index] = value
                for stats in draw.stats:
                    for name in ("diverging", "energy", "step_size", "tree_size"):
                        if name in stats:
                            if name not in self._stats:
                                self._stats[name] = np.zeros(self._size, np.asarray(stats[name]).dtype)
                            self._stats[name][draw.chain, index] = stats[name]
            self._seen[draw.chain] += 1
        if self._then is not None:
            self._then(trace=trace, draw=draw)

    def result(self) -> tuple[State, State]:
        """Draws and sampler statistics; after an interruption, the largest block of equally long chains."""
        counts = -(-self._seen // self._every)
        if (counts == self._size[1]).all():
            return self._values, self._stats
        length = max(counts, key=lambda count: count * (counts >= count).sum())
        values, stats = (
            {name: part[counts >= length, :length] for name, part in group.items()}
            for group in (self._values, self._stats)
        )
        return values, stats
