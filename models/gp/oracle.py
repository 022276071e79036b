"""The settings in which the GP's sampler has an oracle."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bayesfanova.data.parts import at_few_points
from bayesfanova.exact.oracles.process import gp_marginals
from bayesfanova.models.factor import oracle as factor
from bayesfanova.models.gp.model import GPEngine
from bayesfanova.models.gp.paper import PaperGPEngine
from bayesfanova.models.process.oracle import DEVIATION, few_curves, observations, process_draws
from bayesfanova.models.sampling.setting import Plan, Setting


def _closed_form(model: PaperGPEngine) -> Setting:
    """Given the hyperparameters, the groups' means are sufficient."""
    problem, guess = model.problem, np.exp(model.prior.guess)
    group, sizes = problem.group, np.bincount(problem.group)
    curves = at_few_points(problem.data, max(2, 256 // len(sizes)))
    places = problem.hyper(model.prior).slices
    names = [name for name in places if problem.options.deviation or name not in DEVIATION]
    fixed = {name: float(np.mean(guess[places[name]])) * problem.unit(name) for name in names}
    means = np.array([curves.values[group == u].mean(axis=0) for u in range(len(sizes))])
    centre = curves.values.mean()
    data = observations(means - centre, curves.grid, np.arange(len(sizes)), sizes)
    description = (
        f"Hyperparameters fixed near their mode, against the Gaussian closed form: all {len(group)} "
        f"curves, at {len(curves.grid)} of {len(problem.grid)} points."
    )
    varied = model.varied(curves, replace(problem.options, priors=fixed))
    exact = gp_marginals(data, problem.options.kernel, fixed, {})
    return Setting("closed form", description, varied, exact, partial(process_draws, data, centre))


def settings(model: GPEngine | PaperGPEngine) -> Plan:
    if isinstance(model, GPEngine):
        return factor.settings(model)
    if model.problem.options.own_times:
        return Plan([few_curves(model)], ["the interpolation between knots"])
    return Plan([_closed_form(model), few_curves(model)], [])
