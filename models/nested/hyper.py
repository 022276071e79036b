"""The nested HDP's compiled moves of what each group has of its own: its noise and its local concentration."""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import kernel
from bayesfanova.models.process.laws import log_prior
from bayesfanova.models.process.sticks import update_concentration


@kernel
def update_concentrations(
    logs: np.ndarray, laws: np.ndarray, tables: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
) -> None:
    """Each group's log alpha_local, given its number of tables and its cells' ``sizes`` (groups, m)."""
    for u in range(len(logs)):
        logs[u] = update_concentration(logs[u], tables[u], sizes[u], laws[u], rng)


@kernel
def shift_noise(
    logs: np.ndarray, laws: np.ndarray, noise: np.ndarray, sd: float, normal: np.ndarray, uniform: np.ndarray
) -> None:
    """Each group's log tau2 against its cells' factors ``noise``, as the data pin their products."""
    m = noise.shape[1]
    for u in range(len(logs)):
        jump = sd / math.sqrt(m) * normal[u]
        for x in range(m):
            jump += math.log(noise[u, x]) / m
        gain = log_prior(laws[u], logs[u] + jump) - log_prior(laws[u], logs[u])
        if laws[u, -1] and gain > math.log(uniform[u]):
            logs[u] += jump
            for x in range(m):
                noise[u, x] /= math.exp(jump)


@kernel
def update_noise(
    logs: np.ndarray, laws: np.ndarray, sizes: np.ndarray, squares: np.ndarray, rng: np.random.Generator
) -> None:
    """Each group's log tau2. Propose from the likelihood's inverse gamma, then by a walk, which suits strong priors."""
    for u in range(len(logs)):
        for walk in (False, True):
            old, fit = logs[u], 0.0
            if walk:
                new = old + 2.4 * math.sqrt(2 / sizes[u]) * rng.standard_normal()
                fit = (sizes[u] * (old - new) + squares[u] * (math.exp(-old) - math.exp(-new))) / 2
            else:
                new = math.log(squares[u] / (2 * rng.standard_gamma(sizes[u] / 2)))
            if fit + log_prior(laws[u], new) - log_prior(laws[u], old) > -rng.standard_exponential():
                logs[u] = new
