"""A fit survives a full disk, a limit on memory, a copy, an upgrade and later edits of its data."""

import copy
import mmap
import os
import pickle
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import DIAGONAL, KINDS, build, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.api.model import model_of
from bayesfanova.runtime import files, spill

resource = pytest.importorskip("resource")


def draws(fit):
    return fit.contrast("group", "b", "a").draws.values


@contextmanager
def limited(kind, size):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("size", [1000, 20_000, 150_000])
def test_a_save_that_runs_out_of_room_is_an_error_that_loses_nothing(size, tmp_path):
    fit, path = small_fit("wfmm"), tmp_path / "fit.nc"
    path.write_text("earlier")
    with limited(resource.RLIMIT_FSIZE, size), pytest.raises(bf.InputError, match="Cannot write.*too large"):
        fit.save(path, overwrite=True)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    fit.save(path, overwrite=True)
    np.testing.assert_array_equal(draws(bf.load(path)), draws(fit))


def test_a_report_that_runs_out_of_room_leaves_no_files(tmp_path):
    fit = build("matrix-normal", repeated()).fit(20_000, random_seed=0)
    with (
        limited(resource.RLIMIT_FSIZE, 1_500_000),
        pytest.raises(bf.InputError, match="Cannot write.*fit.nc"),
    ):
        fit.report(tmp_path)
    assert not list(tmp_path.iterdir())


def test_sampling_goes_on_when_its_checkpoint_cannot_be_written(tmp_path):
    model = small_fit("wfmm").model
    with limited(resource.RLIMIT_FSIZE, 20_000), pytest.warns(bf.AnalysisWarning, match="Sampling goes on"):
        fit = quick(model, 260, checkpoint=tmp_path / "run.nc")
    assert fit.internals.draws.shape == (2, 260) and not list(tmp_path.iterdir())


def test_spilled_draws_claim_their_room_at_once(monkeypatch):
    sizes, mapping = [], mmap.mmap
    monkeypatch.setattr(
        mmap, "mmap", lambda file, size: sizes.append(os.fstat(file).st_blocks) or mapping(file, size)
    )
    spill.empty((2**20,), float, True)
    assert 512 * sizes[0] >= 2**23
    with limited(resource.RLIMIT_FSIZE, 2**20), pytest.raises(bf.InputError, match="Cannot keep.*TMPDIR"):
        spill.empty((2**20,), float, True)


def test_a_limit_on_virtual_memory_is_named():
    used = pytest.importorskip("psutil").Process().memory_info().vms
    with limited(resource.RLIMIT_AS, used + 2**28), pytest.raises(bf.InputError, match="ulimit -v"):
        spill.empty((2**26,), float, True)


def on_disk(values):
    while isinstance(values, np.ndarray):
        values = values.base
    return isinstance(getattr(values, "obj", values), mmap.mmap)


@pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
@pytest.mark.parametrize("way", ["extended", "checkpoint", "loaded", "chains", "blocks"])
def test_large_draws_stay_on_disk(way, tmp_path, monkeypatch):
    model = build("wfmm", repeated(), **(DIAGONAL if way == "blocks" else {}))

    def run(path):
        if way in ("chains", "blocks"):
            with ThreadPoolExecutor(1) as pool:
                return quick(model, 10, executor=pool)
        if way == "extended":
            return quick(model, 10).extend(5, cores=1)
        fit = quick(model, 260, checkpoint=path)
        return bf.load(path) if way == "loaded" else fit

    usual = run(tmp_path / "usual.nc")
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 100)
    spilt = run(tmp_path / "spilt.nc")
    assert on_disk(spilt.internals.draws["s"]) and not on_disk(usual.internals.draws["s"])
    np.testing.assert_array_equal(draws(spilt), draws(usual))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_can_be_copied_after_its_idata_was_read(kind):
    fit = small_fit(kind)
    assert "posterior" in fit.idata
    for other in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(draws(other), draws(fit))
        np.testing.assert_array_equal(other.idata.log_likelihood["y"], fit.log_likelihood)


