"""Heavy tails as scale mixtures of normals. ``df`` is Student's degrees of freedom, or 0 for the Laplace.

``scale`` is the t's squared scale, or the Laplace's variance 2 / nu^2.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova.models._numerics import inner, kernel


@inner
def log_density(values: np.ndarray, scale: float, df: float) -> float:
    """Summed over ``values``, with their local variances integrated out and `log_constant` left out."""
    total = 0.0
    if df == 0:
        for value in values:
            total += abs(value)
        return -total * math.sqrt(2 / scale) - len(values) * math.log(scale) / 2
    weight, product = 1 / (df * scale), 1.0
    for value in values:
        product *= 1 + weight * value * value
        if product > 1e150:  # one logarithm serves many values
            total, product = total + math.log(product), 1.0
    return -(df + 1) / 2 * (total + math.log(product)) - len(values) * math.log(scale) / 2


def log_constant(df: float) -> float:
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2


@inner
def total_log_density(values: np.ndarray, scales: np.ndarray, df: float) -> float:
    """For values (T, count) and scales (T,)."""
    total = 0.0
    for node in range(len(values)):
        total += log_density(values[node], scales[node], df)
    return total


@kernel
def draw_precisions(
    values: np.ndarray, scale: float, df: float, rng: np.random.Generator, out: np.ndarray
) -> None:
    """Step 4: one over each value's local variance, given the value."""
    if df > 0:
        for i in range(len(values)):
            out[i] = 2 * rng.standard_gamma((df + 1) / 2) / (df * scale + values[i] * values[i])
        return
    nu = math.sqrt(2 / scale)
    for i in range(len(values)):  # inverse Gaussian, in a form that survives a value near zero
        size = max(abs(values[i]) * nu, 1e-100)
        half = rng.standard_normal() ** 2 / (2 * size)
        ratio = 1 + half + math.sqrt(half * (2 + half))
        out[i] = nu * nu / size * (1 / ratio if rng.random() * (1 + ratio) < ratio else ratio)
