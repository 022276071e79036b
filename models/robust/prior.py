"""The robust model's options; and the prior of the paper's model, which outliers must not set."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesfanova._errors import InputError, check_choice
from bayesfanova.models.mixed.diagonal.estimates import VariancePrior, estimate
from bayesfanova.models.mixed.noise import HeavyTails
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.winsorising import clipped, huber_fit

NU_SHAPE = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustOptions(MixedOptions):
    tails: str = "t"
    df: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("tails", self.tails, ("t", "laplace"))
        if self.df is not None and (self.tails != "t" or not 0 < self.df < np.inf):
            raise InputError("df must be positive and finite, and goes with tails='t'.")

    @property
    def noise(self) -> HeavyTails:
        return HeavyTails(0.0 if self.tails == "laplace" else self.df)


@dataclass(frozen=True, eq=False)
class RobustPrior(VariancePrior):
    """Arrays (indicators, levels). Validation fixes ``pi`` and ``nu2``."""

    pi_on: np.ndarray  # pi ~ Beta(pi_on, pi_off)
    pi_off: np.ndarray
    nu2_rate: np.ndarray  # nu2 ~ Gamma(NU_SHAPE, nu2_rate)
    pi: np.ndarray | None = None
    nu2: np.ndarray | None = None


def _cells(problem: MixedProblem) -> list[list[int]]:
    """The curves that have equal rows of X and Z."""
    Z, cells = problem.Z.sorted_indices(), defaultdict(list)
    Z.eliminate_zeros()
    for i, (a, b) in enumerate(pairwise(Z.indptr)):
        cells[*Z.indices[a:b], -1, *Z.data[a:b], *np.round(problem.X[i], 10)].append(i)
    return list(cells.values())


def _winsorised(d: np.ndarray, X: np.ndarray, cells: list[list[int]]) -> np.ndarray:
    """Coefficients with their outliers pulled in, so that Gaussian estimates can set the priors."""
    fitted = huber_fit(d, X)
    d = fitted + clipped(d - fitted)
    # Where cells have replicates, an outlier may be mild for the population and gross for its cell.
    medians, informative = d.copy(), list[int]()
    for rows in (cell for cell in cells if len(cell) >= 4):
        medians[rows] = np.median(d[rows], axis=0)
        informative.extend(rows)
    return medians + clipped(d - medians, informative) if informative else d


def learn(problem: MixedProblem) -> RobustPrior:
    winsorised = _winsorised(problem.d, problem.X, _cells(problem))
    variances, pi, tau = estimate(problem, winsorised, np.arange(len(problem.tier) + 1), {})
    _, starts, sizes = np.unique(problem.tier, return_index=True, return_counts=True)
    pi, slab = pi[:, starts], np.add.reduceat(tau, starts, axis=1) / sizes
    # Centred on the empirical Bayes values; levels that it leaves unshrunk are almost surely on.
    weight = np.where(pi == 1, 100, 2)
    rate = NU_SHAPE * slab / (np.diff(problem.bounds)[:, None] + 1)
    return RobustPrior(**vars(variances), pi_on=1 + weight * pi, pi_off=1 + weight * (1 - pi), nu2_rate=rate)
