"""A run in several rounds: to thin where that is needed, to stop at a precision, and to survive a killed process."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from bayesfanova._errors import InputError, NoRoom, warn
from bayesfanova.api.loading import load
from bayesfanova.core.convergence import RHAT, almost_agrees, mixes_well
from bayesfanova.core.draws import Run
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.registry import CUSTOM
from bayesfanova.models.sampling.engine import SampledEngine, SampledT
from bayesfanova.models.sampling.run import Controls
from bayesfanova.runtime.files import check_folder
from bayesfanova.saving import storage

LONGEST = 25  # times the draws that would do if they were independent


def thinned_if_needed(model: SampledEngine[SampledT], run: Run, controls: Controls) -> SampledT:
    """One sweep for each draw. If those mix slowly, as many as in ``run``; and twice that, if it may be enough."""
    fit = model.sample(replace(run, thin=1), controls)
    if fit.interrupted or mixes_well(fit.diagnostics, model.least_worth * run.chains * run.draws):
        return fit
    fit = _thinned(model, fit, run, run.thin, controls)
    if fit.interrupted or not almost_agrees(fit.diagnostics):
        return fit
    return _thinned(model, fit, replace(run, thin=2 * run.thin), 2, controls)


def _thinned(
    model: SampledEngine[SampledT], fit: Posterior, run: Run, step: int, controls: Controls
) -> SampledT:
    """One in ``step`` of the draws is kept, and the chains go on as in ``run`` until they are as long again."""
    kept = run.draws // step
    some = slice(run.draws - 1 - (kept - 1) * step, None, step)
    groups = {name: part.isel(draw=some).assign_coords(draw=range(kept)) for name, part in fit.groups.items()}
    # From another seed than any earlier round, which may have begun at the same length.
    start = replace(run, draws=kept, random_seed=run.random_seed + (step != run.thin))
    whole = model.continued(model.fitted(start, groups), run.draws - kept, controls)
    return model.fitted(replace(run, thinned_later=True), whole.groups)


def _resumed(model: SampledEngine[SampledT], run: Run, seeded: bool, path: Path) -> SampledT:
    saved = load(path).internals
    mine, theirs = model.problem, saved.problem
    same = {
        "model": saved.engine.family is model.family and storage.same(theirs.options, mine.options),
        "formula": storage.same(theirs.formula, mine.formula),
        "data": storage.observed(theirs.data).equals(storage.observed(mine.data))
        and storage.same(storage.design_of(theirs.data), storage.design_of(mine.data)),
        "seed": saved.run.random_seed == run.random_seed or not seeded,
    }
    same |= {
        name: getattr(saved.run, name) == getattr(run, name) for name in ("tune", "chains", "thin", "sampler")
    }
    if other := [name for name in same if not same[name]]:
        raise InputError(
            f"{path} is the checkpoint of a run with {'other' if other[0] == 'data' else 'another'} "
            f"{other[0]}. Name a new file, or delete it."
        )
    # Under the saved prior, which an earlier release may have learnt in another way.
    return model.of(saved.problem, saved.prior).fitted(saved.run, saved.groups)


def _shortfall(fit: Posterior, ess: int) -> int:
    """How many more draws of each chain should bring the contrasts to ``ess`` and to agreement."""
    done, worst = fit.draws.shape[1], fit.diagnostics
    factor = max(ess / worst["ess_bulk"].min(), 1.25 * (worst["r_hat"].max() > RHAT)) if len(worst) else 1
    left = max(LONGEST * ess // fit.run.chains, 1000) - done
    return 0 if not factor > 1 else min(max(math.ceil(done * (min(1.1 * factor, 5) - 1)), 50), left)


def in_rounds(
    model: SampledEngine[SampledT],
    run: Run,
    seeded: bool,
    controls: Controls,
    ess: int | None,
    path: Path | None,
) -> SampledT:
    """Up to ``ess`` effective draws, or else ``run.draws``. The fit so far is saved to ``path`` after each round."""
    if path and (run.edited or model.family is CUSTOM):
        raise InputError(
            "A checkpoint holds no code, so it could not tell whether your PyMC model is still the same."
        )
    if path:
        check_folder(path.parent, [path.name], overwrite=True)
    longest = max(250, -(-run.draws // 10)) if path else math.inf
    first = run.draws if ess is None else max(100, math.ceil(1.5 * ess / run.chains))
    if path and path.exists():
        fit = _resumed(model, run, seeded, path)
    else:
        fit = model.sample(replace(run, draws=int(min(first, longest))), controls)
    while not fit.interrupted:
        try:
            if path:
                storage.save(fit.engine, fit.run, fit.groups, path, overwrite=True)
        except InputError as error:
            warn(f"{error} Sampling goes on, and the checkpoint stays as it was.", urgent=True)
        wanted = run.draws - fit.draws.shape[1] if ess is None else _shortfall(fit, ess)
        if wanted <= 0:
            break
        try:
            current = model.of(fit.problem, fit.prior) if path else model
            fit = current.continued(fit, int(min(wanted, longest)), controls)
        except NoRoom as error:
            warn(f"Sampling stopped at {fit.draws.shape[1]} draws of each chain. {error}", urgent=True)
            break
    return fit
