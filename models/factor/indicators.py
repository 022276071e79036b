"""The indicators, with the effects and the factors' mean scores integrated out.

At coefficient t the least-squares estimate is N(theta_t + M lambda_t, C_t), and theta_t ~ N(0, D_t). The mean
scores M (p, K) tie the coefficients together. Given M an indicator would barely move on smooth curves, so
the posterior of M is carried along, and corrected by rank one for each column that switches.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel


@inner
def _switch_ratio(P: np.ndarray, r: np.ndarray, first: int, end: int, change: float) -> float:
    """The log likelihood gained as ``change`` is added to the variance of some columns. Overwrites P and r."""
    total = 0.0
    for a in range(first, end):
        growth = 1 + change * P[a, a]
        if not growth > 0:
            return -np.inf
        total += change * r[a] * r[a] / growth - math.log(growth)
        for b in range(a + 1, end):
            factor = change * P[a, b] / growth
            r[b] -= factor * r[a]
            for c in range(b, end):
                P[b, c] -= factor * P[a, c]
    return total / 2


@inner
def _condition(
    H: np.ndarray,
    estimate: np.ndarray,
    loading: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    reach: np.ndarray,
    gain: np.ndarray,
    r: np.ndarray,
) -> None:
    """Fill in r = H (estimate - E[M] lambda), and gain = H Cov(M lambda, M)."""
    p, K = len(H), len(loading)
    for a in range(p):
        r[a] = 0.0
        for j in range(p * K):
            reach[a, j] = gain[a, j] = 0.0
    for a in range(p):
        left = estimate[a]
        for k in range(K):
            left -= mean[a * K + k] * loading[k]
            for j in range(p * K):
                reach[a, j] += loading[k] * covariance[a * K + k, j]
        for b in range(p):
            r[b] += H[b, a] * left
            for j in range(p * K):
                gain[b, j] += H[b, a] * reach[a, j]


@kernel
def update(
    H: np.ndarray,
    estimate: np.ndarray,
    loadings: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    bounds: np.ndarray,
    slab: np.ndarray,
    threshold: np.ndarray,
    gamma: np.ndarray,
) -> None:
    """A Gibbs update of each indicator, which keeps ``mean`` (p K) and ``covariance`` of M current.

    H (T, p, p) is (C + D)^-1. ``slab``, ``threshold`` and ``gamma`` have shape (terms, T); an indicator is on
    if its log Bayes factor exceeds its threshold, a logistic variate less the prior log odds.
    """
    length, p, _ = H.shape
    K = loadings.shape[1]
    reach, gain, P = np.empty((p, p * K)), np.empty((p, p * K)), np.empty((p, p))
    r, trial, row = np.empty(p), np.empty(p), np.empty(p)
    for t in range(length):
        h, loading = H[t], loadings[t]
        _condition(h, estimate[t], loading, mean, covariance, reach, gain, r)
        for term in range(len(gamma)):
            if threshold[term, t] == -np.inf:
                continue
            first, end = bounds[term], bounds[term + 1]
            for a in range(first, end):  # the precision of the estimates given all other coefficients
                trial[a] = r[a]
                for b in range(a, end):
                    P[a, b] = h[a, b]
                for c in range(p):
                    shared = 0.0
                    for k in range(K):
                        shared += gain[a, c * K + k] * loading[k]
                    for b in range(a, end):
                        P[a, b] -= shared * h[c, b]
            sign = 1 - 2 * gamma[term, t]
            change = sign * slab[term, t]
            if not _switch_ratio(P, trial, first, end, change) > sign * threshold[term, t]:
                continue
            gamma[term, t] += sign
            for a in range(first, end):
                own = h[a, a]
                for c in range(p):
                    row[c] = h[a, c]
                    for k in range(K):
                        own -= gain[a, c * K + k] * loading[k] * h[c, a]
                weight = change / (1 + change * own)
                for i in range(p * K):
                    mean[i] -= weight * gain[a, i] * r[a]
                    factor = weight * gain[a, i]
                    for j in range(p * K):
                        covariance[i, j] += factor * gain[a, j]
                weight = change / (1 + change * row[a])
                for b in range(p):
                    for c in range(p):
                        h[b, c] -= weight * row[b] * row[c]
                _condition(h, estimate[t], loading, mean, covariance, reach, gain, r)


@kernel
def stretch(
    gram: np.ndarray,
    pull: np.ndarray,
    values: np.ndarray,
    bounds: np.ndarray,
    level: np.ndarray,
    jump: np.ndarray,
    threshold: np.ndarray,
) -> np.ndarray:
    """Propose each term's ``values`` (p, T) times exp(jump / 2) in each level; returns which were accepted.

    ``pull`` is the likelihood's gradient, which is kept current. A log ratio must exceed ``threshold``.
    """
    p, length = values.shape
    moved, growth = np.zeros(jump.shape, np.bool_), np.empty(jump.shape[1])
    for term in range(len(jump)):
        ratio = np.zeros(jump.shape[1])
        for j in range(len(growth)):
            growth[j] = math.expm1(jump[term, j] / 2)
        for a in range(bounds[term], bounds[term + 1]):
            for t in range(length):
                curve = 0.0
                for b in range(bounds[term], bounds[term + 1]):
                    curve += gram[a, b, t] * values[b, t]
                ratio[level[t]] += (
                    growth[level[t]] * values[a, t] * (pull[a, t] - growth[level[t]] * curve / 2)
                )
        for j in range(len(growth)):
            moved[term, j] = ratio[j] > threshold[term, j]
            growth[j] *= moved[term, j]
        for a in range(bounds[term], bounds[term + 1]):
            for t in range(length):
                change = growth[level[t]] * values[a, t]
                values[a, t] += change
                for b in range(p):
                    pull[b, t] -= gram[b, a, t] * change
    return moved
