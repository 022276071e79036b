"""Each node's marginal likelihood in each state (Ma and Soriano, eq. 14), and its gradient.

Bit l of a state says whether term l is on. Columns are scaled by the root of their slab, so the
precision is I + X'X, and the quadratic form is a sum of squares at the penalised least-squares fit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import ordered
from bayesfanova.exact.grove.nodes import Nodes, Tables

CHUNK = 256  # nodes handled at once, to stay in cache


class Work(NamedTuple):
    """One state's factorisation, and room for a chunk of nodes."""

    active: np.ndarray  # (p,): the columns that are on
    scaled: np.ndarray  # (p, r): their rows of R', times the root of the slab
    root: np.ndarray  # (p, p): inverse Cholesky factor of the precision
    gain: np.ndarray  # (p, r): from y to the posterior mean
    mean: np.ndarray  # (p, CHUNK)
    quad: np.ndarray  # (CHUNK,)
    residual: np.ndarray  # (CHUNK,)


@ordered
def workspace(nodes: Nodes) -> Work:
    r, p = nodes.R.shape
    return Work(
        np.empty(p, np.int64),
        np.empty((p, r)),
        np.empty((p, p)),
        np.empty((p, r)),
        np.empty((p, CHUNK)),
        np.empty(CHUNK),
        np.empty(CHUNK),
    )


@ordered
def factorise(nodes: Nodes, slab: np.ndarray, state: int, work: Work) -> tuple[int, float]:
    """Fill in ``work`` for a state; returns the number of active columns and half the log determinant."""
    r, p = nodes.R.shape
    scaled, root, gain = work.scaled, work.root, work.gain
    q = 0
    for column in range(p):
        if state >> nodes.term[column] & 1:
            work.active[q] = column
            sd = math.sqrt(slab[nodes.term[column]])
            for i in range(r):
                scaled[q, i] = nodes.R[i, column] * sd
            q += 1
    half_log_det = 0.0
    for a in range(q):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(r):
                total += scaled[a, i] * scaled[b, i]
            for c in range(b):
                total -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(total, 1.0)) if a == b else total / root[b, b]
        half_log_det += math.log(root[a, a])
    for a in range(q):  # invert in place
        root[a, a] = 1.0 / root[a, a]
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += root[a, c] * root[c, b]
            root[a, b] = -total * root[a, a]
    for a in range(q):
        for i in range(r):
            gain[a, i] = 0.0
        for b in range(a + 1):
            for i in range(r):
                gain[a, i] += root[a, b] * scaled[b, i]
    for a in range(q):
        for i in range(r):
            gain[a, i] *= root[a, a]
        for b in range(a + 1, q):
            for i in range(r):
                gain[a, i] += root[b, a] * gain[b, i]
    return q, half_log_det


@ordered
def solve(nodes: Nodes, q: int, first: int, count: int, work: Work) -> None:
    """Scaled posterior means and the quadratic form 2 Upsilon for ``count`` nodes from ``first``."""
    mean, quad, residual, rss = work.mean, work.quad, work.residual, nodes.rss[first:]
    for k in range(count):
        quad[k] = rss[k]
    for a in range(q):
        for k in range(count):
            mean[a, k] = 0.0
        for i in range(len(nodes.R)):
            gain, y = work.gain[a, i], nodes.y[i, first:]
            for k in range(count):
                mean[a, k] += gain * y[k]
        for k in range(count):
            quad[k] += mean[a, k] * mean[a, k]
    for i in range(len(nodes.R)):
        y = nodes.y[i, first:]
        for k in range(count):
            residual[k] = y[k]
        for a in range(q):
            scaled = work.scaled[a, i]
            if scaled != 0.0:
                for k in range(count):
                    residual[k] -= scaled * mean[a, k]
        for k in range(count):
            quad[k] += residual[k] * residual[k]


