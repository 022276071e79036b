"""Bayesian ridge regression, averaged over its priors by their evidence::

    Z = X a + F b + e,    a flat,    e ~ N(0, s²),    b_j ~ N(0, g s² / frequency_j^alpha),    p(s²) ∝ 1 / s²

Each alpha takes one singular value decomposition, after which every g is a rescaling. The columns of Z share s.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

ALPHAS = -4, -2, 0, 2, 4  # from rough weights to smooth ones
SIZES = np.exp(np.linspace(-6, 24, 61))  # of g, over the features' mean squared singular value
NEGLIGIBLE = 25.0  # the fall in log evidence beyond which a prior counts for nothing
RIDGE = 1e-5  # of the features' total variance, in the distance of a new curve


class Spectrum(NamedTuple):
    """The features times ``scale``, as  left diag(sizes) right,  once X is taken out."""

    scale: np.ndarray  # (T,)
    left: np.ndarray  # (rows, rank), in the rows of a QR decomposition
    sizes: np.ndarray  # (rank,)
    right: np.ndarray  # (rank, T)
    along: np.ndarray  # (rank, k): the outcomes, in the directions of left
    outside: float  # the sum of squares that no weights can explain

    def shrunk(self, g: np.ndarray) -> np.ndarray:
        """(priors, rank): the share of each direction that the prior takes away."""
        return 1 / (1 + g[:, None] * self.sizes**2)

    def squares(self, g: np.ndarray) -> np.ndarray:
        return self.outside + self.shrunk(g) @ (self.along**2).sum(axis=1)

    def weights(self, g: np.ndarray) -> np.ndarray:
        """(priors, rank, k): b's mean, in the directions of right."""
        return (g[:, None] * self.sizes * self.shrunk(g))[..., None] * self.along

    def leverage(self, F: np.ndarray, g: np.ndarray) -> np.ndarray:
        """(priors, new): the variance of F b, over s²."""
        seen = (F * self.scale) @ self.right.T
        unseen = ((F * self.scale - seen @ self.right) ** 2).sum(axis=1)
        return g[:, None] * (self.shrunk(g) @ seen.T**2 + unseen)


class Priors(NamedTuple):
    """Those of one alpha that count."""

    spectrum: Spectrum
    g: np.ndarray
    log_evidence: np.ndarray


