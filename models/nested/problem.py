"""The nested HDP's problem, in which x is put on levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import check_choice
from bayesfanova.data.curves import Curves, Points
from bayesfanova.models.process.problem import ProcessOptions, ProcessProblem

NAMES = ("length", "sigma2", "tau2", "alpha_local")


@dataclass(frozen=True, eq=False, kw_only=True)
class NestedOptions(ProcessOptions):
    bins: ArrayLike | None
    spread: str
    trend: bool = False  # whether groups may be sampled at different x; format-1 fits assumed not

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("spread", self.spread, ("auto", "local", "common"))


@dataclass(frozen=True, eq=False)
class NestedProblem(ProcessProblem):
    options: NestedOptions
    points: Points
    row: np.ndarray  # (points,): each one's row in the data
    place: np.ndarray  # (points,): and on the grid
    binned: bool
    # (points,): what the common trend adds between a bin's centre and the point, taken from y
    offset: np.ndarray

    @property
    def group(self) -> np.ndarray:
        return self.cells.codes[self.row]

    def to_data(self, observed: np.ndarray) -> np.ndarray:
        y = self.units.restore(observed + self.offset)
        if not isinstance(self.data, Curves):
            return y
        values = np.tile(self.data.values, (*y.shape[:-1], 1, 1))
        values[..., np.isfinite(self.data.values)] = y
        return values
