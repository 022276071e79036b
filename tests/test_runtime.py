"""What the code may not assume of its libraries and its machine."""

import multiprocessing
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import DIAGONAL, SAMPLED, build, quick, repeated, small_fit
from threadpoolctl import threadpool_info

import bayesfanova as bf
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.registry import FAMILIES
from bayesfanova.models.sampling.library import pytensor
from bayesfanova.runtime import limits, tasks
from bayesfanova.runtime.progress import working


def global_state():
    threads = [library["num_threads"] for library in threadpool_info()]
    return list(warnings.filters), pytensor.config.cxx, pytensor.config.mode, threads, sys.modules["__main__"]


@pytest.mark.slow
def test_threads_leave_the_global_state_as_it_was():
    fits = {"exact": small_fit("exact"), "wfmm": quick(build("wfmm", repeated()), 20)}
    sets = [bf.simulate.one_way(length=8, random_seed=i).data for i in range(220)]
    before = global_state()
    with ThreadPoolExecutor(3) as pool:
        bf.exact.screen("group", sets, executor=pool)
        quick(build("wfmm", repeated(length=2100), **DIAGONAL), 5, tune=2, executor=pool)
        bf.compare(fits, method="kfold", folds=3, random_seed=0, executor=pool)
    assert global_state() == before


@pytest.mark.parametrize("kind", SAMPLED)
def test_every_model_samples_with_its_bar_on(kind):
    assert len(quick(small_fit(kind).model, 5, tune=2, progressbar=True).internals.draws) == 10


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot signal itself")
def test_a_ctrl_c_that_a_library_swallows_still_stops_the_job():
    reached = []
    with pytest.raises(KeyboardInterrupt), working("job", 2) as advance:
        for step in range(2):
            reached.append(step)
            with pytest.raises(KeyboardInterrupt):
                os.kill(os.getpid(), signal.SIGINT)
            advance()
    assert reached == [0] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_validation_is_not_judged_on_an_interrupted_run():
    def interrupt(trace, draw):
        if draw.draw_idx == 30:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bf.validate(small_fit("grove").model, draws=50, tune=5, cores=1, callback=interrupt)


@pytest.mark.parametrize("kind", ["exact", "wfmm"])
def test_one_draw_gets_a_warning_that_names_the_model(kind):
    with pytest.warns(bf.AnalysisWarning, match=f"^{FAMILIES[kind].title}: .*(1 draw|too few)"):
        small_fit(kind).model.fit(1, **({"chains": 1, "tune": 5} if kind in SAMPLED else {}))


def test_a_warning_names_only_the_diagnostic_that_fails():
    fit = quick(build("wfmm", repeated()), 10)
    fit.diagnostics.loc[:] = 1.3, 5000
    assert "R-hat reaches 1.300" in fit.warnings()[0] and "ESS" not in fit.warnings()[0]
    fit.diagnostics.loc[:] = 1.0, 50
    assert "ESS falls to 50" in fit.warnings()[0] and "R-hat" not in fit.warnings()[0]


def test_default_contrasts_stay_within_the_observed_range():
    dose = np.repeat([0.001, 0.01, 0.1, 1, 10, 100], 3)[1:]
    fit = quick(build("wfmm", repeated().with_values(repeated().values, {"dose": dose}), "log10(dose)"))
    ((_, high, low),) = fit.internals.comparisons()
    assert 0.001 <= low < high <= 100 and "dose" in fit.summary().findings[0]


def test_no_failure_after_sampling_costs_the_draws(tmp_path, monkeypatch):
    def broken(*_, **__):
        raise ZeroDivisionError("broken")

    with monkeypatch.context() as patch:
        patch.setattr(Posterior, "difference", broken)
        with pytest.warns(bf.AnalysisWarning, match="could not be checked"):
            fit = small_fit("wfmm").model.fit(10, tune=5, cores=1)
        with pytest.raises(ZeroDivisionError), pytest.warns(bf.AnalysisWarning, match="rescued-fit.nc"):
            fit.report(tmp_path)
    assert bf.load(tmp_path / "rescued-fit.nc").mean_curve().draws.equals(fit.mean_curve().draws)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/pod/box",
            {
                "pod/cpu.max": "50000 100000",
                "pod/box/cpu.max": "max 100000",
                "pod/box/memory.max": "1000000000",
                "pod/box/memory.current": "900000000",
                "pod/box/memory.stat": "anon 5\ninactive_file 200000000",
            },
        ),
        (
            "4:memory:/docker/box\n1:cpu,cpuacct:/docker/box",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "500000000",
                "memory/memory.usage_in_bytes": "200000000",
            },
        ),
    ],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "own")
    assert (limits.usable_cores(), limits.free_memory()) == (1, 300_000_000)
    with pytest.raises(bf.InputError, match="0.3 GB is free"):
        limits.require_memory(4e8, "This", "")


def process_ids():
    return tasks.run_tasks(lambda index: (index, os.getpid()), range(200), tasks.Cores(2), "Cases")


@pytest.mark.skipif(not tasks.forks(), reason="processes are not forked here")
def test_cases_are_spread_over_forks_in_order_except_from_a_daemon_which_may_have_no_children():
    indices, workers = zip(*process_ids())
    assert indices == tuple(range(200)) and len(set(workers)) > 1
    with multiprocessing.Pool(1) as pool:
        indices, workers = zip(*pool.apply(process_ids))
    assert indices == tuple(range(200)) and len(set(workers)) == 1