@ordered
def log_marginals(nodes: Nodes, tables: Tables) -> np.ndarray:
    """log m(state, node), shape (2^terms, T)."""
    tiers, terms = tables.slab.shape
    result, work, half = np.empty((1 << terms, len(nodes.rss))), workspace(nodes), nodes.n / 2
    shape = 1 / tables.spread if tables.spread > 0 else 1.0
    common = (
        math.lgamma(shape + half) - math.lgamma(shape) - half * math.log(shape) if tables.spread > 0 else 0.0
    )
    for tier in range(tiers):
        level = common - half * math.log(2 * math.pi * tables.noise[tier])
        rate = 0.5 / (shape * tables.noise[tier])
        for state in range(1 << terms):
            q, half_log_det = factorise(nodes, tables.slab[tier], state, work)
            for first in range(nodes.starts[tier], nodes.starts[tier + 1], CHUNK):
                count, out = min(CHUNK, nodes.starts[tier + 1] - first), result[state, first:]
                solve(nodes, q, first, count, work)
                if tables.spread > 0:
                    for k in range(count):
                        out[k] = level - half_log_det - (shape + half) * math.log(1 + rate * work.quad[k])
                else:
                    for k in range(count):
                        out[k] = level - half_log_det - rate * work.quad[k]
    return result


@ordered
def _digamma_rise(a: float, h: float) -> float:
    """digamma(a + h) - digamma(a), without cancellation when a is large."""
    total = 0.0
    while a < 20:
        total += 1 / a - 1 / (a + h)
        a += 1
    b = a + h
    series = (a**-2.0 - b**-2.0) / 12 - (a**-4.0 - b**-4.0) / 120 + (a**-6.0 - b**-6.0) / 252
    return total + math.log1p(h / a) + h / (2 * a * b) + series


@ordered
def expected_gradient(
    nodes: Nodes, tables: Tables, log_m: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The evidence's gradient in log slab, log noise and spread: that of log m, averaged over states."""
    tiers, terms = tables.slab.shape
    by_slab, by_noise, by_shape = np.zeros((tiers, terms)), np.zeros(tiers), 0.0
    work, half, spread = workspace(nodes), nodes.n / 2, tables.spread
    shape, weighting = 1 / spread if spread > 0 else 1.0, work.residual
    common = math.lgamma(shape + half) - math.lgamma(shape) - half * math.log(shape)
    for tier in range(tiers):
        rate = 0.5 / tables.noise[tier]
        level = common - half * math.log(2 * math.pi * tables.noise[tier])
        for state in range(1 << terms):
            q, half_log_det = factorise(nodes, tables.slab[tier], state, work)
            mass, misfit, logs = 0.0, 0.0, 0.0
            for first in range(nodes.starts[tier], nodes.starts[tier + 1], CHUNK):
                count = min(CHUNK, nodes.starts[tier + 1] - first)
                w = weight[state, first:]
                m = log_m[state, first:]
                solve(nodes, q, first, count, work)
                for k in range(count):
                    weighting[k] = w[k] * rate * (1 + half * spread) / (1 + rate * work.quad[k] * spread)
                for k in range(count):
                    mass += w[k]
                    misfit += weighting[k] * work.quad[k]
                    logs += w[k] * (level - half_log_det - m[k])
                for a in range(q):
                    total = 0.0
                    for k in range(count):
                        total += weighting[k] * work.mean[a, k] * work.mean[a, k]
                    by_slab[tier, nodes.term[work.active[a]]] += total
            for a in range(q):
                variance = 0.0
                for b in range(a, q):
                    variance += work.root[b, a] * work.root[b, a]
                by_slab[tier, nodes.term[work.active[a]]] -= 0.5 * mass * (1 - variance)
            by_noise[tier] += misfit - half * mass
            by_shape += misfit / shape - logs / (shape + half)
    by_shape += len(nodes.rss) * (_digamma_rise(shape, half) - half / shape)
    return by_slab, by_noise, -shape * shape * by_shape if spread > 0 else 0.0


@ordered
def posterior_means(nodes: Nodes, tables: Tables, weight: np.ndarray) -> np.ndarray:
    """E[b], shape (p, T) (eq. 7)."""
    result, work = np.zeros((nodes.R.shape[1], len(nodes.rss))), workspace(nodes)
    for tier in range(len(tables.slab)):
        for state in range(len(weight)):
            q, _ = factorise(nodes, tables.slab[tier], state, work)
            for first in range(nodes.starts[tier], nodes.starts[tier + 1], CHUNK):
                count, w = min(CHUNK, nodes.starts[tier + 1] - first), weight[state, first:]
                solve(nodes, q, first, count, work)
                for a in range(q):
                    sd = math.sqrt(tables.slab[tier, nodes.term[work.active[a]]])
                    out = result[work.active[a], first:]
                    for k in range(count):
                        out[k] += w[k] * sd * work.mean[a, k]
    return result
