"""Models ranked by how well they predict a held-out curve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfanova._errors import InputError, check_choice, check_count, listing, warn, worded
from bayesfanova.checks.ranking import along_x
from bayesfanova.core.draws import Run
from bayesfanova.core.fit import Fit, check_same_data
from bayesfanova.core.model import Model
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.factors import Factor
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.parts import canonical_order
from bayesfanova.design.matrices import some_rows, with_matrices
from bayesfanova.posterior.arviz import psis_loo
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor, run_tasks


def pareto_limit(draws: int) -> float:
    """The k beyond which so many draws cannot be trusted (Vehtari et al., as in ArviZ)."""
    return min(1 - 1 / float(np.log10(max(draws, 2))), 0.7)


def _loo(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, str, int]:
    """Leave-one-out densities, how they were found, and at how many curves that failed."""
    if (exact := fit.exact_loo()) is not None:
        return exact[rows], "exact loo", 0
    if len(fit.draws) < 25:  # too few to fit a tail to
        return fit.log_likelihood.sel(curve=rows).min(("chain", "draw")).values, "psis loo", len(rows)
    scores = fit.log_likelihood.sel(curve=rows).to_dataset(name="y")
    with working(f"{fit.model.family.title}: leave-one-out"):
        densities, k = psis_loo({"posterior": scores.isel(curve=0, drop=True), "log_likelihood": scores})
    return densities, "psis loo", int((~(k <= pareto_limit(len(fit.draws)))).sum())


def _curves(fits: Mapping[str, Fit]) -> Curves:
    data = next(iter(fits.values())).model.data
    if not isinstance(data, Curves):
        raise InputError(
            "compare scores whole curves, and these data are points. az.compare on the fits' idata scores points."
        )
    return data


def assign_folds(
    fits: Mapping[str, Fit], unit: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each curve's fold. A unit joins the fold that has least of its levels, so that each level keeps some data."""
    data = _curves(fits)
    designs = [fit.posed.design for fit in fits.values()]
    named = {name: factor for design in designs for name, factor in design.factors.items()}
    named |= {term.group.name: term.group for design in designs for term in design.random if term.group}
    crossed = {tuple(design.factors) for design in designs if len(design.factors) > 1}
    named |= {str(names): Factor.crossing(data.design, names) for names in sorted(crossed)}
    order = canonical_order(fill_gaps(data))
    first = order[
        np.sort(np.unique(unit[order], return_index=True)[1])
    ]  # one curve of each unit, whatever the row order
    strata = [
        factor.codes[first] for factor in named.values() if len(set(zip(unit, factor.codes))) == len(first)
    ]
    strata.append(np.zeros(len(first), int))
    fold, sizes = np.empty(len(first), int), [np.bincount(codes) for codes in strata]
    held = [np.zeros((len(size), folds)) for size in sizes]
    for i in rng.permutation(len(first)):
        crowding = sum(
            counts[codes[i]] / size[codes[i]] ** 2 for counts, codes, size in zip(held, strata, sizes)
        )
        fold[unit[first[i]]] = chosen = np.argmin(crowding)
        for counts, codes in zip(held, strata):
            counts[codes[i], chosen] += 1
    return fold[unit]


class _Refit(NamedTuple):
    name: str
    model: Model[Fit]
    run: Run
    cores: int | None
    train: np.ndarray
    test: np.ndarray


def _described(model: Model[Fit]) -> Curves:
    """The model's curves, with all that describes them in their design table."""
    data, formula = model.data, model.formula
    assert isinstance(data, Curves)
    return (
        data.with_values(data.values, with_matrices(data.design, formula))
        if isinstance(formula, Matrices)
        else data
    )


