"""The settings in which the HDP's sampler has an oracle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.parts import canonical_order, spread_out, unit_scale
from bayesfanova.exact.oracles.mixture import Mixture, mixture_marginals, rest_marginals
from bayesfanova.models.hdp.model import HDPEngine
from bayesfanova.models.hdp.prior import SPREAD_SD, learn, modes_of
from bayesfanova.models.process import oracle
from bayesfanova.models.sampling.setting import Plan, Setting


def _draws(fit: Posterior) -> dict[str, np.ndarray]:
    draws = fit.draws
    scores = np.take_along_axis(draws["scores"], draws["z"][..., None].astype(int), axis=1)
    logs = {
        f"log {name}": np.log(draws.dataset[name].values)
        for name in ("gamma", "alpha", "psi", "df", "spread", "tau2")
    }
    return (
        {"atom scores": draws.by_chain(scores), "mu": draws.dataset["mu"].values}
        | logs
        | oracle.partition_draws(draws.dataset["z"].values)
    )


def settings(model: HDPEngine) -> Plan:
    problem, filled = model.problem, fill_gaps(model.problem.data)
    if not problem.options.flexible:
        return oracle.settings(model)
    if len(filled) < 3:
        raise InputError("Validation needs at least 3 curves.")
    rows = canonical_order(filled, problem.group)[spread_out(len(filled), 6)]
    values = unit_scale(filled[rows][:, np.resize(spread_out(filled.shape[1], 4), 4)])
    group, laws = np.arange(len(rows)) * 2 // len(rows), oracle.CONCENTRATIONS
    options = replace(problem.options, truncation=60, priors={name: ("gamma", *laws[name]) for name in laws})
    small = model.pose(
        "group", Curves(values, design={"group": group.astype(str)}), options, modes_of(values, 2)
    )
    prior = learn(small).crowded()
    known = Mixture(small.y[:, :2] / prior.size, group, prior.kappa, prior.dof, prior.psi_rate, SPREAD_SD)
    description = (
        "Every partition enumerated, with the concentrations by quadrature and the scales by importance sampling: "
        f"two components of {len(rows)} of your curves, in 2 groups."
    )
    noise = prior.laws["tau2"]
    rest = rest_marginals(small.y[:, 2:], group, prior.rest, prior.mean_variance, (noise.a, noise.b))
    exact = mixture_marginals(known, laws) | rest
    setting = Setting("enumeration", description, model.of(small, prior), exact, _draws)
    return oracle.partition_plan(setting)
