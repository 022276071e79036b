"""Models ranked by how well they predict a held-out curve."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfanova._errors import InputError, check_choice, check_count, listing, warn, worded
from bayesfanova.api.comparable import check_same_data
from bayesfanova.api.fit import Fit
from bayesfanova.checks.folds import Scores, assign_folds, curves_of, k_fold, unseen_loo
from bayesfanova.checks.ranking import along_x, parts_of_gaps, rivals
from bayesfanova.core.engine import Engine, described_curves
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.factors import Factor
from bayesfanova.posterior.arviz import psis_loo
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed
from bayesfanova.runtime.tasks import Executor


def pareto_limit(draws: int) -> float:
    """The k beyond which so many draws cannot be trusted (Vehtari et al., as in ArviZ)."""
    return min(1 - 1 / float(np.log10(max(draws, 2))), 0.7)


def _loo(
    fit: Posterior, rows: np.ndarray, scaled_by: Engine[Posterior] | None = None
) -> tuple[np.ndarray, str, int]:
    """Leave-one-out densities, how they were found, and at how many curves that failed."""
    if fit.engine.learns_scale and not fit.run.sampler:
        return unseen_loo(fit, scaled_by or fit.engine)[rows], "exact loo", 0
    if scaled_by is not None:
        fit = fit.engine.on_scale_of(scaled_by).run(fit.run)
    if (exact := fit.exact_loo()) is not None:
        return exact[rows], "exact loo", 0
    if len(fit.draws) < 25:  # too few to fit a tail to
        return fit.log_likelihood.sel(curve=rows).min(("chain", "draw")).values, "psis loo", len(rows)
    scores = fit.log_likelihood.sel(curve=rows).to_dataset(name="y")
    with working(f"{fit.engine.family.title}: leave-one-out"):
        densities, k = psis_loo({"posterior": scores.isel(curve=0, drop=True), "log_likelihood": scores})
    return densities, "psis loo", int((~(k <= pareto_limit(len(fit.draws)))).sum())


def _points_left_out(fit: Posterior, rows: np.ndarray) -> np.ndarray:
    curves = described_curves(fit.engine)[rows]
    with working(f"{fit.engine.family.title}: predicting each point"):
        return np.where(
            np.isnan(curves.values),
            0,
            fit.forecast(curves).without(curves.values).log_densities(curves.values),
        )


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


def _obstacle(fit: Posterior, unit: np.ndarray) -> str:
    return (
        "has a changed pymc_model, which refits would ignore"
        if fit.run.edited
        else fit.engine.why_no_refits(unit)
    )


def _warn_of_drift(scores: Mapping[str, Scores]) -> None:
    """A density that is averaged over too few draws has too low a logarithm."""
    best = max(score.curves.sum() for score in scores.values())
    for name, score in scores.items():
        # Further rises in the draws gain less and less, so twice this one is a rough guide to what is left.
        if 1 < (behind := best - score.curves.sum()) < 2 * score.drift.sum():
            warn(
                f"The elpd of {name!r} is still rising with the number of draws, by {score.drift.sum():.0f} from a "
                f"quarter of them to all. It is {behind:.0f} behind the best, so its rank is in doubt."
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
    """Rank fits of the same curves by elpd = sum_i log p(unit i | curves outside its fold), in the data's units.

    A unit is one curve, or with ``leave_out`` all the curves of one level. Its density is the joint one of all its
    values, averaged over the posterior.

    Parameters
    ----------
    fits : dict of Fit
        Exact or sampled. Curves with missing points help to fit, but are not scored unless they are counts.
    leave_out : str, optional
        By default single curves are left out, which asks how well a model predicts another curve of a subject
        already seen. Name a column, such as "subject", to ask how well it predicts all the curves of a new one.
    method : {"auto", "loo", "kfold"}
        "loo" is exact for an exact fit and uses PSIS for the others. "auto" tries that,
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
        Where fits differ in their formulas alone, each one's gap to the best of them is also split in two. ``terms``,
        with ``terms_se``, is the gap under that best fit's prior scale, and says what the terms are worth. ``scale`` is
        the rest, which comes of each formula scaling its prior by its own residuals.
        ``attrs`` has the ``question`` answered, the ``random_seed``, the ``rows`` scored and their
        ``pointwise`` densities, in which a unit's curves have equal parts.
        Its ``along_x`` has each model's ``difference`` from the best at each x, with an
        ``se``, and ``where`` says that in words. Those score each point alone, so they do not add up to the elpd.
    """
    check_same_data(fits)
    posteriors = {name: fit.internals for name, fit in fits.items()}
    if 0 < len(masses := [name for name, fit in posteriors.items() if fit.discrete]) < len(fits):
        raise InputError(
            f"{listing(masses)} gives the probability of whole counts, and the other fits a density, so they cannot be "
            "ranked together. Compare families of counts with each other, or use predictive_check on each fit."
        )
    # A curve of counts needs an integral at every draw, so refits cost less than PSIS.
    method = "kfold" if masses and method == "auto" else method
    check_choice("method", method, ("auto", "loo", "kfold"))
    check_count("folds", folds, 2)
    data, seed = curves_of(posteriors), resolve_seed(random_seed)
    rows = np.flatnonzero(np.isfinite(data.values).all(axis=1) | bool(masses))
    unit = np.arange(len(data)) if leave_out is None else Factor.read(data.design, leave_out).codes
    if len(np.unique(unit[rows])) < 2:
        raise InputError(
            "compare scores curves without missing points, and needs at least two of them, from two units."
        )
    if leave_out is not None and method == "loo":
        raise InputError("Leaving out whole units needs refits. Use method='kfold'.")
    obstacles = [f"{name!r} {reason}" for name, fit in posteriors.items() if (reason := _obstacle(fit, unit))]
    if obstacles and (method == "kfold" or leave_out is not None):
        advice = worded(
            "Drop leave_out" if masses else "Use method='loo' without leave_out", "Drop --leave-out"
        )
        raise InputError(f"{obstacles[0]}. {advice}{'' if masses else ', and mind the Pareto k'}.")

    densities, methods, high = {}, {}, dict.fromkeys(posteriors, np.nan)
    for name, fit in posteriors.items() if method != "kfold" and leave_out is None else []:
        densities[name], methods[name], high[name] = _loo(fit, rows)
        if high[name] and method == "auto" and not obstacles:
            densities.clear()
            break
    refitted, held = not densities, None if leave_out is None else unit
    if refitted:
        rng, folds = np.random.default_rng(seed), min(folds, int(unit.max()) + 1)
        fold = assign_folds(posteriors, unit, folds, rng)
        scores = k_fold(posteriors, fold, rows, held, rng, executor)
        densities = {name: score.curves for name, score in scores.items()}
        points = {name: score.points for name, score in scores.items()}
        _warn_of_drift(scores)
        methods = dict.fromkeys(posteriors, f"{folds}-fold")
    else:
        points = {name: _points_left_out(fit, rows) for name, fit in posteriors.items()}
        if failed := [name for name in fits if high[name]]:
            warn(
                f"Pareto k is beyond its limit for {listing(failed)} (see high_k), so the elpd is too "
                "high. Only refits can be trusted."
            )

    pointwise = pd.DataFrame(densities, index=rows)
    by_unit = pointwise.groupby(unit[rows]).sum()  # a unit's curves are not independent of each other
    differences = by_unit.sub(by_unit[by_unit.sum().idxmax()], axis=0)
    root = np.sqrt(len(by_unit))
    columns = {
        "elpd": by_unit.sum(),
        "se": root * by_unit.std(),
        "difference": differences.sum(),
        "difference_se": root * differences.std(),
    }
    table = pd.DataFrame(columns).assign(
        weight=stacking_weights(by_unit.to_numpy()).round(6),
        method=methods,
        high_k=pd.Series(high, dtype="Int64"),
    )
    rival = rivals(posteriors, table["elpd"])
    scales = {
        name: posteriors[best].engine for name, best in rival.items() if posteriors[name].engine.learns_scale
    }
    if refitted and scales:
        again = k_fold({name: posteriors[name] for name in scales}, fold, rows, held, rng, executor, scales)
        alike = {name: score.curves for name, score in again.items()}
    else:
        alike = {name: _loo(posteriors[name], rows, scale)[0] for name, scale in scales.items()}
    parts, worth = parts_of_gaps(
        by_unit, pd.DataFrame(densities | alike, index=rows).groupby(unit[rows]).sum(), rival
    )
    table = table.join(parts) if rival else table
    question = "another curve like those seen" if leave_out is None else f"the curves of a new {leave_out}"
    table.attrs = {
        "question": (
            f"How well does each model predict {question}? {len(rows)} of {len(data)} curves are "
            f"{'' if masses else 'complete and '}scored."
        ),
        "random_seed": seed,
        "terms": worth,
        "rows": rows.tolist(),
        "pointwise": {name: values.tolist() for name, values in densities.items()},
        **along_x(data, points, unit[rows], by_unit.sum().idxmax()),
    }
    return table.sort_values("elpd", ascending=False, kind="stable")
