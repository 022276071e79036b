"""A few scores in a hierarchical Dirichlet mixture of multivariate t laws.

Given the partition and the scales, the scores are one matrix t variate. Partitions are enumerated, and the scales
are drawn from their prior.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesfanova.exact.oracles.marginals import Marginals, mixture, student_mixture
from bayesfanova.exact.oracles.process import PartitionPrior

DRAWS, KEPT = 8000, 8000


class Mixture(NamedTuple):
    scores: np.ndarray  # (n, D)
    group: np.ndarray
    kappa: float
    dof: int
    psi_rate: float
    spread_sd: float


def rest_marginals(
    values: np.ndarray,
    group: np.ndarray,
    shares: np.ndarray,
    mean_variance: np.ndarray,
    law: tuple[float, float],
) -> dict[str, Marginals]:
    """For values[i, j] ~ N(mu[group[i], j], tau2[group[i]] shares[j]), and tau2 lognormal (median, sd)."""
    scores = np.linspace(-8, 8, 161)
    logs, weights, means, sds = np.log(law[0]) + law[1] * scores, [], [], []
    noise = np.exp(logs)[:, None] * shares
    for members in (values[group == u] for u in range(group.max() + 1)):
        n, mean = len(members), members.mean(axis=0)
        within = -((n - 1) * np.log(noise) + ((members - mean) ** 2).sum(axis=0) / noise) / 2
        between = stats.norm.logpdf(mean, 0, np.sqrt(mean_variance + noise / n))
        weights.append(special.softmax((within + between).sum(axis=1) - scores**2 / 2))
        kept = mean_variance / (mean_variance + noise / n)
        means.append(kept * mean)
        sds.append(np.sqrt(kept * noise / n))
    weight = np.transpose(weights)
    return {
        "mu": student_mixture(weight.repeat(len(shares), axis=1), np.hstack(means), np.hstack(sds)),
        "log tau2": mixture(weight, logs[:, None]),
    }


def mixture_marginals(
    known: Mixture, concentrations: Mapping[str, tuple[float, float]]
) -> dict[str, Marginals]:
    rng, y, (n, D) = np.random.default_rng(0), known.scores, known.scores.shape
    psi, df = rng.exponential(1 / known.psi_rate, (DRAWS, D)), rng.gamma(2, 10, (DRAWS, 1))
    spread = rng.normal(0, known.spread_sd, (DRAWS, known.group.max() + 1))
    noise = (
        np.exp(spread - spread.mean(axis=1, keepdims=True))[:, known.group]
        * df
        / rng.chisquare(df, (DRAWS, n))
    )
    prior = PartitionPrior(concentrations, known.group)
    shared = np.array([np.equal.outer(labels, labels) for labels in prior.partitions]) / known.kappa

    def between_rows(partition: int | np.ndarray, draw: slice | np.ndarray) -> np.ndarray:
        return shared[partition] + noise[draw][..., None] * np.eye(n)

    def scale(solved: np.ndarray, draw: slice | np.ndarray) -> np.ndarray:
        return psi[draw][..., None] * np.eye(D) + y.T @ solved

    logs = np.empty((len(shared), DRAWS))
    for partition in range(len(shared)):
        V = between_rows(partition, slice(None))
        S = scale(np.linalg.solve(V, y), slice(None))
        logs[partition] = -(D * np.linalg.slogdet(V)[1] + (known.dof + n) * np.linalg.slogdet(S)[1]) / 2
    weight = special.softmax(
        logs + known.dof / 2 * np.log(psi).sum(axis=1) + np.log(prior.probability)[:, None]
    )

    chosen = np.searchsorted(weight.ravel().cumsum(), (np.arange(KEPT) + 0.5) / KEPT)
    (partition_of, draw), freedom = np.divmod(chosen, DRAWS), known.dof + n - D + 1
    inverse, between = np.linalg.inv(between_rows(partition_of, draw)), shared[partition_of]
    left = (between - between @ inverse @ between).diagonal(0, 1, 2)[..., None]
    sd = np.sqrt(left * scale(inverse @ y, draw).diagonal(0, 1, 2)[:, None] / freedom)
    mean, by_draw = between @ inverse @ y, weight.sum(axis=0)[:, None]
    equal = np.full((KEPT, 1), 1 / KEPT)
    found = {
        "atom scores": student_mixture(equal, mean.reshape(KEPT, -1), sd.reshape(KEPT, -1), freedom),
        "log psi": mixture(by_draw, np.log(psi)),
        "log df": mixture(by_draw, np.log(df)),
        "log spread": mixture(by_draw, spread),
    }
    effective = 1 / float((by_draw**2).sum() + 1 / KEPT)
    found |= prior.marginals(weight.sum(axis=1))
    return {name: part._replace(draws=effective) for name, part in found.items()}
