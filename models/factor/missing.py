"""Missing points in the factor model."""

from __future__ import annotations

import numpy as np

from bayesfanova._compiled import kernel
from bayesfanova.models.gaps import GAP_SD, Gaps, draw_gap


@kernel
def draw_gaps_and_scores(
    gaps: Gaps,
    loadings: np.ndarray,
    errors: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    scores: np.ndarray,
    score_weight: np.ndarray,
    gap: np.ndarray,
    normal: np.ndarray,
) -> None:
    """Each incomplete curve's missing values and own scores as one block, since each pins the other."""
    K, length = loadings.shape
    for c in range(len(gaps.curves)):
        i, first, size = gaps.curves[c], gaps.bounds[c], gaps.bounds[c + 1] - gaps.bounds[c]
        basis, values, ridge = np.empty((size + K, length)), np.empty(size + K), np.empty(size + K)
        for a in range(size + K):
            values[a] = gap[first + a] if a < size else scores[i, a - size]
            ridge[a] = GAP_SD**-2 if a < size else score_weight[source[i], a - size]
            for t in range(length):
                basis[a, t] = gaps.basis[first + a, t] if a < size else -loadings[a - size, t]
        pull = np.empty(length)
        for t in range(length):
            pull[t] = errors[i, t] * weight[source[i], t]
        change = draw_gap(basis, pull, weight[source[i]], values, ridge, normal[first + c * K :])
        for t in range(length):
            errors[i, t] += change[t]
        for a in range(size):
            gap[first + a] = values[a]
        for k in range(K):
            scores[i, k] = values[size + k]
