"""A case is a version of the user's model whose posterior an oracle knows. The grove's is the model itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.exact.oracles.grove import chosen_nodes, grove_marginals, grove_sums
from bayesfanova.exact.oracles.marginals import Marginals
from bayesfanova.exact.oracles.probes import Probes, curve_probes, probed
from bayesfanova.models.grove.model import SampledGroveEngine
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.sampling.engine import SampledEngine


class Case(NamedTuple):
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

    cases: list[Case]
    unchecked: list[str]


def small_design(
    problem: MixedProblem, units: int = 4, repeats: int = 3
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A few rows, one predictor for them, and their units if any unit has several."""
    design, d = problem.design, problem.d
    if len(d) < 3:
        raise InputError("Validation needs at least 3 curves.")
    varying = design.X[:, np.ptp(design.X, axis=0) > 0]
    x = varying[:, 0] if varying.size else np.zeros(len(d))
    order, unit = canonical_order(d, x), None
    rows = order[spread_out(len(d), units * repeats)]
    if design.random:
        codes = min(design.random, key=lambda term: (len(term.levels), term.name)).unit_of_curve
        repeated = [u for u in dict.fromkeys(codes[order]) if (codes == u).sum() > 1]
        if len(repeated) > 1:
            members = [order[codes[order] == repeated[i]] for i in spread_out(len(repeated), units)]
            rows = np.concatenate([member[spread_out(len(member), repeats)] for member in members])
            unit = np.unique(codes[rows], return_inverse=True)[1]
    x = x[rows] if np.ptp(x[rows]) else np.arange(len(rows)) % 2
    return rows, 2 * (x - x.min()) / np.ptp(x) - 1, unit


def wavelet_draws(
    probes: Probes, fit: Posterior, nodes: slice | np.ndarray = slice(None)
) -> dict[str, np.ndarray]:
    assert isinstance(fit.problem, WaveletProblem)
    draws = {
        name: fit.draws.dataset[name].values[..., nodes]
        for name in ("gamma", "slab", "s", "q")
        if name in fit.draws
    }
    B = fit.draws.by_chain(fit.effects(slice(None)))
    return draws | {"B": B[..., nodes], "log s": np.log(draws["s"])} | probed(B, probes)


def part_of(nodes: np.ndarray, length: int) -> str:
    if len(nodes) == length:
        return f"all {length} coefficients"
    return f"{len(nodes)} of the {length} coefficients, the coarsest and a spread of the rest"


def grove_cases(model: SampledGroveEngine) -> Plan:
    problem, length = model.problem, len(model.problem.grid)
    nodes = chosen_nodes(length, len(problem.term), len(problem.design.terms))
    solution, probes = GroveSolution(problem.nodes, model.prior.tables), curve_probes(problem)
    exact = grove_marginals(solution, nodes) | grove_sums(solution, probes)
    description = (
        f"The model as it is, against the pyramid: all {len(problem.d)} curves, at {part_of(nodes, length)}."
    )
    return Plan([Case("pyramid", description, model, exact, partial(wavelet_draws, probes, nodes=nodes))], [])
