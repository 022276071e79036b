"""The conjugate posterior of a multivariate linear model, as arrays."""

from __future__ import annotations

import numpy as np

from bayesfanova.exact.matrix_normal.wishart import InverseWishart, log_t, log_t_constant


class ConjugateRegression(InverseWishart):
    """Rows of d - X B are N(0, Sigma), with B flat and Sigma ~ InvWishart(T - 1 + df, diag(psi))."""

    def __init__(self, d: np.ndarray, X: np.ndarray, psi: np.ndarray, df: float) -> None:
        self.X, self.unscaled, self.mean = X, np.linalg.inv(X.T @ X), np.linalg.lstsq(X, d)[0]
        super().__init__(d - X @ self.mean, psi, df + len(X) - X.shape[1])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """B (count, p, T), which is matrix t."""
        return self.mean + np.linalg.cholesky(self.unscaled) @ self.errors(count, len(self.mean), rng)

    def log_evidence(self) -> float:
        """Of the n - p contrasts of the rows that B leaves alone. It needs a proper prior, with df over 0."""
        (n, p), length, prior = self.X.shape, len(self._root), 2 * np.log(self._root).sum()
        constant = log_t_constant(self.df - np.arange(1, n - p + 1), length).sum()
        return float(constant - (n - p) * prior / 2 - (self.df + length - 1) / 2 * (self.log_det - prior))

    def leverage(self, X: np.ndarray) -> np.ndarray:
        return np.einsum("ia,ab,ib->i", X, self.unscaled, X)

    def predictive(self, d: np.ndarray, X: np.ndarray) -> float:
        """The joint log density of new rows."""
        return self.density(d - X @ self.mean, np.eye(len(X)) + X @ self.unscaled @ X.T)

    def leave_one_out(self) -> np.ndarray:
        return self.left_out(self.leverage(self.X))

    def given(self, B: np.ndarray) -> np.ndarray:
        """For draws (count, p, T): each row's log density given B and the other rows."""
        X, residual, shift = self.X, self.whiten(self.residual), self.whiten(B - self.mean)
        G, C = shift @ shift.swapaxes(1, 2), residual @ shift.swapaxes(1, 2)
        inner, v = self.unscaled + G, C - X @ G
        leverage = (
            (residual**2).sum(axis=1) - ((C + v) * X).sum(axis=2) - (v @ np.linalg.inv(inner) * v).sum(axis=2)
        )
        log_det = self.log_det + np.linalg.slogdet(inner)[1] - np.linalg.slogdet(self.unscaled)[1]
        return log_t(self.df + X.shape[1] - 1, len(self._root), log_det[:, None], leverage)
