"""Spike-and-slab updates at one wavelet coefficient, shared by the wavelet samplers.

The likelihood of the coefficients b is exp(h'b - b'G b / 2). With columns scaled to unit slabs, the
table [I + G | h] is kept swept on the active columns. Its active block is then minus their posterior
covariance, beside their mean; an inactive block is a precision and score given the active ones. So
each indicator is updated with all of b integrated out, at the cost of one sweep for each change.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner


class Regression(NamedTuple):
    """One coefficient's regression, and room to work in."""

    gram: np.ndarray  # (p * p,): G, flattened
    score: np.ndarray  # (p,): h
    sd: np.ndarray  # (p,): each column's slab standard deviation
    table: np.ndarray  # (p, p + 1)
    root: np.ndarray  # (p, p)
    vector: np.ndarray  # (p + 1,)
    active: np.ndarray  # (p,)


def often_on(probability: np.ndarray) -> np.ndarray:
    """For the joint test. A sparse prior would seldom have two terms on together, and so hide their algebra."""
    return np.maximum(probability, 0.5)


def regression(p: int) -> Regression:
    return Regression(
        np.zeros(p * p),
        np.zeros(p),
        np.zeros(p),
        np.zeros((p, p + 1)),
        np.zeros((p, p)),
        np.zeros(p + 1),
        np.zeros(p, np.int64),
    )


@inner
def _pivot(table: np.ndarray, row: np.ndarray, a: int, sign: float) -> None:
    """Sweep column a in (sign 1) or out (sign -1)."""
    p, inverse = len(table), 1 / table[a, a]
    for b in range(p + 1):
        row[b] = table[a, b]
    for i in range(p):
        factor = row[i] * inverse
        for b in range(p + 1):
            table[i, b] -= factor * row[b]
    for b in range(p):
        table[a, b] = table[b, a] = sign * row[b] * inverse
    table[a, p], table[a, a] = sign * row[p] * inverse, -inverse


@inner
def prepare(work: Regression, bounds: np.ndarray, gamma: np.ndarray) -> None:
    """Build the table and sweep in the active columns. Indicator t owns columns bounds[t]:bounds[t + 1]."""
    table, sd, p = work.table, work.sd, len(work.sd)
    for a in range(p):
        for b in range(p):
            table[a, b] = sd[a] * sd[b] * work.gram[a * p + b]
        table[a, a] += 1.0
        table[a, p] = sd[a] * work.score[a]
    for t in range(len(gamma)):
        if gamma[t]:
            for a in range(bounds[t], bounds[t + 1]):
                _pivot(table, work.vector, a, 1.0)


@inner
def log_bayes_factor(work: Regression, first: int, end: int, on: bool) -> float:
    """On against off for the columns first:end (Morris and Carroll's eq. 11, corrected, for a block)."""
    table, root, solved, p = work.table, work.root, work.vector, len(work.sd)
    sign, log_det, fit = -1.0 if on else 1.0, 0.0, 0.0
    for a in range(end - first):  # an LDL' factorisation, with 1 / D on the diagonal
        pivot, value = sign * table[first + a, first + a], table[first + a, p]
        for b in range(a):
            total = sign * table[first + a, first + b]
            for c in range(b):
                total -= root[a, c] * root[b, c] * root[c, c]
            root[a, b] = total
            pivot -= total * total * root[b, b]
            value -= total * root[b, b] * solved[b]
        root[a, a], solved[a] = 1 / pivot, value
        log_det += math.log(pivot)
        fit += value * value / pivot
    return 0.5 * (fit - sign * log_det)


@inner
def update_indicators(
    work: Regression, bounds: np.ndarray, log_odds: np.ndarray, gamma: np.ndarray, logistic: np.ndarray
) -> None:
    """A Gibbs update of each indicator, given a standard logistic variate for each."""
    for t in range(len(gamma)):
        on = log_odds[t] == np.inf or (
            log_odds[t] + log_bayes_factor(work, bounds[t], bounds[t + 1], gamma[t] == 1) > logistic[t]
        )
        if on != (gamma[t] == 1):
            gamma[t] = on
            for a in range(bounds[t], bounds[t + 1]):
                _pivot(work.table, work.vector, a, 1.0 if on else -1.0)


@inner
def draw_effects(
    work: Regression, bounds: np.ndarray, gamma: np.ndarray, normal: np.ndarray, b: np.ndarray
) -> None:
    """Draw the active coefficients as a block, given a standard normal variate for each column."""
    table, root, active, p, q = work.table, work.root, work.active, len(work.sd), 0
    for t in range(len(gamma)):
        for a in range(bounds[t], bounds[t + 1]):
            b[a], active[q] = 0.0, a
            q += gamma[t]
    for i in range(q):
        a = active[i]
        value, left = table[a, p], -table[a, a]
        for k in range(i):
            total = -table[a, active[k]]
            for c in range(k):
                total -= root[i, c] * root[k, c]
            root[i, k] = total * root[k, k]
            left -= root[i, k] * root[i, k]
            value += root[i, k] * normal[active[k]]
        sd = math.sqrt(max(left, 1e-300))
        root[i, i] = 1 / sd
        b[a] = work.sd[a] * (value + sd * normal[a])