class Regression:
    """The rows of one ``unit`` are left out together, and together they count as one."""

    def __init__(
        self, Z: np.ndarray, X: np.ndarray, F: np.ndarray, frequency: np.ndarray, unit: np.ndarray
    ) -> None:
        self.weight, self._unit = 1 / np.bincount(unit)[unit], unit
        root, self.df = np.sqrt(self.weight)[:, None], int(unit.max()) + 1 - X.shape[1]
        self._basis, triangle = np.linalg.qr(root * X)
        self._solve = np.linalg.inv(triangle)
        self._on_X = [self._solve @ (self._basis.T @ (root * part)) for part in (Z, F)]
        self._Z, F = (root * (part - X @ fitted) for part, fitted in zip((Z, F), self._on_X))
        self._rows, triangle = np.linalg.qr(F)
        self._spectra = {alpha: self._spectrum(triangle, frequency ** (-alpha / 2)) for alpha in ALPHAS}
        each = []
        for spectrum in self._spectra.values():
            g = SIZES / (np.mean(spectrum.sizes**2) if len(spectrum.sizes) else 1)
            logs = np.log(spectrum.shrunk(g)).sum(axis=1) - self.df * np.log(spectrum.squares(g))
            each.append(Priors(spectrum, g, Z.shape[1] / 2 * logs))
        logs = np.array([priors.log_evidence for priors in each])
        self._total = special.logsumexp(logs)
        self.log_evidence = float(self._total - np.log(logs.size))
        self._priors = [
            Priors(priors.spectrum, priors.g[counts], priors.log_evidence[counts])
            for priors, counts in zip(each, logs > logs.max() - NEGLIGIBLE)
            if counts.any()
        ]

    def _spectrum(self, triangle: np.ndarray, scale: np.ndarray) -> Spectrum:
        left, sizes, right = np.linalg.svd(triangle * scale, full_matrices=False)
        kept = sizes > 1e-11 * sizes[0]
        along = left[:, kept].T @ (self._rows.T @ self._Z)
        outside = ((self._Z - self._rows @ (left[:, kept] @ along)) ** 2).sum()
        return Spectrum(scale, left[:, kept], sizes[kept], right[kept], along, float(outside))

    def _chances(self, priors: Priors) -> np.ndarray:
        return np.exp(priors.log_evidence - self._total)

    def _apart(self, X: np.ndarray, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New features less what X predicts of them, and X's own leverage."""
        return F - X @ self._on_X[1], ((X @ self._solve) ** 2).sum(axis=1)

    def predict(self, X: np.ndarray, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (new, k), and the scale of a t distribution with `df` that has the mixture's variance."""
        (F, leverage), means, variances = self._apart(X, F), [], []
        for spectrum, g, _ in self._priors:
            means.append((F * spectrum.scale) @ spectrum.right.T @ spectrum.weights(g))
            noise = spectrum.squares(g) / self.df / self._Z.shape[1]
            variances.append(noise[:, None] * (1 + leverage + spectrum.leverage(F, g)))
        chances, each = np.concatenate(list(map(self._chances, self._priors))), np.concatenate(means)
        mean = np.tensordot(chances, each, 1)
        variance = np.tensordot(chances, np.concatenate(variances)[..., None] + (each - mean) ** 2, 1)
        return X @ self._on_X[0] + mean, np.sqrt(variance)

    def _blocks(
        self, spectrum: Spectrum, g: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For units of one size: their rows, I - H (priors, units, size, size) and the residuals."""
        left, counts, order = (
            self._rows @ spectrum.left,
            np.bincount(self._unit),
            np.argsort(self._unit, kind="stable"),
        )
        kept = 1 - spectrum.shrunk(g)
        for size in np.unique(counts):
            rows = order[counts[self._unit[order]] == size].reshape(-1, size)
            U, Q = left[rows], self._basis[rows]
            hat = np.array([U * share @ U.swapaxes(1, 2) for share in kept]) + Q @ Q.swapaxes(1, 2)
            fitted = left[rows.ravel()] @ (kept[..., None] * spectrum.along)
            yield (
                rows,
                (1 + 1e-13) * np.eye(size) - hat,
                self._Z[rows] - fitted.reshape(len(g), *rows.shape, -1),
            )

    @cached_property
    def left_out(self) -> np.ndarray:
        """(n, k): each row's error had its unit been left out, of the priors' weights too."""
        (n, k), logs, errors = self._Z.shape, [], []
        for spectrum, g, log_evidence in self._priors:
            logs.append(np.empty((len(g), n)))
            errors.append(np.empty((len(g), n, k)))
            squares = spectrum.squares(g)[:, None]
            for rows, free, residual in self._blocks(spectrum, g):
                errors[-1][:, rows] = error = np.linalg.solve(free, residual)
                rest = np.maximum(squares - (error * residual).sum(axis=(2, 3)), 1e-14 * squares)
                change = self.df * np.log(squares) - (self.df - 1) * np.log(rest) - np.linalg.slogdet(free)[1]
                logs[-1][:, rows] = (log_evidence[:, None] + k / 2 * change)[..., None]
        chances = special.softmax(np.concatenate(logs), axis=0)
        return np.einsum("gn,gnk->nk", chances, np.concatenate(errors)) / np.sqrt(self.weight)[:, None]

    @property
    def _ridge(self) -> np.ndarray:
        return np.array([1 / (RIDGE * (self._spectra[0].sizes ** 2).sum())])

    def distances(self, X: np.ndarray, F: np.ndarray) -> np.ndarray:
        """Mahalanobis's, of new rows from the fitted ones, over the largest of a fitted one from the rest."""
        F, leverage = self._apart(X, F)
        return np.sqrt((leverage + self._spectra[0].leverage(F, self._ridge)[0]) / self._furthest)

    @cached_property
    def _furthest(self) -> float:
        return max(
            float(((np.linalg.inv(free[0]).diagonal(0, 1, 2) - 1) / self.weight[rows]).max())
            for rows, free, _ in self._blocks(self._spectra[0], self._ridge)
        )

    def mean_weights(self) -> np.ndarray:
        """E[b] (T, k)."""
        parts = []
        for priors in self._priors:
            spectrum = priors.spectrum
            mean = np.tensordot(self._chances(priors), spectrum.weights(priors.g), 1)
            parts.append((spectrum.right * spectrum.scale).T @ mean)
        return np.sum(parts, axis=0)

    def draw_weights(self, combination: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, T) of b times a ``combination`` (k,) of the outcomes."""
        result, totals = [], np.array([self._chances(priors).sum() for priors in self._priors])
        for priors, total, some in zip(self._priors, totals, rng.multinomial(count, totals / totals.sum())):
            spectrum, g = priors.spectrum, rng.choice(priors.g, some, p=self._chances(priors) / total)
            noise = (
                spectrum.squares(g)
                / rng.chisquare(self.df * len(combination), some)
                * (combination @ combination)
            )
            normal = rng.standard_normal((some, len(spectrum.scale)))
            normal += (normal @ spectrum.right.T * (np.sqrt(spectrum.shrunk(g)) - 1)) @ spectrum.right
            mean = spectrum.weights(g) @ combination @ spectrum.right
            result.append((mean + np.sqrt(g * noise)[:, None] * normal) * spectrum.scale)
        return rng.permutation(np.concatenate(result))
