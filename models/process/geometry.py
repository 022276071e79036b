"""A kernel on a grid, and the coordinates in which it and the curves' own covariance are both diagonal."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova.models.process.laws import JITTER, chord, correlation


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

    def _correlation(self, log_length: float) -> np.ndarray:
        return correlation(self._kernel, self._distances, math.exp(log_length))

    def K(self, logs: np.ndarray) -> np.ndarray:
        return (self._correlation(logs[0]) + JITTER * (self._distances == 0))[self._index]

    def B(self, logs: np.ndarray) -> np.ndarray:
        return (self.deviation * math.exp(logs[1]) * self._correlation(logs[2]) + (self._distances == 0))[
            self._index
        ]

    def spectrum(self, logs: np.ndarray) -> Spectrum:
        B = self.B(logs)
        root = linalg.cholesky(B, lower=True, check_finite=False)
        reduced = linalg.lapack.dsygst(self.K(logs), root, lower=1)[0]
        values, vectors = linalg.eigh(reduced, driver="evd", check_finite=False, overwrite_a=True)
        V = linalg.solve_triangular(root, vectors, lower=True, trans="T", check_finite=False)
        return Spectrum(np.maximum(values, 0), np.ascontiguousarray(V), B, 2 * np.log(root.diagonal()).sum())
