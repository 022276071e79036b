"""Orthonormal bases of waves, in which every stationary kernel is all but diagonal."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from bayesfanova.wavelets.transform import Transform

LONGEST_UNEVEN = 4096  # points; the basis of an uneven grid is a dense matrix


class Waves(Transform):
    """Cosines on an even grid, from slow to fast. Tiers are octaves.

    ``frequency`` is angular, for x that runs from 0 to 1.
    """

    def __init__(self, length: int) -> None:
        self.length, index = length, np.arange(length)
        self.frequency = np.pi * index * (length - 1) / length
        self.tier = np.frexp(index)[1].astype(int)

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        return (fft.dct if forward else fft.idct)(np.asarray(values, float), norm="ortho")


class Cycles(Waves):
    """Hartley's basis, for a period of the grid's range plus one step."""

    def __init__(self, length: int) -> None:
        super().__init__(length)
        turns = np.minimum(np.arange(length), length - np.arange(length))
        self._order = np.argsort(turns, kind="stable")
        self.frequency = 2 * np.pi * turns[self._order] * (length - 1) / length

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        drawn = fft.fft(values if forward else values[..., np.argsort(self._order)], norm="ortho")
        result = drawn.real - drawn.imag  # the transform is its own inverse
        return result[..., self._order] if forward else result


class UnevenWaves(Waves):
    """The eigenvectors of the second difference at the positions ``x``, which on an even grid are the cosines."""

    def __init__(self, x: np.ndarray) -> None:
        super().__init__(len(x))
        # The nudge parts equal eigenvalues and settles the signs, so that every machine finds one basis.
        nudge = np.sin(np.e * np.arange(len(x)) ** 1.5)
        ties = (1 + 1e-3 * nudge[1:]) * np.ptp(x) / np.diff(x)
        values, vectors = linalg.eigh_tridiagonal(np.append(ties, 0) + np.append(0, ties), -ties)
        self._basis = vectors * np.where((1 + nudge) @ vectors < 0, -1, 1)
        self.frequency = np.sqrt(values.clip(0) * (len(x) - 1))

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        return values @ (self._basis if forward else self._basis.T)
