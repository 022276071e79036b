"""A kernel on a grid, and the coordinates in which it and the curves' own covariance are both diagonal."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova.models.process.laws import JITTER, chord, correlation

LEAST_MIRRORED = 48  # points; below that, two calls cost more than they save


class Spectrum(NamedTuple):
    values: np.ndarray  # (m,): lambda
    V: np.ndarray  # (m, m)
    B: np.ndarray  # (m, m)
    log_det: float  # of B


class Geometry:
    """The grid scaled to [0, 1], a kernel, and whether curves have their own smooth deviations."""

    def __init__(self, x: np.ndarray, kernel_name: str, deviation: bool, period: float) -> None:
        self.x, self._kernel, self.deviation = x, kernel_name, deviation
        self.apart = np.abs(x[:, None] - x)
        if kernel_name == "periodic":
            self.apart = chord(self.apart, period)
        # An even grid has only m distinct distances.
        self._distances, index = np.unique(self.apart.round(13), return_inverse=True)
        self._index = index.reshape(len(x), -1)
        self._mirrored = len(x) >= LEAST_MIRRORED and np.allclose(x + x[::-1], x[0] + x[-1], 0, 1e-12)

    def _correlation(self, log_length: float) -> np.ndarray:
        return correlation(self._kernel, self._distances, math.exp(log_length))

    def K(self, logs: np.ndarray) -> np.ndarray:
        return (self._correlation(logs[0]) + JITTER * (self._distances == 0)).take(self._index)

    def B(self, logs: np.ndarray) -> np.ndarray:
        smooth = self.deviation * math.exp(logs[1]) * self._correlation(logs[2])
        return (smooth + (self._distances == 0)).take(self._index)

    def spectrum(self, logs: np.ndarray) -> Spectrum:
        K, B = self.K(logs), self.B(logs)
        if not self._mirrored:
            return _diagonalised(K, B)
        # A grid that is its own mirror image keeps even and odd functions apart: two halves cost a quarter.
        even, odd = map(_diagonalised, _halves(K), _halves(B))
        (m, half), V = (len(K), len(K) // 2), np.zeros(K.shape)
        V[:half] = np.hstack([even.V[:half], odd.V]) / math.sqrt(2)
        V[: -half - 1 : -1] = np.hstack([even.V[:half], -odd.V]) / math.sqrt(2)
        V[half : m - half, : m - half] = even.V[half:]
        return Spectrum(np.append(even.values, odd.values), V, B, even.log_det + odd.log_det)


def _halves(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that mirroring leaves as it is, in orthonormal bases of the even and of the odd functions."""
    half, top = len(matrix) // 2, -(-len(matrix) // 2)
    corner, mirrored = matrix[:top, :top], matrix[:top, ::-1][:, :top]
    even = corner + mirrored
    even[half:] /= math.sqrt(2)  # a middle point is its own image
    even[:, half:] /= math.sqrt(2)
    return even, (corner - mirrored)[:half, :half]


def _diagonalised(K: np.ndarray, B: np.ndarray) -> Spectrum:
    root = linalg.cholesky(B, lower=True, check_finite=False)
    reduced = linalg.lapack.dsygst(K, root, lower=1)[0]
    values, vectors = linalg.eigh(reduced, driver="evd", check_finite=False, overwrite_a=True)
    V = linalg.solve_triangular(root, vectors, lower=True, trans="T", check_finite=False)
    return Spectrum(np.maximum(values, 0), np.ascontiguousarray(V), B, 2 * np.log(root.diagonal()).sum())
