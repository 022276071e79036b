"""The matrix normal posterior as arrays. Sigma is kept as diagonal plus low rank, so nothing is T x T."""

from __future__ import annotations

import numpy as np
from scipy import special


def _log_t(df: float, length: int, log_det: np.ndarray | float, leverage: np.ndarray) -> np.ndarray:
    """The t density of a residual, from a scale matrix that includes it and its leverage there."""
    constant = special.gammaln((df + length) / 2) - special.gammaln(df / 2) - length / 2 * np.log(np.pi)
    return constant - log_det / 2 + (df + length - 1) / 2 * np.log1p(-leverage)


class MatrixPosterior:
    """Rows of d - X B are N(0, Sigma), with B flat and Sigma ~ InvWishart(T - 1 + df, diag(psi)).

    Afterwards Sigma has the scale A = diag(psi) + R'R, for the least-squares residuals R.
    """

    def __init__(self, d: np.ndarray, X: np.ndarray, psi: np.ndarray, df: float) -> None:
        self.X, self._root, self.df = X, np.sqrt(psi), df + len(X) - X.shape[1]
        self.unscaled = np.linalg.inv(X.T @ X)
        self.mean = np.linalg.lstsq(X, d)[0]
        self.residual = d - X @ self.mean
        _, self._sizes, self._modes = np.linalg.svd(self.residual / self._root, full_matrices=False)
        self._log_det = float(np.log(psi).sum() + np.log1p(self._sizes**2).sum())

    @property
    def diagonal(self) -> np.ndarray:
        return self._root**2 + (self.residual**2).sum(axis=0)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Rows r whose inner products become r A^-1 r'."""
        rows = rows / self._root
        return rows + rows @ self._modes.T * ((1 + self._sizes**2) ** -0.5 - 1) @ self._modes

    def errors(self, count: int, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (count, rows, T): each set of rows is N(0, Sigma), at a draw of Sigma of its own."""
        normal = rng.standard_normal((count, rows, len(self._root)))
        normal += normal @ self._modes.T * (np.sqrt(1 + self._sizes**2) - 1) @ self._modes
        root = np.tril(rng.standard_normal((count, rows, rows)), -1)  # Bartlett's factor of a Wishart matrix
        root[:, range(rows), range(rows)] = np.sqrt(
            rng.chisquare(self.df + np.arange(rows)[::-1], (count, rows))
        )
        return np.linalg.inv(root).swapaxes(1, 2) @ normal * self._root

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """B (count, p, T), which is matrix t."""
        return self.mean + np.linalg.cholesky(self.unscaled) @ self.errors(count, len(self.mean), rng)

    def log_evidence(self) -> float:
        """Of the n - p contrasts of the rows that B leaves alone."""
        (n, p), length = self.X.shape, len(self._root)
        df = self.df - np.arange(1, n - p + 1)
        constant = (special.gammaln((df + length) / 2) - special.gammaln(df / 2)).sum()
        constant -= (n - p) * length / 2 * np.log(np.pi)
        return float(
            constant
            - (n - p) * np.log(self._root).sum()
            - (self.df + length - 1) / 2 * np.log1p(self._sizes**2).sum()
        )

    def _spread(self, X: np.ndarray) -> np.ndarray:
        return np.einsum("ia,ab,ib->i", X, self.unscaled, X)

    def predictive(self, d: np.ndarray, X: np.ndarray) -> float:
        """The joint log density of new rows, which is matrix t."""
        (rows, length), white = d.shape, self.whiten(d - X @ self.mean)
        spread, df = np.eye(rows) + X @ self.unscaled @ X.T, self.df + np.arange(rows)
        before, after = (np.linalg.slogdet(matrix)[1] for matrix in (spread, spread + white @ white.T))
        constant = special.gammaln((df + length) / 2) - special.gammaln(df / 2) - length / 2 * np.log(np.pi)
        log_det = rows * self._log_det + length * before
        return float(constant.sum() - log_det / 2 - (df[-1] + length) / 2 * (after - before))

    def leave_one_out(self) -> np.ndarray:
        """Each row's log density given the others; minus infinity for a row that alone fixes some effect."""
        left, length = 1 - self._spread(self.X), len(self._root)
        alone = left < 1e-9
        left[alone] = 1
        leverage = (self.whiten(self.residual) ** 2).sum(axis=1) / left
        return np.where(
            alone, -np.inf, _log_t(self.df - 1, length, self._log_det - length * np.log(left), leverage)
        )

    def given(self, B: np.ndarray) -> np.ndarray:
        """For draws (count, p, T): each row's log density given B and the other rows."""
        X, residual, shift = self.X, self.whiten(self.residual), self.whiten(B - self.mean)
        G, C = shift @ shift.swapaxes(1, 2), residual @ shift.swapaxes(1, 2)
        inner, v = self.unscaled + G, C - X @ G
        leverage = (
            (residual**2).sum(axis=1) - ((C + v) * X).sum(axis=2) - (v @ np.linalg.inv(inner) * v).sum(axis=2)
        )
        log_det = self._log_det + np.linalg.slogdet(inner)[1] - np.linalg.slogdet(self.unscaled)[1]
        return _log_t(self.df + X.shape[1] - 1, len(self._root), log_det[:, None], leverage)
