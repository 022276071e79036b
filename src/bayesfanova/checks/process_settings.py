"""The settings in which the Gaussian- and Dirichlet-process samplers have an oracle."""

from __future__ import annotations

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.checks.setting import Setting, canonical_order, spread_out, unit_scale
from bayesfanova.data.curves import Curves, Points, fill_gaps
from bayesfanova.exact.oracles.process import Observations, dirichlet_marginals, gp_marginals

# For data of unit scale on [0, 1]. The noise is large, so that many partitions are plausible.
_SHAPE = {"length": 0.4, "tau2": 0.3}
_CURVE = {"mean_sigma2": 0.5, "mean_noise": 0.1}
_DEVIATION = {"ratio": 0.7, "deviation_length": 0.3}
_CONCENTRATIONS = {"gamma": (2.0, 2.0), "alpha": (2.0, 1.0)}


def _draws(fit: Any, data: Observations, offset: Any) -> dict[str, np.ndarray]:
    """In the data's units, less the prior mean ``offset``."""
    model, posterior = fit.model, fit._posterior
    atoms, prior = posterior["atoms"].values, model._prior
    z = (
        posterior["z"].values
        if "z" in posterior
        else np.broadcast_to(np.arange(atoms.shape[2]), atoms.shape[:3])
    )
    chain, draw = np.indices((*z.shape[:2], 1))[:2]
    result = {
        "atom values": prior["centre"]
        + prior["scale"] * atoms[chain, draw, z[..., data.item], data.place]
        - offset
    }
    for name in posterior.keys() & {"length", "sigma2", "gamma", "alpha"}:
        result[f"log {name}"] = np.log(posterior[name].values * model._unit(name, prior["scale"]))
    if "z" in posterior:
        result["ties"] = np.stack(
            [z[..., i] == z[..., j] for i, j in combinations(range(z.shape[2]), 2)], axis=-1
        )
        result["clusters"] = 1 + (np.diff(np.sort(z)) > 0).sum(axis=-1)
    return result


def _observations(values: np.ndarray, x: np.ndarray, item: np.ndarray, replicates: Any = 1) -> Observations:
    curve, place = np.indices(values.shape).reshape(2, -1)
    return Observations(
        values.ravel(), item[curve], place, curve, np.broadcast_to(replicates, len(values))[curve], x
    )


def _closed_form(model: Any) -> Setting:
    """Given the hyperparameters, the groups' means are sufficient."""
    group, sizes = model._cells.codes, np.bincount(model._cells.codes)
    points = spread_out(len(model._grid), max(2, 256 // len(sizes)))
    curves, hyper = (
        Curves(fill_gaps(model.data)[:, points], model._grid[points], model.data.design),
        model._hyper,
    )
    guess = np.exp(model._prior["guess"])
    fixed = {
        name: float(np.mean(guess[at])) * model._unit(name, model._prior["scale"])
        for name, at in hyper.slices.items()
    }
    fixed = {
        name: value for name, value in fixed.items() if model._options["deviation"] or name not in _DEVIATION
    }
    means = np.array([curves.values[group == u].mean(axis=0) for u in range(len(sizes))])
    data = _observations(means - curves.values.mean(), curves.grid, np.arange(len(sizes)), sizes)
    description = (
        f"Hyperparameters fixed near their mode, against the Gaussian closed form: all {len(group)} "
        f"curves, at {len(points)} of {len(model._grid)} points."
    )
    exact = gp_marginals(data, model._options["kernel"], fixed, {})
    return Setting(
        "closed form",
        description,
        model._on(curves, priors=fixed),
        exact,
        partial(_draws, data=data, offset=curves.values.mean()),
    )


def _small(
    model: Any,
    small: Curves | Points,
    data: Observations,
    offset: Any,
    group: np.ndarray,
    fixed: dict[str, float],
    part: str,
) -> Setting:
    free = {"sigma2": (1.0, 0.7)}
    concentrations = {name: _CONCENTRATIONS[name] for name in model._top_names}
    if concentrations:
        exact = dirichlet_marginals(data, model._options["kernel"], fixed, free, concentrations, group)
        name, description = (
            "enumeration",
            f"Every partition enumerated, with {', '.join(concentrations)} and sigma2 by quadrature: {part}.",
        )
    else:
        free["length"] = (fixed.pop("length"), 0.7)
        exact = gp_marginals(data, model._options["kernel"], fixed, free)
        name, description = "quadrature", f"The kernel's length and sigma2 by quadrature: {part}."
    priors = (
        fixed
        | {k: ("lognormal", *law) for k, law in free.items()}
        | {k: ("gamma", *law) for k, law in concentrations.items()}
    )
    reset: dict[str, Any] = {"bins": None, "spread": "common"} if isinstance(small, Points) else {}
    reset |= {"truncation": 60} if concentrations else {}
    return Setting(
        name,
        description,
        model._on(small, "group", priors=priors, **reset),
        exact,
        partial(_draws, data=data, offset=offset),
    )


def _few_curves(model: Any) -> Setting:
    filled = fill_gaps(model.data)
    rows = canonical_order(filled, model._cells.codes)[spread_out(len(filled), 6)]
    points = spread_out(len(model._grid), 3 if model._top_names else 6)
    values, x, n = unit_scale(filled[rows][:, points]), model._scaled(model._grid[points]), len(rows)
    values[0, 1] = np.nan  # so that the sampling of missing points is checked too
    group = np.arange(n).clip(0, 4) if model._clustered == "group" else np.arange(n) * 2 // n
    small = Curves(values, x, {"group": group.astype(str)})
    centre, by_curve = fill_gaps(small).mean(), model._clustered == "curve"
    data = _observations(values - centre, x, np.arange(n) if by_curve else group)
    fixed = _SHAPE | _CURVE | (_DEVIATION if model._options["deviation"] else {})
    part = (
        f"{n} of your curves at {len(points)} points, standardised, with one value hidden, in "
        f"{group.max() + 1} groups"
    )
    return _small(
        model, small, data, centre, group if by_curve else np.zeros(group.max() + 1, int), fixed, part
    )


def _few_points(model: Any) -> Setting:
    residual = (model._y - model._prior["mean"][model._place]) / model._prior["spread"][model._place]
    y = unit_scale(
        np.resize(
            residual[np.lexsort([residual, model._place, model._group])][spread_out(len(residual), 6)], 6
        )
    )
    group, place, x = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 0, 1]), np.array([0.0, 1.0])
    mean = (np.bincount(place, y) / np.bincount(place))[place]
    data = Observations(y - mean, np.arange(6), place, np.arange(6), np.ones(6), x)
    fixed = _SHAPE | {"length": 1.5, "alpha_local": 1.5}
    return _small(
        model,
        Points(x[place], y, {"group": group.astype(str)}),
        data,
        mean,
        group,
        fixed,
        "6 of your values, standardised, in 2 groups at 2 positions",
    )


def process_settings(model: Any) -> tuple[list[Setting], list[str]]:
    if len(model.data) < 3:
        raise InputError("Validation needs at least 3 curves or points.")
    unchecked = ["the updates of the other hyperparameters, which were fixed"]
    unchecked += ["the scaling by the spread at each x"] * bool(np.ptp(model._prior.get("spread", 0)))
    if model._kind == "gp":
        return [_closed_form(model), _few_curves(model)], unchecked
    setting = _few_points(model) if model._kind == "nested-hdp" else _few_curves(model)
    return [setting], [*unchecked, "mixing among the partitions of all your data, which only R-hat can judge"]
