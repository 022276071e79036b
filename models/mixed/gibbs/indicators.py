"""Collapsed Gibbs updates of the spike-and-slab indicators (George and McCulloch), one coefficient at a time.

At coefficient t the least-squares estimate is N(theta_t + M lambda_t, C_t), and theta_t ~ N(0, D_t). Both theta and the
factors' mean scores M (p, K) are integrated out: given M, an indicator would barely move on smooth curves. So the
posterior of M is carried along, and corrected by rank one for each column that switches.

Symmetric matrices are packed as `batched.pairs` says.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear import batched


class Means(NamedTuple):
    """The normal posterior of M, flattened. The updates change all of it in place."""

    mean: np.ndarray  # (p K,)
    covariance: np.ndarray  # (p K, p K)
    deviation: np.ndarray  # (p K,): a draw, less the mean
    spread: np.ndarray  # (pairs of p, loaded): Cov(M lambda_t)


class _Node(NamedTuple):
    """The state at one coefficient, which follows each indicator that switches."""

    H: np.ndarray  # (p, p): the estimate's precision given M
    estimate: np.ndarray  # (p,)
    r: np.ndarray  # (p,): H (estimate - E[M] lambda)
    row: np.ndarray  # (p,): the row of H for the column that is switching


@kernel
def _assembled(
    blocks: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    score_precision: np.ndarray,
    ridge: np.ndarray,
) -> np.ndarray:
    """M's precision, from ``blocks`` (pairs of p, pairs of K), whose places are ``columns`` and ``factors``."""
    p, K, scored = len(columns), len(factors), score_precision.shape[2]
    precision = np.zeros((p * K, p * K))
    for a in range(p):
        for k in range(K):
            row, place = precision[a * K + k], factors[k]
            for b in range(a, p):  # LAPACK reads one triangle
                block = blocks[columns[a, b]]
                for other in range(K):
                    row[b * K + other] = block[place[other]]
                if k < scored:
                    row[b * K + k] += score_precision[a, b, k]
            if k >= scored:
                row[a * K + k] += ridge[a, k - scored]
            row[a * K + k] *= 1 + 1e-13  # noise-free curves leave it singular
    return precision


