"""The process models on small data: dense Gaussian algebra, over every partition and a lattice of hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.special import factorial, poch

from bayesfanova.exact.oracles.marginals import Marginals, indicators, mixture, student_mixture
from bayesfanova.exact.oracles.probes import sums_over

# One level of a hierarchy: its concentration, and which restaurant of the next level each of its own draws from.
Level = tuple[float | np.ndarray, np.ndarray]


def set_partitions(items: int) -> Iterator[tuple[int, ...]]:
    """Every partition, as labels in order of first appearance."""
    if items == 0:
        yield ()
        return
    for head in set_partitions(items - 1):
        for label in range(max(head, default=-1) + 2):
            yield (*head, label)


@cache
def _stirling(n: int, k: int) -> int:
    """The ways to seat n customers round k tables."""
    return int(n == k) if min(n, k) == 0 else _stirling(n - 1, k - 1) + (n - 1) * _stirling(n - 1, k)


def _franchise(counts: np.ndarray, levels: Sequence[Level], gamma: float | np.ndarray) -> np.ndarray:
    """Sum over the tables that could serve counts (restaurants, atoms); they are the next level's customers."""
    if not levels:
        sizes = counts.sum(axis=0)
        return gamma ** len(sizes) * factorial(sizes - 1).prod() / poch(gamma, sizes.sum())
    (alpha, parent), total = levels[0], np.zeros(())
    for tables in product(*(range(min(n, 1), n + 1) for n in counts.flat)):
        above = np.zeros((parent.max() + 1, counts.shape[1]), int)
        np.add.at(above, parent, np.reshape(tables, counts.shape))
        ways = np.prod([_stirling(n, k) for n, k in zip(counts.flat, tables)])
        total = total + ways * alpha ** sum(tables) * _franchise(above, levels[1:], gamma)
    for size in counts.sum(axis=1):
        total = total / poch(alpha, size)
    return total


def partition_probability(
    labels: Sequence[int], restaurant: np.ndarray, levels: Sequence[Level], gamma: float | np.ndarray
) -> np.ndarray:
    """P(partition | concentrations), for items in the given restaurants. Concentrations may be arrays."""
    counts = np.zeros((len(levels[0][1]) if levels else restaurant.max() + 1, max(labels) + 1), int)
    np.add.at(counts, (restaurant, np.array(labels)), 1)
    return _franchise(counts, levels, gamma)


NUGGET = 1e-6  # part of the models' definition of an atom's correlation


