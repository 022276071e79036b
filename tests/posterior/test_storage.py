import dataclasses
import shutil
from pathlib import Path
from pkgutil import resolve_name

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import KINDS, build, normal_curves, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.posterior.arviz import arviz
from bayesfanova.saving.schema import RECORDS

SAVED = Path(__file__).with_name("saved")


def answers(fit):
    """Everything that a fit can be asked, as text and arrays."""
    variable = next(fit.internals.comparisons())
    found = [
        str(fit.summary()),
        fit.contrast(*variable).draws.values,
        fit.log_likelihood.values,
        bf.predictive_check(fit, 3).table.to_numpy(),
    ]
    for name in ("loo", "coclustering", "variance_decomposition"):
        found += [np.asarray(getattr(fit, name)())] if hasattr(fit, name) else []
    if isinstance(fit.model, bf.models.NestedHDPANOVA):
        found += [fit.local_cluster_counts().values]
    if hasattr(fit, "predict") and isinstance(fit.model.formula, str):
        found += [fit.predict({"group": "a"}).draws.values]
        found += [fit.imputed(2).draws.values] if hasattr(fit, "imputed") else []
    return found


def assert_round_trip(fit, path):
    fit.save(path)
    loaded = bf.load(path)
    for before, after in zip(answers(fit), answers(loaded), strict=True):
        np.testing.assert_array_equal(before, after)
    pd.testing.assert_frame_equal(loaded.model.data.design, fit.model.data.design)
    loaded.save(path, overwrite=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_answers_as_the_original_did(kind, tmp_path):
    assert_round_trip(small_fit(kind), tmp_path / "fit.nc")
    assert arviz().from_netcdf(str(tmp_path / "fit.nc")).posterior.sizes["draw"] == 100


def unusual(name):
    curves = repeated()
    design = build("wfmm", curves).internals.problem.design
    points = bf.Points(
        np.tile(curves.grid, 17),
        curves.values.ravel(),
        {"group": np.repeat(curves.design["group"].to_numpy(), 8)},
    )
    correlation = {"residual": bf.models.AR1("visit", "subject"), "subject": 0.5 + np.eye(6) / 2}
    return {
        "matrices": lambda: build("wfmm", curves, bf.Matrices(design.X, design.random[0].Z)),
        "correlated": lambda: build(
            "wfmm", curves, correlation=correlation, strata="group", shrinkage={"pi": 0.5}
        ),
        "compressed": lambda: build("robust", curves, "group * dose", compress=0.9, tails="laplace"),
        "conjugate": lambda: build("wfmm", curves, "1 + group", conjugate=True),
        "points": lambda: build(
            "nested-hdp", points, bins=[0, 0.3, 0.6, 1], priors={"tau2": ("invgamma", 5, 1)}, truncation=5
        ),
        "given": lambda: build(
            "exact", curves, "group + log(dose)", hyperparameters={"nu": np.inf, "eta": {"group": 0.2}}
        ),
    }[name]()


@pytest.mark.parametrize("name", ["matrices", "correlated", "compressed", "conjugate", "points", "given"])
def test_unusual_options_survive(name, tmp_path):
    assert_round_trip(quick(unusual(name), 10), tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for v in (1, 2) for kind in KINDS if (v, kind) != (1, "matrix-normal")]
    + [(3, "wfmm"), (3, "hdp"), (4, "wfmm"), (4, "robust")],
)
def test_fits_saved_in_each_format_still_open(version, kind):
    """The files are never rewritten. Beside them is what each fit answered when it was saved."""
    fit = bf.load(SAVED / f"format{version}-{kind}.nc")
    expected = pd.read_csv(SAVED / f"format{version}.csv", index_col=0).loc[kind]
    np.testing.assert_allclose(
        [*fit.contrast("group", "b", "a").mean, fit.log_likelihood.mean()], expected, rtol=1e-7
    )
    assert "b is above a" in answers(fit)[0]


KINDS_SAVED = pd.concat(
    {number: pd.read_csv(SAVED / f"format{number}-kinds.csv", index_col=0) for number in (4, 5, 6)}
)


