"""Blocked Gibbs updates where an effect is not estimable, as when a whole group lacks a stretch of x.

There each imputed value is nearly fixed by the effects, and the effects by the imputed values. So both are drawn
together, given the values that were seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova.models.gaps import GAP_SD, Gaps
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.mixed.gibbs.effects import Effects

FLIPS = 8  # indicators proposed in each sweep


class Stretch(NamedTuple):
    hidden: np.ndarray  # (p, r): the combinations of the effects that no curve shows
    basis: np.ndarray  # (points, T)
    patterns: np.ndarray  # (patterns, points): which of them a curve has
    member: np.ndarray  # (patterns, n): the curves with each pattern
    gaps: np.ndarray  # the missing values there
    point: np.ndarray  # each one's place among the points
    curve: np.ndarray  # and its curve


def unestimable_stretches(
    X: np.ndarray, missing: np.ndarray, gaps: Gaps, with_neighbours: bool = False
) -> list[Stretch]:
    """For ``missing`` (n, T). Points at which the same combinations are hidden move together.

    ``with_neighbours`` adds the points that a quarter of the same curves lack, whose imputed values would hold it back.
    """
    rows, points = np.nonzero(missing)
    hidden: dict[bytes, tuple[np.ndarray, list[int]]] = {}
    for point in np.unique(points):
        seen = X[~missing[:, point]]
        directions = linalg.null_space(seen.T @ seen, rcond=1e-10)
        if directions.size:
            key = (np.round(directions @ directions.T, 6) + 0.0).tobytes()
            hidden.setdefault(key, (directions, []))[1].append(point)
    stretches = []
    for directions, where in hidden.values():
        if with_neighbours:
            lacking = missing[missing[:, where].all(axis=1)]
            where = np.union1d(where, np.flatnonzero(4 * lacking.sum(axis=0) > len(lacking))).tolist()
        chosen = np.flatnonzero(np.isin(points, where))
        _, first, place = np.unique(points[chosen], return_index=True, return_inverse=True)
        patterns, pattern = np.unique(~missing[:, where], axis=0, return_inverse=True)
        member = 1.0 * (pattern.ravel() == np.arange(len(patterns))[:, None])
        stretches.append(
            Stretch(
                directions, gaps.dense(chosen[first]), 1.0 * patterns, member, chosen, place, rows[chosen]
            )
        )
    return stretches


def _following(stretch: Stretch, sizes: np.ndarray) -> np.ndarray:
    """The missing values' changes (gaps, r * points), as r curves in the stretch move the rows by ``sizes`` (n, r)."""
    return (sizes[stretch.curve, :, None] * np.eye(len(stretch.basis))[stretch.point, None]).reshape(
        len(stretch.gaps), -1
    )


def draw_stretch(
    stretch: Stretch,
    columns: np.ndarray,
    b: np.ndarray,
    precision: np.ndarray,
    lmm: LinearMixedModel,
    gap: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move the coefficients ``b`` (q, T) of ``columns`` (n, q), of this prior ``precision``, in the stretch.

    The missing values follow, so only the priors and the values that were seen resist.
    """
    weight = np.broadcast_to(lmm.error_weight, lmm.e.shape)
    basis = stretch.basis
    follow = _following(stretch, columns)
    gram = follow.T @ follow / GAP_SD**2 + linalg.block_diag(*(basis * precision[:, None] @ basis.T))
    rhs = -gap[stretch.gaps] @ follow / GAP_SD**2 - (b * precision @ basis.T).ravel()
    for seen, rows in zip(stretch.patterns, stretch.member > 0):
        if seen.any():
            involved, shown = columns[rows], seen[:, None] * basis
            products = np.einsum("ia,ib,it->abt", involved, involved, weight[rows])
            gram += (products[:, :, None] * shown @ shown.T).transpose(0, 2, 1, 3).reshape(gram.shape)
            rhs += (involved.T @ (weight[rows] * lmm.e[rows]) @ shown.T).ravel()
    root = np.linalg.cholesky(gram + np.diag(1e-13 * gram.diagonal()))  # noise-free curves leave it singular
    step = linalg.cho_solve((root, True), rhs + root @ rng.standard_normal(len(rhs))).reshape(len(b), -1)
    b += step @ basis
    gap[stretch.gaps] += follow @ step.ravel()
    lmm.e -= (stretch.member.T @ stretch.patterns) * (columns @ step) @ basis


def flip_indicators(
    stretch: Stretch,
    X: np.ndarray,
    effects: Effects,
    gap: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Metropolis flips of gamma, with the part of theta that is not estimable integrated out; then a draw of it."""
    slab, log_odds = effects.slab, effects.slab.log_odds().clip(-700, 700)
    moves = np.kron(stretch.hidden, stretch.basis.T)  # of theta, flattened
    follow, theta = _following(stretch, X @ stretch.hidden), effects.theta.ravel()
    gap_gram, gap_rhs = follow.T @ follow / GAP_SD**2, -gap[stretch.gaps] @ follow / GAP_SD**2

    def marginal() -> tuple[float, np.ndarray, np.ndarray]:
        precision = 1 / effects.variance.ravel()
        root = np.linalg.cholesky(gap_gram + (moves.T * precision) @ moves)
        rhs = linalg.solve_triangular(
            root, gap_rhs - theta * precision @ moves, lower=True, check_finite=False
        )
        misfit = np.log(precision).sum() - theta**2 @ precision + rhs @ rhs
        return misfit / 2 - np.log(root.diagonal()).sum() + (slab.gamma * log_odds).sum(), root, rhs

    overlap, current = (stretch.basis**2).sum(axis=0), marginal()
    terms = rng.choice(slab.selected, FLIPS if len(slab.selected) else 0)
    for term, node in zip(terms, rng.choice(len(overlap), FLIPS, p=overlap / overlap.sum())):
        slab.gamma[term, node] ^= 1
        proposed = marginal()
        if proposed[0] - current[0] > -rng.standard_exponential():
            current = proposed
        else:
            slab.gamma[term, node] ^= 1
    _, root, rhs = current
    step = linalg.solve_triangular(root.T, rhs + rng.standard_normal(len(rhs)))
    effects.theta = (theta + moves @ step).reshape(effects.theta.shape)
    gap[stretch.gaps] += follow @ step
