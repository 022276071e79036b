"""What an oracle returns: the exact marginal distributions of a list of scalar quantities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfanova.exact.matrix_normal.regression import ConjugateRegression


class Marginals(NamedTuple):
    """Each array has shape (quantities,). ``cdf`` is None for quantities known on a lattice only."""

    mean: np.ndarray
    variance: np.ndarray
    fourth: np.ndarray  # central moment
    cdf: Callable[[np.ndarray], np.ndarray] | None = None
    binary: bool = False
    draws: float = np.inf  # the effective number, for an oracle that is itself a Monte Carlo sum

    def quantile(self, level: float) -> np.ndarray:
        """By bisection, within the range that Chebyshev's inequality allows."""
        assert self.cdf is not None
        point, reach = self.mean, np.sqrt(self.variance / min(level, 1 - level))
        for _ in range(14):
            reach = reach / 2
            point = point + np.where(self.cdf(point) < level, reach, -reach)
        return point


def mixture(
    weight: np.ndarray,
    mean: np.ndarray,
    variance: float | np.ndarray = 0.0,
    third: float | np.ndarray = 0.0,
    fourth: float | np.ndarray = 0.0,
) -> Marginals:
    """From the components' weights, means and central moments, which broadcast to (components, quantities)."""
    centre = (weight * mean).sum(axis=0)
    gap = mean - centre
    return Marginals(
        centre,
        (weight * (gap**2 + variance)).sum(axis=0),
        (weight * (gap**4 + 6 * gap**2 * variance + 4 * gap * third + fourth)).sum(axis=0),
    )


def student_mixture(
    weight: np.ndarray, location: np.ndarray, scale: np.ndarray, df: float = np.inf
) -> Marginals:
    """Components are t, or normal if ``df`` is infinite. One of scale zero is a point mass."""
    variance = scale**2 / (1 - 2 / df)
    # It only sizes an error bar, so a large number can stand for infinity.
    kurtosis = 3 + 6 / max(df - 4, 0.1)

    def cdf(point: np.ndarray) -> np.ndarray:
        z = np.divide(
            point - location, scale, out=np.where(point >= location, np.inf, -np.inf), where=scale > 0
        )
        return (weight * (special.ndtr(z) if df == np.inf else special.stdtr(df, z))).sum(axis=0).clip(0, 1)

    return mixture(weight, location, variance, 0.0, kurtosis * variance**2)._replace(cdf=cdf)


def log_inverse_gamma_mixture(weight: np.ndarray, shape: float, rate: np.ndarray) -> Marginals:
    """The logarithm of a variable whose components are inverse gamma."""
    first, second, third, fourth = special.polygamma(np.arange(4), shape)
    moments = mixture(weight, np.log(rate) - first, second, -third, fourth + 3 * second**2)
    return moments._replace(
        cdf=lambda point: (weight * special.gammaincc(shape, rate * np.exp(-point))).sum(axis=0)
    )


def indicators(probability: np.ndarray) -> Marginals:
    p = np.clip(np.ravel(probability), 0, 1)
    return Marginals(p, p * (1 - p), p * (1 - p) * (1 - 3 * p * (1 - p)), binary=True)


def matrix_marginals(
    posterior: ConjugateRegression, chosen: np.ndarray, probes: Mapping[str, np.ndarray]
) -> dict[str, Marginals]:
    """``B`` and the log of Sigma's diagonal at the ``chosen`` nodes, and B times the ``probes``; all flattened."""
    squares, df, whole = posterior.diagonal[chosen], posterior.df, np.ones((1, 1))

    def student(location: np.ndarray, squares: np.ndarray) -> Marginals:
        scale = np.sqrt(np.outer(posterior.unscaled.diagonal(), squares) / df)
        return student_mixture(whole, location.reshape(1, -1), scale.reshape(1, -1), df)

    return {
        "B": student(posterior.mean[:, chosen], squares),
        "log s": log_inverse_gamma_mixture(whole, df / 2, squares[None] / 2),
    } | {
        name: student(posterior.mean @ weights, posterior.along(weights)) for name, weights in probes.items()
    }
