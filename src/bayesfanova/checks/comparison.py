"""Models ranked by how well they predict a held-out curve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfanova._errors import InputError, check_choice, check_count, listing, warn, without_doubts
from bayesfanova._runtime import Seed, resolve_seed, run_tasks
from bayesfanova.checks.setting import canonical_order
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.factors import Factor
from bayesfanova.data.matrices import Matrices
from bayesfanova.exact.fit import GroveFit
from bayesfanova.posterior._arviz import psis_loo
from bayesfanova.posterior.fit import Fit, check_same_data

PARETO_LIMIT = 0.7


def _loo(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Leave-one-out densities and Pareto k, which is -inf where they are exact."""
    if isinstance(fit, GroveFit):
        return fit.loo().to_numpy()[rows], np.full(len(rows), -np.inf)
    scores = fit.log_likelihood.sel(curve=rows).to_dataset(name="y")
    return psis_loo({"posterior": scores.isel(curve=0, drop=True), "log_likelihood": scores})


def assign_folds(
    fits: Mapping[str, Fit], unit: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each curve's fold. A unit joins the fold that has least of its levels, so that each level keeps some data."""
    data = next(iter(fits.values())).model.data
    designs = [fit.model._design for fit in fits.values()]
    named = {name: factor for design in designs for name, factor in design.factors.items()}
    named |= {term.group.name: term.group for design in designs for term in design.random}
    crossed = {tuple(design.factors) for design in designs if len(design.factors) > 1}
    named |= {names: Factor.crossing(data.design, names) for names in sorted(crossed)}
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


def _refit(task: tuple[str, Any, dict[str, Any], np.ndarray, np.ndarray]) -> tuple[np.ndarray, float]:
    """Densities of the ``test`` rows given the ``train`` rows, and the refit's worst R-hat."""
    name, model, run, train, test = task
    with without_doubts():
        try:
            part = model._on_rows(train)
            fit = part._fit(**run) if "chains" in run else part.fit(**run)
            return fit._held_out(model.data[test]), fit.diagnostics["r_hat"].max()
        except InputError as error:
            raise InputError(
                f"{name!r} cannot predict a held-out fold from the other curves. {error} Every level of a fixed factor "
                "needs curves outside each fold; to leave out subjects, model them as (1|subject)."
            ) from None


def _k_fold(
    fits: Mapping[str, Fit],
    fold: np.ndarray,
    rows: np.ndarray,
    whole_units: bool,
    rng: np.random.Generator,
    executor: Any,
) -> dict[str, np.ndarray]:
    tasks, scored = [], np.isin(np.arange(len(fold)), rows)
    for name, fit in fits.items():
        run = dict(fit._run)
        if "chains" in run:
            run |= {
                "draws": min(run["draws"], 500),
                "tune": min(run["tune"], 300),
                "chains": min(run["chains"], 2),
                "progressbar": False,
            }
            run |= {} if executor is None else {"cores": 1}
        for k in np.unique(fold[rows]):
            train = np.flatnonzero((fold != k) | ~(scored | whole_units))
            tasks.append(
                (
                    name,
                    fit.model,
                    run | {"random_seed": int(rng.integers(2**31))},
                    train,
                    rows[fold[rows] == k],
                )
            )
    densities, doubtful = {name: np.empty(len(fold)) for name in fits}, []
    for (name, *_, test), (values, rhat) in zip(tasks, run_tasks(_refit, tasks, executor, "Refitting folds")):
        densities[name][test] = values
        doubtful += [name] * bool(rhat > 1.1)
    if doubtful:
        warn(
            f"R-hat passed 1.1 in {len(doubtful)} refits, of {listing(dict.fromkeys(doubtful))}. Fit with "
            "a larger thin, which the refits inherit."
        )
    return {name: values[rows] for name, values in densities.items()}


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
    """Why a fit's held-out curves cannot be scored by refitting, if they cannot."""
    if isinstance(fit.model.formula, Matrices):
        return "has raw design matrices, which cannot describe a held-out curve"
    for part in getattr(fit.model, "_components", ()):
        if part.correlation is not None and part.correlation.known is not None:
            return "has a correlation matrix of fixed size"
        if (
            part.correlation is not None
            and part.term is None
            and len(set(zip(part.correlation.series, unit))) > part.correlation.series.max() + 1
        ):
            return "has correlated errors, which refits can score only if leave_out takes out whole series"
    return ""


def compare(
    fits: Mapping[str, Fit],
    *,
    leave_out: str | None = None,
    method: str = "auto",
    folds: int = 10,
    random_seed: Seed = None,
    executor: Any = None,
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
        and refits every model on the same folds if any Pareto k exceeds 0.7.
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
        ``pointwise`` densities.
    """
    check_same_data(fits)
    check_choice("method", method, ("auto", "loo", "kfold"))
    check_count("folds", folds, 2)
    data, seed = next(iter(fits.values())).model.data, resolve_seed(random_seed)
    if not isinstance(data, Curves):
        raise InputError(
            "compare scores whole curves, and these data are points. az.compare on the fits' idata scores points."
        )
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
        raise InputError(f"{obstacles[0]}. Use method='loo' without leave_out, and mind its Pareto k.")

    densities, methods, high = {}, {}, dict.fromkeys(fits, np.nan)
    for name, fit in fits.items() if method != "kfold" and leave_out is None else ():
        densities[name], k = _loo(fit, rows)
        high[name], methods[name] = (
            int((~(k <= PARETO_LIMIT)).sum()),
            "exact loo" if isinstance(fit, GroveFit) else "psis loo",
        )
        if high[name] and method == "auto" and not obstacles:
            densities.clear()
            break
    if not densities:
        rng, folds = np.random.default_rng(seed), min(folds, unit.max() + 1)
        densities = _k_fold(
            fits, assign_folds(fits, unit, folds, rng), rows, leave_out is not None, rng, executor
        )
        methods = dict.fromkeys(fits, f"{folds}-fold")
    elif failed := [name for name in fits if high[name]]:
        warn(
            f"Pareto k exceeds {PARETO_LIMIT} for {listing(failed)} (see high_k), so the elpd is too "
            "high. Only method='kfold' can be trusted."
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
    }
    return table.sort_values("elpd", ascending=False, kind="stable")
