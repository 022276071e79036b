"""The flexible HDP's compiled draws, given the partition."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.hdp.prior import SPREAD_SD
from bayesfanova.models.mixed.tails import DF_RATE, DF_SHAPE
from bayesfanova.models.numerics import back_solve, cholesky


@kernel
def draw_atoms(
    inverse: np.ndarray, freedom: float, weight: np.ndarray, first: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """L, with L L' = Omega^-1 ~ Wishart(freedom, inverse); and the atoms, from their sums as `pooled` has them."""
    D = len(inverse)
    scale, root, atoms = inverse.copy(), np.zeros((D, D)), np.empty(first.shape)
    cholesky(scale, D)
    for b in range(D):  # Bartlett's factor, a column at a time
        for c in range(b, D):
            value = math.sqrt(2 * rng.standard_gamma((freedom - b) / 2)) if c == b else rng.standard_normal()
            for a in range(c, D):
                root[a, b] += scale[a, c] * value
    for k in range(len(atoms)):
        own = atoms[k]
        for a in range(D):
            own[a] = rng.standard_normal()
        back_solve(root, D, own)
        for a in range(D):
            own[a] = first[k, a] / weight[k] + own[a] / math.sqrt(weight[k])
    return root, atoms


@inner
def _log_density(df: float, logs: np.ndarray, squares: np.ndarray, group: np.ndarray, D: int) -> float:
    centre, total = 0.0, DF_SHAPE * math.log(df) - DF_RATE * df
    for log in logs:
        centre += log / len(logs)
        total -= (log / SPREAD_SD) ** 2 / 2
    for i in range(len(squares)):
        own = logs[group[i]] - centre
        total -= (D * own + (df + D) * math.log1p(squares[i] * math.exp(-own) / df)) / 2
    return total + len(squares) * (math.lgamma((df + D) / 2) - math.lgamma(df / 2) - D / 2 * math.log(df))


@kernel
def update_tails(
    df: float,
    logs: np.ndarray,
    reach: np.ndarray,
    squares: np.ndarray,
    group: np.ndarray,
    D: int,
    rng: np.random.Generator,
) -> float:
    """Move the groups' log spreads in place, and return a new df. The curves' weights are integrated out.

    ``squares`` are the curves' squared distances from their atoms under Omega.
    """
    current, trial = _log_density(df, logs, squares, group, D), np.empty(len(logs))
    for turn in range(4):
        new = df * math.exp(0.7 * rng.standard_normal()) if turn % 2 else df
        for u in range(len(logs)):
            trial[u] = logs[u] if turn % 2 else logs[u] + reach[u] * rng.standard_normal()
        proposed = _log_density(new, trial, squares, group, D)
        if proposed - current > -rng.standard_exponential():
            df, current = new, proposed
            for u in range(len(logs)):
                logs[u] = trial[u]
    return df
