"""What the benchmarks share. Each script runs all of its parts, or those named on the command line."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

import bayesfanova as bf
from bayesfanova.posterior.arviz import diagnostic
from bayesfanova.runtime.tasks import run_tasks

# Studies use short chains, and report convergence themselves.
warnings.simplefilter("ignore", bf.AnalysisWarning)
SHORT = {"draws": 500, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


def data_file(name: str) -> Path:
    if "BAYESFANOVA_DATA" not in os.environ:
        sys.exit("Set BAYESFANOVA_DATA to the folder of real data; docs/published.md says where to get them.")
    return Path(os.environ["BAYESFANOVA_DATA"]) / name


def read(name: str) -> bf.Curves:
    return bf.read_curves(data_file(f"{name}.csv"))


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def sweep_ms(model: Any, sweeps: int = 100) -> float:
    """One tuned sweep on one core."""
    sweeper, rng = model.sweeper(), np.random.default_rng(0)
    with threadpool_limits(1):
        sweeper.begin(sweeper.start(rng))
        for _ in range(sweeps):
            sweeper.sweep(rng, True)
        return 1e3 * seconds(lambda: [sweeper.sweep(rng, False) for _ in range(sweeps)]) / sweeps


def efficiency(model: Any, pair: tuple[Any, ...], draws: int, tune: int, **options: Any) -> dict[str, float]:
    """One chain on one core. The clock runs from the end of tuning, which leaves out all compilation."""
    clock = [0.0, 0.0]

    def tick(trace: Any, draw: Any) -> None:
        clock[not draw.tuning] = time.perf_counter()

    with threadpool_limits(1):
        fit = model.fit(
            draws, tune=tune, chains=1, thin=1, random_seed=1, callback=tick, progressbar=False, **options
        )
    ess = float(np.median(diagnostic("ess", fit.contrast(*pair).draws.values, method="bulk")))
    return {
        "ms a draw": 1e3 * (clock[1] - clock[0]) / draws,
        "median ESS": ess,
        "ESS a second": ess / (clock[1] - clock[0]),
    }


def against_stock(model: Any, pair: tuple[Any, ...], draws: int, tune: int) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "compiled": efficiency(model, pair, 2000, 300),
            "stock": efficiency(model, pair, draws, tune, sampler="pymc"),
        }
    )
    return table.assign(ratio=table["compiled"] / table["stock"])


def in_parallel(function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        return run_tasks(function, list(tasks), pool, function.__name__)


def _measured(function: Callable[..., dict[str, Any]], arguments: tuple[Any, ...]) -> dict[str, Any]:
    multiprocessing.set_start_method(None, force=True)  # or the chains would be spawned, as this process was
    me, peak, start = psutil.Process(), [0], time.perf_counter()

    def watch() -> None:
        while True:
            try:  # a forked chain shares its parent's pages, so only its own are added
                peak[0] = max(
                    peak[0],
                    me.memory_info().rss + sum(child.memory_full_info().uss for child in me.children(True)),
                )
            except psutil.Error:
                continue
            time.sleep(0.2)

    threading.Thread(target=watch, daemon=True).start()
    result = function(*arguments)
    return (
        {"seconds": time.perf_counter() - start}
        | result
        | {"peak GB": max(peak[0], me.memory_info().rss) / 1e9}
    )


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Run in a fresh process, adding the time and the peak memory of it and its chains."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def show(table: Any) -> None:
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format), flush=True)


def main(*parts: Callable[[], None]) -> None:
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"Unknown part {unknown.pop()}. The parts are {', '.join(named)}.")
    for name in sys.argv[1:] or named:
        print(f"\n== {name}: {named[name].__doc__}", flush=True)
        named[name]()
