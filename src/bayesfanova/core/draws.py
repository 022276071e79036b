"""How a fit was run, and the draws that came of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesfanova.runtime import spill
from bayesfanova.runtime.progress import collect

T = TypeVar("T")
Chosen = int | slice | np.ndarray  # pooled draws
Coords = Mapping[str, Iterable[object]]


@dataclass(frozen=True)
class Run:
    """An exact fit has only the first two."""

    random_seed: int
    draws: int
    tune: int = 0
    chains: int = 1
    thin: int = 1
    sampler: str | None = None
    edited: bool = False  # whether the user had changed the PyMC model
    rounds: tuple[int, ...] = ()  # the draws of each, if the run was extended
    thinned_later: bool = False  # whether ``thin`` was raised from 1, once the first draws showed the need

    def settings(self) -> dict[str, object]:
        names = (
            ("draws", "tune", "chains", "thin", "sampler", "random_seed")
            if self.sampler
            else ("random_seed", "draws")
        )
        return {name: asdict(self)[name] for name in names}


def draws_dataset(variables: Mapping[str, tuple[Sequence[str], np.ndarray]], coords: Coords) -> xr.Dataset:
    """Arrays (chain, draw, ...) with the names of their further dimensions, as ArviZ lays them out."""
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    )
    return dataset.assign_coords(
        {dim: np.array(coords.get(dim, range(size))) for dim, size in dataset.sizes.items()}
    )


class Draws:
    """Named draws. Indexing by name pools the chains. An exact fit makes its ``dataset`` only when it is read."""

    def __init__(
        self, source: xr.Dataset | Callable[[], xr.Dataset], shape: tuple[int, int], seed: int
    ) -> None:
        self._source, self.shape, self._seed = source, shape, seed
        self._pooled: dict[str, np.ndarray] = {}

    @cached_property
    def dataset(self) -> xr.Dataset:
        return self._source if isinstance(self._source, xr.Dataset) else self._source()

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def __contains__(self, name: str) -> bool:
        return name in self.dataset.data_vars

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._pooled:
            values = self.dataset[name].values
            self._pooled[name] = values.reshape(len(self), *values.shape[2:])
        return self._pooled[name]

    def by_chain(self, pooled: np.ndarray) -> np.ndarray:
        return pooled.reshape(*self.shape, *pooled.shape[1:])

    def rng(self, *purpose: int) -> np.random.Generator:
        """Draws made on demand are the same each time, and independent of the sampler's."""
        return np.random.default_rng([self._seed, 2**32 - 1, *purpose])

    def some(self, count: int) -> np.ndarray:
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)

    def chunks(self, size: int) -> Iterator[slice]:
        """Batches of about a million numbers, given ``size`` numbers a draw."""
        step = max(1, 2**20 // size)
        for start in range(0, len(self), step):
            yield slice(start, min(start + step, len(self)))
            spill.release()

    def map(self, function: Callable[[int], T], label: str) -> list[T]:
        return collect(map(function, range(len(self))), len(self), label)
