"""Draws, stored once and compactly.

PyMC's own trace keeps the warm-up, widens indicators to 64 bits and is copied twice on its way to ArviZ,
which for long curves is several times the memory.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np

from bayesfanova.models.sampling.sweeper import State
from bayesfanova.runtime import spill

LARGE = 8e6  # bytes of draws in double precision
_STATISTICS = ("diverging", "energy", "step_size", "tree_size")


def stored_types(state: State, draws: int, single: Collection[str]) -> dict[str, np.dtype]:
    """Only the variables in ``single`` are narrowed, as the range and the units of a user's are unknown.

    Indicators and labels become small integers, and in a LARGE fit, large variables single precision.
    """
    large = 8.0 * draws * sum(value.size for value in state.values()) > LARGE

    def stored(name: str, value: np.ndarray) -> type | np.dtype:
        if name not in single:
            return value.dtype
        if value.dtype.kind != "f":
            return {"gamma": np.int8, "z": np.int16}.get(name.split("_")[0], value.dtype)
        return np.float32 if large and value.size > 50 and not name.startswith("log_") else np.float64

    return {name: np.dtype(stored(name, value)) for name, value in state.items()}


def stored_bytes(state: State, draws: int, single: Collection[str]) -> float:
    types = stored_types(state, draws, single)
    return float(draws * sum(state[name].size * kind.itemsize for name, kind in types.items()))


def allocated(state: State, chains: int, draws: int, single: Collection[str], on_disk: bool = False) -> State:
    """Room for the draws (chain, draw, ...) of variables like these; on disk if asked, or if they are very large."""
    on_disk |= stored_bytes(state, chains * draws, single) > spill.MOST_IN_MEMORY
    return {
        name: spill.empty((chains, draws, *state[name].shape), kind, on_disk)
        for name, kind in stored_types(state, chains * draws, single).items()
    }


class Recorder:
    """Keeps every ``every``-th of the states that it is shown. ``single`` is as for `stored_types`."""

    def __init__(
        self, chains: int, draws: int, every: int, single: Collection[str], on_disk: bool = False
    ) -> None:
        self._size, self._every, self._seen = (chains, draws), every, np.zeros(chains, int)
        self._own, self._on_disk = single, on_disk
        self._values: State = {}
        self._statistics: State = {}

    def _allocate(self, group: State, state: State) -> None:
        if not group:
            group |= allocated(state, *self._size, self._own, self._on_disk)

    def _store(self, group: State, state: State, where: tuple[int, int]) -> None:
        self._allocate(group, state)
        for name, value in state.items():
            group[name][where] = value

    def record_batch(self, chain: int, batch: State) -> None:
        """Consecutive states, stacked. All of them are kept."""
        self._allocate(self._values, {name: values[0] for name, values in batch.items()})
        first = self._seen[chain]
        for name, values in batch.items():
            self._values[name][chain, first : first + len(values)] = values
        self._seen[chain] += len(values)
        spill.release()

    def record(self, chain: int, state: State, statistics: Sequence[Mapping[str, float]]) -> None:
        index, skipped = divmod(self._seen[chain], self._every)
        if not skipped:
            self._store(self._values, state, (chain, index))
            found = {
                name: np.asarray(step[name]) for step in statistics for name in _STATISTICS if name in step
            }
            self._store(self._statistics, found, (chain, index))
            spill.release()
        self._seen[chain] += 1

    @property
    def _counts(self) -> np.ndarray:
        return -(-self._seen // self._every)

    @property
    def complete(self) -> bool:
        return bool((self._counts == self._size[1]).all())

    def result(self) -> tuple[State, State]:
        """Draws and sampler statistics; after an interruption, the largest block of equally long chains."""
        if self.complete:
            return self._values, self._statistics
        counts = self._counts
        length = max(counts, key=lambda count: count * (counts >= count).sum())
        if not length:
            raise KeyboardInterrupt

        def block(group: State) -> State:
            """In place, as there may be no room for a copy."""
            chains = np.flatnonzero(counts >= length)
            for part, (place, chain) in product(group.values(), enumerate(chains)):
                spill.copy(part[chain : chain + 1, :length], part[place : place + 1, :length])
            return {name: part[: len(chains), :length] for name, part in group.items()}

        return block(self._values), block(self._statistics)
