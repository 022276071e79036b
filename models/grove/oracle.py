"""The sampled grove's oracle is the exact one."""

from __future__ import annotations

from functools import partial

from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.exact.oracles.grove import chosen_nodes, grove_marginals
from bayesfanova.models.grove.model import SampledGroveEngine
from bayesfanova.models.sampling.setting import Plan, Setting, part_of, wavelet_draws


def settings(model: SampledGroveEngine) -> Plan:
    problem, length = model.problem, len(model.problem.grid)
    nodes = chosen_nodes(length, len(problem.term), len(problem.design.terms))
    exact = grove_marginals(GroveSolution(problem.nodes, model.prior.tables), nodes)
    description = (
        f"The model as it is, against the pyramid: all {len(problem.d)} curves, at {part_of(nodes, length)}."
    )
    return Plan([Setting("pyramid", description, model, exact, partial(wavelet_draws, nodes=nodes))], [])
