"""How much a fit's contrasts owe to the size of each prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_probability
from bayesfanova.api.fit import Fit
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.checked import Checked
from bayesfanova.runtime.tasks import Executor, run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZES = {"half": 0.5, "twice": 2.0}
CHANCE = "another seed"
MOST_CONTRASTS = 12
# Beyond what another seed gives: a shift in posterior sds, and a change in a band's log width, that count.
SHIFT, WIDTH = 0.25, 0.1


@dataclass(repr=False)
class Sensitivity(Checked):
    """What `prior_sensitivity` returns. It prints as a table.

    Attributes
    ----------
    table : DataFrame
        By ``prior`` and ``size``, over all the contrasts: the largest ``shift`` of a mean, in the fit's posterior sds;
        the band's mean ``width`` over the fit's; and the share of points whose place in a region ``changed``. The last
        row changes only the seed, and so shows the Monte Carlo error.
    contrast : str
        The one that is drawn, which is the one that moved most.
    """

    table: pd.DataFrame
    contrast: str
    _like: FunctionPosterior
    _outlines: dict[tuple[str, str], np.ndarray]  # its mean and band (3, T) in each refit
    _level: float
    title = "Sensitivity to the priors"

    @property
    def sensitive(self) -> list[str]:
        """The priors whose size changes a contrast by clearly more than another seed does."""
        moved = self.table.assign(width=np.abs(np.log(self.table["width"])))[["shift", "width"]]
        beyond = (moved - moved.iloc[-1] > [SHIFT, WIDTH]).any(axis=1)
        return list(dict.fromkeys(prior for prior, _ in beyond.index[beyond]))

    @property
    def conclusion(self) -> str:
        refits, chance = self.table.iloc[:-1], self.table.iloc[-1]
        found = (
            f"At half or twice a prior's size, a contrast moves by at most {refits['shift'].max():.2f} posterior sd, "
            f"and bands are {refits['width'].min():.2f} to {refits['width'].max():.2f} times as wide. Another seed "
            f"alone gives {chance['shift']:.2f} and {chance['width']:.2f}."
        )
        if not self.sensitive:
            return f"The priors' sizes hardly matter. {found}"
        return f"The results depend on {', '.join(self.sensitive)}. {found}"

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        note = (
            "Each row is a refit. Shift is the largest change in a contrast's mean, in posterior sds. Width is the "
            "band's, over the fit's. Changed is the share of points that entered or left a region."
        )
        return [note], self.table.round(2)

    def plot(self) -> Figure:
        """Draw the contrast under each prior, over the fit's own band; returns the Figure."""
        from bayesfanova.plots.studies import plot_sensitivity

        f = self._like
        x, x_label = (np.arange(len(f.grid)), "point") if f.channels or f.surface else (f.grid, f.labels[0])
        return plot_sensitivity(
            x, _outline(f, self._level), self._outlines, (x_label, f.labels[1], self.contrast)
        )


def _contrasts(fit: Posterior) -> list[FunctionPosterior]:
    steps = list(fit.comparisons())
    return [fit.difference([step]) for step in steps[:: -(-len(steps) // MOST_CONTRASTS) or 1]] or [
        fit.mean_curve()
    ]


def _outline(f: FunctionPosterior, level: float) -> np.ndarray:
    return np.array([f.flat.mean, *f.flat.band(level, simultaneous=True)])


def _refit(task: tuple[Engine[Posterior], Run, int | None, str, float]) -> np.ndarray:
    """(contrasts, 3, T)."""
    model, run, cores, scale, level = task
    return np.array([_outline(f, level) for f in _contrasts(model.run(run, cores).on_scale(scale))])


def prior_sensitivity(fit: Fit, *, level: float = 0.95, executor: Executor = None) -> Sensitivity:
    """Refit with each prior at half and at twice its size, and say how far the contrasts move.

    This stands in for ArviZ's power-scaling, whose importance weights are too noisy with so many parameters.

    Parameters
    ----------
    fit : Fit
        Of any model but a `CustomModel`. A sampled one is refitted with at most 2 chains of 1,000 draws.
    level : float
        Of the simultaneous bands.
    executor : optional
        For the refits: a Dask client, a scheduler address or a ``concurrent.futures.Executor``.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.exact.MatrixNormal("period", bf.load_example("elnino")).fit(random_seed=1)
    >>> bf.prior_sensitivity(fit).sensitive
    []
    """
    check_probability("level", level)
    if not isinstance(fit, Fit):
        raise InputError("prior_sensitivity takes a fit. Call the model's fit() first.")
    posterior, engine, run = fit.internals, fit.internals.engine, fit.internals.run
    if run.edited:
        raise InputError("This fit is of a changed pymc_model, and refits would ignore the change.")
    varied = {size: engine.with_sizes(factor) for size, factor in SIZES.items()}
    if not varied["half"]:
        raise InputError(
            f"The priors of {engine.family.name} have no named sizes. Change them in your builder."
        )
    models = {(name, size): varied[size][name] for name in varied["half"] for size in SIZES}
    models[CHANCE, ""] = engine.of(engine.problem, engine.prior)
    # Every refit has another seed than the fit's, so that the last row shows the error of all.
    run = replace(run, random_seed=run.random_seed + 1, rounds=())
    if run.sampler:
        run = replace(run, draws=min(run.draws, 1000), tune=min(run.tune, 300), chains=min(run.chains, 2))
    tasks = [
        (model, run, None if executor is None else 1, posterior.scale, level) for model in models.values()
    ]
    refits = np.array(run_tasks(_refit, tasks, executor, "Refitting with other priors"))

    contrasts = _contrasts(posterior)
    original, sd = np.array([_outline(f, level) for f in contrasts]), np.array([f.flat.sd for f in contrasts])
    shift = (
        np.abs(refits[:, :, 0] - original[:, 0]) / np.maximum(sd, 1e-3 * sd.max(axis=1, keepdims=True))
    ).max(axis=2)

    def flagged(outlines: np.ndarray) -> np.ndarray:
        return (outlines[..., 1, :] > 0) | (outlines[..., 2, :] < 0)

    columns = {
        "shift": shift.max(axis=1),
        "width": (
            (refits[:, :, 2] - refits[:, :, 1]).mean(axis=2) / (original[:, 2] - original[:, 1]).mean(axis=1)
        ).mean(axis=1),
        "changed": (flagged(refits) != flagged(original)).mean(axis=(1, 2)),
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(models, names=["prior", "size"]))
    most = int(shift.max(axis=0).argmax())
    outlines = {key: outline[most] for key, outline in zip(models, refits) if key[0] != CHANCE}
    return Sensitivity(table, contrasts[most].name, contrasts[most], outlines, level)
