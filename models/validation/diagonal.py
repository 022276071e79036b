"""The cases of the papers' two mixed models: the conjugate setting, and a model small enough for quadrature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.parts import unit_scale
from bayesfanova.exact.oracles import lattice
from bayesfanova.exact.oracles.grove import chosen_nodes, conjugate_marginals
from bayesfanova.exact.oracles.probes import of_independent, sums_over
from bayesfanova.models.mixed.diagonal.estimates import VariancePrior
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.robust.model import RobustEngine
from bayesfanova.models.robust.prior import RobustOptions, RobustPrior
from bayesfanova.models.validation.cases import Case, Plan, part_of, small_design, wavelet_draws
from bayesfanova.models.validation.factor import factor_cases
from bayesfanova.models.wfmm.model import WFMMEngine
from bayesfanova.models.wfmm.prior import CONJUGATE_SHAPE, WFMMOptions, WFMMPrior, learn, options_of
from bayesfanova.wavelets.transform import get_transform


def quadrature(
    model: MixedEngine,
    options: MixedOptions,
    complete: Callable[[VariancePrior], VariancePrior],
    tails: lattice.Shape,
    slab: lattice.Shape,
) -> Case:
    """The model's own non-conjugate priors, on data small enough for them to matter.

    ``complete`` adds the family's own prior, as the oracle has it, to that of the variances.
    """
    rows, x, unit = small_design(model.problem)
    d = model.problem.d[rows]
    d = unit_scale(d[:, np.resize(np.argsort(-d.var(axis=0), kind="stable"), 4)])
    matrices = Matrices(
        np.column_stack([np.ones(len(x)), x]), None if unit is None else np.eye(unit.max() + 1)[unit]
    )
    curves = Curves(get_transform(4, "haar", "interval").inverse(d) + np.arange(4))
    problem = replace(model.pose(matrices, curves, options), d=np.ascontiguousarray(d))
    ones = np.ones((1 + (unit is not None), 4))
    prior = complete(VariancePrior(ones[:1], ones[1:], ones, ones, ones, np.zeros((2, 4))))
    effects = "one predictor" + (" and a random intercept" if unit is not None else "")
    description = (
        f"The model's own kinds of prior, against quadrature: 4 coefficients of {len(rows)} of your curves, with "
        f"{effects}. Every prior's scale is 1, as the coefficients' is, and pi is {lattice.PI}."
    )
    exact = lattice.lattice_marginals(d, x, unit, tails, slab)
    exact |= of_independent(exact["B"], probes := sums_over(4))
    return Case("quadrature", description, model.of(problem, prior), exact, partial(wavelet_draws, probes))


MOST_INDICATORS = 8  # the oracle enumerates their states


def _conjugate(model: WFMMEngine) -> Case:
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
        f"The conjugate case, against the Markov grove: your formula and all {len(data)} curves, "
        f"at {part_of(nodes, len(whole.nodes))}. The slabs and the random terms' variances are fixed multiples of "
        "the error variance, whose prior is inverse gamma."
    )
    exact |= of_independent(exact["B"], probes := sums_over(len(nodes)))
    return Case(
        "conjugate", description, WFMMEngine.of(problem, prior), exact, partial(wavelet_draws, probes)
    )


def _wfmm_prior(variances: VariancePrior) -> WFMMPrior:
    return WFMMPrior(**vars(variances), pi=np.full((2, 4), lattice.PI), tau=np.ones((2, 4)))


def wfmm_cases(model: WFMMEngine) -> Plan:
    if model.problem.options.factored:
        return factor_cases(model)
    problem = model.problem
    found = [_conjugate(model)]
    if len(problem.d) > 2:
        found.append(
            quadrature(model, WFMMOptions("haar", "interval"), _wfmm_prior, lattice.normal, lattice.normal)
        )
    return Plan(found, ["the model's own priors on all of your data"])


def _robust_prior(variances: VariancePrior) -> RobustPrior:
    ones = np.ones((2, 3))
    return RobustPrior(
        **vars(variances), pi_on=ones, pi_off=ones, nu2_rate=ones, pi=lattice.PI * ones, nu2=2 * ones
    )


def robust_cases(model: RobustEngine) -> Plan:
    if model.problem.options.factored:
        return factor_cases(model)
    df = model.problem.options.noise.df
    tails: lattice.Shape
    if df == 0:
        options, tails = RobustOptions("haar", "interval", tails="laplace"), lattice.laplace
    else:
        options = RobustOptions("haar", "interval", df=df or 4.0)
        tails = lattice.student(df or 4.0)
    return Plan(
        [quadrature(model, options, _robust_prior, tails, lattice.laplace)], ["the rest of your data"]
    )
