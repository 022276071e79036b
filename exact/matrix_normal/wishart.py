"""A covariance's inverse Wishart posterior. Its scale is kept as diagonal plus low rank, so nothing is T x T."""

from __future__ import annotations

import numpy as np
from scipy import special


def log_t_constant(df: float | np.ndarray, length: int) -> np.ndarray:
    return special.gammaln((df + length) / 2) - special.gammaln(df / 2) - length / 2 * np.log(np.pi)


def log_t(df: float, length: int, log_det: np.ndarray | float, leverage: np.ndarray) -> np.ndarray:
    """The t density of a residual, from a scale matrix that includes it and its leverage there."""
    return log_t_constant(df, length) - log_det / 2 + (df + length - 1) / 2 * np.log1p(-leverage)


class InverseWishart:
    """Sigma ~ InvWishart(T - 1 + df, A), with A = diag(psi) + R'R for the ``residual`` R."""

    def __init__(self, residual: np.ndarray, psi: np.ndarray, df: float) -> None:
        self.residual, self.df, self._root = residual, df, np.sqrt(psi)
        _, self._sizes, self._modes = np.linalg.svd(residual / self._root, full_matrices=False)
        self.log_det = float(np.log(psi).sum() + np.log1p(self._sizes**2).sum())

    @property
    def diagonal(self) -> np.ndarray:
        """Of A."""
        return self._root**2 + (self.residual**2).sum(axis=0)

    def along(self, weights: np.ndarray) -> np.ndarray:
        """w' A w for each column w of ``weights``."""
        return self._root**2 @ weights**2 + ((self.residual @ weights) ** 2).sum(axis=0)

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

    def density(self, errors: np.ndarray, among: np.ndarray) -> float:
        """The matrix t log density of new ``errors`` (rows, T), whose covariance is ``among`` (rows, rows) ⊗ Sigma."""
        (rows, length), white = errors.shape, self.whiten(errors)
        before, after = (np.linalg.slogdet(matrix)[1] for matrix in (among, among + white @ white.T))
        constant = log_t_constant(self.df + np.arange(rows), length).sum()
        log_det = rows * self.log_det + length * before
        return float(constant - log_det / 2 - (self.df + rows - 1 + length) / 2 * (after - before))

    def left_out(self, leverage: np.ndarray) -> np.ndarray:
        """Each row's log density given the others; minus infinity for a row whose ``leverage`` is 1."""
        alone, length = leverage > 1 - 1e-9, len(self._root)
        left = np.where(alone, 1, 1 - leverage)
        distance = np.minimum((self.whiten(self.residual) ** 2).sum(axis=1) / left, 1)
        with np.errstate(divide="ignore"):
            return np.where(
                alone, -np.inf, log_t(self.df - 1, length, self.log_det - length * np.log(left), distance)
            )
