"""A fit in ArviZ's container."""

from __future__ import annotations

from itertools import groupby

import numpy as np
import xarray as xr

from bayesfanova._errors import InputError, check_count
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.factors import label
from bayesfanova.design.predictors import Step
from bayesfanova.posterior import arviz
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.seeds import Stream
from bayesfanova.saving.storage import observed


def _scores(fit: Posterior) -> xr.Dataset:
    """The log-likelihood, which is computed only if it is read."""
    coords = {
        "chain": np.arange(fit.draws.shape[0]),
        "draw": np.arange(fit.draws.shape[1]),
        "curve": fit.scored,
    }
    values = arviz.lazy(tuple(coords), (*fit.draws.shape, len(fit.scored)), lambda: fit.log_likelihood.values)
    return xr.Dataset({"y": values}, coords)


def identified(dataset: xr.Dataset) -> list[str]:
    """The variables that keep their meaning from one chain to the next.

    Factors and clusters can swap their labels, and the factors and the independent variances can trade their shares.
    """
    labels = {"factor", "atom", "break"} if {"loadings", "z"} & set(dataset) else set()
    traded = {"z", "s", "q", "share", "sd", "u_beta"} if labels else set()
    return [str(name) for name, item in dataset.items() if name not in traded and not labels & set(item.dims)]


def parameters(fit: Posterior) -> arviz.Container:
    dataset = fit.draws.dataset.assign(fit.derived())
    if others := [name for name in dataset if name not in identified(dataset)]:
        dataset.attrs["note"] = (
            f"R-hat means nothing for {', '.join(map(str, others))}, which are not identified. Use "
            "az.summary(fit.idata, var_names=fit.identified), or az.summary(fit.to_idata()) for the curves."
        )
    groups = {
        "posterior": dataset,
        "observed_data": observed(fit.problem.data),
        "log_likelihood": _scores(fit),
    }
    return arviz.container(fit.groups | groups)


def _functions(fit: Posterior, kept: slice) -> xr.Dataset:
    def stacked(functions: dict[str, FunctionPosterior], dim: str) -> xr.DataArray:
        parts = [f.draws.isel(draw=kept) for f in functions.values()]
        return (
            xr.concat(parts, dim).assign_coords({dim: list(functions)}).transpose("chain", "draw", dim, ...)
        )

    variables = {}
    for variable, group in groupby(fit.comparisons(), key=lambda pair: pair[0]):
        pairs = [pair[1:] for pair in group]
        if variable in fit.problem.design.factors:
            levels = dict.fromkeys(label(level) for pair in pairs for level in pair[::-1])
            dim = (
                f"{variable}_level"
                if variable in ("x", "chain", "draw", *observed(fit.problem.data).dims)
                else variable
            )
            variables[f"mean_{variable}"] = stacked(
                {name: fit.mean_curve({variable: name}) for name in levels}, dim
            )
        contrasts = {f"{label(a)} - {label(b)}": fit.difference([Step(variable, a, b)]) for a, b in pairs}
        variables[f"contrast_{variable}"] = stacked(contrasts, f"{variable}_pair")
    if fit.has_overall_mean:
        variables["mean_curve"] = fit.mean_curve().draws.isel(draw=kept)
    return xr.Dataset(variables)


def _like(data: xr.Dataset, draws: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """Simulated data sets, one for each of the pooled ``draws``."""
    shape = (draws.sizes["chain"], draws.sizes["draw"], *data["y"].shape)
    coords = {"chain": draws["chain"], "draw": draws["draw"], **data["y"].coords}
    return xr.Dataset({"y": (("chain", "draw", *data["y"].dims), values.reshape(shape))}, coords)


def curves(fit: Posterior, prior: bool, predictive: bool, draws: int | None) -> arviz.Container:
    length = fit.draws.shape[1]
    if draws is None:
        draws = 100 if prior or predictive else length
    check_count("draws", draws)
    if prior and fit.run.edited and not getattr(fit.engine, "edited", False):
        raise InputError(
            "This fit is of a changed pymc_model, and a saved fit does not hold the changed prior."
        )
    kept, data = slice(None, None, -(-length // draws)), observed(fit.problem.data)
    chosen = fit.draws.by_chain(np.arange(len(fit.draws)))[:, kept].ravel()
    require_memory(
        16.0 * (prior + predictive) * len(chosen) * data["y"].size, "The simulated data", "Lower draws."
    )
    dataset, scores = _functions(fit, kept), _scores(fit).isel(draw=kept)
    groups = {"posterior": dataset, "observed_data": data, "log_likelihood": scores}
    shaped = fit.surface.as_images if fit.surface else np.asarray
    if predictive:
        rng = fit.draws.rng(Stream.EXPORT)
        simulated = collect((fit.replicate(draw, rng) for draw in chosen), len(chosen), "Simulating data")
        groups["posterior_predictive"] = _like(data, dataset, shaped(np.array(simulated))).isel(
            curve=fit.scored
        )
        groups["observed_data"] = data.isel(curve=fit.scored)
        spread = scores["y"].broadcast_like(groups["posterior_predictive"]["y"])
        groups["log_likelihood"] = xr.Dataset({"curves": scores["y"]}, {"y": spread})
    if prior:
        before, values = fit.engine.draw_prior(len(chosen), fit.run.random_seed)
        groups["prior"] = _functions(before, slice(None))
        groups["prior_predictive"] = _like(data, groups["prior"], shaped(values))
    return arviz.container(groups)
