"""Single passes over a layer's errors or effects, which are its largest arrays."""

from __future__ import annotations

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.mixed import tails


@kernel
def times(values: np.ndarray, factors: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Each row times its component's ``factors``."""
    result = np.empty(values.shape)
    for i in range(len(values)):
        own = factors[component[i]]
        for lane in range(len(own)):
            result[i, lane] = values[i, lane] * own[lane]
    return result


@inner
def add_squares(
    values: np.ndarray, component: np.ndarray, weight: np.ndarray, source: np.ndarray, squares: np.ndarray
) -> None:
    """Add each row's weighted squares to its component's."""
    for i in range(len(values)):
        target, row, w = squares[component[i]], values[i], weight[source[i]]
        for lane in range(len(target)):
            target[lane] += w[lane] * row[lane] * row[lane]


@kernel
def draw_local(
    values: np.ndarray,
    component: np.ndarray,
    wild: np.ndarray,
    per_sd: np.ndarray,
    df: np.ndarray,
    rng: np.random.Generator,
    local: np.ndarray,
) -> None:
    """Fill in each value's precision, times its component's variance."""
    z = np.empty(values.shape[1])
    for i in range(len(values)):
        for lane in range(len(z)):
            z[lane] = values[i, lane] * per_sd[component[i], lane]
        tails.draw_precisions(z, wild[i], df[component[i]], rng, local[i])


@kernel
def log_density(
    values: np.ndarray, chosen: np.ndarray, wild: np.ndarray, per_v: np.ndarray, df: float
) -> float:
    """Of the ``chosen`` rows over their scales, without `tails.log_constant` or the scales' Jacobian."""
    z, per_sd, total = np.empty(len(per_v)), np.sqrt(per_v), 0.0
    for i in range(len(values)):
        if chosen[i]:
            for lane in range(len(z)):
                z[lane] = values[i, lane] * per_sd[lane]
            total += tails.log_density(z, wild[i], df)
    return total
