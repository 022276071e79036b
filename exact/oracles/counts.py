"""Counts with a latent normal value, by quadrature.

There are two groups of curves, and every point is a model of its own:  y_i ~ family(m_g(i) + r cap e_i),  with e_i
standard normal and the two means jointly normal. The points share only r, which is uniform, and the negative binomial's
shape. Each point's posterior of the two means is summed on a lattice, for each r and shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesfanova.exact.oracles.marginals import Marginals, mixture


class TwoGroups(NamedTuple):
    y: np.ndarray  # (n, T)
    size: np.ndarray  # trials or exposures
    group: np.ndarray  # (n,): 0 or 1
    family: str
    centre: float  # the prior mean of both means
    covariance: np.ndarray  # (2, 2): and their covariance
    cap: float
    shape: tuple[float, float]  # the median and log sd of the negative binomial's


def _log_mass(family: str, y: float, size: float, eta: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Without the terms that depend on the data alone."""
    if family in ("bernoulli", "binomial"):
        return y * special.log_expit(eta) + (size - y) * special.log_expit(-eta)
    mean = size * np.exp(eta)
    if family == "poisson":
        return special.xlogy(y, mean) - mean
    return (
        -special.betaln(shape, y + 1)
        - np.log(shape + y)
        - shape * np.log1p(mean / shape)
        - y * np.log1p(shape / mean)
    )


def count_marginals(model: TwoGroups) -> dict[str, Marginals]:
    """``means`` (group, point), flattened; ``sd``, which is r; and for the negative binomial ``log shape``."""
    (r, r_weight), (z, z_weight) = special.roots_sh_legendre(16), special.roots_hermitenorm(48)
    log_shape, shape_weight = np.zeros(1), np.ones(1)
    if model.family == "negativebinomial":
        steps = np.linspace(-5, 5, 31)
        log_shape = np.log(model.shape[0]) + model.shape[1] * steps
        shape_weight = np.exp(-(steps**2) / 2)
    offsets = np.linspace(-7, 7, 141) * np.sqrt(model.covariance.diagonal().max())
    pairs = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), axis=-1)
    prior = stats.multivariate_normal(cov=model.covariance).pdf(pairs)
    eta = model.centre + offsets[:, None] + model.cap * r[:, None, None, None] * z
    weight, margins = np.outer(r_weight, shape_weight), []
    for y, size in zip(model.y.T, model.size.T):
        likelihood = np.ones((2, *weight.shape, len(offsets)))
        for group, count, exposure in zip(model.group, y, size):
            likelihood[group] *= (
                np.exp(_log_mass(model.family, count, exposure, eta, np.exp(log_shape)[:, None, None]))
                @ z_weight
            )
        joint = likelihood * np.array([likelihood[1] @ prior.T, likelihood[0] @ prior])
        evidence = joint[0].sum(axis=-1)
        weight = weight * evidence / evidence.max()
        margins.append(joint / evidence[..., None])
    weight /= weight.sum()
    masses = np.einsum("tgrsm,rs->mgt", margins, weight).reshape(len(offsets), -1)
    found = {
        "means": mixture(masses, model.centre + offsets[:, None]),
        "sd": mixture(weight.sum(axis=1)[:, None], r[:, None]),
    }
    return found | (
        {"log shape": mixture(weight.sum(axis=0)[:, None], log_shape[:, None])} if len(log_shape) > 1 else {}
    )
