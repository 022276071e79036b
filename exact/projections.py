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
        self._basis = linalg.orth(others) if others.size else others
        self.rows, self.dof = self._free(d), len(d) - self._basis.shape[1]
        self._total = (self.rows**2).sum(axis=0)
        modes, sizes, _ = np.linalg.svd(self.rows, full_matrices=False)
        self._modes = modes[:, sizes > 1e-9 * sizes[0]]

    def _free(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)

    def log_bayes_factor(self, tested: np.ndarray) -> float:
        """`log_bayes_factors` for one set of columns (n, q)."""
        return float(self.log_bayes_factors(tested[None])[0])

    def log_bayes_factors(self, tested: np.ndarray) -> np.ndarray:
        """For an effect of each set of columns (sets, n, q), in the first principal components or at one coefficient.

        Within k directions, Sigma has Jeffreys's prior and the effect Zellner's, so that the Bayes factor is
        (1 + g)^(-k q / 2) |I - g / (1 + g) H|^(-dof / 2), for the share H of the cross-product that is explained.
        """
        if not self._total.any():  # as for the shape of a curve with one point
            return np.zeros(len(tested))
        (_, n, q), (basis, sizes, _) = tested.shape, np.linalg.svd(self._free(tested), full_matrices=False)
        shapes = (basis * (sizes > 1e-12 * sizes[:, :1])[:, None]).swapaxes(1, 2)
        g, varies = n / 4 * SIZES[:, None, None], self._total > 0
        single = ((shapes @ self.rows) ** 2).sum(axis=1)[:, varies] / self._total[varies]
        local = -q / 2 * np.log1p(g) - self.dof / 2 * np.log1p(-g / (1 + g) * single)
        most = int(np.clip((self.dof - q) // 2, 1, min(MOST_MODES, self._modes.shape[1])))
        along = (shapes @ self._modes[:, :most])[:, None] * np.tri(most)[:, None]  # the first k, for each k
        explained = np.linalg.eigvalsh(along @ along.swapaxes(2, 3))
        fit = np.log1p(-(g / (1 + g))[..., None] * explained).sum(axis=3)
        broad = -np.arange(1, most + 1) * q / 2 * np.log1p(g) - self.dof / 2 * fit
        top = np.maximum(local.max(axis=(0, 2)), broad.max(axis=(0, 2)))
        halves = (np.exp(part - top[:, None]).mean(axis=(0, 2)) / 2 for part in (local, broad))
        return top + np.log(sum(halves))

    def rotation_test(self, tested: np.ndarray, level: np.ndarray, most: int = 4000) -> float:
        """A p-value from random rotations of the rows. It stops at ten as extreme as the data (Besag and Clifford)."""
        q, rng = tested.shape[1], np.random.default_rng(0)
        scale = np.sqrt(steadied(self._total / self.dof + 1e-300, self.dof, level))
        turned = self._modes.T @ self.rows / scale
        # Their signs are fixed, as row order flips them.
        turned *= np.sign(turned[np.arange(len(turned)), np.abs(turned).argmax(axis=1)])[:, None]

        def statistic(projected: np.ndarray) -> np.ndarray:
            return special.logsumexp(0.4 * (projected**2).sum(axis=-2), axis=-1)

        observed = statistic(linalg.orth(self._free(tested)).T @ self.rows / scale)
        beyond = np.zeros(0, bool)
        while len(beyond) < most and beyond.sum() < 10:
            count = min(max(40, len(beyond)), most - len(beyond), max(1, 2**22 // (q * len(scale))))
            frames = np.linalg.qr(rng.standard_normal((count, self.dof, q)))[0][:, : len(turned)]
            beyond = np.append(beyond, statistic(frames.swapaxes(1, 2) @ turned) >= observed - 1e-9)
        return (
            10 / (np.flatnonzero(beyond)[9] + 1.0)
            if beyond.sum() >= 10
            else (1.0 + beyond.sum()) / (1 + most)
        )