@kernel
def _folded(covariance: np.ndarray, columns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(pairs of p, pairs of K): the weight of lambda_k lambda_l in each element of Cov(M lambda)."""
    p, K = len(columns), len(factors)
    result = np.zeros((p * (p + 1) // 2, K * (K + 1) // 2))
    for a in range(p):
        for k in range(K):
            row, place = covariance[a * K + k], factors[k]
            for b in range(a, p):
                block = result[columns[a, b]]
                for other in range(K):
                    block[place[other]] += row[b * K + other]
    return result


def posterior_of_means(
    H: np.ndarray,
    loadings: np.ndarray,
    score_precision: np.ndarray,
    ridge: np.ndarray,
    side: np.ndarray,
    normal: np.ndarray,
) -> Means:
    """From the estimates' precisions H (p, p, loaded), and those of the scores, ``score_precision`` (p, p, K).

    The last Q rows of ``loadings`` have no scores, and M has the prior precisions ``ridge`` (p, Q) there. ``side`` is
    M's precision times its mean, and ``normal`` holds standard normals for the draw.
    """
    columns, factors = batched.pairs(len(H)), batched.pairs(len(loadings))
    products = batched.products(loadings)
    blocks = H[columns.first, columns.second] @ products.T
    root = batched.inverse_root(_assembled(blocks, columns.place, factors.place, score_precision, ridge))
    covariance = root.T @ root
    spread = _folded(covariance, columns.place, factors.place) @ products
    return Means(covariance @ side, covariance, normal @ root, spread)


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
def _given_others(
    H: np.ndarray, V: np.ndarray, first: int, end: int, r: np.ndarray, P: np.ndarray, trial: np.ndarray
) -> None:
    """For some columns, fill in P = H - H V H, the estimates' precision given all other coefficients, and copy r."""
    for a in range(first, end):
        trial[a] = r[a]
        for b in range(a, end):
            P[a, b] = H[a, b]
        for c in range(len(V)):
            shared = 0.0
            for b in range(len(V)):
                shared += H[a, b] * V[c, b]
            for b in range(a, end):
                P[a, b] -= shared * H[c, b]


@inner
def _condition(
    H: np.ndarray, estimate: np.ndarray, loading: np.ndarray, mean: np.ndarray, r: np.ndarray
) -> None:
    """Fill in r = H (estimate - E[M] lambda)."""
    p, K = len(H), len(loading)
    for a in range(p):
        r[a] = 0.0
    for a in range(p):
        left = estimate[a]
        for k in range(K):
            left -= mean[a * K + k] * loading[k]
        for b in range(p):
            r[b] += H[a, b] * left


@kernel
def _correct(
    row: np.ndarray,
    residual: float,
    diagonal: float,
    change: float,
    at: int,
    loadings: np.ndarray,
    means: Means,
) -> None:
    """Correct M's posterior, as ``change`` is added to a variance whose ``row`` of H and element of r are given.

    With u = row (x) lambda and g = Cov(M) u, the covariance gains w g g'. A deviation e becomes e + c g u'e, and the
    c below gives it just that covariance, which spares a second Cholesky factor.
    """
    p, (K, length) = len(row), loadings.shape
    gain, along, explained = np.zeros(p * K), 0.0, 0.0
    for b in range(p):
        for k in range(K):
            batched.add_multiple(gain, row[b] * loadings[k, at], means.covariance[b * K + k])
    for b in range(p):
        for k in range(K):
            along += row[b] * loadings[k, at] * means.deviation[b * K + k]
            explained += row[b] * loadings[k, at] * gain[b * K + k]
    weight = change / (1 + change * (diagonal - explained))
    batched.add_multiple(means.mean, -weight * residual, gain)
    batched.add_multiple(
        means.deviation, along * weight / (1 + math.sqrt(max(1 + weight * explained, 0))), gain
    )
    for i in range(p * K):
        batched.add_multiple(means.covariance[i], weight * gain[i], gain)
    moved, pair = np.zeros((p, length)), 0
    for a in range(p):
        for k in range(K):
            batched.add_multiple(moved[a], gain[a * K + k], loadings[k])
    for a in range(p):
        for b in range(a, p):
            for t in range(length):
                means.spread[pair, t] += weight * moved[a, t] * moved[b, t]
            pair += 1


@inner
def _unpack(spread: np.ndarray, at: int, V: np.ndarray) -> None:
    pair = 0
    for a in range(len(V)):
        for b in range(a, len(V)):
            V[a, b] = V[b, a] = spread[pair, at]
            pair += 1


@kernel
def update(
    H: np.ndarray,
    estimate: np.ndarray,
    loaded: np.ndarray,
    loadings: np.ndarray,
    means: Means,
    bounds: np.ndarray,
    selected: np.ndarray,
    slab: np.ndarray,
    threshold: np.ndarray,
    gamma: np.ndarray,
) -> None:
    """A Gibbs update of the ``selected`` terms' indicators, which keeps the posterior of the ``means`` current.

    H (p, p, T) is (C + D)^-1, and only the coefficients ``loaded`` have ``loadings``. ``slab``, ``threshold`` and
    ``gamma`` have shape (terms, T). An indicator is on if its log Bayes factor exceeds its threshold, which is a
    logistic variate less the prior log odds.
    """
    p, place = len(H), -1  # the present coefficient's place among those that are loaded
    node = _Node(np.empty((p, p)), np.empty(p), np.empty(p), np.empty(p))
    P, trial, whole_V, whole_loading = (
        np.empty((p, p)),
        np.empty(p),
        np.empty((p, p)),
        np.empty(len(loadings)),
    )
    for t in range(H.shape[2]):
        # Without loadings, a coefficient says nothing of M, and its lambda and V = Cov(M lambda) are empty.
        is_loaded = place + 1 < len(loaded) and loaded[place + 1] == t
        place += is_loaded
        loading, V = whole_loading[: len(loadings) * is_loaded], whole_V[: p * is_loaded]
        for k in range(len(loading)):
            loading[k] = loadings[k, place]
        for a in range(p):
            node.estimate[a] = estimate[a, t]
            for b in range(p):
                node.H[a, b] = H[a, b, t]
        _unpack(means.spread, place, V)
        _condition(node.H, node.estimate, loading, means.mean, node.r)
        for term in selected:
            first, end, sign = bounds[term], bounds[term + 1], 1 - 2 * gamma[term, t]
            change = sign * slab[term, t]
            _given_others(node.H, V, first, end, node.r, P, trial)
            if not _switch_ratio(P, trial, first, end, change) > sign * threshold[term, t]:
                continue
            gamma[term, t] += sign
            for a in range(first, end):
                for b in range(p):
                    node.row[b] = node.H[a, b]
                if is_loaded:
                    _correct(node.row, node.r[a], node.row[a], change, place, loadings, means)
                for b in range(p):
                    batched.add_multiple(
                        node.H[b], -node.row[b] * change / (1 + change * node.row[a]), node.row
                    )
                _unpack(means.spread, place, V)
                _condition(node.H, node.estimate, loading, means.mean, node.r)


@kernel
def stretch(
    gram: np.ndarray,
    gradient: np.ndarray,
    values: np.ndarray,
    bounds: np.ndarray,
    resolution: np.ndarray,
    jump: np.ndarray,
    threshold: np.ndarray,
) -> np.ndarray:
    """Propose each term's ``values`` (p, T) times exp(jump / 2) in each level; returns which were accepted.

    ``gradient`` is the likelihood's gradient, which is kept current. A log ratio must exceed ``threshold``.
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
                ratio[resolution[t]] += (
                    growth[resolution[t]]
                    * values[a, t]
                    * (gradient[a, t] - growth[resolution[t]] * curve / 2)
                )
        for j in range(len(growth)):
            moved[term, j] = ratio[j] > threshold[term, j]
            growth[j] *= moved[term, j]
        for a in range(bounds[term], bounds[term + 1]):
            for t in range(length):
                change = growth[resolution[t]] * values[a, t]
                values[a, t] += change
                for b in range(p):
                    gradient[b, t] -= gram[b, a, t] * change
    return moved
