import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import io

import bayesfanova as bf
from bayesfanova._errors import on_command_line
from bayesfanova.data.readers import NotCurves

VALUES = np.array([[1.5, 2.25, 0.5, 4.5], [0.5, -1.75, 3.5, 2.5], [2.5, 0.25, 1.5, -0.5]])
GRID, NAMES = [400, 410, 420, 430], ["p", "q", "r"]
WIDE = pd.DataFrame(VALUES, columns=GRID).assign(id=NAMES)
LONG = WIDE.melt("id", var_name="time", value_name="value").astype({"time": int})
DATES = pd.to_datetime(["2024-02-27", "2024-02-28", "2024-03-01", "2024-03-08"])


def assert_same(curves, grid=GRID):
    np.testing.assert_array_equal(curves.values, VALUES)
    np.testing.assert_array_equal(curves.grid, grid)


@pytest.mark.parametrize(
    "index", [pd.Index(GRID), pd.RangeIndex(400, 440, 10), pd.Index(GRID, float), pd.Index(GRID, name="q1")]
)
def test_the_index_is_the_grid_of_curves_in_columns(index, tmp_path):
    frame = pd.DataFrame(VALUES.T, index, NAMES)
    assert_same(bf.read_curves(frame, layout="columns"))
    assert_same(bf.read_curves(frame["p"]).with_values(VALUES, pd.DataFrame(index=NAMES)))
    frame.rename_axis(None).to_csv(tmp_path / "f.csv")
    assert_same(bf.read_curves(tmp_path / "f.csv", layout="columns"))


def test_left_over_row_numbers_are_no_grid_and_a_doubt_is_an_error():
    frame = pd.DataFrame(np.c_[GRID, VALUES.T], [5, 6, 7, 8], ["nm", *NAMES])
    assert_same(bf.read_curves(frame, layout="columns"))
    frame.index = [0, 2, 4, 6]
    with pytest.raises(bf.InputError, match="Both the index and 'nm'"):
        bf.read_curves(frame, layout="columns")
    assert_same(bf.read_curves(frame, layout="columns", x="nm"))
    assert list(bf.read_curves(frame, x="index").grid) == [0, 2, 4, 6]


DATED = LONG.assign(time=np.repeat(DATES, 3))
WITH_DATES = {
    "columns": pd.DataFrame(VALUES.T, DATES, NAMES),
    "periods": pd.DataFrame(VALUES.T, DATES.to_period("D"), NAMES),
    "wide": pd.DataFrame(VALUES, columns=DATES),
    "long": DATED[::-1].sort_values("id", kind="stable"),
    "text": DATED.astype({"time": str}).rename(columns={"time": "date"}),
    "objects": DATED.assign(time=DATED["time"].dt.date),
    "xarray": xr.DataArray(VALUES, {"time": DATES}, ("curve", "time")),
}


@pytest.mark.parametrize("way", WITH_DATES)
def test_dates_become_days_and_that_is_said(way):
    curves = bf.read_curves(WITH_DATES[way])
    assert_same(curves, [0, 1, 3, 10])
    assert curves.x_label.endswith(" (days since 2024-02-27)") and "days since 2024-02-27" in str(curves)


@pytest.mark.parametrize(
    ("times", "grid", "unit"),
    [
        (pd.to_timedelta([2, 4, 6, 9], unit="ms"), [0.002, 0.004, 0.006, 0.009], "seconds"),
        (
            pd.date_range("2024-01-01 08:00", periods=4, freq="2h"),
            [0, 2, 4, 6],
            "hours since 2024-01-01 08:00:00",
        ),
        (
            pd.date_range("2024-03-30", periods=4, tz="Europe/Paris"),
            [0, 1, 47 / 24, 71 / 24],
            "days since 2024-03-30 00:00:00+01:00",
        ),
    ],
)
def test_the_unit_follows_the_steps(times, grid, unit):
    curves, points = bf.Curves(VALUES, times), bf.Points(times, VALUES[0])
    np.testing.assert_allclose([curves.grid, points.x], [grid, grid])
    assert curves.x_label == points.x_label == f"x ({unit})"


def test_dates_are_refused_as_values_and_in_doubtful_spellings():
    with pytest.raises(bf.InputError, match="they are times"):
        bf.Curves(DATES)
    with pytest.raises(bf.InputError, match="01/02/2024.*2024-01-31"):
        bf.read_curves(LONG.assign(time="01/02/2024"))