def _refit(task: _Refit) -> tuple[np.ndarray, np.ndarray, float]:
    """The ``test`` rows' densities given the ``train`` rows, those of their points, and the refit's worst R-hat."""
    data, formula, test = task.model.data, task.model.formula, _described(task.model)[task.test]
    assert isinstance(data, Curves)
    try:
        fewer = some_rows(formula, task.train) if isinstance(formula, Matrices) else None
        fit = task.model.varied(data[task.train], formula=fewer).run(task.run, task.cores)
        return (
            fit.held_out(test),
            fit.forecast(test).log_densities(test.values),
            fit.diagnostics["r_hat"].max(),
        )
    except InputError as error:
        raise InputError(
            f"{task.name!r} cannot predict a held-out fold from the other curves. {error} Every level of a "
            "fixed factor needs curves outside each fold; to leave out subjects, model them as (1|subject)."
        ) from None


def _points_left_out(fit: Fit, rows: np.ndarray) -> np.ndarray:
    curves = _described(fit.model)[rows]
    with working(f"{fit.model.family.title}: predicting each point"):
        return fit.forecast(curves).without(curves.values).log_densities(curves.values)


def _k_fold(
    fits: Mapping[str, Fit],
    fold: np.ndarray,
    rows: np.ndarray,
    whole_units: bool,
    rng: np.random.Generator,
    executor: Executor,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By model, the densities of the ``rows`` and of their points."""
    tasks, scored = [], np.isin(np.arange(len(fold)), rows)
    for name, fit in fits.items():
        run, model = fit.run, fit.model.of(fit.posed)
        if run.sampler:
            run = replace(run, draws=min(run.draws, 500), tune=min(run.tune, 300), chains=min(run.chains, 2))
        for k in np.unique(fold[rows]):
            train, test = np.flatnonzero((fold != k) | ~(scored | whole_units)), rows[fold[rows] == k]
            seeded = replace(run, random_seed=int(rng.integers(2**31)))
            tasks.append(_Refit(name, model, seeded, None if executor is None else 1, train, test))
    densities, doubtful = {name: np.empty(len(fold)) for name in fits}, []
    points = {name: np.empty(_curves(fits).values.shape) for name in fits}
    for task, (values, each, rhat) in zip(
        tasks, run_tasks(_refit, tasks, executor, "Comparing: refitting folds")
    ):
        densities[task.name][task.test], points[task.name][task.test] = values, each
        doubtful += [task.name] * bool(rhat > 1.1)
    if doubtful:
        warn(
            f"R-hat passed 1.1 in {len(doubtful)} refits, of {listing(dict.fromkeys(doubtful))}. Fit with "
            f"a larger {worded('thin', '--thin')}, which the refits inherit."
        )
    return {name: densities[name][rows] for name in fits}, {name: points[name][rows] for name in fits}


def stacking_weights(densities: np.ndarray) -> np.ndarray:
    """The w on the simplex that maximises sum_i log sum_k w_k p_ik, for log densities (curves, models)."""
    p = special.softmax(densities, axis=1)
    # Over all w >= 0, the maximum of this function already sums to 1.
    found = optimize.minimize(
        lambda w: (w.sum() - np.log(p @ w).mean(), 1 - (p / (p @ w)[:, None]).mean(axis=0)),
        p.mean(axis=0) / 2 + 0.5 / p.shape[1],
        jac=True,
        bounds=[(1e-12, 1)] * p.shape[1],
        tol=1e-12,
    )
    return found.x / found.x.sum()


def _obstacle(fit: Fit, unit: np.ndarray) -> str:
    return (
        "has a changed pymc_model, which refits would ignore" if fit.run.edited else fit.model.obstacle(unit)
    )


def compare(
    fits: Mapping[str, Fit],
    *,
    leave_out: str | None = None,
    method: str = "auto",
    folds: int = 10,
    random_seed: Seed = None,
    executor: Executor = None,
) -> pd.DataFrame:
    """Rank fits of the same curves by elpd = sum_i log p(curve i | curves outside its fold), in the data's units.

    Parameters
    ----------
    fits : dict of Fit
        Exact or sampled. Curves with missing points help to fit, but are not scored.
    leave_out : str, optional
        By default single curves are left out, which asks how well a model predicts another curve of a subject
        already seen. Name a column, such as "subject", to ask how well it predicts a curve of a new one.
    method : {"auto", "loo", "kfold"}
        "loo" needs no refits: it is exact for an exact fit and uses PSIS for the others. "auto" tries that,
        and refits every model on the same folds if any Pareto k exceeds min(1 - 1 / log10(draws), 0.7).
    folds : int
    random_seed : int, optional
    executor : optional
        For the refits: a Dask client, a scheduler address or a ``concurrent.futures.Executor``.

    Returns
    -------
    DataFrame
        By name, best first: ``elpd`` and its ``se``; the ``difference`` from the best and its ``difference_se``;
        the stacking ``weight``; the ``method``; and ``high_k``, the number of curves at which PSIS failed.
        ``attrs`` has the ``question`` answered, the ``random_seed``, the ``rows`` scored and their
        ``pointwise`` densities. Its ``along_x`` has each model's ``difference`` from the best at each x, with an
        ``se``, and ``where`` says that in words. Those score each point alone, so they do not add up to the elpd.
    """
    check_same_data(fits)
    check_choice("method", method, ("auto", "loo", "kfold"))
    check_count("folds", folds, 2)
    data, seed = _curves(fits), resolve_seed(random_seed)
    rows = np.flatnonzero(np.isfinite(data.values).all(axis=1))
    unit = np.arange(len(data)) if leave_out is None else Factor.read(data.design, leave_out).codes
    if len(np.unique(unit[rows])) < 2:
        raise InputError(
            "compare scores curves without missing points, and needs at least two of them, from two units."
        )
    if leave_out is not None and method == "loo":
        raise InputError("Leaving out whole units needs refits. Use method='kfold'.")
    obstacles = [f"{name!r} {reason}" for name, fit in fits.items() if (reason := _obstacle(fit, unit))]
    if obstacles and (method == "kfold" or leave_out is not None):
        advice = worded("Use method='loo' without leave_out", "Drop --leave-out")
        raise InputError(f"{obstacles[0]}. {advice}, and mind the Pareto k.")

    densities, methods, high = {}, {}, dict.fromkeys(fits, np.nan)
    for name, fit in fits.items() if method != "kfold" and leave_out is None else []:
        densities[name], methods[name], high[name] = _loo(fit, rows)
        if high[name] and method == "auto" and not obstacles:
            densities.clear()
            break
    if not densities:
        rng, folds = np.random.default_rng(seed), min(folds, unit.max() + 1)
        densities, points = _k_fold(
            fits, assign_folds(fits, unit, folds, rng), rows, leave_out is not None, rng, executor
        )
        methods = dict.fromkeys(fits, f"{folds}-fold")
    else:
        points = {name: _points_left_out(fit, rows) for name, fit in fits.items()}
        if failed := [name for name in fits if high[name]]:
            warn(
                f"Pareto k is beyond its limit for {listing(failed)} (see high_k), so the elpd is too "
                "high. Only refits can be trusted."
            )

    pointwise = pd.DataFrame(densities, index=rows)
    by_unit = pointwise.groupby(unit[rows]).sum()  # a unit's curves are not independent of each other
    differences, root = by_unit.sub(by_unit[by_unit.sum().idxmax()], axis=0), np.sqrt(len(by_unit))
    columns = {
        "elpd": by_unit.sum(),
        "se": root * by_unit.std(),
        "difference": differences.sum(),
        "difference_se": root * differences.std(),
    }
    table = pd.DataFrame(columns).assign(
        weight=stacking_weights(pointwise.to_numpy()).round(6),
        method=methods,
        high_k=pd.Series(high, dtype="Int64"),
    )
    question = "another curve like those seen" if leave_out is None else f"a curve of a new {leave_out}"
    table.attrs = {
        "question": (
            f"How well does each model predict {question}? {len(rows)} of {len(data)} curves are complete "
            "and scored."
        ),
        "random_seed": seed,
        "rows": rows.tolist(),
        "pointwise": {name: values.tolist() for name, values in densities.items()},
        **along_x(data, points, unit[rows], by_unit.sum().idxmax()),
    }
    return table.sort_values("elpd", ascending=False, kind="stable")
