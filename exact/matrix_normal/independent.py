"""The closed form for independent curves: weighted least squares, with a matrix t posterior."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova.estimates.spreads import Spreads, multiples_for
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem
from bayesfanova.exact.matrix_normal.regression import ConjugateRegression
from bayesfanova.exact.matrix_normal.solver import Regression, Solver, estimation_errors


class IndependentCurves(Solver):
    """d_i ~ N(B' x_i, m_i Sigma). ``conjugate`` is the posterior given the groups' multiples m.

    Each row of ``ridge`` is a combination of B's rows with the prior N(0, Sigma).
    """

    def __init__(self, problem: MatrixProblem, prior: MatrixPrior, ridge: np.ndarray | None = None) -> None:
        self._design, self._length = problem.design, problem.d.shape[1]
        self._spreads = prior.spreads[0] if prior.spreads else Spreads.equal(len(problem.d))
        self._root = np.sqrt(self._spreads.by_row)[:, None]
        d, X = problem.d / self._root, problem.X / self._root
        if ridge is not None:
            d, X = np.pad(d, ((0, len(ridge)), (0, 0))), np.vstack([X, ridge])
        self.conjugate = ConjugateRegression(d, X, prior.psi, prior.df)
        self.unscaled = self.conjugate.unscaled
        self.mean, self._log_jacobian = self.conjugate.mean, -self._length * np.log(self._root[:, 0])

    def noise(self, columns: np.ndarray) -> tuple[np.ndarray, int]:
        return self.conjugate.residual, len(self._root) - len(self.mean)

    def _multiples(self, frame: pd.DataFrame) -> np.ndarray:
        return multiples_for(frame, self._design.frame, self._spreads.columns, self._spreads.by_row)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        conjugate = self.conjugate
        if not self._spreads.columns:
            return conjugate.draw(count, rng)

        def errors(count: int, rows: int) -> np.ndarray:
            return conjugate.errors(count, rows, rng)[:, :, None]

        gain = (conjugate.unscaled @ conjugate.X.T)[..., None]
        return self.mean + estimation_errors(gain, [self._spreads], errors, count, rng)

    def new_mean(self, row: pd.DataFrame, trials: float, count: int, rng: np.random.Generator) -> np.ndarray:
        x = self._design.rows(row)
        variance = self._multiples(row) / trials + self.conjugate.leverage(x)
        return x @ self.mean + np.sqrt(variance) * self.conjugate.errors(count, 1, rng)[:, 0]

    def replicate_errors(self, rng: np.random.Generator) -> np.ndarray:
        return self._root * self.conjugate.errors(1, len(self._root), rng)[0]

    def predictive(self, d: np.ndarray, frame: pd.DataFrame) -> float:
        root = np.sqrt(self._multiples(frame))[:, None]
        density = self.conjugate.predictive(d / root, self._design.rows(frame) / root)
        return density - self._length * float(np.log(root).sum())

    def leave_one_out(self) -> np.ndarray:
        return self.conjugate.leave_one_out()[: len(self._root)] + self._log_jacobian

    def given(self, B: np.ndarray) -> np.ndarray:
        return self.conjugate.given(B) + self._log_jacobian

    def regressions(
        self, values: np.ndarray, tested: np.ndarray, kept: np.ndarray, weighted: bool
    ) -> list[Regression]:
        X, root = self._design.X, self._root if weighted else 1.0
        return [Regression((values / root)[:, None], X[:, kept] / root, X[:, tested] / root)]
