"""What a user waits for, with the default models: whole processes and whole fits. Run it on an idle machine."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file, isolated, main, read, seconds, show, sweep_ms
from mixed_speed import PAPER, rats

import bayesfanova as bf
from bayesfanova.models import GPANOVA, HDPANOVA, WFMM, RobustWFMM

DTI = "group + sex + (1|subject)"


def _command(*arguments: object, cold: bool = False) -> tuple[float, float]:
    """Seconds, and the saved fit's MB."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))} if cold else {}
        command = [sys.executable, "-m", "bayesfanova", *map(str, arguments), "--out", "out"]
        wait = seconds(
            lambda: subprocess.run(
                command, cwd=folder, env=os.environ | cache, check=True, capture_output=True
            )
        )
        return wait, Path(folder, "out/fit.nc").stat().st_size / 1e6


def commands() -> None:
    """From the start of the process to the written report."""
    dti = ("fit", data_file("dti_cca.csv"), DTI, "--seed", 1)
    walking = ("fit", data_file("grf_walking_speed.csv"), "condition + (1|subject)", "--seed", 1)
    rows = {
        "DTI": _command(*dti),
        "DTI, --until-ess 1000": _command(*dti, "--until-ess", 1000),
        "DTI, diagonal": _command(*dti, "--covariance", "diagonal"),
        "walking": _command(*walking),
        "walking, diagonal": _command(*walking, "--covariance", "diagonal"),
        "the demo": _command("demo"),
        "the demo, compiling": _command("demo", cold=True),
    }
    show(pd.DataFrame(rows, ["seconds", "fit.nc, MB"]).T)
    print(
        f"Importing PyMC alone: {seconds(lambda: subprocess.run([sys.executable, '-c', 'import pymc'])):.1f} s"
    )


def _cpu() -> float:
    return sum(os.times()[:4])


def closed_form() -> None:
    """The least CPU seconds in five whole processes, once their modules are compiled."""
    example = (
        "import bayesfanova as bf; curves = bf.load_example('airports'); "
        "fit = bf.exact.MatrixNormal('airport + (1|day)', curves).fit(random_seed=1); "
        "fit.contrast('airport', 'Kennedy', 'Newark').regions()"
    )
    walking = "fit", data_file("grf_walking_speed.csv"), "condition + (1|subject)", "--model", "matrix-normal"
    for name, run in {
        "The README's example": lambda: subprocess.run([sys.executable, "-c", example], check=True),
        "The command, with its report": lambda: _command(*walking),
    }.items():
        clock = [_cpu()]
        for _ in range(5):
            run()
            clock.append(_cpu())
        print(f"{name}: {np.diff(clock).min():.2f}")


def fits() -> None:
    """Within Python, once it is warm."""
    dti, rows = read("dti_cca"), {}
    WFMM(DTI, dti).fit(10, tune=10)
    cases = {
        "DTI": lambda **options: WFMM(DTI, dti, **options).fit(random_seed=1),
        "DTI, to an ESS of 1,000": lambda **options: WFMM(DTI, dti, **options).fit(
            until_ess=1000, tune=100, random_seed=1
        ),
        "24 x 101": lambda **options: WFMM("diet", rats(24, 101, 24), **options).fit(random_seed=1),
        "100 x 1,024": lambda **options: WFMM("diet + (1|rat)", rats(100, 1024, 20), **options).fit(
            random_seed=1
        ),
    }
    for name, fit in cases.items():
        for covariance in ("diagonal", "factor"):
            start, cpu = time.perf_counter(), _cpu()
            result = fit(covariance=covariance)
            result.summary()
            rows[name, covariance] = (
                time.perf_counter() - start,
                _cpu() - cpu,
                result.diagnostics["ess_bulk"].min(),
            )
    show(pd.DataFrame(rows, ["seconds", "CPU seconds", "ESS"]).T)


def sweeps() -> None:
    """One sweep in ms."""
    cases = {
        "738 x 256": (WFMM, PAPER, rats()),
        "nested": (WFMM, PAPER.replace("|rat", "|rat/slide"), rats()),
        "crossed": (WFMM, PAPER + " + (1|day)", rats()),
        "robust": (RobustWFMM, PAPER, rats()),
        "robust, 2,560 points": (RobustWFMM, PAPER, rats(length=2560)),
        "robust, 7,380 curves": (RobustWFMM, PAPER, rats(7380)),
        "20,000 units crossed with 10, 16 points": (
            WFMM,
            "diet + (1|rat) + (1|day)",
            rats(40_000, 16, 20_000),
        ),
    }
    for length in (100, 1000, 10_000, 100_000):
        cases[f"GP, 40 x {length}"] = GPANOVA, "diet", rats(40, length, 40)
    cases["HDP, 40 x 10000"] = HDPANOVA, "diet", rats(40, 10_000, 40)
    for name, (kind, formula, curves) in cases.items():
        print(
            f"{name:42} {sweep_ms(kind(formula, curves), 40 if curves.values.size < 5e5 else 8):.1f}",
            flush=True,
        )


def maldi() -> None:
    """The log2 MALDI spectra: a whole fit with its summary, in seconds."""
    spectra, formula = read("maldi_pancreas_8192"), "group + lab + (1|patient)"
    spectra = spectra.with_values(np.log2(spectra.values))
    for kind in (WFMM, RobustWFMM):
        start = time.perf_counter()
        fit = kind(formula, spectra).fit(random_seed=1)
        fit.summary()
        worst = fit.diagnostics["r_hat"].max(), fit.diagnostics["ess_bulk"].min()
        print(
            "{:12}{:.0f} s, R-hat {:.3f}, ESS {:.0f}".format(
                kind.__name__, time.perf_counter() - start, *worst
            ),
            flush=True,
        )


def _longest() -> dict[str, float]:
    fit = WFMM("diet + (1|rat)", rats(100, 65_536, 20)).fit(tune=50, chains=2, random_seed=1)
    fit.summary()
    return {"R-hat": fit.diagnostics["r_hat"].max()}


def memory() -> None:
    """100 x 65,536, with 2 chains of 1,000 draws and the summary."""
    print(isolated(_longest))


def dask() -> None:
    """Seconds on one worker and on two."""
    from distributed import LocalCluster

    model, rows = WFMM("period", bf.load_example("elnino")), {}
    jobs = {
        "audit": lambda client, runs: bf.audit(model, runs=runs, random_seed=1, executor=client),
        "power": lambda client, runs: bf.power(
            model, 1.0, n=[8, 12, 20], runs=runs, random_seed=1, executor=client
        ),
    }
    for workers in (1, 2):
        with (
            LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1") as cluster,
            cluster.get_client() as client,
        ):
            for job in jobs.values():  # the workers import PyMC, and load the kernels
                job(client, 2)
            for name, job in jobs.items():
                rows.setdefault(name, []).append(seconds(lambda job=job: job(client, 20)))
    show(pd.DataFrame(rows, ["one", "two"]).T.assign(ratio=lambda table: table["one"] / table["two"]))


if __name__ == "__main__":
    main(commands, closed_form, fits, sweeps, maldi, memory, dask)
