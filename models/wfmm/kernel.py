"""Steps (a) and (b) of Morris and Carroll at each coefficient, with the random effects integrated out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner
from bayesfanova.models.mixed.diagonal.likelihood import (
    Data,
    Scratch,
    log_likelihood,
    normal_equations,
    store_residuals,
)
from bayesfanova.models.numerics import adapt, log_variance_prior
from bayesfanova.models.selection import Regression, draw_effects, prepare, update_indicators


class Priors(NamedTuple):
    bounds: np.ndarray  # (terms + 1,): each indicator's columns
    log_odds: np.ndarray  # (T, terms)
    sd: np.ndarray  # (T, p): the slab's standard deviation, or its ratio to sqrt(s) if conjugate
    variance: np.ndarray  # (cells, components, 3), as `log_variance_prior` takes it
    conjugate: bool  # all variances then move together, and the slab moves with them


class Chain(NamedTuple):
    gamma: np.ndarray  # (T, terms)
    b: np.ndarray  # (T, p): gamma * slab
    slab: np.ndarray  # (T, p)
    variances: np.ndarray  # (cells, components)
    step: np.ndarray  # (cells, components)
    proposal: np.ndarray  # (components,)


class Noise(NamedTuple):
    """A sweep's random numbers, drawn in bulk from the chain's generator."""

    logistic: np.ndarray  # (T, terms)
    normal: np.ndarray  # (T, p)
    walk: np.ndarray  # (cells, components)
    exponential: np.ndarray  # (cells, components)


@inner
def log_prior_ratio(priors: Priors, chain: Chain, cell: int, c: int, jump: float) -> float:
    """The change in the log prior of log v, and of the active effects, when v is multiplied by exp(jump)."""
    old, prior = chain.variances[cell, c], priors.variance[cell, c]
    new = old * math.exp(jump)
    ratio = log_variance_prior(prior, new, jump) - log_variance_prior(prior, old, 0.0)
    if priors.conjugate:
        for a in range(chain.b.shape[1]):
            if chain.b[cell, a] != 0:
                ratio -= 0.5 * (jump + (chain.b[cell, a] / priors.sd[cell, a]) ** 2 * (1 / new - 1 / old))
    return ratio


@inner
def sweep(
    data: Data, priors: Priors, chain: Chain, noise: Noise, scratch: Scratch, work: Regression, rate: float
) -> None:
    p, components = chain.b.shape[1], chain.variances.shape[1]
    for cell in range(len(chain.variances)):
        first, end, variances = data.cells[cell], data.cells[cell + 1], chain.variances[cell]
        for node in range(first, end):
            normal_equations(data, node, variances, scratch, work)
            for a in range(p):
                work.sd[a] = priors.sd[node, a] * (math.sqrt(variances[0]) if priors.conjugate else 1.0)
            prepare(work, priors.bounds, chain.gamma[node])
            update_indicators(
                work, priors.bounds, priors.log_odds[node], chain.gamma[node], noise.logistic[node]
            )
            draw_effects(work, priors.bounds, chain.gamma[node], noise.normal[node], chain.b[node])
            store_residuals(data, node, node - first, chain.b[node], scratch)

        current = log_likelihood(data, end - first, variances, scratch)
        for c in range(1 if priors.conjugate else components):  # random walks on the log scale
            jump = chain.step[cell, c] * noise.walk[cell, c]
            factor = math.exp(jump)
            for k in range(components):
                chain.proposal[k] = variances[k] * (factor if k == c or priors.conjugate else 1.0)
            proposed = log_likelihood(data, end - first, chain.proposal, scratch)
            accepted = (
                proposed - current + log_prior_ratio(priors, chain, cell, c, jump)
                > -noise.exponential[cell, c]
            )
            if accepted:
                current = proposed
                for k in range(components):
                    variances[k] = chain.proposal[k]
            chain.step[cell, c] = adapt(chain.step[cell, c], accepted, rate)

        scale = math.sqrt(variances[0]) if priors.conjugate else 1.0
        for node in range(first, end):  # a slab that is off follows its prior
            for t in range(chain.gamma.shape[1]):
                for a in range(priors.bounds[t], priors.bounds[t + 1]):
                    chain.slab[node, a] = (
                        chain.b[node, a]
                        if chain.gamma[node, t]
                        else scale * priors.sd[node, a] * noise.normal[node, a]
                    )
