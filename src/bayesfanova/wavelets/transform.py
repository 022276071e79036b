"""The orthonormal discrete wavelet transform, with exactly T coefficients for T points."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
import pywt

from bayesfanova._errors import InputError, check_choice, unknown
from bayesfanova.wavelets.levels import plan_levels

DEFAULT_WAVELET = "sym6"
SHORT = 256  # points, up to which a product with the whole matrix is as fast as filtering


def _filters(wavelet: str) -> np.ndarray:
    # PyWavelets calls the discrete Meyer wavelet orthogonal, but its truncated filter is not.
    names = [name for family in ("haar", "sym", "db", "coif") for name in pywt.wavelist(family)]
    if wavelet not in names:
        raise unknown("orthogonal wavelet", wavelet, names)
    low = np.array(pywt.Wavelet(wavelet).rec_lo)
    # Tabulated symlets are orthogonal to about 1e-11 only; one Newton step restores full precision.
    taps = len(low)
    shifted = np.array([np.roll(np.pad(low, taps), s)[taps:-taps] for s in range(-taps + 2, taps, 2)])
    ahead, behind = shifted[taps // 2 - 1 :], shifted[taps // 2 - 1 :: -1]
    signs = (-1.0) ** np.arange(taps)
    error = np.append(ahead @ low - np.eye(taps // 2)[0], signs @ low)
    if np.abs(error).max() > 1e-14:
        low = low - np.linalg.lstsq(np.vstack([ahead + behind, signs]), error, rcond=1e-5)[0]
    return np.array([low, signs * low[::-1]])


class Transform:
    """The map d = y W' with W orthonormal, applied in O(T).

    Coefficients run from coarse to fine. Tier 0 is the scaling coefficient, sqrt(T) times the mean;
    tier j + 1 is the papers' level j. ``starts`` bounds the tiers, and ``parent`` gives each node's
    nearest node one tier up, or -1 for the scaling coefficient and the root.
    """

    def __init__(
        self, length: int, wavelet: str = DEFAULT_WAVELET, boundary: str = "interval", shift: int = 0
    ) -> None:
        check_choice("boundary", boundary, ("interval", "periodic"))
        if length < 4:
            raise InputError(
                f"Wavelet models need at least 4 points a curve, not {length}. Try the gp model."
            )
        self.length = length
        self._filters = _filters(wavelet)
        self._levels, self.location = plan_levels(length, self._filters, boundary == "periodic", shift)
        self.starts = np.array([0, 1] + [level.size for level in self._levels[::-1]])
        sizes = np.diff(self.starts)
        self.tier = np.repeat(np.arange(len(sizes)), sizes)
        self.parent = np.full(length, -1)
        for above, first, end in zip(self.starts[1:], self.starts[2:], self.starts[3:]):
            order = above + np.argsort(self.location[above:first], kind="stable")
            borders = (self.location[order[1:]] + self.location[order[:-1]]) / 2
            # The nudge settles ties the same way on every machine.
            self.parent[first:end] = order[np.searchsorted(borders, self.location[first:end] + 1e-4 / length)]
        self._sign = 1.0
        self._sign = float(np.sign(self.forward(np.ones(length))[0]))

    @cached_property
    def _matrix(self) -> np.ndarray:
        """W, but for the sign of its first row."""
        W, taps = np.eye(self.length), np.arange(self._filters.shape[1])
        for level in self._levels:
            pairs, edge = np.arange(level.pairs), level.edge @ W[level.inputs]
            windows = W[(level.offset + 2 * pairs[:, None] + taps) % level.size]
            W[level.first_smooth + pairs], W[level.first_detail + pairs] = (self._filters @ windows).swapaxes(
                0, 1
            )
            W[level.outputs] = edge
        return W

    def _filter(self, data: np.ndarray, forward: bool) -> None:
        from bayesfanova.wavelets.filtering import apply_filters

        for level in self._levels if forward else self._levels[::-1]:
            edge = data[:, level.inputs] @ level.edge.T if forward else data[:, level.outputs] @ level.edge
            places = level.size, level.offset, level.pairs, level.first_smooth, level.first_detail
            apply_filters(data, self._filters, *places, forward)
            if forward:
                data[:, level.outputs] = edge
            else:
                data[:, level.inputs] += edge

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        if np.shape(values)[-1] != self.length:
            raise InputError(
                f"Expected {self.length} values along the last axis, not {np.shape(values)[-1]}."
            )
        result = np.array(values, dtype=float, order="C")
        data = result.reshape(-1, self.length)
        if not forward:
            data[:, 0] *= self._sign
        if self.length <= SHORT:
            data[:] = data @ (self._matrix.T if forward else self._matrix)
        else:
            self._filter(data, forward)
        if forward:
            data[:, 0] *= self._sign
        return result

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Coefficients of curves along the last axis."""
        return self._apply(values, True)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Curves of coefficients along the last axis."""
        return self._apply(coefficients, False)


@lru_cache(maxsize=40)
def get_transform(length: int, wavelet: str, boundary: str, shift: int = 0) -> Transform:
    return Transform(length, wavelet, boundary, shift)


class SideBySide(Transform):
    """The same transform for each of ``count`` channels that lie side by side. Their trees are not joined."""

    def __init__(self, one: Transform, count: int) -> None:
        self._one, self.length, self.starts = one, count * one.length, one.starts
        self.tier, self.location = np.tile(one.tier, count), np.tile(one.location, count)

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        each = np.reshape(values, (-1, self._one.length))
        return (self._one.forward(each) if forward else self._one.inverse(each)).reshape(np.shape(values))
