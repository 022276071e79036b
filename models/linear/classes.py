"""Sums and small solves over rows that lie class after class. Those of class c are ``bounds[c]:bounds[c + 1]``."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear.batched import add_multiple


@inner
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def weighted(values: np.ndarray, weight: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each row of ``values`` times its class's row of ``weight``."""
    result = np.empty(values.shape)
    for c in range(len(weight)):
        for i in range(bounds[c], bounds[c + 1]):
            for t in range(values.shape[1]):
                result[i, t] = values[i, t] * weight[c, t]
    return result


@kernel
def sums_of_squares(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Shape (classes, columns)."""
    result = np.zeros((len(bounds) - 1, values.shape[1]))
    for c in range(len(result)):
        for i in range(bounds[c], bounds[c + 1]):
            for t in range(values.shape[1]):
                result[c, t] += values[i, t] * values[i, t]
    return result


@kernel
def grams(columns: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each class's cross-products (q * q, classes) of ``columns`` (q, rows)."""
    q = len(columns)
    result = np.empty((q * q, len(bounds) - 1))
    for c in range(len(bounds) - 1):
        for a in range(q):
            for b in range(a + 1):
                total = _dot(columns[a, bounds[c] : bounds[c + 1]], columns[b, bounds[c] : bounds[c + 1]])
                result[a * q + b, c] = result[b * q + a, c] = total
    return result


@inner
def _cholesky(root: np.ndarray, least: np.ndarray) -> None:
    """In place, in the lower triangle. No squared pivot is below ``least``, as rounding alone could make it."""
    for a in range(len(root)):
        for b in range(a + 1):
            left = root[a, b] - _dot(root[a, :b], root[b, :b])
            root[a, b] = left / root[b, b] if b < a else math.sqrt(max(left, least[a]))


@kernel
def regression_draws(
    design: np.ndarray,
    weight: np.ndarray,
    ridge: np.ndarray,
    side: np.ndarray,
    normal: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Replace each column h of ``side`` (K, rows) by a draw from N(P^-1 h, P^-1), given standard normals.

    In class c, P = design diag(weight[c]) design' + diag(ridge[c]), for a ``design`` (K, T).
    """
    K, length = design.shape
    root, scaled = np.empty((K, K)), np.empty(length)
    for c in range(len(weight)):
        for a in range(K):
            for t in range(length):
                scaled[t] = design[a, t] * weight[c, t]
            for b in range(a + 1):
                root[a, b] = _dot(scaled, design[b])
            root[a, a] += ridge[c, a]
        _cholesky(root, ridge[c])
        first, end = bounds[c], bounds[c + 1]
        for a in range(K):
            for b in range(a):
                add_multiple(side[a, first:end], -root[a, b], side[b, first:end])
            for i in range(first, end):
                side[a, i] /= root[a, a]
        for a in range(K - 1, -1, -1):
            add_multiple(side[a, first:end], 1.0, normal[a, first:end])
            for b in range(a + 1, K):
                add_multiple(side[a, first:end], -root[b, a], side[b, first:end])
            for i in range(first, end):
                side[a, i] /= root[a, a]
