"""Binary curves: convergence on real data, and bands on real curves with their labels shuffled."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd
from common import data_file, main, read, show

import bayesfanova as bf
from bayesfanova.checks.pilot import Pilot
from bayesfanova.checks.planting import SHAPES, planted_effect, tally
from bayesfanova.runtime.progress import collect

RUNS = 40  # with no effect, and as many with one


def licks() -> bf.Curves:
    return bf.read_curves(data_file("lick.csv"), y="lick")


def _within_two_errors(mean: np.ndarray, curves: bf.Curves, unit: str) -> float:
    """The share of x at which a mean curve is that near the observed shares, by errors clustered on the unit."""
    shares = np.nanmean(curves.values, axis=0)
    sums = pd.DataFrame(curves.values - shares).groupby(curves.design[unit]).sum().to_numpy()
    error = np.sqrt((sums**2).sum(axis=0) * len(sums) / (len(sums) - 1)) / np.isfinite(curves.values).sum(
        axis=0
    )
    return float(np.mean(np.abs(mean - shares) <= 2 * error))


def defaults() -> None:
    """The default fit of each real data set."""
    rows = {}
    for name, curves, formula, unit in (
        ("looks", read("looks"), "target + (1|infant) + (1|item)", "infant"),
        ("lick", licks(), "session + (1|mouse)", "mouse"),
    ):
        start = time.perf_counter()
        fit = bf.models.WFMM(formula, curves, family="bernoulli").fit(random_seed=1, progressbar=False)
        rows[name] = {"seconds": time.perf_counter() - start, **fit.diagnostics.iloc[0]}
        groups = [(None, curves)]
        if name == "looks":
            groups = [({"target": own}, curves.where(f"target = {own}")) for own in ("animate", "inanimate")]
        near = [_within_two_errors(fit.mean_curve(at).mean.values, own, unit) for at, own in groups]
        switches = bf.predictive_check(fit).table.loc["switches"]
        rows[name] |= {
            "near the shares": min(near),
            "switches": switches["observed"],
            "simulated": switches["2.5%"],
        }
    show(rows)


def bands() -> None:
    """Half of the infants against the others; and four mice against four, with 20 trials each."""
    lick = licks()
    some = lick[lick.design.groupby("mouse").sample(20, random_state=0).index.to_numpy()]
    for curves, unit, others in ((some, "mouse", ""), (read("looks"), "infant", " + (1|item)")):
        halves = np.array(["a", "b"])[pd.factorize(curves.design[unit])[0] % 2]
        curves = curves.with_values(curves.values, curves.design.assign(g=halves))
        model = bf.models.WFMM(f"g + (1|{unit}){others}", curves, family="bernoulli")
        pilot, rows = Pilot.of(model, "g", unit, "the benchmark"), {}
        for name, shapes in {"no effect": ["none"], "planted": SHAPES}.items():
            effects = [
                0.3 * planted_effect(shapes[run % len(shapes)], len(curves.grid)) for run in range(RUNS)
            ]
            scores = (
                pilot.run(pilot.flipped(np.random.default_rng(run)), effect, 0.95, run)
                for run, effect in enumerate(effects)
            )
            rows[unit, name] = tally(collect(scores, RUNS, name))[
                ["coverage", "false_regions", "power", "error"]
            ]
        show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    main(defaults, bands)