def test_answers_can_be_pickled():
    fit = build("matrix-normal", repeated(), "group + rater").fit(random_seed=0)
    f, family = fit.contrast("group", "b", "a"), fit.contrasts("rater")
    for answer in (f, 2 * f - 1, family, family["q - p"], fit.effect("rater"), fit.effect("group").contrasts):
        other = pickle.loads(pickle.dumps(answer))
        assert other.regions().equals(answer.regions()) and repr(other) == repr(answer)
    member = pickle.loads(pickle.dumps(family["q - p"]))
    np.testing.assert_array_equal(member.band(simultaneous=True)[0], family.band()[0][0])


def test_overwriting_keeps_permissions_and_links(tmp_path):
    real, link = tmp_path / "real.nc", tmp_path / "link.nc"
    real.write_text("earlier")
    real.chmod(0o640)
    link.symlink_to(real)
    small_fit("exact").save(link, overwrite=True)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640 and bf.load(real).random_seed == 1


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm"])
def test_a_fit_does_not_see_later_edits_of_its_data(kind, tmp_path):
    curves = repeated()
    fit = quick(build(kind, curves))
    before = draws(fit)
    for data in (curves, fit.model.data):
        data.design["group"] = data.design["group"].map({"a": "b", "b": "a"})
        data.y_label = "edited"
        fit.save(tmp_path / "fit.nc", overwrite=True)
        loaded = bf.load(tmp_path / "fit.nc")
        np.testing.assert_array_equal(draws(loaded), before)
        np.testing.assert_array_equal(
            draws(quick(model_of(fit.model.internals.varied(fit.model.data)))), before
        )
        assert loaded.model.data.y_label == "y"


def test_a_model_does_not_see_later_edits_of_its_matrices_and_options():
    curves, priors = repeated(), {"effect_sd": 1.0}
    matrices = bf.Matrices(np.column_stack([np.ones(17), curves.design["dose"]]))
    model = build("wfmm", curves, matrices, priors=priors)
    matrices.X[:], priors["effect_sd"] = 0, 99
    assert model.formula.X.all() and model.internals.problem.options.priors == {"effect_sd": 1.0}


def test_the_compiled_cache_follows_every_file_that_a_kernel_imports(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.py").touch()
    (package / "top.py").write_text(
        "from bayesfanova._compiled import kernel\nfrom toy.middle import SIZE\n\n"
        "@kernel\ndef scaled(pair):\n    return SIZE * pair[0]\n"
    )
    (package / "middle.py").write_text("from toy import base\nSIZE = base.SIZE\n")

    def run(size, name, prepare=""):
        (package / "base.py").write_text(
            f"from typing import NamedTuple\nSIZE = {size}\nclass {name}(NamedTuple):\n    a: int\n"
        )
        code = f"{prepare}from toy import base, top\n"
        code += f"print(top.scaled(base.{name}(1)), len(top.scaled.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-Bc", code], cwd=tmp_path, text=True).split()

    assert [run(2, "Old"), run(2, "Old"), run(3, "New")] == [["2", "0"], ["2", "1"], ["3", "0"]]
    # A file in the place of each folder, since root may write anywhere.
    blocked = f"""
        import os, shutil
        shutil.rmtree("toy/__pycache__"), open("toy/__pycache__", "w")
        os.environ.pop("NUMBA_CACHE_DIR", None)
        os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = {str(Path(package, "top.py"))!r}
    """
    assert run(3, "New", textwrap.dedent(blocked).rstrip() + "\n") == ["3", "0"]


def test_ctrl_c_in_a_save_never_reaches_hdf5(tmp_path, monkeypatch):
    seen, write = [], files._GuardedFile.write  # noqa: SLF001

    def interrupted(self, data):
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)
        seen.append(write(self, data))
        return seen[-1]

    monkeypatch.setattr(files._GuardedFile, "write", interrupted)  # noqa: SLF001
    with pytest.raises(KeyboardInterrupt):
        small_fit("exact").save(tmp_path / "fit.nc")
    assert len(seen) > 4 and not list(tmp_path.iterdir())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_extension_that_could_not_be_kept_is_refused_before_it_is_sampled(monkeypatch):
    fit = small_fit("wfmm")
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 100)
    monkeypatch.setattr(spill, "free_addresses", lambda: fit.internals.draws.dataset.nbytes)
    with pytest.raises(bf.InputError, match="^10 more draws would need"):
        fit.extend(10)
