"""Atoms in a few dimensions whose clusters share one covariance, with both integrated out.

For s_i ~ N(a_k, Omega / w_i), a_k ~ N(0, Omega / kappa) and Omega inverse Wishart, the marginal likelihood is
|S|^-(dof + n) / 2 prod_k W_k^(-D / 2). W_k is kappa plus a cluster's w, and S is the prior's scale plus the scatter.

``weight`` (K,) is W, and ``first`` (K, D) sums w s. ``second`` (K + 2, D, D) has each cluster's sum of w s s', then
the prior's scale, then the inverse of S. ``tally`` (K + 2,) has each cluster's size, then dof + n, then log |S|.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner


@inner
def _surprise(
    w: float, total: np.ndarray, weight: float, first: np.ndarray, inverse: np.ndarray, solved: np.ndarray
) -> float:
    """r' S^-1 r for the item's residual r from the cluster's mean. Leaves S^-1 r in ``solved``."""
    length = 0.0
    for a in range(len(total)):
        solved[a] = 0.0
    for a in range(len(total)):
        r = total[a] / w - first[a] / weight
        for b in range(len(total)):
            solved[b] += r * inverse[a, b]
    for a in range(len(total)):
        length += solved[a] * (total[a] / w - first[a] / weight)
    return length


@inner
def gain(
    w: float,
    total: np.ndarray,
    weight: float,
    first: np.ndarray,
    inverse: np.ndarray,
    tally: np.ndarray,
    solved: np.ndarray,
) -> float:
    share = weight / (weight + w)
    growth = math.log1p(w * share * _surprise(w, total, weight, first, inverse, solved))
    return (len(total) * math.log(share) - (tally[-2] + 1) * growth - tally[-1]) / 2


@inner
def add(
    w: float,
    total: np.ndarray,
    k: int,
    sign: float,
    weight: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    tally: np.ndarray,
    solved: np.ndarray,
) -> None:
    inverse, change = second[-1], sign * w * weight[k] / (weight[k] + sign * w)
    growth = 1 + change * _surprise(w, total, weight[k], first[k], inverse, solved)
    for a in range(len(total)):
        first[k, a] += sign * total[a]
        for b in range(len(total)):
            inverse[a, b] -= change / growth * solved[a] * solved[b]
            second[k, a, b] += sign * total[a] * total[b] / w
    weight[k] += sign * w
    tally[k] += sign
    tally[-2] += sign
    tally[-1] += math.log(growth)


@inner
def clear(k: int, weight: np.ndarray, first: np.ndarray, second: np.ndarray, tally: np.ndarray) -> None:
    """Empty cluster k, and invert S afresh."""
    size, S = first.shape[1], second[-1]
    tally[-2] -= tally[k]
    tally[k] = tally[-1] = 0.0
    for a in range(size):
        for b in range(size):
            second[k, a, b], S[a, b] = 0.0, second[-2, a, b]
    for other in range(len(weight)):
        if tally[other]:
            for a in range(size):
                for b in range(size):
                    S[a, b] += second[other, a, b] - first[other, a] * first[other, b] / (weight[other])
    for j in range(size):  # Gauss-Jordan
        tally[-1] += math.log(S[j, j])
        pivot, S[j, j] = 1 / S[j, j], 1.0
        for b in range(size):
            S[j, b] *= pivot
        for a in range(size):
            if a != j:
                factor, S[a, j] = S[a, j], 0.0
                for b in range(size):
                    S[a, b] -= factor * S[j, b]
