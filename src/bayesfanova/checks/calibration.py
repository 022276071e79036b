"""Simulation-based calibration: if data come from the prior, the truth ranks uniformly among the draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from bayesfanova._errors import InputError, check_count, without_doubts
from bayesfanova._runtime import Seed, resolve_seed, run_tasks
from bayesfanova.checks.setting import spread_out
from bayesfanova.checks.validation import FALSE_ALARM
from bayesfanova.data.curves import Curves, Points, fill_gaps
from bayesfanova.posterior._arviz import diagnostic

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

    def _null(self) -> Any:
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

    def plot(self) -> Any:
        """Draw each rank ECDF less the uniform's, inside the band that a pass requires; returns the Figure."""
        from bayesfanova.report.checks import plot_calibration

        below = self._below()
        return plot_calibration(self.ranks, below, self._null(), FALSE_ALARM / below.size)

    def __repr__(self) -> str:
        table = pd.DataFrame({"mean_rank": self.ranks.mean(), "p_value": self.p_values})
        verdict = "PASSED: the ranks are uniform." if self.passed else "FAILED: the ranks are not uniform."
        slow = f" In {self.unmixed} simulations the chain mixed too slowly to be judged well." * bool(
            self.unmixed
        )
        return f"{self.description}\n\n{table.to_string(float_format='{:.3g}'.format)}\n\n{verdict}{slow}"


def _reduced(model: Any) -> Any:
    """The same design, options and kinds of prior on a short grid, with no missing points."""
    if model._kind == "nested-hdp":
        rows = np.lexsort([model._y, model._place, model._group])[
            spread_out(len(model._y), 20 * len(model._cells.levels))
        ]
        points = Points(
            model._points.x[rows], model._points.y[rows], model.data.design.iloc[model._row[rows]]
        )
        return model._on(points, bins=min(4, len(model._grid)))
    chosen = spread_out(len(model.data.grid), 16 if hasattr(model, "_transform") else 6)
    reset = (
        dict.fromkeys(model._options.keys() & {"compress", "shrinkage"})
        if len(chosen) < len(model.data.grid)
        else {}
    )
    return model._on(
        Curves(fill_gaps(model.data)[:, chosen], model.data.grid[chosen], model.data.design), **reset
    )


def _quantities(model: Any, state: dict[str, np.ndarray], observed: np.ndarray) -> dict[str, float]:
    """Summaries that do not depend on labels. Those that involve the data catch errors that parameters alone hide."""
    if "slab" in state:
        gamma = np.hstack(
            [
                value
                for name, value in sorted(state.items(), key=lambda item: (len(item[0]), item[0]))
                if name.startswith("gamma")
            ]
        )
        B = gamma[model._selector] * state["slab"]
        residual = observed - model._design.X @ B
        own = {"first effect": B[-1, 0], "last effect": B[-1, -1], "effects on": gamma.sum()}
    else:
        z = state.get("z", np.arange(model._count))
        if model._kind == "nested-hdp":
            fitted = state["atoms"][z, model._place]
        else:
            fitted = state["atoms"][z if model._clustered == "curve" else z[model._cells.codes]]
        residual = observed - fitted
        own = {"first value": fitted.flat[0], "last value": fitted.flat[-1]} | (
            {"clusters": len(np.unique(z))} if "z" in state else {}
        )
    own["misfit"] = np.log(np.mean(residual**2, axis=0)).mean()
    for name, value in state.items():
        if name.startswith("rho"):
            own[name] = value
        elif name == "u":
            own[name] = np.log(np.abs(value) + 1e-300).mean()
        elif name in (
            "s",
            "q",
            "df",
            "pi",
            "nu2",
            *getattr(model, "_names", ()),
            *getattr(model, "_top_names", ()),
        ):
            own[name] = np.log(value).mean()
    return {name: float(value) for name, value in own.items()}


def _rank(model: Any, truth: dict[str, np.ndarray], rng: np.random.Generator) -> tuple[dict[str, int], bool]:
    observed = np.ascontiguousarray(truth.pop(model._observed_name))
    true, sweeper = _quantities(model, truth, observed), model._sweeper(observed)
    sweeper.begin(sweeper.start(rng))
    for _ in range(_TUNE):
        sweeper.sweep(rng, True)
    every, enough = _FIRST // (5 * DRAWS), False
    while (
        not enough and every * 5 * DRAWS <= _LONGEST
    ):  # longer and longer runs, until one has mixed (Talts et al.)
        series = []
        for _ in range(5 * DRAWS):
            for _ in range(every):
                sweeper.sweep(rng, False)
            drawn = _quantities(model, sweeper.state(), observed)
            series.append([drawn[name] for name in true])
        chain = np.array(series)
        enough, every = not (diagnostic("ess", chain[None], method="bulk") < DRAWS).any(), 3 * every
    below, ties = ((compare(chain[4::5], list(true.values()))).sum(axis=0) for compare in (np.less, np.equal))
    return dict(zip(true, below + rng.integers(ties + 1))), enough


def _ranks(
    model: Any, batch: list[tuple[dict[str, np.ndarray], np.random.Generator]]
) -> list[tuple[dict[str, int], bool]]:
    with threadpool_limits(1):
        return [_rank(model, truth, rng) for truth, rng in batch]


def calibrate(
    model: Any, simulations: int = 200, *, random_seed: Seed = None, executor: Any = None
) -> Calibration:
    """Check a compiled sampler under the model's full priors, by simulation-based calibration.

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
    if not hasattr(model, "_sweeper"):
        raise InputError("calibrate takes a model from bayesfanova.models, not a fit or an exact model.")
    from bayesfanova.models._pymc import pm

    check_count("simulations", simulations, 10)
    seed = resolve_seed(random_seed)
    with without_doubts():
        small = _reduced(model)
    variables = small.pymc_model.basic_RVs
    drawn = pm.draw(variables, simulations, random_seed=seed, mode="FAST_COMPILE")
    streams = np.random.default_rng([seed, 1]).spawn(simulations)
    cases = [
        ({rv.name: values[i] for rv, values in zip(variables, drawn)}, rng) for i, rng in enumerate(streams)
    ]
    batches = [cases[first : first + 5] for first in range(0, simulations, 5)]
    results = [
        result
        for batch in run_tasks(partial(_ranks, small), batches, executor, "Calibrating")
        for result in batch
    ]
    size = " x ".join(map(str, drawn[-1].shape[1:]))
    description = (
        f"{small._title}: {simulations} data sets of {size} values from the prior, each ranked among "
        f"{DRAWS} draws."
    )
    return Calibration(
        pd.DataFrame([ranks for ranks, _ in results]),
        description,
        sum(not mixed for _, mixed in results),
        seed,
    )
