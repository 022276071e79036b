"""The settings in which the WFMM's sampler has an oracle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova.data.filling import fill_gaps
from bayesfanova.exact.oracles import lattice
from bayesfanova.exact.oracles.grove import chosen_nodes, conjugate_marginals
from bayesfanova.models.factor import oracle as factor
from bayesfanova.models.mixed.estimates import VariancePrior
from bayesfanova.models.mixed.oracle import quadrature
from bayesfanova.models.sampling.setting import Plan, Setting, part_of, wavelet_draws
from bayesfanova.models.wfmm.model import WFMMEngine
from bayesfanova.models.wfmm.prior import CONJUGATE_SHAPE, WFMMOptions, WFMMPrior, learn, options_of

MOST_INDICATORS = 8  # the oracle enumerates their states


def _conjugate(model: WFMMEngine) -> Setting:
    given, data = options_of(model.problem), model.problem.data
    correlation = None if model.problem.blocks.correlated else given.correlation
    options = WFMMOptions(
        given.wavelet, given.boundary, compress=given.compress, correlation=correlation, conjugate=True
    )
    whole = WFMMEngine.pose(model.problem.formula, data.with_values(fill_gaps(data)), options)
    whole = replace(
        whole, term=whole.term.clip(0, MOST_INDICATORS - 1), indicators=whole.indicators[:MOST_INDICATORS]
    )
    nodes = chosen_nodes(len(whole.nodes), len(whole.term), len(whole.indicators))
    problem, prior = whole.on_nodes(nodes), learn(whole).on_nodes(nodes)
    assert prior.ratio is not None
    V = np.zeros((len(data),) * 2)
    for ratio, part in zip(prior.ratio, whole.components.parts):
        V += ratio * (part.Z @ (part.Z @ part.between(np.arange(len(part.units)), np.zeros(0))).T)
    rate = CONJUGATE_SHAPE * prior.s_guess[0]
    exact = conjugate_marginals(problem.d, whole.X, whole.term, V, prior.pi, prior.tau, CONJUGATE_SHAPE, rate)
    description = (
        f"The conjugate setting, against the Markov grove: your formula and all {len(data)} curves, "
        f"at {part_of(nodes, len(whole.nodes))}."
    )
    return Setting("conjugate", description, WFMMEngine.of(problem, prior), exact, wavelet_draws)


def _unit_prior(variances: VariancePrior) -> WFMMPrior:
    return WFMMPrior(**vars(variances), pi=np.full((2, 4), lattice.PI), tau=np.ones((2, 4)))


def settings(model: WFMMEngine) -> Plan:
    if model.problem.options.factored:
        return factor.settings(model)
    problem = model.problem
    found = [_conjugate(model)]
    if len(problem.d) > 2:
        found.append(
            quadrature(model, WFMMOptions("haar", "interval"), _unit_prior, lattice.normal, lattice.normal)
        )
    return Plan(found, ["the model's own priors on all of your data"])
