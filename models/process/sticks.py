"""The Dirichlet processes' weights and concentrations, given how many items each atom has.

Weights can be far below the smallest float, so sticks are kept as -log(1 - v), and Dirichlet vectors
as the logs of gamma variates.
"""

from __future__ import annotations

import math
from types import ModuleType

import numpy as np

from bayesfanova._compiled import inner, kernel, ordered
from bayesfanova.models.process.laws import Hyperparameters, log_prior
from bayesfanova.models.process.partition import Seating
from bayesfanova.models.sampling.library import Tensor, pm, pt

SMALLEST = 1e-100  # a Dirichlet parameter is never less


def stick_weights(stick: np.ndarray | Tensor, xp: ModuleType = np) -> np.ndarray | Tensor:
    """beta (..., K) from the K - 1 values of -log(1 - v); ``xp`` is NumPy or PyTensor."""
    one = xp.ones_like(stick[..., :1])
    before = xp.concatenate([0 * one, xp.cumsum(stick, axis=-1)], axis=-1)
    return xp.concatenate([-xp.expm1(-stick), one], axis=-1) * xp.exp(-before)


def dirichlet_variable(name: str, parameter: Tensor, dims: tuple[str, ...]) -> Tensor:
    """Inside a PyMC model: logs of independent Gamma(parameter) variates, whose softmax is Dirichlet."""
    return pm.CustomDist(
        name,
        pt.maximum(parameter, SMALLEST),
        dist=lambda a, size: (
            pt.log(pm.Gamma.dist(a + 1, 1, size=size)) - pm.Exponential.dist(1, size=size) / a
        ),
        logp=lambda value, a: a * value - pt.exp(value) - pt.gammaln(a),
        support_point=lambda rv, size, a: pt.zeros_like(rv),
        dims=dims,
    )


def beta_variable(gamma: Tensor) -> Tensor:
    """Inside a PyMC model: beta ~ GEM(gamma)."""
    return stick_weights(pm.Exponential("stick", gamma, dims="break"), pt)


def dirichlet_weights(name: str, parameter: Tensor, dims: tuple[str, ...]) -> Tensor:
    """Inside a PyMC model: Dirichlet weights over the last dimension."""
    return pt.special.softmax(dirichlet_variable(name, parameter, dims), axis=-1)


