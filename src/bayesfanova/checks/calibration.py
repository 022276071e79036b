"""Simulation-based calibration: if data come from the prior, the truth ranks uniformly among the draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesfanova._errors import InputError, check_count
from bayesfanova.api.fit import Fit
from bayesfanova.checks.validation import FALSE_ALARM
from bayesfanova.core.posterior import Posterior
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.posterior.arviz import diagnostic
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, Stream, resolve_seed
from bayesfanova.runtime.tasks import Executor, batches, one_blas_thread, run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 19  # nearly independent draws among which the truth is ranked
_TUNE, _FIRST, _LONGEST = 150, 380, 10_260  # sweeps


@dataclass(repr=False)
class Calibration:
    """What `calibrate` returns. It prints as a table.

    Attributes
    ----------
    ranks : DataFrame
        A row for each simulation and a column for each quantity: how many of 19 draws lie below the truth.
    description : str
    unmixed : int
        Simulations whose chain did not give 19 independent draws in the time allowed.
    random_seed : int
    """

    ranks: pd.DataFrame
    description: str
    unmixed: int
    random_seed: int

    def _below(self) -> np.ndarray:
        """How many simulations have a rank of at most 0, ..., 18; shape (quantities, 19)."""
        return (self.ranks.to_numpy()[..., None] <= np.arange(DRAWS)).sum(axis=0)

    def _null(self) -> stats.rv_discrete:
        return stats.binom(len(self.ranks), np.arange(1, DRAWS + 1) / (DRAWS + 1))

    @property
    def p_values(self) -> pd.Series:
        """For each quantity, the smallest binomial p-value along its rank ECDF, times the number of all such tests."""
        below, null = self._below(), self._null()
        smallest = 2 * np.minimum(null.cdf(below), null.sf(below - 1)).min(axis=1)
        return pd.Series((smallest * below.size).clip(0, 1), self.ranks.columns, name="p_value")

    @property
    def passed(self) -> bool:
        """Whether all `p_values` exceed 1%."""
        return bool((self.p_values > FALSE_ALARM).all())

    def plot(self) -> Figure:
        """Draw each rank ECDF less the uniform's, inside the band that a pass requires; returns the Figure."""
        from bayesfanova.plots.checks import plot_calibration

        below = self._below()
        return plot_calibration(
            self.ranks, below, np.array(self._null().interval(1 - FALSE_ALARM / below.size))
        )

    def __repr__(self) -> str:
        table = pd.DataFrame({"mean_rank": self.ranks.mean(), "p_value": self.p_values})
        verdict = "PASSED: the ranks are uniform." if self.passed else "FAILED: the ranks are not uniform."
        slow = (
            f" In {self.unmixed} simulations the chain mixed too slowly to be judged well."
            if self.unmixed
            else ""
        )
        return f"{self.description}\n\n{table.to_string(float_format='{:.3g}'.format)}\n\n{verdict}{slow}"


class _Case(NamedTuple):
    truth: State
    observed: np.ndarray
    rng: np.random.Generator


def _rank(model: SampledEngine[Posterior], case: _Case) -> tuple[dict[str, int], bool]:
    observed, rng = np.ascontiguousarray(case.observed), case.rng
    true, sweeper = model.quantities(case.truth, observed), model.sweeper()
    sweeper.observe(observed)
    sweeper.begin(sweeper.start(rng))
    for _ in range(_TUNE):
        sweeper.sweep(rng, True)
    every, enough = _FIRST // (5 * DRAWS), False
    while not enough and every * 5 * DRAWS <= _LONGEST:  # longer runs, until one has mixed (Talts et al.)
        series = []
        for _ in range(5 * DRAWS):
            for _ in range(every):
                sweeper.sweep(rng, False)
            drawn = model.quantities(sweeper.state(), observed)
            series.append([drawn[name] for name in true])
        chain = np.array(series)
        enough = not (diagnostic("ess", chain[None], method="bulk") < DRAWS).any()
        every = 3 * every
    below, ties = ((compare(chain[4::5], list(true.values()))).sum(axis=0) for compare in (np.less, np.equal))
    return dict(zip(true, below + rng.integers(ties + 1))), enough


def _ranks(model: SampledEngine[Posterior], batch: Sequence[_Case]) -> list[tuple[dict[str, int], bool]]:
    ranks = []
    with one_blas_thread(), working("Simulations", len(batch), shown=False, patient=True) as advance:
        for case in batch:
            ranks.append(_rank(model, case))
            advance()
    return ranks


def calibrate(
    model: SampledModel[Fit],
    simulations: int = 200,
    *,
    random_seed: Seed = None,
    executor: Executor = None,
) -> Calibration:
    """Check a sampler under the model's full priors, by simulation-based calibration.

    Parameters and data are drawn from ``pymc_model``, on your design with a short grid. The sampler then fits
    each data set, and the true values are ranked among its draws.

    Parameters
    ----------
    model
        Any model from `bayesfanova.models`.
    simulations : int
    random_seed : int, optional
    executor : optional
        A Dask client, a scheduler address or a ``concurrent.futures.Executor``.
    """
    if not isinstance(model, SampledModel):
        raise InputError("calibrate takes a model from bayesfanova.models, not a fit or an exact model.")
    model.internals.refuse_edits("calibrate")
    check_count("simulations", simulations, 10)
    seed = resolve_seed(random_seed)
    small = model.internals.shortened()
    title = model.internals.family.title
    drawn, observed = small.simulate(simulations, seed)
    streams = np.random.default_rng([seed, Stream.STUDY]).spawn(simulations)
    cases = [
        _Case({name: part[i] for name, part in drawn.items()}, observed[i], rng)
        for i, rng in enumerate(streams)
    ]
    found = run_tasks(partial(_ranks, small), batches(cases, 5), executor, f"{title}: calibrating")
    ranks, mixed = zip(*(result for batch in found for result in batch))
    size = " x ".join(map(str, observed.shape[1:]))
    description = (
        f"{title}: {simulations} data sets of {size} values from the prior, each ranked among {DRAWS} draws."
    )
    return Calibration(pd.DataFrame(ranks), description, mixed.count(False), seed)
