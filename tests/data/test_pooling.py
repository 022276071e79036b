"""What a file says of its values travels with them, and what differs is never pooled."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner
from scipy import io

import bayesfanova as bf
from bayesfanova.cli import main

RAMP = np.arange(12.0)


def write(path, *rows, delimiter=","):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def motion(path, degrees, times=RAMP / 10):
    return write(
        path,
        ["Motion"],
        [f"inDegrees={degrees}"],
        ["endheader"],
        ["time", "knee"],
        *zip(times, 3 * times),
        delimiter="\t",
    )


def vicon(rate, owners=("P",), seconds=0.2):
    names = [cell for owner in owners for cell in (f"{owner}:Heel", "", "")]
    head = [
        ["Trajectories"],
        [rate],
        ["", "", *names],
        ["Frame", "Sub Frame", *"XYZ" * len(owners)],
        ["", "", *["mm"] * len(names)],
    ]
    return head + [[i + 1, 0, *[i / rate] * len(names)] for i in range(int(seconds * rate) + 1)]


def test_degrees_beside_radians(tmp_path):
    motion(tmp_path / "a.mot", "yes"), motion(tmp_path / "b.mot", "no")
    with pytest.raises(bf.InputError, match="a.mot has angles in degrees, but b.mot has angles in radians"):
        bf.read_curves(tmp_path)


@pytest.mark.parametrize(
    ("heads", "message"),
    [(("t (s)", "z (m)"), "'z' in mm.*'z' in m\\."), (("t (ms)", "z (mm)"), "'t' in s.*'t' in ms")],
)
def test_units_that_differ_between_files_are_named(tmp_path, heads, message):
    write(tmp_path / "a.csv", ("t (s)", "z (mm)"), *zip(RAMP, RAMP**2))
    write(tmp_path / "b.csv", heads, *zip(RAMP, RAMP**3))
    with pytest.raises(bf.InputError, match=message):
        bf.read_curves(tmp_path)


def test_units_that_differ_between_columns_or_from_the_fit(tmp_path):
    path = write(tmp_path / "a.csv", ("time", "a", "b"), ("s", "mm", "m"), *zip(RAMP, RAMP**2, RAMP**3))
    with pytest.raises(bf.InputError, match="'a' has values in mm, but Column 'b' has values in m\\."):
        bf.read_curves(path)
    values = np.random.default_rng(0).normal(size=(9, 8))
    fit = bf.exact.MatrixNormal("1", bf.Curves(values, y_label="z (mm)")).fit()
    with pytest.raises(bf.InputError, match="in mm, but the new data has 'z' in m\\."):
        fit.deviations(bf.Curves(values[:1], y_label="z (m)"))


@pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
def test_two_rates_are_lined_up_by_time(tmp_path):
    write(tmp_path / "a.csv", *vicon(100)), write(tmp_path / "b.csv", *vicon(200))
    curves = bf.read_curves(tmp_path, y="Heel:Z", grid=5)
    np.testing.assert_allclose(curves.values, [curves.grid] * 2, atol=1e-12)
    assert "a.csv at 100 Hz, and b.csv at 200 Hz" in str(curves)
    with pytest.raises(bf.InputError, match="counts frames, but the rates differ"):
        bf.read_curves(tmp_path, x="Frame")


def test_each_visual3d_column_spans_its_trial(tmp_path):
    head = [
        ["", "w.c3d", "w.c3d"],
        ["", "Knee", "FZ"],
        ["", "LINK", "ANALOG"],
        ["", "O", "O"],
        ["ITEM", "X", "X"],
    ]
    rows = [[i + 1, i if i < 10 else "", i / 10] for i in range(91)]
    curves = bf.read_curves(write(tmp_path / "a.txt", *head, *rows, delimiter="\t"), normalise=10)
    np.testing.assert_allclose(curves.values.reshape(2, -1), [np.arange(10)] * 2)


def test_a_subject_is_cut_at_their_own_events(tmp_path):
    strikes = [("A", 0.02), ("A", 0.12), ("B", 0.05), ("B", 0.19)]
    events = [
        ["Events"],
        [100],
        ["Subject", "Context", "Name", "Time (s)"],
        *([who, "Left", "Strike", t] for who, t in strikes),
    ]
    path = write(tmp_path / "a.csv", *events, [], *vicon(100, "AB"))
    for who, ends in (("A", [0.02, 0.12]), ("B", [0.05, 0.19])):
        cycles = bf.read_curves(path, y=f"{who}:Heel:Z", events="Left Strike", normalise=2)
        np.testing.assert_allclose(cycles.values, [ends])
    with pytest.raises(bf.InputError, match="'A:Left Strike', 'B:Left Strike'"):
        bf.read_curves(path, y=["A:Heel:Z", "B:Heel:Z"], events="Left Strike")


def test_a_row_that_opensim_repeats(tmp_path):
    curves = bf.read_curves(motion(tmp_path / "a.sto", "yes", np.array([0, 1, 2, 2, 3.0])))
    assert curves.values.tolist() == [[0, 3, 6, 9]]


def test_complex_values_are_refused_and_pandas_is_left_as_it_was(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"Y": np.ones((5, 8)) + 1j, "group": np.arange(5) % 2})
    with pytest.raises(bf.InputError, match="complex"):
        bf.read_curves(path)
    code = (
        "import sys, pandas as pd; from bayesfanova.data.readers import matlab; pd.options.future.infer_string = False;"
        "matlab.load(sys.argv[1]); assert not pd.options.future.infer_string"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code, path], check=True)


def test_labels_say_along_which_axis_images_are_stacked(tmp_path):
    stack = np.random.default_rng(0).normal(size=(7, 9, 4))
    io.savemat(path := tmp_path / "a.mat", {"Y": stack, "frex": np.arange(7.0), "group": [1, 1, 2, 2]})
    assert (bf.read_images(path).values == np.moveaxis(stack, 2, 0)).all()
    io.savemat(path, {"Y": stack, "frex": np.arange(7.0), "age": [3.0, 1, 4, 5]})
    with pytest.raises(bf.InputError, match="7 images along its first axis, or 4 along its last"):
        bf.read_images(path)


def test_polars_keeps_its_time_zone_and_names_a_list_column():
    stamps = pd.date_range("2024-01-01", periods=6, freq="h", tz="Asia/Tokyo")
    table = pl.DataFrame({"time": stamps.tz_localize(None).to_numpy(), "y": RAMP[:6] ** 2})
    zoned = table.with_columns(pl.col("time").dt.replace_time_zone("Asia/Tokyo"))
    assert bf.read_curves(zoned).x_label == "time (hours since 2024-01-01 00:00:00+09:00)"
    with pytest.raises(bf.InputError, match="'y' holds a list"):
        bf.read_curves(pl.DataFrame({"g": ["a", "b"], "y": [[1.0, 2], [3.0, 4]]}))


def test_a_loop_is_not_sorted_and_shuffled_rows_still_are():
    angle = np.r_[0:10, 9.5:0:-1]
    table = pd.concat(
        pd.DataFrame({"id": name, "angle": angle, "torque": np.arange(20) ** size})
        for name, size in zip("abcd", RAMP[1:] / 3)
    )
    with pytest.raises(bf.InputError, match="turns back.*x='row'"):
        bf.read_curves(table, x="angle", y="torque")
    assert (bf.read_curves(table, x="row", y="torque").values.ravel() == table["torque"]).all()
    assert bf.read_curves(table.sample(frac=1, random_state=0), x="angle", y="torque").values.shape == (4, 20)


def test_a_channel_named_sample_is_kept_and_a_counter_is_not(tmp_path):
    for name, column, expected in (("a", RAMP**2, ("Sample", "Dark")), ("b", RAMP + 1, ())):
        path = write(
            tmp_path / f"{name}.dpt", ("Wave", "Sample", "Dark"), *zip(300 + RAMP, column, np.sin(RAMP))
        )
        assert bf.read_curves([path]).channels == expected


def test_spectra_in_columns_get_a_warning_that_names_the_layout():
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, 6)), columns=[f"bird{i}" for i in range(6)]
    )
    with pytest.warns(bf.AnalysisWarning, match="layout='columns'"):
        bf.read_curves(pd.concat([pd.Series(300 + 10 * RAMP, name="wl"), table], axis=1))


@pytest.mark.parametrize("decimal", ".,")
def test_an_instruments_settings_are_passed_over(tmp_path, decimal):
    settings = [[f"Setting {i} of the bench: on, as it was found"] for i in range(30)]
    rows = [[f"{number:.2f}".replace(".", decimal) for number in (x, x**2 / 4)] for x in RAMP]
    assert (
        bf.read_curves([write(tmp_path / "a.txt", *settings, *rows, delimiter="\t")]).values == RAMP**2 / 4
    ).all()
    path = write(
        tmp_path / "b.txt",
        ["Gain", "high"],
        ["Lamp", "on"],
        ["Slit", "wide"],
        ["Mode", "dark"],
        *rows,
        delimiter="\t",
    )
    with pytest.raises(bf.InputError, match="skip="):
        bf.read_curves([path])
    assert (bf.read_curves([path], skip=4).values == RAMP**2 / 4).all()


def test_the_header_is_the_row_with_the_column_that_was_named(tmp_path):
    rows = [(f"2020-03-02 {hour:02.0f}:00", 0, hour**2) for hour in RAMP]
    path = write(
        tmp_path / "a.csv",
        ("Report", "Made on", "3/9/20"),
        ("-", "1/1/70", ""),
        ("Stamp", "Kind", "G"),
        *rows,
    )
    assert (bf.read_curves(path, x="Stamp", y="G").values == RAMP**2).all()


@pytest.mark.parametrize("x_name", [None, "percent"])
def test_several_header_rows_as_pandas_writes_them(tmp_path, x_name):
    columns = pd.MultiIndex.from_product(
        [["p1", "p2"], ["left", "right"], [1, 2]], names=["person", "side", "trial"]
    )
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 8)), pd.Index(RAMP, name=x_name), columns)
    table.to_csv(path := tmp_path / "a.csv")
    curves = bf.read_curves(path, layout="columns")
    np.testing.assert_allclose(curves.values, table.T)
    assert list(curves.design.drop(columns="curve").itertuples(index=False, name=None)) == list(columns)


def test_a_baseline_in_each_channel():
    values = np.dstack([[[2, 4, 6, 9], [np.nan, 10, 5, 20]], [[1, 1, 2, 3], [4, 4, 4, 2]]])
    curves = bf.Curves(values, [-2, -1, 0, 1], channels=["a", "b"])
    np.testing.assert_equal(
        curves.relative_to(-2, -1).values, [[-1, 1, 3, 6, 0, 0, 1, 2], [np.nan, 0, -5, 10, 0, 0, 0, -2]]
    )
    np.testing.assert_allclose(
        curves.relative_to(-2, -1, percent=True).channel("b").values[:, -1], [200, -50]
    )
    with pytest.raises(bf.InputError, match="no value from -2 to -2"):
        curves.relative_to(-2, -2)
    with pytest.raises(bf.InputError, match="zero or less"):
        curves.relative_to(-2, -1).relative_to(-1, -1, percent=True)


def test_the_command_takes_a_baseline_from_outside_the_stretch_and_from_the_reference(tmp_path):
    x, rng = np.arange(-4, 8), np.random.default_rng(0)
    values = rng.normal(50, 9, (10, 1)) + rng.normal(0, 0.1, (10, 12)) + 3 * (x > 3)
    path, reference = (
        write(tmp_path / "a.csv", x, *values),
        write(tmp_path / "r.csv", *zip(x, 1000 + 3 * (x > 3))),
    )
    flags = [
        "--baseline",
        "-4:-1",
        "--from",
        "0",
        "--reference",
        reference,
        "--out",
        tmp_path / "out",
        "--seed",
        "1",
    ]
    result = CliRunner().invoke(main, list(map(str, ["fit", path, "1", *flags])))
    assert result.exit_code == 0 and "no clear difference" in result.output
    np.testing.assert_allclose(
        bf.load(tmp_path / "out/fit.nc").model.data.values,
        values[:, 4:] - values[:, :4].mean(axis=1)[:, None],
    )
    assert "mean from -4 to -1" in (tmp_path / "out/report.html").read_text("utf-8")