def correlation(kernel: str, x: np.ndarray, length: float) -> np.ndarray:
    """The Matérn family through its Bessel function, or its limit."""
    if kernel == "periodic":  # points on a circle in the plane
        period = np.ptp(x) * len(x) / (len(x) - 1)
        kernel, x = "matern32", period / (2 * np.pi) * np.exp(2j * np.pi * x / period)
    r = np.abs(x[:, None] - x) / length
    if kernel == "squared_exponential":
        return np.exp(-(r**2) / 2)
    nu = int(kernel[-2]) / 2
    r = np.maximum(np.sqrt(2 * nu) * r, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


class Observations(NamedTuple):
    """Values y = f + noise, where f is the atom of the value's ``item`` at its ``place`` on the grid ``x``."""

    y: np.ndarray  # less the prior mean; NaN where f is wanted but nothing was seen
    item: np.ndarray
    place: np.ndarray
    curve: np.ndarray  # noise is correlated within these
    replicates: np.ndarray  # how many curves each value is the mean of
    x: np.ndarray

    @property
    def sums(self) -> np.ndarray:
        """Weights (values, sums) on f."""
        return np.hstack(list(sums_over(len(self.y)).values()))


def _gaussian(
    data: Observations, kernel: str, h: Mapping[str, float]
) -> Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]:
    """A function from a partition to the log marginal likelihood, and the mean and variance of f at every value.

    Those of its ``sums`` follow; and where the atoms have a common mean mu, those of mu at each x.
    """
    pairs = np.ix_(data.place, data.place)
    white = np.eye(len(data.x))
    seen, sums = np.isfinite(data.y), data.sums
    K = (correlation(kernel, data.x, h["length"]) + NUGGET * white)[pairs]
    B = (white + h.get("ratio", 0) * correlation(kernel, data.x, h.get("deviation_length", 1)))[pairs]
    common = h.get("mean_sigma2", 0) * K + h.get("mean_noise", 0) * B
    noise = h["tau2"] / data.replicates * B * (data.curve[:, None] == data.curve)
    ends = np.unique(data.place, return_index=True)[1][: len(data.x) * bool(common.any())]

    def given(labels: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        prior = common + h["sigma2"] * K * (labels[data.item, None] == labels[data.item])
        root = linalg.cholesky((prior + noise)[np.ix_(seen, seen)], lower=True)
        wanted = np.hstack([prior, prior @ sums, common[:, ends]])
        score, gain = (linalg.solve_triangular(root, part[seen], lower=True) for part in (data.y, wanted))
        return (
            -score @ score / 2 - np.log(root.diagonal()).sum(),
            score @ gain,
            np.hstack([prior.diagonal(), (prior @ sums * sums).sum(axis=0), common.diagonal()[ends]])
            - (gain**2).sum(axis=0),
        )

    return given


def _posterior(
    data: Observations,
    kernel: str,
    fixed: Mapping[str, float],
    free: Mapping[str, tuple[float, float]],
    partitions: Sequence[Sequence[int]],
    prior: np.ndarray,
) -> tuple[np.ndarray, dict[str, Marginals]]:
    """The partitions' posterior, and the marginals of f and of the ``free`` lognormal (median, sd) hyperparameters."""
    scores = np.array(list(product(np.linspace(-6, 6, 37 if len(partitions) == 1 else 19), repeat=len(free))))
    logs = np.array([np.log(median) for median, _ in free.values()]) + scores * [
        sd for _, sd in free.values()
    ]
    results = []
    for point in logs:
        given = _gaussian(data, kernel, {**fixed, **dict(zip(free, np.exp(point)))})
        results += [given(np.array(labels)) for labels in partitions]
    likelihood, mean, variance = map(np.array, zip(*results))
    weight = special.softmax(
        likelihood.reshape(len(logs), -1) - (scores**2).sum(axis=1)[:, None] / 2 + np.log(prior)
    )
    values, sums = np.cumsum(data.sums.shape)
    parts = {"atom values": slice(values), "projections": slice(values, sums), "mu": slice(sums, None)}
    marginals = {
        name: student_mixture(weight.reshape(-1, 1), mean[:, part], np.sqrt(variance[:, part]))
        for name, part in parts.items()
        if mean[:, part].size
    }
    for name, log in zip(free, logs.T):
        marginals[f"log {name}"] = mixture(weight.sum(axis=1)[:, None], log[:, None])
    return weight.sum(axis=0), marginals


def gp_marginals(
    data: Observations, kernel: str, fixed: Mapping[str, float], free: Mapping[str, tuple[float, float]]
) -> dict[str, Marginals]:
    """Each item has an atom of its own."""
    return _posterior(data, kernel, fixed, free, [range(data.item.max() + 1)], np.ones(1))[1]


class PartitionPrior:
    """Every partition of some items, and its probability with the concentrations on a lattice.

    ``concentrations`` has the gamma prior (shape, rate) of ``gamma``, and of ``alpha`` if the items' groups have
    their own weights. ``local`` is a further level below those, whose restaurants ``restaurant`` then names.
    """

    def __init__(
        self,
        concentrations: Mapping[str, tuple[float, float]],
        restaurant: np.ndarray,
        local: Level | None = None,
    ) -> None:
        self._logs = dict(zip(concentrations, np.meshgrid(*[np.arange(-8, 3.5, 0.25)] * len(concentrations))))
        value = {name: np.exp(log) for name, log in self._logs.items()}
        densities = [
            stats.gamma.pdf(value[name], a, scale=1 / b) * value[name]
            for name, (a, b) in concentrations.items()
        ]
        groups = (restaurant if local is None else local[1]).max() + 1
        levels: list[Level] = [] if local is None else [local]
        levels += [(value["alpha"], np.zeros(groups, int))] if "alpha" in value else []
        self.partitions = list(set_partitions(len(restaurant)))
        each = [
            partition_probability(labels, restaurant, levels, value["gamma"]) for labels in self.partitions
        ]
        self._joint = (np.array(each) * np.prod(densities, axis=0)).reshape(len(each), -1)
        self.probability = self._joint.sum(axis=1)

    def marginals(self, weight: np.ndarray) -> dict[str, Marginals]:
        """Given the partitions' posterior."""
        z = np.array(self.partitions)
        ties = [weight @ (z[:, i] == z[:, j]) for i, j in combinations(range(z.shape[1]), 2)]
        lattice = (weight / self.probability @ self._joint)[:, None]
        return {
            "ties": indicators(np.array(ties)),
            "clusters": mixture(weight[:, None], z.max(axis=1, keepdims=True) + 1.0),
        } | {f"log {name}": mixture(lattice, log.reshape(-1, 1)) for name, log in self._logs.items()}


def dirichlet_marginals(
    data: Observations,
    kernel: str,
    fixed: Mapping[str, float],
    free: Mapping[str, tuple[float, float]],
    concentrations: Mapping[str, tuple[float, float]],
    group: np.ndarray,
) -> dict[str, Marginals]:
    """Items share atoms. An ``alpha_local`` among ``fixed`` gives each group its own weights at each place."""
    if "alpha_local" in fixed:  # each item is then one value
        local = fixed["alpha_local"], np.repeat(np.arange(group.max() + 1), len(data.x))
        prior = PartitionPrior(concentrations, group * len(data.x) + data.place, local)
    else:
        prior = PartitionPrior(concentrations, group)
    weight, marginals = _posterior(data, kernel, fixed, free, prior.partitions, prior.probability)
    return marginals | prior.marginals(weight)
