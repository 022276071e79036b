"""The blocked Gibbs update of an incomplete curve's missing points and scores, given its units' effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import kernel
from bayesfanova.models.gaps import GAP_SD, Gaps, draw_block, gap_precision


class OwnParts(NamedTuple):
    """What is each curve's own, beside its units' effects. Curve i's precisions are the rows ``source[i]``."""

    errors: np.ndarray  # (n, T)
    weight: np.ndarray
    scores: np.ndarray  # (n, K)
    score_weight: np.ndarray
    source: np.ndarray


@kernel
def _draw(
    gaps: Gaps, extra: np.ndarray, parts: OwnParts, common: np.ndarray, gap: np.ndarray, normal: np.ndarray
) -> None:
    K, length = extra.shape
    for c in range(len(gaps.curves)):
        i, first, size = gaps.curves[c], gaps.bounds[c], gaps.bounds[c + 1] - gaps.bounds[c]
        rows, weight = gaps.row[first : first + size], parts.weight[parts.source[i]]
        values = np.empty(size + K)
        ridge = np.empty(size + K)
        place = np.empty(size + K, np.uint64)
        for a in range(size + K):
            values[a] = gap[first + a] if a < size else parts.scores[i, a - size]
            ridge[a] = GAP_SD**-2 if a < size else parts.score_weight[parts.source[i], a - size]
            place[a] = rows[a] if a < size else len(common) - K + a - size
        if len(common):
            matrix = np.empty((size + K, size + K))
            for a in range(size + K):
                for b in range(a + 1):
                    matrix[a, b] = common[place[a], place[b]]
        else:
            matrix = gap_precision(gaps, rows, extra, weight)
        gradient = parts.errors[i] * weight
        change = draw_block(gaps, rows, extra, matrix, gradient, values, ridge, normal[first + c * K :])
        for t in range(length):
            parts.errors[i, t] += change[t]
        for a in range(size):
            gap[first + a] = values[a]
        for k in range(K):
            parts.scores[i, k] = values[size + k]


def draw_gaps_and_scores(
    gaps: Gaps, loadings: np.ndarray, parts: OwnParts, gap: np.ndarray, rng: np.random.Generator
) -> None:
    """Each incomplete curve's missing values and own scores as one block, in place. Each nearly fixes the other."""
    points, sources, common = len(gaps.starts) - 1, parts.source[gaps.curves], np.zeros((0, 0))
    if (sources == sources[0]).all() and points**2 < (np.diff(gaps.bounds) ** 2).sum():
        # One for all curves.
        common = gap_precision(gaps, np.arange(points), -loadings, parts.weight[sources[0]])
    _draw(gaps, -loadings, parts, common, gap, rng.standard_normal(len(gap) + len(loadings) * len(sources)))
