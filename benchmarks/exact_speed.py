"""The exact engine's speed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import isolated, main, read, seconds, show
from threadpoolctl import threadpool_limits

import bayesfanova as bf

_R = """
library(grove)
W <- DWT(as.matrix(read.csv("y.csv", header = FALSE)))
X <- read.csv("x.csv", colClasses = "factor")
run <- function() if (nrow(X) == 1) Denoise(W) else FAnova(W, X, reformulate(c("1", names(X))))
cat("\\nseconds", median(replicate(3, system.time(run())[["elapsed"]])))
"""


def _grove_seconds(curves: bf.Curves) -> float:
    if (
        shutil.which("Rscript") is None
        or subprocess.run(["Rscript", "-e", "library(grove)"], capture_output=True).returncode
    ):
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.csv"), curves.values, delimiter=",")
        curves.design.to_csv(Path(folder, "x.csv"), index=False)
        Path(folder, "time.R").write_text(_R)
        return float(
            subprocess.run(["Rscript", "time.R"], cwd=folder, check=True, capture_output=True).stdout.split()[
                -1
            ]
        )


def _ours(formula: str, curves: bf.Curves) -> object:
    # As grove does by default: nu is 5, the rest is searched for, and the draws are of coefficients.
    model = bf.exact.MarkovGrove(formula, curves, paper=True, hyperparameters={"nu": 5, "eta": "estimate"})
    return model.fit(500).states_and_effects


def against_grove() -> None:
    """The paper's model, warm, with its search and 500 draws, against R's grove if that is installed."""
    knees, one = read("orthosis"), bf.simulate.replicates(random_seed=0).data
    cases = {
        "denoise 1024": ("1", one.with_values(one.values, {"one": [1]})),
        "one-way 9 x 1024": ("group", bf.simulate.one_way(random_seed=0).data),
        "two-way 280 x 256": (
            "condition + C(subject)",
            knees.with_values(knees.values, knees.design[["condition", "subject"]]),
        ),
    }
    with threadpool_limits(1):
        table = pd.DataFrame(
            {
                name: {"ours": seconds(partial(_ours, *case), 21), "grove": _grove_seconds(case[1])}
                for name, case in cases.items()
            }
        ).T
    show(table.assign(ratio=table["grove"] / table["ours"]))


def _sized(n: int, length: int, factors: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    design = pd.DataFrame(
        {f"f{i}": rng.permutation(np.resize(["a", "b"], n)) for i in range(factors)}, range(n)
    )
    values = rng.normal(bf.simulate.signal("doppler", length), 0.5, (n, length))
    values += np.outer((design == "a").iloc[:, :2].sum(axis=1), bf.simulate.signal("bumps", length))

    def run(curves: bf.Curves) -> object:
        return (
            bf.exact.MarkovGrove("+".join(design), curves).fit().pmap
            if factors
            else bf.exact.denoise(curves).mean
        )

    run(bf.Curves(values[:, :16], design=design))
    return {"seconds": seconds(lambda: run(bf.Curves(values, design=design)))}


def scaling() -> None:
    """Time and memory for (curves, points, factors); no factors is `denoise` with its 16 shifts."""
    sizes = [
        (1, 2**16, 0),
        (1, 2**18, 0),
        (1, 2**20, 0),
        (200, 4096, 1),
        (2000, 4096, 1),
        (20_000, 4096, 1),
        (200, 40_960, 1),
        (200, 256, 8),
    ]
    show(pd.DataFrame({size: isolated(_sized, *size) for size in sizes}).T)


def screening() -> None:
    """10,000 analyses of 12 x 256."""
    from distributed import LocalCluster

    sets = [
        bf.simulate.one_way(size=seed % 10 == 0, n=4, length=256, random_seed=seed).data
        for seed in range(10_000)
    ]

    def timed(executor: object) -> float:
        bf.exact.screen("group", sets[:400], executor=executor)
        return seconds(lambda: bf.exact.screen("group", sets, executor=executor))

    times = {}
    for workers in (1, 2):
        with LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster:
            times[f"Dask, {workers}"] = timed(cluster.get_client())
    with ProcessPoolExecutor(2) as pool:
        times["process pool, 2"] = timed(pool)
    show({"seconds": times, "speed-up": {name: times["Dask, 1"] / time for name, time in times.items()}})


if __name__ == "__main__":
    main(against_grove, scaling, screening)
