"""Effective draws for each CPU second, where subjects have their own responses and slopes, and for binary curves.

Only public names are used, so the same script times an earlier release.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import data_file, read, show

import bayesfanova as bf
from bayesfanova.models import WFMM

SEEDS = 1, 2, 3  # the least ESS varies by a third between them


def nested(lost: float) -> WFMM:
    """20 subjects x 3 conditions x 8 trials, each part a real DTI curve."""
    rng, pool = np.random.default_rng(1), read("dti_cca").values
    pool = pool[np.isfinite(pool).all(axis=1)]
    s, c, _ = np.indices((20, 3, 8)).reshape(3, -1)
    subjects, cells, trials = (rng.choice(pool - pool.mean(axis=0), count) for count in (20, 60, 480))
    curves = bf.Curves(
        subjects[s] + 0.5 * cells[3 * s + c] + 0.5 * trials, design={"s": s, "c": np.take(list("abc"), c)}
    )
    return WFMM("c + (1|s/c)", curves[rng.random(480) >= lost])


def licks(measure: str) -> bf.Curves:
    return bf.read_curves(data_file("lick.csv"), y=measure)


CASES: dict[str, Callable[[], WFMM]] = {
    "balanced": lambda: nested(0),
    "unbalanced": lambda: nested(0.1),
    "walking": lambda: WFMM("speed + (speed|subject)", read("grf_walking_speed")),
    "photometry": lambda: WFMM("lick_rate_050 + (lick_rate_050|mouse)", licks("photometry")),
    "looks": lambda: WFMM("target + (1|infant)", read("looks"), family="bernoulli"),
    "licks": lambda: WFMM("session + (1|mouse)", licks("lick"), family="bernoulli"),
}


def measure(name: str, seed: int) -> dict[str, float]:
    """A default fit on one core, once all is compiled."""
    model = CASES[name]()
    model.fit(2, tune=2, chains=1, cores=1, progressbar=False)
    start = sum(os.times()[:4])
    fit = model.fit(random_seed=seed, cores=1, progressbar=False)
    taken, ess = sum(os.times()[:4]) - start, fit.diagnostics["ess_bulk"].min()
    return {
        "CPU seconds": taken,
        "least ESS": ess,
        "R-hat": fit.diagnostics["r_hat"].max(),
        "ESS a second": ess / taken,
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        show(pd.DataFrame({(name, seed): measure(name, seed) for seed in SEEDS}).T)
