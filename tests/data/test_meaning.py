"""The values that are analysed are those that the user meant."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import build

import bayesfanova as bf
from bayesfanova.cli import main

RNG = np.random.default_rng(0)
LONG, SHORT, GROUP = RNG.normal(size=(8, 12)), RNG.normal(size=(8, 6)), list("ab") * 4


def columns(name, values):
    return {f"{name}.{j + 1}": own for j, own in enumerate(values.T)}


MEASURES = pd.DataFrame({"group": GROUP} | columns("long", LONG) | columns("short", SHORT))


def command(tmp_path, table, *words):
    table.to_csv(tmp_path / "y.csv", index=False)
    return CliRunner().invoke(main, [words[0], str(tmp_path / "y.csv"), *words[1:]])


def fitted(tmp_path, table, *words):
    result = command(tmp_path, table, "fit", *words, "--out", str(tmp_path / "out"))
    assert result.exit_code == 0, result.output
    return bf.load(tmp_path / "out/fit.nc").model.data


def test_each_measure_of_a_table_can_be_chosen():
    with pytest.warns(bf.AnalysisWarning, match=r"6 columns look like values \(short.1 to short.6\)"):
        curves = bf.read_curves(MEASURES)
    assert "short.1 to short.6 (6 numeric columns)" in str(curves)
    for name, values in {"long": LONG, "short": SHORT}.items():
        np.testing.assert_array_equal(build("matrix-normal", curves, f"{name} ~ group").data.values, values)
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(bf.read_curves(MEASURES, y=name).values, values)
    np.testing.assert_array_equal(
        build("exact", curves.where("group = a"), "short ~ 1").data.values, SHORT[::2]
    )
    for data, formula, message in [
        (curves, "typo ~ group", "Unknown response 'typo'.*'long', 'short'"),
        (curves.between(2, 5), "short ~ group", "y='short'"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            build("matrix-normal", data, formula)
    with pytest.raises(bf.InputError, match="long has 12, short has 6"):
        bf.read_curves(MEASURES, y=["long", "short"])


def test_the_command_prepares_the_measure_that_the_formula_names(tmp_path):
    np.testing.assert_allclose(fitted(tmp_path, MEASURES, "short ~ group", "--missing", "99").values, SHORT)
    assert "'long', 'short'" in command(tmp_path, MEASURES, "fit", "typo ~ group").output


def test_a_name_for_the_only_curves_is_doubted_if_their_columns_have_another():
    curves = bf.read_curves(MEASURES.filter(regex="group|long"))
    with pytest.warns(bf.AnalysisWarning, match="Nothing is named 'short'.*'long'"):
        bf.exact.MatrixNormal("short ~ group", curves)
    with warnings.catch_warnings(action="error"):
        bf.exact.MatrixNormal("long ~ group", curves)


@pytest.mark.parametrize(
    ("start", "end", "form", "first"),
    [
        ("2001-01-01", "2001-12-31", "%b%d", 1),
        ("2000-01-01", "2000-12-31", "%d-%b", 1),
        ("2001-10-01", "2002-03-31", "%B %d", 274),
    ],
)
def test_days_of_the_year_make_one_curve(start, end, form, first):
    days = pd.date_range(start, end).strftime(form)
    values = RNG.normal(size=(8, len(days)))
    curves = bf.read_curves(pd.DataFrame(values, columns=days).assign(group=GROUP))
    assert (curves.values == values).all() and list(curves.grid) == list(first + np.arange(len(days)))
    assert list(curves.design) == ["group"] and curves.x_label == "day of the year"


def test_many_columns_that_are_left_out_are_named_in_brief():
    others = {
        f"{chr(97 + i % 26) * (1 + i // 26)}_{j}": RNG.normal(size=8) for i in range(74) for j in (1, 2)
    }
    with pytest.warns(bf.AnalysisWarning, match="148 columns look like values"):
        assert len(str(bf.read_curves(pd.DataFrame(columns("long", LONG) | others)))) < 800


def test_an_unsorted_column_named_x_is_a_curve_where_the_index_is_a_grid():
    table = pd.DataFrame(LONG[:3].T, 900 + 2 * np.arange(12), list("xyz"))
    curves = bf.read_curves(table, layout="columns")
    assert (curves.values == LONG[:3]).all() and curves.grid[0] == 900
    shuffled = table.reset_index(drop=True).assign(x=np.arange(12.0) ** 2).sample(frac=1, random_state=0)
    assert (bf.read_curves(shuffled, layout="columns").values == LONG[1:3]).all()


def long_table(values, name="gl", x="time", unit="id"):
    subject, time = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({unit: subject, "group": np.array(GROUP)[subject], x: time, name: values.ravel()})


COUNTS = RNG.poisson(3, (8, 6))


@pytest.mark.parametrize(
    "values", [COUNTS, 90 + 7 * COUNTS + np.arange(48).reshape(8, 6), COUNTS % 2, COUNTS > 2]
)
@pytest.mark.parametrize(("x", "unit"), [("time", "id"), ("week", "plot")])
@pytest.mark.parametrize("shuffled", [False, True])
def test_long_tables_of_whole_numbers_and_of_true_and_false(values, x, unit, shuffled, tmp_path):
    table = (
        long_table(values, x=x, unit=unit).sample(frac=1, random_state=0)
        if shuffled
        else long_table(values, x=x, unit=unit)
    )
    table.to_csv(tmp_path / "y.csv", index=False)
    for curves in (bf.read_curves(table), bf.read_curves(tmp_path / "y.csv")):
        np.testing.assert_array_equal(curves.values[np.argsort(curves.design[unit])], values)


def test_true_and_false_in_a_wide_table(tmp_path):
    pd.DataFrame(np.where(COUNTS > 2, "TRUE", "FALSE"), GROUP).rename_axis("g").to_csv(tmp_path / "y.csv")
    np.testing.assert_array_equal(bf.read_curves(tmp_path / "y.csv").values, COUNTS > 2)


def test_a_count_beside_the_values_identifies_no_curve_and_conditions_come_first(tmp_path):
    left = long_table(SHORT, "fa", "node").assign(tract="left", volume=COUNTS.ravel())
    table = pd.concat([left, left.assign(tract="right", fa=left["fa"].where(left["id"] != 3))])
    with pytest.raises(bf.InputError, match=r"with id = 3, group = b, tract = right has no values"):
        bf.read_curves(table, x="node", y="fa")
    curves = fitted(tmp_path, table, "group", "--x", "node", "--y", "fa", "--where", "tract == left")
    np.testing.assert_allclose(curves.values, SHORT)
    assert "'volume' left out" in str(curves)
    for words in (["inspect"], ["fit", "group"], ["fit", "group", "--y", "fa"]):
        output = command(tmp_path, table, *words).output
        assert re.search("--x.*positions may be in.*'node'", output) and "'x'" not in output


def test_a_condition_on_a_separate_design_comes_before_the_checks_too(tmp_path):
    table = pd.DataFrame(np.where(np.arange(8)[:, None] == 2, np.nan, SHORT)).assign(id=range(8))
    design = pd.DataFrame({"id": range(8), "site": list("ppqppppp")})
    assert len(bf.read_curves(table, design=design, where="site = p")) == 7
    assert len(fitted(tmp_path, table, "1", "--drop-missing")) == 7


def test_a_channel_that_never_varies_is_named_and_left_out():
    curves = bf.Curves(np.dstack([SHORT, 0 * SHORT]), design={"group": GROUP}, channels=["heel", "edge"])
    with pytest.warns(bf.AnalysisWarning, match="'edge' is always 0"):
        fit = bf.exact.MatrixNormal("group", curves).fit()
    expected = SHORT[1::2].mean(axis=0) - SHORT[::2].mean(axis=0)
    np.testing.assert_allclose(fit.contrast("group", "b", "a", channel="heel").mean, expected)


def test_a_mistyped_first_position_is_not_lost_in_silence():
    with pytest.warns(bf.AnalysisWarning, match="'about 0' looks like the next point"):
        bf.read_curves(pd.DataFrame(SHORT, columns=["about 0", 1, 2, 3, 4, 5]))


@pytest.mark.parametrize("header", [False, [f"V{j}" for j in range(1, 8)]])
def test_a_true_or_false_covariate_is_no_point_of_the_grid(header, tmp_path):
    pd.DataFrame({"ill": np.array(GROUP) == "a"} | columns("y", SHORT)).to_csv(
        tmp_path / "y.csv", index=False, header=header
    )
    np.testing.assert_allclose(bf.read_curves(tmp_path / "y.csv").values, SHORT)


def test_a_name_for_the_values_that_matches_nothing_is_doubted():
    with pytest.warns(bf.AnalysisWarning, match="No columns are named 'short'"):
        bf.read_curves(MEASURES.filter(regex="group|long"), layout="wide", y="short")


def test_a_number_that_marks_the_periods_of_a_crossover_stays_a_factor():
    table = long_table(LONG, "y")
    curves = bf.read_curves(table.assign(dose=10 * ((table["time"] < 6) == (table["group"] == "a"))))
    assert len(curves) == 16 and set(curves.design["dose"]) == {0, 10}


def test_months_are_a_grid_only_where_nothing_else_is():
    months = pd.DataFrame(SHORT[:, :4], columns=["mar", "apr", "may", "jun"])
    np.testing.assert_array_equal(
        bf.read_curves(pd.Series(range(8), name="year").to_frame().join(months)).values, months
    )
    np.testing.assert_array_equal(
        bf.read_curves(pd.Series(range(8), name="km").to_frame().join(months)).values, months.T
    )
    np.testing.assert_array_equal(
        bf.read_curves(months.assign(**columns("t", LONG[:, :3]))).values, LONG[:, :3]
    )


def test_counters_and_other_measurements_in_a_long_table():
    table = long_table(SHORT, "temp")
    with pytest.warns(bf.AnalysisWarning, match="'temp' is read as the values, and 'gl' is left out"):
        bf.read_curves(table.assign(gl=90 + COUNTS.ravel()))
    np.testing.assert_array_equal(
        bf.read_curves(long_table(COUNTS).assign(rownames=range(48))).values, COUNTS
    )
    np.testing.assert_array_equal(bf.read_curves(long_table(SHORT, "value", "x", "frame")).values, SHORT)
    staggered = long_table(COUNTS % 3).assign(time=lambda own: 8 * own["time"] + own["id"] // 2)
    values = bf.read_curves(staggered).values
    np.testing.assert_array_equal(values[np.isfinite(values)], COUNTS.ravel() % 3)


def test_conditions_with_a_design_that_is_matched_row_by_row():
    table, design = pd.DataFrame(SHORT).assign(group=GROUP), pd.DataFrame({"site": list("pqpqrrpq")})
    curves = bf.read_curves(table, design=design, where=["group = a", "site != q"])
    assert (curves.values == SHORT[::2]).all() and list(curves.design["site"]) == list("pprp")
    with pytest.warns(bf.AnalysisWarning, match="No row that the other conditions keep has site = q"):
        keyed = table.assign(id=range(8)), design.assign(id=range(8))
        assert len(bf.read_curves(keyed[0], design=keyed[1], where=["group = a", "site != q"])) == 4
