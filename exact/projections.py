"""Evidence for a term that holds whatever the curves' covariance.

With the other terms projected out and no effect, the rows that are left are independent normal vectors, and so
are just as likely in any rotation. Directions that are chosen from their cross-product alone, without the
design, therefore give exact tests (Läuter, 1996).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from bayesfanova.wavelets.pooling import steadied

MOST_MODES = 8
SIZES = 4.0 ** np.arange(-2, 3)  # an effect's variance over a curve's, each as likely


class Projections:
    """The coefficients ``d`` (n, T), with the columns ``others`` projected out."""

    def __init__(self, d: np.ndarray, others: np.ndarray) -> None:
        self._basis = linalg.orth(others)
        self.rows, self.dof = self._free(d), len(d) - self._basis.shape[1]
        self._total = (self.rows**2).sum(axis=0)
        modes, sizes, _ = np.linalg.svd(self.rows, full_matrices=False)
        self._modes = modes[:, sizes > 1e-9 * sizes[0]]

    def _free(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def log_bayes_factor(self, tested: np.ndarray) -> float:
        """For an effect of the columns ``tested``, in the first few principal components or at any one coefficient.

        Within k directions, Sigma has Jeffreys's prior and the effect Zellner's, so that the Bayes factor is
        (1 + g)^(-k q / 2) |I - g / (1 + g) H|^(-dof / 2), for the share H of the cross-product that is explained.
        """
        own, q = linalg.orth(self._free(tested)), tested.shape[1]
        g = len(tested) / 4 * SIZES[:, None]
        single = ((own.T @ self.rows) ** 2).sum(axis=0)[self._total > 0] / self._total[self._total > 0]
        local = -q / 2 * np.log1p(g) - self.dof / 2 * np.log1p(-g / (1 + g) * single)
        most, broad = int(np.clip((self.dof - q) // 2, 1, min(MOST_MODES, self._modes.shape[1]))), []
        for k in range(1, most + 1):
            explained = np.linalg.svd(own.T @ self._modes[:, :k], compute_uv=False) ** 2
            broad.append(
                -k * q / 2 * np.log1p(g[:, 0]) - self.dof / 2 * np.log1p(-g / (1 + g) * explained).sum(axis=1)
            )
        halves = [special.logsumexp(part) - np.log(2 * np.size(part)) for part in (local, broad)]
        return float(np.logaddexp(*halves))

    def rotation_test(self, tested: np.ndarray, level: np.ndarray, most: int = 4000) -> float:
        """A p-value from random rotations of the rows. It stops at ten as extreme as the data (Besag and Clifford)."""
        q, rng = tested.shape[1], np.random.default_rng(0)
        scale = np.sqrt(steadied(self._total / self.dof + 1e-300, self.dof, level))
        turned = self._modes.T @ self.rows / scale
        # Their signs are fixed, as row order flips them.
        turned *= np.sign(turned[np.arange(len(turned)), np.abs(turned).argmax(axis=1)])[:, None]

        def statistic(projected: np.ndarray) -> np.ndarray:
            return special.logsumexp(0.4 * (projected**2).sum(axis=-2), axis=-1)

        observed, beyond = statistic(linalg.orth(self._free(tested)).T @ self.rows / scale), np.zeros(0, bool)
        while len(beyond) < most and beyond.sum() < 10:
            count = min(max(40, len(beyond)), most - len(beyond), max(1, 2**22 // (q * len(scale))))
            frames = np.linalg.qr(rng.standard_normal((count, self.dof, q)))[0][:, : len(turned)]
            beyond = np.append(beyond, statistic(frames.swapaxes(1, 2) @ turned) >= observed - 1e-9)
        return (
            10 / (np.flatnonzero(beyond)[9] + 1.0)
            if beyond.sum() >= 10
            else (1.0 + beyond.sum()) / (1 + most)
        )
