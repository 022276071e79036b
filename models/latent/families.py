"""The laws of a count y, given the latent value eta and a size: its trials, or its exposure.

The sampler asks a family only for its log density and two derivatives. A missing point has y = 0 and size 0, for which
all three vanish.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import rv_discrete

from bayesfanova.core.forecasts import averaged
from bayesfanova.data.counts import Counts
from bayesfanova.models.mixed.prior import Lognormal
from bayesfanova.models.sampling.library import Tensor, pm, pt


class Observed(NamedTuple):
    y: np.ndarray  # (n, T)
    size: np.ndarray
    alpha: float = np.inf  # the negative binomial's shape


def observed(counts: Counts) -> Observed:
    seen = np.isfinite(counts.values)
    return Observed(np.where(seen, counts.values, 0), np.where(seen, counts.sizes, 0))


class Poisson:
    """y ~ Poisson(size exp(eta)). The other families change what differs."""

    quantity, link_quantity, size_name = "rate", "log rate", "exposure"
    bounded = dispersed = False

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """For a size of 1."""
        return np.exp(eta)

    def marginal_mean(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The `mean`, averaged over a normal latent value."""
        return np.exp(eta + variance / 2)

    def kernel(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        """The part of the log density that depends on eta."""
        return seen.y * eta - seen.size * np.exp(eta)

    def gradient(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        return seen.y - seen.size * self.mean(eta)

    def information(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        """Minus the second derivative."""
        return seen.size * np.exp(eta)

    def law(self, eta: np.ndarray, size: np.ndarray, alpha: float) -> rv_discrete:
        return stats.poisson(size * np.exp(eta))

    def variable(self, eta: Tensor, size: np.ndarray, y: np.ndarray) -> Tensor:
        """Inside a PyMC model."""
        return pm.Poisson("y", size * pt.exp(eta), observed=y)


class NegativeBinomial(Poisson):
    """With the mean mu = size exp(eta), and the variance mu + mu² / alpha."""

    dispersed = True
    alpha = Lognormal(10.0, 1.5)

    def kernel(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        return seen.y * eta - (seen.y + seen.alpha) * np.log1p(seen.size * np.exp(eta) / seen.alpha)

    def gradient(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        mu = seen.size * np.exp(eta)
        return (seen.y - mu) / (1 + mu / seen.alpha)

    def information(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        mu = seen.size * np.exp(eta)
        return mu * (1 + seen.y / seen.alpha) / (1 + mu / seen.alpha) ** 2

    def law(self, eta: np.ndarray, size: np.ndarray, alpha: float) -> rv_discrete:
        return stats.nbinom(alpha, 1 / (1 + size * np.exp(eta) / alpha))

    def variable(self, eta: Tensor, size: np.ndarray, y: np.ndarray) -> Tensor:
        shape = pm.LogNormal("shape", np.log(self.alpha.median), self.alpha.sd)
        return pm.NegativeBinomial("y", mu=size * pt.exp(eta), alpha=shape, observed=y)


@cache
def _logistic_as_normals() -> tuple[np.ndarray, np.ndarray]:
    """Variances and weights. A logistic variate is a normal one times twice a Kolmogorov variate."""
    nodes, weights = special.roots_legendre(12)
    scale = np.exp(1.2 * nodes - 0.1)
    weights *= scale * stats.kstwobign.pdf(scale)
    return 4 * scale**2, weights / weights.sum()


class Binomial(Poisson):
    """y ~ Binomial(size, 1 / (1 + exp(-eta)))."""

    quantity, link_quantity, size_name = "probability", "log odds", "trials"
    bounded = True

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-eta))

    def marginal_mean(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        parts = zip(*_logistic_as_normals())
        return np.asarray(sum(weight * special.ndtr(eta / np.sqrt(variance + sd)) for sd, weight in parts))

    def kernel(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        return seen.y * eta - seen.size * np.log(1 + np.exp(eta))

    def information(self, eta: np.ndarray, seen: Observed) -> np.ndarray:
        return seen.size / (2 + 2 * np.cosh(eta))

    def law(self, eta: np.ndarray, size: np.ndarray, alpha: float) -> rv_discrete:
        return stats.binom(size.astype(int), special.expit(eta))

    def variable(self, eta: Tensor, size: np.ndarray, y: np.ndarray) -> Tensor:
        return pm.Binomial("y", size.astype(int), logit_p=eta, observed=y)


RESPONSES = {
    "bernoulli": Binomial(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negativebinomial": NegativeBinomial(),
}


SAMPLES = 64


def log_marginals(
    response: Poisson, seen: Observed, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """log p(y_i) for eta_i ~ N(mean_i, root' root), by importance sampling from Laplace's approximation."""

    def objective(z: np.ndarray) -> np.ndarray:
        return (response.kernel(mean + z @ root, seen) - z * z / 2).sum(axis=-1)

    z = np.zeros(mean.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(40):
            eta = mean + z @ root
            curvature = (root * response.information(eta, seen)[:, None]) @ root.T + np.eye(len(root))
            slope = response.gradient(eta, seen) @ root.T - z
            step = np.linalg.solve(curvature, slope[..., None])[..., 0]
            if (step * slope).sum(axis=1).max() < 1e-3:
                break
            tried = z + 0.25 ** np.arange(6)[:, None, None] * step  # Newton's full step can overshoot
            z = tried[np.nan_to_num(objective(tried), nan=-np.inf).argmax(axis=0), np.arange(len(z))]
        lower = np.linalg.cholesky(curvature)
        normal = rng.standard_normal((*z.shape, SAMPLES // 2))
        normal = np.concatenate([normal, -normal], axis=2)
        drawn = z + np.linalg.solve(lower.mT, normal).transpose(2, 0, 1)
        weights = objective(drawn) + (normal**2).sum(axis=1).T / 2
    eta = mean + z @ root
    constant = response.law(eta, seen.size, seen.alpha).logpmf(seen.y) - response.kernel(eta, seen)
    return averaged(weights) + (constant - np.log(lower.diagonal(0, 1, 2))).sum(axis=1)
