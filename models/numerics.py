"""The small pieces that every kernel uses."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner


@inner
def cholesky(matrix: np.ndarray, size: int) -> float:
    """Factor the leading block in place, from its lower triangle; returns the log determinant."""
    log_det, product = 0.0, 1.0
    for a in range(size):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = math.sqrt(total) if a == b else total / matrix[b, b]
        product *= matrix[a, a]
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
    return 2 * (log_det + math.log(product))


@inner
def forward_solve(root: np.ndarray, size: int, vector: np.ndarray) -> float:
    """Replace v by L^-1 v; returns its squared length."""
    length = 0.0
    for a in range(size):
        total = vector[a]
        for b in range(a):
            total -= root[a, b] * vector[b]
        vector[a] = total / root[a, a]
        length += vector[a] * vector[a]
    return length


@inner
def back_solve(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace v by L'^-1 v."""
    for a in range(size - 1, -1, -1):
        vector[a] /= root[a, a]
        for b in range(a):
            vector[b] -= root[a, b] * vector[a]


@inner
def log_variance_prior(prior: np.ndarray, value: float, log_value: float) -> float:
    """The density of log v for p(v) proportional to v^(a - 1) exp(-b v - c / v): gamma or inverse gamma."""
    return prior[0] * log_value - prior[1] * value - prior[2] / value


@inner
def adapt(step: float, accepted: bool, rate: float) -> float:
    """Move a random walk's step towards 44% acceptance; ``rate`` is zero after tuning."""
    return min(step * (1 + rate * (accepted - 0.44)), 8.0)


def logistic(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard logistic variates, by vectorised logarithms."""
    uniform = rng.random(shape) + 2.0**-55
    return np.log(uniform / (1 - uniform))


def log_prior_change(priors: np.ndarray, variances: np.ndarray, jump: float | np.ndarray) -> np.ndarray:
    """The change in `log_variance_prior` when variances are multiplied by exp(jump)."""
    a, b, c = np.moveaxis(priors, -1, 0)
    return a * jump - b * variances * np.expm1(jump) - c / variances * np.expm1(-jump)


@inner
def sum_of_logs(values: np.ndarray) -> float:
    total = 0.0
    for first in range(0, len(values), 8):  # one logarithm serves eight values
        product = 1.0
        for j in range(first, min(first + 8, len(values))):
            product *= values[j]
        total += math.log(product)
    return total
