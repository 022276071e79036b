"""Heavy tails as scale mixtures of normals. ``df`` is Student's degrees of freedom, or 0 for the Laplace.

``scale`` is the t's squared scale, or the Laplace's variance 2 / nu^2.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.sampling.library import Tensor, pm, pt

DF_SHAPE, DF_RATE = 2.0, 0.1


def df_variable(fixed: float | None, count: int) -> Tensor | np.ndarray:
    """Inside a PyMC model: each component's degrees of freedom."""
    return pm.Gamma("df", DF_SHAPE, DF_RATE, dims="component") if fixed is None else np.full(count, fixed)


def heavy(
    name: str,
    mean: Tensor,
    scale: Tensor,
    df: Tensor | np.ndarray,
    dims: tuple[str, str],
    observed: np.ndarray | None = None,
) -> Tensor:
    """Inside a PyMC model: a variable with these tails."""
    if not isinstance(df, Tensor) and not np.any(df):
        return pm.Laplace(name, mean, pt.sqrt(scale / 2), dims=dims, observed=observed)
    return pm.StudentT(name, nu=df, mu=mean, sigma=pt.sqrt(scale), dims=dims, observed=observed)


def log_pdf(value: np.ndarray, scale: np.ndarray, df: float) -> np.ndarray:
    if df == 0:
        return -np.abs(value) * np.sqrt(2 / scale) - np.log(2 * scale) / 2
    return log_constant(df) - np.log(scale) / 2 - (df + 1) / 2 * np.log1p(value**2 / (df * scale))


def variates(df: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """At unit scale."""
    return rng.standard_t(df, shape) if df else rng.laplace(0, np.sqrt(0.5), shape)


def first_df_step(values: int) -> float:
    """Before any tuning, for data of this size."""
    return float(np.clip(10 / math.sqrt(values), 0.1, 1))


def propose_df(old: float, step: float) -> tuple[float, float, float]:
    """A new df, the change in log scale that goes with it, and the change in the log prior of log df."""
    df = old * math.exp(step)
    return df, 1.4 * (math.log1p(1 / old) - math.log1p(1 / df)), DF_SHAPE * step - DF_RATE * (df - old)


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
    return (
        math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        if df
        else -math.log(2) / 2
    )


@kernel
def log_densities(values: np.ndarray, scales: np.ndarray, df: float) -> np.ndarray:
    """`log_density` of each column of ``values``."""
    result = np.empty(len(scales))
    for node in range(len(scales)):
        result[node] = log_density(values[:, node], scales[node], df)
    return result


@kernel
def _fill_gamma(shape: float, rng: np.random.Generator, out: np.ndarray, count: int) -> None:
    """Marsaglia and Tsang's method, with its constants worked out once. That halves the time of NumPy's."""
    if shape <= 1:
        for i in range(count):
            out[i] = rng.standard_gamma(shape)
        return
    d, i = shape - 1 / 3, 0
    c = 1 / math.sqrt(9 * d)
    while i < count:
        x, u = rng.standard_normal(), rng.random()
        v = (1 + c * x) ** 3
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            out[i], i = d * v, i + 1


@kernel
def draw_precisions(
    values: np.ndarray, scale: float, df: float, rng: np.random.Generator, out: np.ndarray
) -> None:
    """Step 4: one over each value's local variance, given the value."""
    if df > 0:
        _fill_gamma((df + 1) / 2, rng, out, len(values))
        for i in range(len(values)):
            out[i] *= 2 / (df * scale + values[i] * values[i])
        return
    nu = math.sqrt(2 / scale)
    for i in range(len(values)):  # inverse Gaussian, in a form that survives a value near zero
        size = max(abs(values[i]) * nu, 1e-100)
        half = rng.standard_normal() ** 2 / (2 * size)
        ratio = 1 + half + math.sqrt(half * (2 + half))
        out[i] = nu * nu / size * (1 / ratio if rng.random() * (1 + ratio) < ratio else ratio)
