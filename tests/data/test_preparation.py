"""Raw trials, own times, angles, codes and alignment, on files that the tests write."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import build, log_density, quick, warmed

import bayesfanova as bf
from bayesfanova.cli import main

pytestmark = pytest.mark.filterwarnings("error::bayesfanova.AnalysisWarning")
LENGTHS = {("s1", "slow"): 71, ("s1", "fast"): 51, ("s2", "slow"): 68, ("s2", "fast"): 49}
GRID = np.linspace(0, 1, 21)


def trial(count, height=60):
    return pd.DataFrame(
        {"Time (s)": np.arange(count) / 100, "Knee (deg)": height * np.sin(np.linspace(0, np.pi, count)) ** 2}
    )


@pytest.fixture
def folder(tmp_path):
    for (subject, speed), count in LENGTHS.items():
        trial(count).to_csv(tmp_path / f"{subject}_{speed}.csv", index=False)
    return tmp_path


def assert_normalised(curves):
    # Linear interpolation errs by at most h² max|f''| / 8.
    np.testing.assert_allclose(
        curves.values - 60 * np.sin(np.pi * GRID) ** 2, 0, atol=120 * np.pi**2 / 48**2 / 8
    )
    assert sorted(curves.design["duration"].round(2)) == [0.48, 0.5, 0.67, 0.7] and curves.grid[-1] == 100


@pytest.mark.parametrize("source", ["", "*.csv"])
def test_a_folder_or_a_glob_of_trials(folder, source):
    curves = bf.read_curves(folder / source, pattern="{subject}_{speed}.csv", normalise=21)
    assert_normalised(curves)
    assert curves.y_label == "Knee (deg)" and "interpolated to 21 points" in str(curves)
    rows = curves.design
    assert [LENGTHS[key] for key in zip(rows["subject"], rows["speed"])] == list(
        (100 * rows["duration"] + 1).round()
    )


def test_trials_take_a_design_file_and_name_what_they_skip(folder):
    (design := folder / "design.csv").write_text("name,age\ns2_slow,1\ns2_fast,2\ns1_slow,3\ns1_fast,4\n")
    assert list(bf.read_curves(folder, design=design, normalise=21).design["age"]) == [4, 3, 2, 1]
    with pytest.warns(bf.AnalysisWarning, match="design.csv"):
        bf.read_curves(folder, pattern="{subject}_{speed}", normalise=21)
    with pytest.raises(bf.InputError, match="None of the files"):
        bf.read_curves(folder, pattern="{a}-{b}.csv")
    (folder / "s3_slow.csv").write_text("Time (s),Hip (deg)\n0,1\n1,2\n")
    with pytest.raises(bf.InputError, match="s3_slow.csv has the columns"):
        bf.read_curves(folder / "s*.csv")


@pytest.mark.parametrize("layout", ["long", "wide", "columns"])
def test_unequal_lengths_warn_and_are_normalised_in_any_layout(layout):
    long = pd.concat(
        {"_".join(key): trial(count) for key, count in LENGTHS.items()}, names=["curve"]
    ).reset_index(0)
    columns = long.pivot(index="Time (s)", columns="curve", values="Knee (deg)")
    table = {"long": long, "wide": columns.T.reset_index(), "columns": columns.reset_index()}[layout]
    with pytest.warns(bf.AnalysisWarning, match="unequal lengths.*normalise=101"):
        bf.read_curves(table)
    assert_normalised(bf.read_curves(table, normalise=21))


def test_a_recording_is_cut_at_events():
    events, x = [0.105, 1.2, 2.05, 3.3], np.arange(0, 3.5, 0.01)
    recording = pd.DataFrame({"who": "a", "time": x, "value": np.interp(x, events, [0, 1, 2, 3])})
    for given in (events, pd.DataFrame({"who": ["a"] * 4 + ["b"], "strike": [*events, 9]})):
        curves = bf.read_curves(recording, events=given, normalise=21)
        np.testing.assert_allclose(curves.values, np.arange(3)[:, None] + GRID, atol=0.005)
        np.testing.assert_allclose(curves.design["duration"], np.diff(events))
    with pytest.raises(bf.InputError, match="within its own positions"):
        bf.read_curves(recording, events=[1, 9])


def visits():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(24), [1, *[6] * 23])
    time = rng.uniform(0, 6, len(subject))
    value = np.sin(time) + 2 * (subject % 2) + rng.normal(0, 0.1, len(time))
    return pd.DataFrame(
        {"subject": subject, "group": np.array(["a", "b"])[subject % 2], "time": time, "value": value}
    )


def test_the_gp_takes_own_times_and_the_wavelet_models_ask_for_a_grid():
    curves = bf.read_curves(visits())
    assert curves.values.shape == (24, 139) and np.isfinite(curves.values).sum() == 139
    fit = quick(build("gp", curves), chains=1)
    f = fit.contrast("group", "b", "a")
    assert (
        np.abs(f.mean - 2).max() < 0.3
        and np.abs(fit.mean_curve({"group": "a"}).mean - np.sin(f.grid)).max() < 0.3
    )
    assert (
        bf.predictive_check(fit, 2).example.values.shape == (24, 139)
        and np.isfinite(fit.log_likelihood).all()
    )
    with pytest.raises(bf.InputError, match=r"own positions.*grid="):
        build("wfmm", curves, "group")


def test_the_own_times_sampler_sees_the_pymc_models_density():
    model = build("gp", bf.read_curves(visits()))
    state = warmed(model, 2)[1]
    fit, logp = quick(model, 1, tune=0, chains=1), log_density(model)
    state = {name: fit.internals.draws[name][0] for name in state}
    moved = state | {"tau2": 2 * state["tau2"]}
    other = model.internals.fitted(
        fit.internals.run,
        {"posterior": fit.internals.draws.dataset.assign(tau2=2 * fit.internals.draws.dataset["tau2"])},
    )
    prior = model.internals.problem.hyper(model.internals.prior)
    change = prior.log_prior(prior.pack(moved)) - prior.log_prior(prior.pack(state))
    assert logp(moved) - logp(state) == pytest.approx(
        change + float((other.log_likelihood - fit.log_likelihood).sum())
    )


@pytest.mark.slow
def test_the_own_times_sampler_agrees_with_quadrature():
    result = bf.validate(build("gp", bf.read_curves(visits())), chains=2, thin=1, cores=1, random_seed=1)
    assert result.passed, result


def test_a_grid_interpolates_bins_and_leaves_long_gaps():
    times = {
        "gap": [0, 1, 2, 3, 9, 10],
        "dense": [3.8, 4, 4.2, 4.4],
        "lone": [6.2],
        "plain": np.arange(11) - 0.25,
        "far": [20],
    }
    table = pd.DataFrame(
        [(name, t, 2.0 * t) for name, own in times.items() for t in own], columns=["who", "time", "value"]
    )
    curves, nan = bf.read_curves(table, grid=np.arange(11)), np.nan
    expected = [
        [0, 2, 4, 6, *[nan] * 5, 18, 20],
        [*[nan] * 4, 8, *[nan] * 6],
        [*[nan] * 6, 12.4, *[nan] * 4],
        [*range(0, 20, 2), 19.5],
    ]
    np.testing.assert_allclose(curves.values, expected)
    assert "16 values interpolated, 3 binned" in str(
        curves
    ) and "1 curves with none on it are left out" in str(curves)


@pytest.mark.parametrize("kind", ["wfmm", "matrix-normal"])
def test_an_empty_column_is_filled(kind):
    values = np.arange(8.0) + np.random.default_rng(0).normal(0, 0.01, (10, 8))
    values[:, 3] = np.nan
    fit = quick(build(kind, bf.Curves(values), "1"))
    assert fit.mean_curve().mean[3] == pytest.approx(3, abs=0.02) and "x = '3'" in str(fit.summary())


def test_angles_that_wrap():
    true = 355 + 15 * np.sin(6 * GRID) + np.random.default_rng(0).normal(0, 6, (12, 1))
    for lowest, turns in ((0, 0), (-180, 0.5)):
        stored = true % 360 + lowest
        with pytest.warns(bf.AnalysisWarning, match="period=360"):
            bf.read_curves(stored)
        np.testing.assert_allclose(bf.read_curves(stored, period=360).values, true - 360 * turns)


@pytest.mark.parametrize("step", [{"normalise": 30}, {"grid": 8}])
def test_codes_and_wraps_are_seen_before_they_are_interpolated(step):
    values = (355 + 30 * np.sin(6 * GRID) + np.random.default_rng(0).normal(0, 3, (6, 1))) % 360
    with pytest.warns(bf.AnalysisWarning, match="period=360"):
        assert "period=360" in str(bf.read_curves(values, **step))
    values[1, 2] = -9999
    with pytest.warns(bf.AnalysisWarning, match="curve 2 at x = 2.*missing=-9999"):
        bf.read_curves(values, **step)


def test_a_period_leaves_other_channels_alone_and_bins_keep_a_line():
    angle, force = (350 + 30 * GRID) % 360, 1500 * np.abs(np.sin(9 * GRID))
    curves = bf.read_curves(np.dstack([angle, force]), y=["angle", "force"], period=360)
    np.testing.assert_allclose(np.diff(curves.channel("angle").values), 1.5)
    np.testing.assert_array_equal(curves.channel("force").values[0], force)
    np.testing.assert_allclose(
        bf.read_curves(np.arange(101.0), grid=11).values[0], np.arange(11) * 10, atol=1e-9
    )


def test_trials_without_times_or_headers(tmp_path):
    trials = [np.sin(np.linspace(0, 3, count)[:, None] * [2, 3, 4] + count) for count in (20, 25)]
    savers = {
        "xyz.csv": lambda path, values: (
            pd.DataFrame(values, columns=list("xyz")).assign(who="a").to_csv(path, index=False)
        ),
        "bare.csv": lambda path, values: np.savetxt(path, values[:, 0]),
        "array.npy": np.save,
    }
    expected = bf.read_curves(trials, normalise=11).values
    for name, save in savers.items():
        for i, values in enumerate(trials):
            save(tmp_path / f"0{i}_{name}", values)
        curves = bf.read_curves(
            tmp_path / f"*{name}", pattern="{s}_" + name, design={"s": [1, 0], "age": [7, 6]}, normalise=11
        )
        np.testing.assert_allclose(curves.values, expected[:, : 11 if "bare" in name else 33])
        assert list(curves.design["age"]) == [6, 7]


def test_codes_for_missing_values():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 8))).assign(age=[1, 2, -999, 4, 5, 6])
    table.iloc[1, 2] = -999
    with pytest.warns(bf.AnalysisWarning) as caught:
        told = bf.read_curves(table)
    assert "'age' holds -999" in str(caught[0].message) and "curve 2 at x = 2" in str(caught[1].message)
    assert "-999" in quick(bf.exact.MatrixNormal("1", told)).summary().warnings[0]  # and no second warning
    curves = bf.read_curves(table, missing=-999)
    assert (
        np.argwhere(np.isnan(curves.values)).tolist() == [[1, 2]] and curves.design["age"].isna().sum() == 1
    )
    bf.read_curves(np.arange(990.0, 1000).reshape(2, 5))  # here 999 is a value like the others


def test_copies_and_curves_without_variation():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 8))[np.arange(8) % 2]
    with pytest.warns(bf.AnalysisWarning, match="6 of the 8 curves are exact copies"):
        bf.read_curves(values)
    with pytest.warns(bf.AnalysisWarning, match="do not vary within their groups"):
        bf.exact.MatrixNormal(
            "g", bf.Curves(values + rng.normal(0, 1e-9, (8, 8)), design={"g": list("ab") * 4})
        )


@pytest.mark.parametrize("landmarks", ["peak", "at", pytest.param(None, marks=pytest.mark.slow)])
def test_a_shift_in_timing_goes_to_the_warps_and_leaves_the_sizes(landmarks):
    rng, x, late = np.random.default_rng(0), np.linspace(0, 100, 101), np.arange(16) % 2
    at, height = 45 + 10 * late + rng.normal(0, 1, 16), 5 + np.repeat(rng.normal(0, 0.3, 8), 2)
    curves = bf.Curves(
        height[:, None] * np.exp(-(((x - at[:, None]) / 12) ** 2)), x, {"late": late, "at": at}
    )
    aligned, warps = curves.register(landmarks)
    before, size, timing = (
        quick(build("matrix-normal", data, "late"), 1000).contrast("late", 1, 0)
        for data in (curves, aligned, warps)
    )
    assert np.abs(before.mean).max() > 2 and np.abs(size.mean).max() < 0.25 and abs(size.mean[50]) < 0.05
    assert (
        timing.mean[50] == pytest.approx(at[1::2].mean() - at[::2].mean(), abs=1)
        and "aligned" in aligned.notes[0]
    )
    with pytest.raises(bf.InputError, match="strictly between"):
        curves.register("trough")


def test_the_steps_reach_the_saved_fit_and_the_report(folder, monkeypatch, tmp_path_factory):
    monkeypatch.chdir(tmp_path_factory.mktemp("out"))
    reading = [str(folder), "--pattern", "{subject}_{speed}.csv", "--normalise", "21"]
    shown = CliRunner().invoke(main, ["inspect", *reading])
    assert "'speed + (1|subject)'" in shown.output and "duration: a covariate" in shown.output
    assert (
        CliRunner().invoke(main, ["fit", reading[0], "y ~ speed", *reading[1:], "--out", "r"]).exit_code == 0
    )
    with open("r/report.html", encoding="utf-8") as page:
        assert "interpolated to 21" in page.read() and "interpolated to 21" in str(
            bf.load("r/fit.nc").model.data
        )


def test_a_doubt_is_not_repeated_for_the_subjects_mean_curves(tmp_path):
    values = np.random.default_rng(0).normal(size=(16, 20))
    values[np.arange(20) >= 4 + np.arange(1, 17)[:, None]] = np.nan
    design = {"subject": np.repeat(list("stuvwxyz"), 2), "group": np.repeat(list("abababab"), 2)}
    pd.DataFrame(design).join(pd.DataFrame(values)).to_csv(tmp_path / "in.csv", index=False)
    with pytest.warns(bf.AnalysisWarning) as caught:
        model = bf.models.HDPANOVA("group + (1|subject)", bf.read_curves(tmp_path / "in.csv"))
    assert any("unequal lengths, from 5 " in doubt for doubt in model.warnings())
    assert sum("unequal lengths" in str(warning.message) for warning in caught) == 1