@kernel
def _log_gamma(shape: float, rng: np.random.Generator) -> float:
    if not shape > 0:  # the gamma sampler would never return from a NaN
        return np.nan
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@ordered
def draw_dirichlet(parameter: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`dirichlet_variable` given counts (rows, K). Its total is independent of the weights, and follows its prior."""
    logs = np.empty(counts.shape)
    for row in range(len(logs)):
        row_logs, top, total, whole = logs[row], -np.inf, 0.0, 0.0
        for k in range(len(row_logs)):
            row_logs[k] = _log_gamma(parameter[k] + counts[row, k], rng)
            top, whole = max(top, row_logs[k]), whole + parameter[k]
        for k in range(len(row_logs)):
            total += math.exp(row_logs[k] - top)
        shift = max(_log_gamma(whole, rng), -1e6) - math.log(total)
        for k in range(len(row_logs)):
            row_logs[k] = (row_logs[k] - top) + shift
    return logs


@inner
def log_stick_marginal(tables: np.ndarray, gamma: float) -> float:
    """log p(tables at each label | gamma), with the sticks integrated out."""
    total, later = 0.0, tables[-1]
    for k in range(len(tables) - 2, -1, -1):
        if later + tables[k]:
            total += (
                math.log(gamma)
                + math.lgamma(1 + tables[k])
                + math.lgamma(gamma + later)
                - math.lgamma(1 + gamma + later + tables[k])
            )
        later += tables[k]
    return total


@inner
def log_concentration(log_alpha: float, tables: int, sizes: np.ndarray, law: np.ndarray) -> float:
    """The log conditional of log alpha, given that restaurants of these sizes have so many tables."""
    alpha, total = math.exp(log_alpha), tables * log_alpha + log_prior(law, log_alpha)
    for size in sizes:
        total -= math.lgamma(alpha + size)
    return total + len(sizes) * math.lgamma(alpha)


@kernel
def update_concentration(
    log_alpha: float, tables: int, sizes: np.ndarray, law: np.ndarray, rng: np.random.Generator
) -> float:
    current = log_concentration(log_alpha, tables, sizes, law)
    for _ in range(3 * int(law[-1])):
        proposal = log_alpha + 2.4 / math.sqrt(1 + tables / 2) * rng.standard_normal()
        value = log_concentration(proposal, tables, sizes, law)
        if value - current > -rng.standard_exponential():
            log_alpha, current = proposal, value
    return log_alpha


@kernel
def update_top(
    counts: np.ndarray,
    base: np.ndarray,
    grouped: bool,
    logs: np.ndarray,
    laws: np.ndarray,
    stick: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update log gamma and log alpha in ``logs``, the order of the labels, and the sticks.

    Returns each new label's old one. Stick-breaking favours low labels, so their order must mix too.
    """
    count = len(base)
    tables = np.zeros(count, np.int64)
    sizes = np.zeros(len(counts), np.int64)
    order = np.arange(count)
    total = 0
    for u in range(len(counts)):
        for k in range(count):
            sizes[u] += counts[u, k]
            for seated in range(counts[u, k]):  # Antoniak's distribution, by seating the items
                opens = not grouped or seated == 0 or rng.random() * (base[k] + seated) < base[k]
                tables[k] += opens
                total += opens
    if grouped:
        logs[1] = update_concentration(logs[1], total, sizes, laws[1], rng)
    current = log_stick_marginal(tables, math.exp(logs[0]))
    for attempt in range(2 * count):
        a = int(rng.random() * count)
        b = (a + 1) % count if attempt % 2 else int(rng.random() * count)
        if tables[a] != tables[b]:
            tables[a], tables[b] = tables[b], tables[a]
            value = log_stick_marginal(tables, math.exp(logs[0]))
            if value - current > -rng.standard_exponential():
                current, order[a], order[b] = value, order[b], order[a]
            else:
                tables[a], tables[b] = tables[b], tables[a]
        if attempt % 8 == 0 and laws[0, -1]:
            proposal = logs[0] + 0.9 * rng.standard_normal()
            value = log_stick_marginal(tables, math.exp(proposal))
            if (
                value - current + log_prior(laws[0], proposal) - log_prior(laws[0], logs[0])
                > -rng.standard_exponential()
            ):
                logs[0], current = proposal, value
    for k in range(count - 1):  # v ~ Beta(1 + tables, gamma + later tables)
        total -= tables[k]
        shape = math.exp(logs[0]) + total
        odds = (
            math.log(rng.standard_gamma(1.0 + tables[k]) / rng.standard_gamma(shape + 1))
            + rng.standard_exponential() / shape
        )
        stick[k] = max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))
    return order


class Sticks:
    """The top of a chain's hierarchy: gamma, alpha if there is a group level, and the sticks."""

    def __init__(self, hyper: Hyperparameters, state: dict[str, np.ndarray], grouped: bool) -> None:
        self._hyper, self.grouped = hyper, grouped
        self.logs, self.stick = hyper.pack(state), np.array(state["stick"], float)
        self.base = self.base_of(self.stick)

    def base_of(self, stick: np.ndarray) -> np.ndarray:
        """alpha beta, or beta where there is no group level."""
        return np.maximum(stick_weights(stick) * (math.exp(self.logs[1]) if self.grouped else 1), SMALLEST)

    def replace(self, stick: np.ndarray) -> None:
        self.stick, self.base = stick, self.base_of(stick)

    def draw_weights(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each group's `dirichlet_variable`."""
        return draw_dirichlet(self.base, np.ascontiguousarray(counts), rng)

    def update(self, seating: Seating, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Returns the items' labels and the counts, both in the new order."""
        order = update_top(
            seating.counts, seating.base, self.grouped, self.logs, self._hyper.laws, self.stick, rng
        )
        self.base = self.base_of(self.stick)
        return np.argsort(order)[seating.z], seating.counts[:, order]

    def state(self) -> dict[str, np.ndarray]:
        return self._hyper.unpack(self.logs) | {"stick": self.stick}


def scattered_start(
    hyper: Hyperparameters, items: int, groups: int, count: int, grouped: bool, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Even weights, and a random number of clusters, so that chains approach from both sides."""
    state = hyper.unpack(hyper.typical + rng.normal(size=len(hyper.typical)) / 2)
    state |= {
        "stick": np.full(count - 1, 3 / count),
        "z": rng.integers(rng.integers(1, count // 2 + 1), size=items),
    }
    return state | ({"log_weight": np.zeros((groups, count))} if grouped else {})