@pytest.mark.parametrize(("number", "name"), KINDS_SAVED.index)
def test_every_kind_of_saved_fit_still_opens(number, name, tmp_path):
    fit = bf.load(SAVED / f"format{number}-{name}.nc", build=normal_curves if name == "custom" else None)
    f = fit.contrast("group", "b", "a").flat
    found = [f.mean[0], f.mean[-1], f.draws.mean(), f.draws.std(), fit.log_likelihood.mean()]
    np.testing.assert_allclose(found, KINDS_SAVED.loc[number, name], rtol=1e-6)
    fit.save(tmp_path / "again.nc")
    np.testing.assert_array_equal(
        bf.load(tmp_path / "again.nc").contrast("group", "b", "a").flat.draws, f.draws
    )


def test_a_checkpoint_of_format_4_is_taken_up(tmp_path):
    path = shutil.copy(SAVED / "format4-checkpoint.nc", tmp_path)
    before = bf.load(path).contrast("group", "b", "a").draws
    after = quick(build("wfmm", repeated()), 25, checkpoint=path).contrast("group", "b", "a").draws
    assert after.sizes["draw"] == 25
    np.testing.assert_allclose(after[:, :20], before)


@pytest.mark.parametrize("name", ["format2-wfmm", "format2-robust", "format3-wfmm", "format4-slopes"])
def test_factor_fits_of_earlier_formats_can_be_extended(name):
    fit = bf.load(SAVED / f"{name}.nc")
    with pytest.warns(bf.AnalysisWarning):
        longer = fit.extend(2, cores=1)
    before, after = (one.contrast("group", "b", "a").draws.values for one in (fit, longer))
    np.testing.assert_allclose(after[:, :-2], before)


@pytest.mark.parametrize("kind", ["gp", "sdp", "hdp"])
def test_saved_flexible_fits_still_open(kind):
    fit = bf.load(SAVED / f"format2-flexible-{kind}.nc")
    expected = pd.read_csv(SAVED / "format2-flexible.csv", index_col=0).loc[kind]
    np.testing.assert_allclose(
        [*fit.contrast("group", "b", "a").mean, fit.log_likelihood.mean()], expected, rtol=1e-7
    )


@pytest.mark.parametrize(
    "name", ["matrices", "correlated", "compressed", "conjugate", "points", "given", "slopes"]
)
def test_format_1_fits_with_unusual_options_still_open(name, tmp_path):
    fit = bf.load(SAVED / f"format1-{name}.nc")
    expected = pd.read_csv(SAVED / "format1-options.csv", index_col=0)
    f = fit.contrast("X2", 1, 0) if name == "matrices" else fit.contrast("group", "b", "a")
    np.testing.assert_allclose([f.draws.mean(), fit.log_likelihood.mean()], expected.loc[name], rtol=1e-7)
    assert_round_trip(fit, tmp_path / "again.nc")


def test_paths_may_start_at_home(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    small_fit("exact").save("~/fit.nc")
    bf.load("~/fit.nc").report("~/report")
    assert (tmp_path / "report/report.html").exists() and not list((tmp_path / "work").iterdir())


def test_earlier_results_are_kept_unless_asked(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(bf.InputError, match="overwrite"):
        small_fit("exact").save(path)
    assert path.read_text() == "earlier"


def test_bad_files_get_clear_errors(tmp_path):
    path = tmp_path / "fit.nc"
    small_fit("exact").save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-2000])
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(path, "r+") as file:
        file.attrs["bayesfanova_format"] = 99
    for name, message in {
        "cut.nc": "truncated",
        "other.nc": "not a fit saved",
        "fit.nc": "format 99.*upgrade",
        "none.nc": "no file",
    }.items():
        with pytest.raises(bf.InputError, match=message):
            bf.load(tmp_path / name)


@pytest.mark.parametrize("name", RECORDS)
def test_the_format_has_a_name_for_every_attribute(name):
    kind = resolve_name(f"bayesfanova.{RECORDS[name].path}")
    saved = {field.name for field in dataclasses.fields(kind) if field.metadata.get("saved", True)}
    assert set(RECORDS[name].attributes.values()) == saved
