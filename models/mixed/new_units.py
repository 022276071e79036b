"""The joint density of new curves that share random effects, given one draw of a mixed model's parameters.

The curves of a held-out unit are  r_i = sum_s a_si u_s + e_i  at each coefficient, and likewise in each factor's
scores. Every shared effect u_s has unit scale, and is integrated out here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import logsumexp

from bayesfanova.models.linear import tails

PROPOSALS, PROPOSAL_DF = 16, 4.0  # of each kind in `heavy_density`, and the tails of those near the mode


class Unseen(NamedTuple):
    """A random term in which some new curves have units of their own."""

    term: int
    loadings: np.ndarray  # (rows, width), and zero for the curves whose unit was seen
    # (rows,): the same number shares an effect; None where each column is one effect.
    level: np.ndarray | None


class Spread(NamedTuple):
    """How new curves vary, at each coefficient or in each factor."""

    own: np.ndarray  # (rows, batch): each curve's own variance
    shared: np.ndarray  # (effects, rows, batch): the a_si


def _by_level(level: np.ndarray, width: int, unit: np.ndarray) -> list[np.ndarray]:
    rank = pd.Series(level).groupby(unit).rank(method="dense").to_numpy()
    return [np.where(rank == k, column, -1) for column in range(width) for k in np.unique(rank)]


def _in_use(loadings: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
    """Each unit's first column that is not zero, its second, and so on."""
    used = pd.DataFrame(loadings != 0).groupby(unit).any().to_numpy()
    order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    return list(np.where(np.take_along_axis(used, order, axis=1), order, -1)[unit].T)


