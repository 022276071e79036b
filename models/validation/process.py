"""The cases of the GP and the Dirichlet models: closed forms, and data few enough to enumerate every partition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.data.parts import at_few_points, unit_scale
from bayesfanova.exact.oracles.mixture import Mixture, mixture_marginals, rest_marginals
from bayesfanova.exact.oracles.process import Observations, dirichlet_marginals, gp_marginals
from bayesfanova.models.gp.model import GPEngine, PaperGPEngine
from bayesfanova.models.process.engine import CurveEngine, ProcessEngine
from bayesfanova.models.process.hdp.model import HDPEngine
from bayesfanova.models.process.hdp.prior import SPREAD_SD, learn, modes_of
from bayesfanova.models.process.laws import Law
from bayesfanova.models.process.nested.model import NestedEngine
from bayesfanova.models.process.partition import SPLITS
from bayesfanova.models.process.posterior import ProcessPosterior
from bayesfanova.models.process.problem import ProcessOptions
from bayesfanova.models.validation.cases import Case, Plan
from bayesfanova.models.validation.factor import factor_cases

# For data of unit scale on [0, 1]. The noise is large, so that many partitions are plausible.
SHAPE = {"length": 0.4, "tau2": 0.3}
DEVIATION = {"ratio": 0.7, "deviation_length": 0.3}
_CURVE = {"mean_sigma2": 0.5, "mean_noise": 0.1}
CONCENTRATIONS = {"gamma": (2.0, 2.0), "alpha": (2.0, 1.0)}


def process_draws(data: Observations, offset: float | np.ndarray, fit: Posterior) -> dict[str, np.ndarray]:
    """In the data's units, less the prior mean ``offset``."""
    assert isinstance(fit, ProcessPosterior)
    posterior, atoms = fit.draws.dataset, fit.draws.dataset["atoms"].values
    z = (
        posterior["z"].values
        if "z" in posterior
        else np.broadcast_to(np.arange(atoms.shape[2]), atoms.shape[:3])
    )
    chain, draw = np.indices((*z.shape[:2], 1))[:2]
    result = {
        "atom values": fit.problem.units.restore(atoms[chain, draw, z[..., data.item], data.place]) - offset
    }
    result["projections"] = result["atom values"] @ data.sums
    if "mu" in posterior:
        result["mu"] = fit.problem.units.restore(posterior["mu"].values) - offset
    for name in posterior.keys() & {"length", "sigma2", "gamma", "alpha"}:
        result[f"log {name}"] = np.log(posterior[name].values * fit.problem.unit(name))
    return result | (partition_draws(z) if "z" in posterior else {})


def partition_draws(z: np.ndarray) -> dict[str, np.ndarray]:
    ties = np.stack([z[..., i] == z[..., j] for i, j in combinations(range(z.shape[2]), 2)], axis=-1)
    return {"ties": ties, "clusters": 1 + (np.diff(np.sort(z)) > 0).sum(axis=-1)}


def observations(
    values: np.ndarray, x: np.ndarray, item: np.ndarray, replicates: int | np.ndarray = 1
) -> Observations:
    curve, place = np.indices(values.shape).reshape(2, -1)
    return Observations(
        values.ravel(), item[curve], place, curve, np.broadcast_to(replicates, len(values))[curve], x
    )


def small_case(
    model: ProcessEngine,
    options: ProcessOptions,
    small: Curves | Points,
    data: Observations,
    offset: float | np.ndarray,
    group: np.ndarray,
    fixed: Mapping[str, float],
    part: str,
) -> Case:
    if len(model.data) < 3:
        raise InputError("Validation needs at least 3 curves or points.")
    fixed, free = dict(fixed), {"sigma2": (1.0, 0.7)}
    concentrations = {name: CONCENTRATIONS[name] for name in model.concentrations}
    if concentrations:
        exact = dirichlet_marginals(data, options.kernel, fixed, free, concentrations, group)
        name, how = "enumeration", f"Every partition enumerated, with {', '.join(concentrations)} and sigma2"
        options = replace(options, truncation=60)
    else:
        free["length"] = (fixed.pop("length"), 0.7)
        exact = gp_marginals(data, options.kernel, fixed, free)
        name, how = "quadrature", "The kernel's length and sigma2"
    lognormal = {key: ("lognormal", *law) for key, law in free.items()}
    gamma = {key: ("gamma", *law) for key, law in concentrations.items()}
    varied = model.varied(small, replace(options, priors={**fixed, **lognormal, **gamma}), "group")
    held = ", ".join(f"{key} = {value:g}" for key, value in fixed.items())
    laws = ", ".join(f"{key} ~ {Law(*law)}" for key, law in (lognormal | gamma).items())
    description = f"{how} by quadrature: {part}. In place of your priors, {laws}; {held}."
    return Case(name, description, varied, exact, partial(process_draws, data, offset))


