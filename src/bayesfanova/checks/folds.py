"""Cross-validation by refits: which curves are held out together, and their densities given the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import Engine, described_curves
from bayesfanova.core.forecasts import averaged
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.matrices import some_rows
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.tasks import Executor, run_tasks

MOST_SCALES, MOST_VALUES = 64, 10_000_000  # that `unseen_loo` learns, and that it goes through in all


def curves_of(fits: Mapping[str, Posterior]) -> Curves:
    data = next(iter(fits.values())).engine.data
    if not isinstance(data, Curves):
        raise InputError(
            "compare scores whole curves, and these data are points. az.compare on the fits' idata scores points."
        )
    return data


def assign_folds(
    fits: Mapping[str, Posterior], unit: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Each curve's fold. A unit joins the fold that has least of its levels, so that each level keeps some data."""
    data = curves_of(fits)
    designs = [fit.problem.design for fit in fits.values()]
    named = {name: factor for design in designs for name, factor in design.factors.items()}
    named |= {term.group.name: term.group for design in designs for term in design.random if term.group}
    crossed = {tuple(design.factors) for design in designs if len(design.factors) > 1}
    named |= {str(names): Factor.crossing(data.design, names) for names in sorted(crossed)}
    order = canonical_order(fill_gaps(data))
    # One curve of each unit, whatever the row order.
    first = order[np.sort(np.unique(unit[order], return_index=True)[1])]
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
    model: Engine[Posterior]
    run: Run
    cores: int | None
    train: np.ndarray
    test: np.ndarray
    unit: np.ndarray  # of the test rows, numbered from 0
    scaled_by: Engine[Posterior] | None  # the model whose prior scale it takes, if not its own


class Scores(NamedTuple):
    """What refits make of the curves that were held out."""

    curves: np.ndarray  # (n,): a unit's joint log density, in equal parts for its curves
    points: np.ndarray  # (n, T): each point's own
    drift: np.ndarray  # (n,): how much of ``curves`` would be lost with a quarter of the draws


def _trained(model: Engine[Posterior], rows: np.ndarray) -> Engine[Posterior]:
    data, formula = model.data, model.formula
    assert isinstance(data, Curves)
    return model.varied(
        data[rows], formula=some_rows(formula, rows) if isinstance(formula, Matrices) else None
    )


def unseen_loo(fit: Posterior, scaled_by: Engine[Posterior]) -> np.ndarray:
    """Exact leave-one-out densities, each under a prior scale that ``scaled_by`` learnt without that curve.

    Many curves share a scale for each of a few folds, since then one curve hardly moves it.
    """
    assert isinstance(data := fit.problem.data, Curves)
    count = int(np.clip(MOST_VALUES // data.values.size, 2, min(len(data), MOST_SCALES)))
    fold, densities = np.argsort(canonical_order(data.values)) % count, np.empty(len(data))

    def scored(k: int) -> np.ndarray | None:
        try:
            scale = _trained(scaled_by, np.flatnonzero(fold != k))
        except InputError:  # the other curves cannot be fitted alone
            scale = scaled_by
        return fit.engine.on_scale_of(scale).fitted(fit.run, {}).exact_loo()

    for k, found in enumerate(collect(map(scored, range(count)), count, "Comparing: leaving out curves")):
        densities[fold == k] = np.asarray(found)[fold == k]
    return densities


def _refit(task: _Refit) -> tuple[Scores, float]:
    """The ``test`` rows' densities given the ``train`` rows, and the refit's worst R-hat."""
    test = described_curves(task.model)[task.test]
    try:
        model = _trained(task.model, task.train)
        if task.scaled_by is not None:
            model = model.on_scale_of(_trained(task.scaled_by, task.train))
        fit = model.run(task.run, task.cores)
        drawn, sizes = fit.unit_densities(test, task.unit), np.bincount(task.unit)
        whole = averaged(drawn)
        drift = whole - np.mean(
            [averaged(part) for part in np.array_split(drawn, min(4, len(drawn)))], axis=0
        )
        points = np.where(np.isnan(test.values), 0, fit.forecast(test).log_densities(test.values))
        return Scores((whole / sizes)[task.unit], points, (drift / sizes)[task.unit]), fit.diagnostics[
            "r_hat"
        ].max()
    except InputError as error:
        raise InputError(
            f"{task.name!r} cannot predict a held-out fold from the other curves. {error} Every level of a "
            "fixed factor needs curves outside each fold; to leave out subjects, model them as (1|subject)."
        ) from None


def k_fold(
    fits: Mapping[str, Posterior],
    fold: np.ndarray,
    rows: np.ndarray,
    unit: np.ndarray | None,
    rng: np.random.Generator,
    executor: Executor,
    scaled_by: Mapping[str, Engine[Posterior]] | None = None,
) -> dict[str, Scores]:
    """By model, for the ``rows``. With ``unit``, whole units are held out and each one's curves scored together.

    ``scaled_by`` names, for each, the model whose prior scale it is to take.
    """
    tasks, scored = [], np.isin(np.arange(len(fold)), rows)
    for name, fit in fits.items():
        run, model = fit.run, fit.engine.of(fit.problem)
        if run.sampler:
            run = replace(run, draws=min(run.draws, 500), tune=min(run.tune, 300), chains=min(run.chains, 2))
        for k in np.unique(fold[rows]):
            train, test = np.flatnonzero((fold != k) | ~(scored | (unit is not None))), rows[fold[rows] == k]
            seeded = replace(run, random_seed=int(rng.integers(2**31)))
            members = np.unique(test if unit is None else unit[test], return_inverse=True)[1]
            cores, scale = None if executor is None else 1, (scaled_by or {}).get(name)
            tasks.append(_Refit(name, model, seeded, cores, train, test, members, scale))
    shape, doubtful = curves_of(fits).values.shape, []
    scores = {name: Scores(np.empty(len(fold)), np.empty(shape), np.empty(len(fold))) for name in fits}
    for task, (found, rhat) in zip(tasks, run_tasks(_refit, tasks, executor, "Comparing: refitting folds")):
        for whole, part in zip(scores[task.name], found):
            whole[task.test] = part
        doubtful += [task.name] if rhat > 1.1 else []
    if doubtful:
        warn(
            f"R-hat passed 1.1 in {len(doubtful)} refits, of {listing(dict.fromkeys(doubtful))}. Fit with "
            f"a larger {worded('thin', '--thin')}, which the refits inherit."
        )
    return {name: Scores(*(part[rows] for part in scores[name])) for name in fits}
