"""The contract that the closed forms for independent curves and for repeated measures both meet."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova.estimates.spreads import Spreads
from bayesfanova.exact.matrix_normal.subjects import span


class Regression(NamedTuple):
    """Independent rows, in which a term can be tested."""

    values: np.ndarray  # (rows, curves of each, T)
    others: np.ndarray  # (rows, columns)
    tested: np.ndarray  # (rows, columns)


class Solver(ABC):
    """A posterior for B (p, T). All curves here are wavelet coefficients in standard units."""

    mean: np.ndarray
    unscaled: np.ndarray  # (p, p): the covariance of B's rows, in multiples of that of the `noise`

    @abstractmethod
    def noise(self, columns: np.ndarray) -> tuple[np.ndarray, int]:
        """Residual rows behind these columns of B, and the degrees of freedom of their cross-product."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """B (count, p, T)."""

    @abstractmethod
    def new_mean(self, row: pd.DataFrame, trials: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, T) of the mean of so many new curves of one subject, at the design in ``row``."""

    @abstractmethod
    def replicate_errors(self, rng: np.random.Generator) -> np.ndarray:
        """A draw (n, T) of the curves less X B."""

    @abstractmethod
    def predictive(self, d: np.ndarray, frame: pd.DataFrame) -> float:
        """The joint log density of new curves."""

    @abstractmethod
    def leave_one_out(self) -> np.ndarray:
        """Each curve's log density given the others."""

    @abstractmethod
    def given(self, B: np.ndarray) -> np.ndarray:
        """For draws of B, each curve's log density given the other curves: shape (draws, n)."""

    @abstractmethod
    def regressions(
        self, values: np.ndarray, tested: np.ndarray, kept: np.ndarray, weighted: bool
    ) -> list[Regression]:
        """The regressions in which X's columns ``tested`` show in curves (n, T), beside the columns ``kept``."""


def estimation_errors(
    gain: np.ndarray,
    spreads: Sequence[Spreads],
    errors: Callable[[int, int], np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws (count, p, T) of  sum_uk gain[:, u, k] e_uk,  for units u with independent errors e_u (q, T).

    ``errors(count, rows)`` draws so many rows of them. ``spreads`` has an item for each k, whose uncertainty scales
    the errors. Units of one spread can be mixed freely, so a few rows stand in for all.
    """
    p, _, q = gain.shape
    group = np.unique([spread.group for spread in spreads], axis=1, return_inverse=True)[1].ravel()
    parts, first = [], []
    for members in (np.flatnonzero(group == g) for g in range(group.max() + 1)):
        flat = gain[:, members].swapaxes(0, 1).reshape(len(members), p * q)
        parts.append((span(flat).T @ flat).reshape(-1, p, q))
        first += [members[0]] * len(parts[-1])
    drawn = {id(spread): spread.sd_factors(count, rng) for spread in spreads}
    scale = np.stack([drawn[id(spread)][:, spread.group[first]] for spread in spreads], axis=2)
    mixing, result = np.concatenate(parts).swapaxes(0, 1).reshape(p, -1), []
    for some in np.array_split(scale, -(-count // 100)):  # in batches, as the rows can far outnumber B's
        scaled = errors(len(some), len(first)) * some[..., None]
        result.append(mixing @ scaled.reshape(len(some), mixing.shape[1], -1))
    return np.concatenate(result)
