"""A run in several rounds: to go on from a fit, to stop at a precision, and to survive a killed process."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from bayesfanova._errors import InputError, NoRoom, warn
from bayesfanova.core import storage
from bayesfanova.core.draws import Run
from bayesfanova.core.loading import load
from bayesfanova.core.registry import CUSTOM
from bayesfanova.models.sampling.fit import RHAT, SampledFit
from bayesfanova.models.sampling.run import Controls
from bayesfanova.runtime import spill
from bayesfanova.runtime.files import check_folder
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    from bayesfanova.models.sampling.model import SampledModel

FitT = TypeVar("FitT", bound=SampledFit)
RETUNE = 100  # iterations, in which a compiled sweep learns its steps again
LONGEST = 25  # times the draws that would do if they were independent


def _joined(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """The draws of both, in memory or on disk as those of one long run would be."""
    on_disk = earlier.nbytes + later.nbytes > spill.MOST_IN_MEMORY
    variables = {
        name: (item.dims, spill.joined([earlier[name].values, item.values], 1, on_disk), earlier[name].attrs)
        for name, item in later.items()
        if name in earlier
    }
    count = earlier.sizes["draw"] + later.sizes["draw"]
    return xr.Dataset(variables, {**later.coords, "draw": np.arange(count)})


def extended(model: SampledModel[FitT], fit: SampledFit, draws: int, controls: Controls) -> FitT:
    """The fit's chains, taken on from their last draws. The seed follows from the fit's and its length."""
    (chains, done), posterior = fit.draws.shape, fit.draws.dataset
    free = [rv for rv in model.pymc_model.free_RVs if rv.name in posterior]
    last = [
        {rv.name: posterior[rv.name].values[chain, -1].astype(rv.dtype) for rv in free}
        | fit.restored((chain + 1) * done - 1)
        for chain in range(chains)
    ]
    seed = int(np.random.default_rng([fit.random_seed, done]).integers(2**31))
    tune = min(fit.run.tune, RETUNE) if fit.run.sampler == "compiled" else fit.run.tune
    run = replace(fit.run, random_seed=seed, draws=draws, tune=tune, chains=chains, rounds=())
    whole = replace(fit.run, draws=done + draws, chains=chains, rounds=(*(fit.run.rounds or (done,)), draws))
    size = posterior.nbytes * (1 + 2 * draws / done)  # the new draws, and all of them joined
    require = spill.require_room if size > spill.MOST_IN_MEMORY else require_memory
    require(size, f"{draws} more draws", "Add fewer.")
    try:
        more = model.sample(run, replace(controls, initvals=last, partial=False))
    except KeyboardInterrupt:
        if not controls.partial:
            raise
        return model.fitted(whole, fit.groups)
    groups = {
        name: _joined(fit.groups[name], part) for name, part in more.groups.items() if name in fit.groups
    }
    return model.fitted(whole, groups)


def _resumed(model: SampledModel[FitT], run: Run, seeded: bool, path: Path) -> FitT:
    saved = load(path)
    mine, theirs = model.problem, saved.posed
    same = {
        "model": saved.model.family is model.family and storage.same(theirs.options, mine.options),
        "formula": storage.same(theirs.formula, mine.formula),
        "data": storage.observed(theirs.data).equals(storage.observed(mine.data))
        and storage.same(storage.design_of(theirs.data), storage.design_of(mine.data)),
        "seed": saved.random_seed == run.random_seed or not seeded,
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
    return model.of(saved.posed, saved.prior).fitted(saved.run, saved.groups)


def _shortfall(fit: SampledFit, ess: int) -> int:
    """How many more draws of each chain should bring the contrasts to ``ess`` and to agreement."""
    done, worst = fit.draws.shape[1], fit.diagnostics
    factor = max(ess / worst["ess_bulk"].min(), 1.25 * (worst["r_hat"].max() > RHAT)) if len(worst) else 1
    left = max(LONGEST * ess // fit.run.chains, 1000) - done
    return 0 if not factor > 1 else min(max(math.ceil(done * (min(1.1 * factor, 5) - 1)), 50), left)


def in_rounds(
    model: SampledModel[FitT], run: Run, seeded: bool, controls: Controls, ess: int | None, path: Path | None
) -> FitT:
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
                fit.save(path, overwrite=True)
        except InputError as error:
            warn(f"{error} Sampling goes on, and the checkpoint stays as it was.", urgent=True)
        wanted = run.draws - fit.draws.shape[1] if ess is None else _shortfall(fit, ess)
        if wanted <= 0:
            break
        try:
            fit = extended(
                model.of(fit.posed, fit.prior) if path else model, fit, int(min(wanted, longest)), controls
            )
        except NoRoom as error:
            warn(f"Sampling stopped at {fit.draws.shape[1]} draws of each chain. {error}", urgent=True)
            break
    return fit
