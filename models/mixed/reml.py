"""Restricted maximum likelihood for the variances at each coefficient."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.mixed.likelihood import (
    Data,
    Scratch,
    log_likelihood,
    normal_equations,
    store_residuals,
)
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.selection import Regression, regression


@inner
def _restricted(
    data: Data, cell: int, variances: np.ndarray, scratch: Scratch, work: Regression, b: np.ndarray
) -> float:
    """The REML criterion. Leaves the GLS estimates in ``b`` and the factor of X' Sigma^-1 X in ``work.root``."""
    first, end, p, log_det = data.cells[cell], data.cells[cell + 1], b.shape[1], 0.0
    for node in range(first, end):
        normal_equations(data, node, variances, scratch, work)
        for a in range(p):
            b[node, a] = work.score[a]
            for c in range(p):
                work.root[a, c] = work.gram[a * p + c]
        log_det += cholesky(work.root, p)
        forward_solve(work.root, p, b[node])
        back_solve(work.root, p, b[node])
        store_residuals(data, node, node - first, b[node], scratch)
    return log_likelihood(data, end - first, variances, scratch) - log_det / 2


@kernel
def _reml(
    data: Data,
    variances: np.ndarray,
    floor: np.ndarray,
    scratch: Scratch,
    work: Regression,
    b: np.ndarray,
    V: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Newton steps on one log variance at a time, by finite differences."""
    h, p = 0.02, b.shape[1]
    for cell in range(len(variances)):
        v = variances[cell]
        value = _restricted(data, cell, v, scratch, work, b)
        for _ in range(60):
            before = value
            for c in range(len(v)):
                here = v[c]
                v[c] = here * math.exp(h)
                up = _restricted(data, cell, v, scratch, work, b)
                v[c] = here * math.exp(-h)
                down = _restricted(data, cell, v, scratch, work, b)
                slope, curvature[cell, c] = (up - down) / (2 * h), (2 * value - up - down) / h**2
                step = slope / max(curvature[cell, c], abs(slope) / 2, 1e-12)
                for _ in range(4):
                    v[c] = max(here * math.exp(step), floor[cell, c])
                    trial = _restricted(data, cell, v, scratch, work, b)
                    if trial >= value:
                        value = trial
                        break
                    v[c], step = here, step / 3
            if not value - before > 1e-6:
                break
        _restricted(data, cell, v, scratch, work, b)
        for a in range(p):
            for c in range(p):
                work.vector[c] = 1.0 * (a == c)
            variance = forward_solve(work.root, p, work.vector)
            for node in range(data.cells[cell], data.cells[cell + 1]):
                V[node, a] = variance


def reml(data: Data, scratch: Scratch, start: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...]:
    """Variances and the curvature in their logs (cells, components); GLS estimates and their variances (T, p)."""
    variances, curvature = np.maximum(start, floor, order="C"), np.zeros(start.shape)
    b, V = np.zeros((2, len(data.y), data.X.shape[1]))
    _reml(data, variances, np.ascontiguousarray(floor), scratch, regression(b.shape[1]), b, V, curvature)
    return variances, np.nan_to_num(curvature).clip(0), b, V
