"""Smooth terms in the closed form: the bends of each have the prior N(0, g Sigma), and g is averaged over.

An effect lies in a few of Sigma's directions, and all the others vote for none. So the evidence of all directions
together would smooth it away. The weights of g are the mean of the evidences of single directions: the leading
principal components, and points along x.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesfanova.data.grids import spread_out
from bayesfanova.exact.curves_like import principal_axes
from bayesfanova.exact.matrix_normal.independent import IndependentCurves
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem
from bayesfanova.exact.matrix_normal.solver import Regression, Solver

SIZES = np.exp(np.linspace(-3, 12, 61))  # of g, over the squared standard error of the gentlest bend
COMPONENTS, POINTS = 8, 16  # the directions
SETTINGS = 200  # quantiles of g, each of which has an equal share of the draws


def _quantiles(problem: MatrixProblem, flat: Solver, columns: np.ndarray) -> np.ndarray:
    """(SETTINGS,): of one term's g."""
    errors, vectors = np.linalg.eigh(flat.unscaled[np.ix_(columns, columns)])
    noise, df = flat.noise(columns)
    rows = problem.transform.inverse(np.vstack([(vectors / np.sqrt(errors)).T @ flat.mean[columns], noise]))
    size = np.linalg.norm(rows, axis=0)
    rows = rows[:, size > 1e-8 * size.max()] / size[size > 1e-8 * size.max()]
    components = principal_axes(rows)[: min(COMPONENTS, df)]
    views = np.hstack([rows @ components.T, rows[:, spread_out(rows.shape[1], POINTS)]]) ** 2
    sizes = SIZES * errors[0]
    variance = 1 + np.append(0, sizes)[:, None] / errors
    squares = 1 / variance @ views[: len(errors)] + views[len(errors) :].sum(axis=0)
    logs = -np.log(variance).sum(axis=1, keepdims=True) / 2 - (len(errors) + df) / 2 * np.log(squares)
    weights = special.softmax(special.logsumexp(logs[1:] - logs[0], axis=1))
    middles = (np.arange(SETTINGS) + 0.5) / SETTINGS
    return np.exp(np.interp(middles, np.cumsum(weights) - weights / 2, np.log(sizes)))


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