def test_numbers_among_objects_are_numbers():
    ages = pd.Series([21, Decimal("34.5"), None], dtype=object)
    for curves in (
        bf.Curves(VALUES, design={"age": ages}),
        bf.read_curves(WIDE.assign(age=ages).astype(object)),
        bf.read_curves(WIDE, design={"age": [21, 34.5, "n/a"]}),
    ):
        assert curves.design["age"].dtype == float
        np.testing.assert_array_equal(curves.design["age"], [21, 34.5, np.nan])


def test_a_spreadsheet_error_that_pandas_read_as_text():
    with pytest.warns(bf.AnalysisWarning, match="Row 2, column 'age'.*#DIV/0!"):
        curves = bf.read_curves(WIDE.assign(age=["21", "#DIV/0!", "40"]))
    np.testing.assert_array_equal(curves.design["age"], [21, np.nan, 40])
    with pytest.raises(bf.InputError, match="Row 1, column 'id'.*#REF!"):
        bf.read_curves(LONG.assign(id=["#REF!", *LONG["id"][1:]]))


@pytest.mark.parametrize("dtype", ["Float64", "Int64"])
def test_nullable_columns(dtype):
    gappy = pd.array([1, None, 3], dtype)
    frame = WIDE.assign(
        age=gappy, fit=pd.array([True, None, False]), site=pd.array(["u", None, "v"], "string")
    )
    frame[410] = gappy
    curves = bf.read_curves(frame)
    for read in (curves.design["age"], curves.values[:, 1], bf.Curves(frame[GRID]).values[:, 1]):
        np.testing.assert_array_equal(read, [1, np.nan, 3])
    assert_same(bf.read_curves(LONG.convert_dtypes()))


def test_columns_with_several_levels():
    pivoted = LONG.pivot(index="id", columns="time")
    for frame in (pivoted, pivoted.reset_index(), pivoted.swaplevel(axis=1)):
        assert_same(curves := bf.read_curves(frame))
        assert list(curves.design["id"]) == NAMES
    columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["group", "trial"])
    assert_same(curves := bf.read_curves(pd.DataFrame(VALUES.T, GRID, columns), layout="columns"))
    assert curves.design[["group", "trial"]].values.tolist() == [["a", 1], ["a", 2], ["b", 1]]
    assert bf.read_curves(LONG.assign(knee=0.5).pivot(index="id", columns="time")).channels == (
        "value",
        "knee",
    )
    with pytest.raises(bf.InputError, match="several levels"):
        bf.read_curves(pd.DataFrame(VALUES.T, columns=columns), layout="wide")


def test_an_index_that_is_also_a_column():
    assert list(bf.read_curves(WIDE.set_index("id", drop=False)).design) == ["id"]
    assert_same(bf.read_curves(LONG.set_index(["id", "time"], drop=False)))
    with pytest.raises(bf.InputError, match="both named 'id', but differ"):
        bf.read_curves(WIDE.rename_axis("id"))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    LONG.to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "design.csv").write_text("id,sex\nr,f\nq,m\np,m\n")
    io.savemat(tmp_path / "y.mat", {"Y": VALUES, "model": {"X": np.ones((3, 1))}})
    assert list(bf.read_curves("~/y.csv", design="~/design.csv").design["sex"]) == list("mmf")
    assert len(bf.read_points("~/y.csv", x="time", y="value")) == 12
    assert_same(bf.read_wfmm("~/y.mat")[0], range(4))


@pytest.mark.parametrize(
    ("content", "error", "flag"),
    [
        (b"g,x,y\na,1,2\na,1,3\na,2,2\n", NotCurves, "--model nested-hdp"),
        (b"g,x,y\na,1,2\nb,2,3\nc,3,2\n", NotCurves, "--curve"),
        (b"name,colour\na,red\nb,blue\n", NotCurves, "--layout columns"),
        (b"\xff\xfeg\x00\x00\xd8,\x00", bf.InputError, "--encoding"),
        (b"g,1,2,3\na,1,oops,2\nb,2,1,3\n", bf.InputError, "--decimal"),
        (b"g,1,2,3\n", bf.InputError, "--no-header"),
    ],
)
def test_advice_fits_the_interface(tmp_path, content, error, flag):
    (tmp_path / "f.csv").write_bytes(content)
    with pytest.raises(bf.InputError) as in_python:
        bf.read_curves(tmp_path / "f.csv")
    with on_command_line(), pytest.raises(bf.InputError, match=flag) as in_command:
        bf.read_curves(tmp_path / "f.csv")
    assert in_python.type is error and "--" not in str(in_python.value)
    assert not re.search(r"\w=|read_", str(in_command.value))
