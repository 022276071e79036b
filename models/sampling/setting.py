"""A setting: a version of the user's model whose posterior an oracle knows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesfanova.core.posterior import Posterior
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.exact.oracles.marginals import Marginals
from bayesfanova.models.sampling.engine import SampledEngine


class Setting(NamedTuple):
    name: str
    description: str
    model: SampledEngine[Posterior]
    exact: dict[str, Marginals]
    draws: Callable[
        [Posterior], dict[str, np.ndarray]
    ]  # from a fit, each quantity's draws (chain, draw, ...)
    isolated: str = ""  # see `Sweeper`


class Plan(NamedTuple):
    """What a family's oracle module gives `validate`."""

    settings: list[Setting]
    unchecked: list[str]


def wavelet_draws(fit: Posterior, nodes: slice | np.ndarray = slice(None)) -> dict[str, np.ndarray]:
    assert isinstance(fit.problem, WaveletProblem)
    draws = {
        name: fit.draws.dataset[name].values[..., nodes]
        for name in ("gamma", "slab", "s", "q")
        if name in fit.draws
    }
    return draws | {"B": draws["gamma"][:, :, fit.problem.term] * draws["slab"], "log s": np.log(draws["s"])}


def part_of(nodes: np.ndarray, length: int) -> str:
    if len(nodes) == length:
        return f"all {length} coefficients"
    return f"{len(nodes)} of the {length} coefficients, the coarsest and a spread of the rest"
