"""Smooth terms in the closed form: the bends of each have the prior N(0, g Sigma), and g is averaged over."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova.estimates.smoothness import bend_sizes
from bayesfanova.exact.matrix_normal.independent import IndependentCurves
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem
from bayesfanova.exact.matrix_normal.solver import Regression, Solver

SETTINGS = 200  # quantiles of g, each of which has an equal share of the draws


def _quantiles(problem: MatrixProblem, flat: Solver, columns: np.ndarray) -> np.ndarray:
    """(SETTINGS,): of one term's g."""
    (noise, df), curves = flat.noise(columns), problem.transform.inverse
    unscaled, middles = flat.unscaled[np.ix_(columns, columns)], (np.arange(SETTINGS) + 0.5) / SETTINGS
    return bend_sizes(curves(flat.mean[columns]), unscaled, curves(noise), df, middles)


class Penalised(Solver):
    """From the ``flat`` posterior N(B, V): given g, the mean loses K B_J, with K = V_J (V_JJ + g I)^-1."""

    def __init__(self, problem: MatrixProblem, prior: MatrixPrior, flat: Solver) -> None:
        self._problem, self._prior, self._flat = problem, prior, flat
        terms = [np.flatnonzero(problem.term == term) for term in problem.design.penalised]
        self._bends = np.concatenate(terms)
        # Steps that share no factor with SETTINGS pair each term's quantiles evenly with the others'.
        order = (np.arange(SETTINGS) * pow(77, j, SETTINGS) % SETTINGS for j in range(len(terms)))
        each = [_quantiles(problem, flat, columns)[next(order)] for columns in terms]
        self._sizes = np.repeat(each, list(map(len, terms)), axis=0).T
        across = flat.unscaled[:, self._bends]
        self._gain = across @ np.linalg.inv(
            across[self._bends] + self._sizes[:, None] * np.eye(len(self._bends))
        )
        self.mean = flat.mean - self._gain.mean(axis=0) @ flat.mean[self._bends]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A second flat error, once whitened, is a draw from N(0, Sigma) for the prior."""
        flat, bends, setting = self._flat, self._bends, rng.permutation(np.arange(count) * SETTINGS // count)
        root = np.linalg.cholesky(flat.unscaled[np.ix_(bends, bends)])
        prior = np.linalg.inv(root) @ (flat.draw(count, rng) - flat.mean)[:, bends]
        B = flat.draw(count, rng)
        return B - self._gain[setting] @ (B[:, bends] + np.sqrt(self._sizes[setting])[..., None] * prior)

    @cached_property
    def _predicting(self) -> Solver:
        """Independent curves are predicted at the median g. With subjects, predictions leave the bends unshrunk."""
        if self._problem.subjects:
            return self._flat
        ridge = np.eye(len(self.mean))[self._bends] / np.sqrt(np.median(self._sizes, axis=0))[:, None]
        return IndependentCurves(self._problem, self._prior, ridge)

    def new_mean(self, row: pd.DataFrame, trials: float, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._predicting.new_mean(row, trials, count, rng)

    def replicate_errors(self, rng: np.random.Generator) -> np.ndarray:
        return self._flat.replicate_errors(rng)

    def predictive(self, d: np.ndarray, frame: pd.DataFrame) -> float:
        return self._predicting.predictive(d, frame)

    def leave_one_out(self) -> np.ndarray:
        return self._predicting.leave_one_out()

    def given(self, B: np.ndarray) -> np.ndarray:
        """B is integrated out too, so all draws agree."""
        return np.tile(self.leave_one_out(), (len(B), 1))

    def noise(self, columns: np.ndarray) -> tuple[np.ndarray, int]:
        return self._flat.noise(columns)

    def regressions(
        self, values: np.ndarray, tested: np.ndarray, kept: np.ndarray, weighted: bool
    ) -> list[Regression]:
        return self._flat.regressions(values, tested, kept, weighted)