def few_curves(model: CurveEngine) -> Case:
    problem, filled = model.problem, fill_gaps(model.problem.data)
    if len(filled) < 3:
        raise InputError("Validation needs at least 3 curves.")
    rows = canonical_order(filled, problem.group)[spread_out(len(filled), 6)]
    points = spread_out(len(problem.data.grid), 3 if model.concentrations else 6)
    values = unit_scale(filled[rows][:, points])
    x = problem.scaled(problem.data.grid[points])
    n = len(rows)
    values[0, 1] = np.nan  # so that the sampling of missing points is checked too
    group = np.arange(n).clip(0, 4) if model.concentrations == ("gamma",) else np.arange(n) * 2 // n
    small, by_curve = Curves(values, x, {"group": group.astype(str)}), "alpha" in model.concentrations
    centre = float(fill_gaps(small).mean())
    data = observations(values - centre, x, np.arange(n) if by_curve else group)
    fixed = SHAPE | _CURVE | (DEVIATION if problem.options.deviation else {})
    part = (
        f"{n} of your curves at {len(points)} points, standardised, with one value hidden, in "
        f"{group.max() + 1} groups"
    )
    restaurant = group if by_curve else np.zeros(group.max() + 1, int)
    return small_case(
        model, replace(problem.options, variant="paper"), small, data, centre, restaurant, fixed, part
    )


def partition_plan(case: Case) -> Plan:
    """On so few items a Gibbs pass would repair a wrong split, so the same answers are also reached without it."""
    alone = case._replace(
        name="splits", description="The same, with no Gibbs pass over the partition.", isolated=SPLITS
    )
    return Plan([case, alone], ["mixing among the partitions of all your data, which only R-hat can judge"])


def dirichlet_cases(model: CurveEngine) -> Plan:
    """For the SDP and the HDP."""
    return partition_plan(few_curves(model))


def _closed_form(model: PaperGPEngine) -> Case:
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
    return Case("closed form", description, varied, exact, partial(process_draws, data, centre))


def gp_cases(model: GPEngine | PaperGPEngine) -> Plan:
    if isinstance(model, GPEngine):
        return factor_cases(model)
    if model.problem.options.own_times:
        return Plan([few_curves(model)], ["the interpolation between knots"])
    return Plan([_closed_form(model), few_curves(model)], [])


def _mixture_draws(fit: Posterior) -> dict[str, np.ndarray]:
    draws = fit.draws
    scores = np.take_along_axis(draws["scores"], draws["z"][..., None].astype(int), axis=1)
    logs = {
        f"log {name}": np.log(draws.dataset[name].values)
        for name in ("gamma", "alpha", "psi", "df", "spread", "tau2")
    }
    return (
        {"atom scores": draws.by_chain(scores), "mu": draws.dataset["mu"].values}
        | logs
        | partition_draws(draws.dataset["z"].values)
    )


def hdp_cases(model: HDPEngine) -> Plan:
    problem, filled = model.problem, fill_gaps(model.problem.data)
    if not problem.options.flexible:
        return dirichlet_cases(model)
    if len(filled) < 3:
        raise InputError("Validation needs at least 3 curves.")
    rows = canonical_order(filled, problem.group)[spread_out(len(filled), 6)]
    values = unit_scale(filled[rows][:, np.resize(spread_out(filled.shape[1], 4), 4)])
    group, laws = np.arange(len(rows)) * 2 // len(rows), CONCENTRATIONS
    options = replace(problem.options, truncation=60, priors={name: ("gamma", *laws[name]) for name in laws})
    small = model.pose(
        "group", Curves(values, design={"group": group.astype(str)}), options, modes_of(values, 2)
    )
    prior = learn(small).crowded()
    known = Mixture(small.y[:, :2] / prior.size, group, prior.kappa, prior.dof, prior.psi_rate, SPREAD_SD)
    description = (
        "Every partition enumerated, with the concentrations by quadrature and the scales by importance sampling: "
        f"two components of {len(rows)} of your curves, in 2 groups. The atoms' prior is narrowed (kappa = "
        f"{prior.kappa:g}), and the concentrations' are gamma(2, 2) and gamma(2, 1), so that many partitions count."
    )
    noise = prior.laws["tau2"]
    rest = rest_marginals(small.y[:, 2:], group, prior.rest, prior.mean_variance, (noise.a, noise.b))
    exact = mixture_marginals(known, laws) | rest
    case = Case("enumeration", description, model.of(small, prior), exact, _mixture_draws)
    return partition_plan(case)


def nested_cases(model: NestedEngine) -> Plan:
    problem, prior = model.problem, model.prior
    residual = (problem.y - prior.mean[problem.place]) / prior.spread[problem.place]
    ordered = residual[np.lexsort([residual, problem.place, problem.group])]
    y = unit_scale(np.resize(ordered[spread_out(len(residual), 6)], 6))
    group = np.array([0, 0, 0, 0, 1, 1])
    place = np.array([0, 0, 0, 1, 0, 1])
    x = np.array([0.0, 1.0])
    mean = (np.bincount(place, y) / np.bincount(place))[place]
    data = Observations(y - mean, np.arange(6), place, np.arange(6), np.ones(6), x)
    options = replace(problem.options, bins=None, spread="common", trend=False)
    points = Points(x[place], y, {"group": group.astype(str)})
    fixed = SHAPE | {"length": 1.5, "alpha_local": 1.5}
    part = "6 of your values, standardised, in 2 groups at 2 positions"
    return partition_plan(small_case(model, options, points, data, mean, group, fixed, part))
