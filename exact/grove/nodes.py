"""The NIG Markov grove as plain arrays: sufficient statistics, and the prior laid out by tier."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Nodes(NamedTuple):
    """Each node's regression d = X b + e, reduced by X = Q R so that no sum of squares cancels."""

    R: np.ndarray  # (r, p)
    y: np.ndarray  # (r, T): Q'd
    rss: np.ndarray  # (T,): |d - Q y|^2
    n: int
    term: np.ndarray  # (p,): the tree that each column belongs to
    starts: np.ndarray  # (tiers + 1,)
    parent: np.ndarray  # (T,): -1 for a root, whose parent counts as off


class Tables(NamedTuple):
    """b | on ~ N(0, slab * s), and s ~ InvGamma(1 / spread, noise / spread); spread = 0 fixes s at noise."""

    slab: np.ndarray  # (tiers, terms)
    on: np.ndarray  # (tiers, terms, 2): P(on | parent off), P(on | parent on)
    noise: np.ndarray  # (tiers,): nu sigma0^2 / (nu + 1)
    spread: float  # 1 / (nu + 1)


def reduce(d: np.ndarray, X: np.ndarray, term: np.ndarray, starts: np.ndarray, parent: np.ndarray) -> Nodes:
    Q, R = np.linalg.qr(X)
    y = Q.T @ d
    residual = d - Q @ y
    rss = np.einsum("it,it->t", residual, residual)
    return Nodes(np.ascontiguousarray(R), y, rss, len(d), np.asarray(term, np.int64), starts, parent)


def with_curves(nodes: Nodes, X: np.ndarray, d: np.ndarray) -> Nodes:
    """The statistics after some more curves."""
    grown = reduce(np.vstack([nodes.y, d]), np.vstack([nodes.R, X]), nodes.term, nodes.starts, nodes.parent)
    return grown._replace(rss=grown.rss + nodes.rss, n=nodes.n + len(d))


def without_curve(nodes: Nodes, x: np.ndarray, d: np.ndarray) -> Nodes:
    """The statistics with one curve taken out, which may leave the design singular."""
    fitted = np.linalg.solve(nodes.R, nodes.y)
    residual, whitened = d - x @ fitted, np.linalg.solve(nodes.R.T, x)
    values, vectors = np.linalg.eigh(np.eye(len(x)) - np.outer(whitened, whitened))
    root, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    R = (vectors * root).T @ nodes.R
    correction = np.outer(whitened @ vectors / root, residual)
    rss = np.maximum(nodes.rss - residual**2 - (correction**2).sum(axis=0), 0)
    return nodes._replace(R=np.ascontiguousarray(R), y=R @ fitted - correction, rss=rss, n=nodes.n - 1)
