"""Stretches of x in which no curve shows some effect, as when a whole group lacks them.

There the imputed values and the effects pin each other, so they must move together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova.models.gaps import GAP_SD, Gaps
from bayesfanova.models.linear.mixed_model import Layer
from bayesfanova.models.mixed.gibbs.effects import Effects

FLIPS = 8  # indicators proposed in each sweep


class Blind(NamedTuple):
    hidden: np.ndarray  # (p, r): the combinations of the effects that no curve shows
    basis: np.ndarray  # (points, T)
    patterns: np.ndarray  # (patterns, points): which of them a curve has
    member: np.ndarray  # (patterns, n): the curves with each pattern
    gaps: np.ndarray  # the missing values there
    point: np.ndarray  # each one's place among the points
    curve: np.ndarray  # and its curve


def blind_spots(X: np.ndarray, missing: np.ndarray, gaps: Gaps, fringed: bool = False) -> list[Blind]:
    """For ``missing`` (n, T). Points at which the same combinations are hidden move together.

    ``fringed`` adds the points that a quarter of the same curves lack, whose imputed values would pin the spot.
    """
    rows, points = np.nonzero(missing)
    hidden: dict[bytes, tuple[np.ndarray, list[int]]] = {}
    for point in np.unique(points):
        seen = X[~missing[:, point]]
        directions = linalg.null_space(seen.T @ seen, rcond=1e-10)
        if directions.size:
            key = (np.round(directions @ directions.T, 6) + 0.0).tobytes()
            hidden.setdefault(key, (directions, []))[1].append(point)
    spots = []
    for directions, where in hidden.values():
        if fringed:
            lacking = missing[missing[:, where].all(axis=1)]
            where = np.union1d(where, np.flatnonzero(4 * lacking.sum(axis=0) > len(lacking))).tolist()
        chosen = np.flatnonzero(np.isin(points, where))
        _, first, place = np.unique(points[chosen], return_index=True, return_inverse=True)
        patterns, pattern = np.unique(~missing[:, where], axis=0, return_inverse=True)
        member = 1.0 * (pattern.ravel() == np.arange(len(patterns))[:, None])
        spots.append(
            Blind(directions, gaps.dense(chosen[first]), 1.0 * patterns, member, chosen, place, rows[chosen])
        )
    return spots


def _following(spot: Blind, sizes: np.ndarray) -> np.ndarray:
    """The missing values' changes (gaps, r * points), as r curves in the spot move the rows by ``sizes`` (n, r)."""
    return (sizes[spot.curve, :, None] * np.eye(len(spot.basis))[spot.point, None]).reshape(
        len(spot.gaps), -1
    )


def draw_blind(
    spot: Blind,
    columns: np.ndarray,
    b: np.ndarray,
    precision: np.ndarray,
    layer: Layer,
    gap: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move the coefficients ``b`` (q, T) of ``columns`` (n, q), of this prior ``precision``, in the spot.

    The missing values follow, so only the priors and the values that were seen resist.
    """
    weight = np.broadcast_to(layer.error_weight, layer.e.shape)
    basis = spot.basis
    follow = _following(spot, columns)
    gram = follow.T @ follow / GAP_SD**2 + linalg.block_diag(*(basis * precision[:, None] @ basis.T))
    score = -gap[spot.gaps] @ follow / GAP_SD**2 - (b * precision @ basis.T).ravel()
    for seen, rows in zip(spot.patterns, spot.member > 0):
        if seen.any():
            own, shown = columns[rows], seen[:, None] * basis
            products = np.einsum("ia,ib,it->abt", own, own, weight[rows])
            gram += (products[:, :, None] * shown @ shown.T).transpose(0, 2, 1, 3).reshape(gram.shape)
            score += (own.T @ (weight[rows] * layer.e[rows]) @ shown.T).ravel()
    root = np.linalg.cholesky(gram + np.diag(1e-13 * gram.diagonal()))  # noise-free curves leave it singular
    step = linalg.cho_solve((root, True), score + root @ rng.standard_normal(len(score))).reshape(len(b), -1)
    b += step @ basis
    gap[spot.gaps] += follow @ step.ravel()
    layer.e -= (spot.member.T @ spot.patterns) * (columns @ step) @ basis


def flip_indicators(
    spot: Blind,
    X: np.ndarray,
    effects: Effects,
    gap: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Metropolis flips of gamma, with what the spot hides of theta integrated out; then a draw of that."""
    slab, log_odds = effects.slab, effects.slab.log_odds().clip(-700, 700)
    moves = np.kron(spot.hidden, spot.basis.T)  # of theta, flattened
    follow, theta = _following(spot, X @ spot.hidden), effects.theta.ravel()
    gap_gram, gap_score = follow.T @ follow / GAP_SD**2, -gap[spot.gaps] @ follow / GAP_SD**2

    def marginal() -> tuple[float, np.ndarray, np.ndarray]:
        precision = 1 / effects.variance.ravel()
        root = np.linalg.cholesky(gap_gram + (moves.T * precision) @ moves)
        score = linalg.solve_triangular(
            root, gap_score - theta * precision @ moves, lower=True, check_finite=False
        )
        misfit = np.log(precision).sum() - theta**2 @ precision + score @ score
        return misfit / 2 - np.log(root.diagonal()).sum() + (slab.gamma * log_odds).sum(), root, score

    reach, current = (spot.basis**2).sum(axis=0), marginal()
    terms = rng.choice(slab.selected, FLIPS if len(slab.selected) else 0)
    for term, node in zip(terms, rng.choice(len(reach), FLIPS, p=reach / reach.sum())):
        slab.gamma[term, node] ^= 1
        proposed = marginal()
        if proposed[0] - current[0] > -rng.standard_exponential():
            current = proposed
        else:
            slab.gamma[term, node] ^= 1
    _, root, score = current
    step = linalg.solve_triangular(root.T, score + rng.standard_normal(len(score)))
    effects.theta = (theta + moves @ step).reshape(effects.theta.shape)
    gap[spot.gaps] += follow @ step
