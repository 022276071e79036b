"""The nested HDP's problem, in which x is put on levels, and its prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import check_choice
from bayesfanova.data.curves import Curves, Points
from bayesfanova.models.process.laws import Law
from bayesfanova.models.process.problem import ProcessOptions, ProcessPrior, ProcessProblem

NAMES = ("length", "sigma2", "tau2", "alpha_local")
MOST_UNEVEN = 8.0  # the ratio of spreads along x that one scale is left to cover


@dataclass(frozen=True, eq=False, kw_only=True)
class NestedOptions(ProcessOptions):
    bins: ArrayLike | None
    spread: str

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

    @property
    def group(self) -> np.ndarray:
        return self.cells.codes[self.row]

    def to_data(self, observed: np.ndarray) -> np.ndarray:
        y = self.units.restore(observed)
        if not isinstance(self.data, Curves):
            return y
        values = np.tile(self.data.values, (*y.shape[:-1], 1, 1))
        values[..., np.isfinite(self.data.values)] = y
        return values


@dataclass(frozen=True, eq=False)
class NestedPrior(ProcessPrior):
    mean: np.ndarray  # mu on the grid
    spread: np.ndarray  # w on the grid


def _local_spread(problem: NestedProblem, residual: np.ndarray) -> np.ndarray:
    """w, with a mean square of 1. Each x borrows a little from its neighbours, as it may have few points."""
    m, rule = len(problem.grid), problem.options.spread
    squares = np.bincount(problem.place, residual**2, m)
    if rule == "common" or not squares.any():
        return np.ones(m)
    sizes = (np.bincount(problem.place, minlength=m) - 1).clip(0)
    apart = np.abs(np.subtract.outer(range(m), range(m))).clip(1, 200)
    borrow = np.eye(m) + 0.05**apart * (sizes < 10)[:, None] * 10
    variance = borrow @ squares / (borrow @ sizes)
    w = np.sqrt((variance / variance.mean()).clip(1e-6))
    low, high = np.quantile(w, [0.1, 0.9])
    return w if rule == "local" or high > MOST_UNEVEN * low else np.ones(m)


def learn(problem: NestedProblem) -> NestedPrior:
    y, place, grid, seen = problem.y, problem.place, problem.grid, np.unique(problem.place)
    mean = np.interp(grid, grid[seen], np.bincount(place, y)[seen] / np.bincount(place)[seen])
    w = _local_spread(problem, y - mean[place])
    spread = max((((y - mean[place]) / w[place]) ** 2).mean(), 1e-6)
    defaults = {
        "length": Law("lognormal", 0.2, 1.0),
        "sigma2": Law("lognormal", spread, 1.0),
        "tau2": Law("lognormal", spread / 4, 1.5),
        "alpha_local": Law("gamma", 2.0, 1.0),
    }
    return NestedPrior(problem.laws(defaults), mean, w)