class NewUnits:
    """New curves in the units that are scored, with the effects that each unit's curves share.

    Effects are numbered within a unit, so that all units can be worked on at once.
    """

    def __init__(self, frame: pd.DataFrame, unit: np.ndarray, unseen: Sequence[Unseen]) -> None:
        self.frame, self.unit, self.unseen, n = frame, unit, list(unseen), len(unit)
        self.member = sparse.csr_array((np.ones(n), (unit, np.arange(n))))
        # For each effect: its term, and for each curve the column of all the loadings that multiplies it, or -1.
        terms, columns, first = list[int](), list[np.ndarray](), 0
        for one in unseen:
            effects = (
                _by_level(one.level, one.loadings.shape[1], unit)
                if one.level is not None
                else _in_use(one.loadings, unit)
            )
            terms += [one.term] * len(effects)
            columns += [np.where(column < 0, -1, first + column) for column in effects]
            first += one.loadings.shape[1]
        self.term, self._column = np.array(terms, int), np.array(columns, int).reshape(-1, n)
        self._span = self._gathered([one.loadings.T[..., None] for one in unseen], 1)[..., 0].T

    def _gathered(self, by_term: Sequence[np.ndarray], batch: int) -> np.ndarray:
        rows = np.arange(len(self.unit))
        return np.concatenate([*by_term, np.zeros((1, len(rows), batch))])[self._column, rows]

    def spread(self, own: np.ndarray, by_term: Sequence[np.ndarray]) -> Spread:
        """From each unseen term's loadings (width, rows, batch), scaled by its sd."""
        return Spread(own, self._gathered(by_term, own.shape[1]))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums over each unit's rows."""
        return (self.member @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def blocks(self, stratum: np.ndarray) -> tuple[sparse.csr_array, list[np.ndarray]]:
        """A rotation of each unit's rows within their strata, and the sets of rotated rows that stay dependent.

        Only as many rows as the unit has effects do, so the cost hardly grows with its number of curves.
        """
        n = len(self.unit)
        rotation, block = sparse.lil_array((n, n)), -1 - np.arange(n)
        for rows in (
            pd.DataFrame({"unit": self.unit, "stratum": stratum})
            .groupby(["unit", "stratum"])
            .indices.values()
        ):
            span = linalg.orth(self._span[rows]) if self._span[rows].any() else np.zeros((len(rows), 0))
            rotation[np.ix_(rows, rows)] = np.linalg.qr(span, mode="complete")[0].T
            block[rows[: span.shape[1]]] = self.unit[rows[0]]
        return rotation.tocsr(), by_size(block)


def by_size(block: np.ndarray) -> list[np.ndarray]:
    """For each size of block, the rows (blocks, size) of those that have it."""
    members = list(pd.Series(block).groupby(block).indices.values())
    return [
        np.array([rows for rows in members if len(rows) == size]) for size in sorted(set(map(len, members)))
    ]


def rotated(rotation: sparse.csr_array, spread: Spread) -> Spread:
    return Spread(spread.own, np.reshape([rotation @ part for part in spread.shared], spread.shared.shape))


def _covariance(
    spread: Spread, rows: np.ndarray, correlated: Sequence[tuple[np.ndarray, np.ndarray]] = ()
) -> np.ndarray:
    """Between the rows of each block, with shape (blocks, batch, size, size)."""
    shared, independent = spread.shared[:, rows].transpose(1, 3, 2, 0), spread.own[rows].swapaxes(1, 2)
    total = shared @ shared.swapaxes(2, 3) + independent[..., None] * np.eye(rows.shape[1])
    for sd, among in correlated:
        independent = sd[rows].swapaxes(1, 2)
        total += (
            independent[..., None]
            * independent[..., None, :]
            * among[rows[:, None, :, None], rows[:, None, None]]
        )
    return total


def normal_density(
    residual: np.ndarray,
    nodes: Spread,
    blocks: Sequence[np.ndarray],
    factors: tuple[Spread, np.ndarray] | None = None,
    correlated: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> np.ndarray:
    """Terms (rows, nodes) whose sum over a block is its log density. Without factors, a column's sum is its own.

    ``factors`` has the scores' spread and the loadings (K, nodes). Each pair in ``correlated`` adds
    to the covariance: it has sds (rows, nodes) and their correlations (rows, rows).
    """
    result = np.zeros(residual.shape)
    for rows in blocks:
        count, size = rows.shape
        covariance = _covariance(nodes, rows, correlated)
        values = residual[rows].swapaxes(1, 2)
        precision = 1 / covariance if size == 1 else np.linalg.inv(covariance)
        log_det = np.log(covariance[..., 0, 0]) if size == 1 else np.linalg.slogdet(covariance)[1]
        solved = np.einsum("bjxy,bjy->bjx", precision, values)
        result[rows[:, 0]] = -((solved * values).sum(axis=2) + log_det + size * np.log(2 * np.pi)) / 2
        if factors is not None:  # Woodbury's identity, in the scores of all the block's rows
            prior, loadings = _covariance(factors[0], rows), factors[1]
            K = len(loadings)
            inner = np.tensordot(precision, loadings[:, None] * loadings, (1, 2)).transpose(0, 3, 1, 4, 2)
            inner = inner + np.einsum("bkxy,kl->bkxly", np.linalg.inv(prior), np.eye(K))
            inner = inner.reshape(count, K * size, -1)
            side = (loadings @ solved).reshape(count, -1, 1)
            gain = (side * np.linalg.solve(inner, side)).sum(axis=(1, 2))
            result[rows[:, 0], 0] += (
                gain - np.linalg.slogdet(inner)[1] - np.linalg.slogdet(prior)[1].sum(axis=1)
            ) / 2
    return result


def downweighting(squares: np.ndarray, df: float) -> np.ndarray:
    """The weight of a value whose squared z is ``squares``. Laplace tails, with df 0, count as a t with 4."""
    return ((df or 4.0) + 1) / ((df or 4.0) + squares)


def heavy_density(
    residual: np.ndarray, nodes: Spread, new: NewUnits, df: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(units, nodes), for independent coefficients whose errors and then random terms have the tails ``df``.

    By importance sampling. Half the effects come from their prior and half from near their mode, since a far
    value may be an outlying error or an outlying effect.
    """
    a, m, laws = nodes.shared.transpose(1, 2, 0), len(nodes.shared), df[1 + new.term]
    if not m:
        return new.total(tails.log_pdf(residual, nodes.own, df[0]))
    weight, prior = 1 / nodes.own, np.full((new.member.shape[0], residual.shape[1], m), 1e-2)
    for _ in range(4):  # reweighted least squares
        precision = new.total(weight[..., None, None] * a[..., None] * a[..., None, :]) + prior[
            ..., None
        ] * np.eye(m)
        mode = np.linalg.solve(precision, new.total((weight * residual)[..., None] * a)[..., None])[..., 0]
        left = residual - (a * mode[new.unit]).sum(axis=2)
        weight = downweighting(left**2 / nodes.own, df[0]) / nodes.own
        prior = np.stack([downweighting(mode[..., s] ** 2, law) for s, law in enumerate(laws)], axis=2)
    root, shape = np.linalg.cholesky(precision), (PROPOSALS, *mode.shape[:2])
    near = mode + np.einsum("ujyx,pujy->pujx", np.linalg.inv(root), rng.standard_t(PROPOSAL_DF, (*shape, m)))
    u = np.concatenate([near, np.stack([tails.variates(law, shape, rng) for law in laws], axis=3)])
    log_prior = sum(tails.log_pdf(u[..., s], np.ones(1), law) for s, law in enumerate(laws))
    log_near = tails.log_pdf(np.einsum("ujyx,pujy->pujx", root, u - mode), np.ones(1), PROPOSAL_DF).sum(
        axis=3
    )
    log_near += np.log(root.diagonal(0, 2, 3)).sum(axis=2)
    fit = tails.log_pdf(residual - np.einsum("ijs,pijs->pij", a, u[:, new.unit]), nodes.own, df[0])
    terms = new.total(fit.swapaxes(0, 1)).swapaxes(0, 1) + log_prior - np.logaddexp(log_prior, log_near)
    return logsumexp(terms, axis=0) - np.log(PROPOSALS)
