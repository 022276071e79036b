"""Families of contrasts, whole terms, effect sizes and parts of the data, against answers that are known."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import KINDS, build, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.posterior.family import ContrastFamily

X = np.linspace(0, 1, 16)
RIGHT = X > 0.5


def two_way(interaction=3.0, repeats=8, seed=0):
    """Diet c gains ``interaction`` on the right half at 24 hours; 24 hours adds 1 everywhere."""
    design = pd.DataFrame(list(product("abc", (12, 24), range(repeats))), columns=["diet", "hours", "rep"])
    late = design["hours"].to_numpy() == 24
    values = 10 + late[:, None] + interaction * np.outer(late & (design["diet"] == "c"), RIGHT)
    return bf.Curves(values + np.random.default_rng(seed).normal(0, 0.3, values.shape), X, design)


def exact(formula, curves, draws=2000):
    return quick(build("matrix-normal", curves, formula), draws)


def test_a_family_of_independent_normals_has_sidaks_critical_value():
    draws = np.random.default_rng(0).standard_normal((3, 1, 40_000, 4))
    family = ContrastFamily({name: bf.FunctionPosterior.from_draws(own) for name, own in zip("abc", draws)})
    reach = stats.norm.ppf((1 + 0.95 ** (1 / 12)) / 2)
    error = np.sqrt(0.95 * 0.05 / 40_000) / (12 * 2 * stats.norm.pdf(reach)) + reach / np.sqrt(80_000)
    np.testing.assert_allclose(family.band()[1], reach, atol=4 * error)
    np.testing.assert_array_equal(family["b"].band(simultaneous=True)[0], family.band()[0].sel(contrast="b"))


def test_a_family_lies_between_one_contrast_and_bonferroni():
    rng = np.random.default_rng(0)
    curves = bf.Curves(
        rng.normal(size=(60, 1)) + rng.normal(0, 0.1, (60, 16)), design={"g": np.arange(60) % 5}
    )
    fit = exact("C(g)", curves, 20_000)
    family, one = fit.contrasts("g"), fit.contrast("g", 1, 0)

    def width(f, level):
        return np.diff(f.band(level, simultaneous=True), axis=0).mean()

    assert len(family) == 10 and width(one, 0.95) < width(family["1 - 0"], 0.95) < width(one, 1 - 0.05 / 10)


def test_families_by_and_against():
    fit = exact("diet * C(hours)", two_way())
    family = fit.contrasts("diet", by="hours", against="a")
    assert list(family) == [f"{diet} − a, hours = {hours}" for hours in (12, 24) for diet in "bc"]
    for regions in (family.regions(), family.regions(delta=1)):
        assert regions[["contrast", "start", "end", "sign"]].to_numpy().tolist() == [
            ["c − a, hours = 24", X[8], 1, 1]
        ]
    assert "z" not in family and len(family.plot().axes) == 4
    for call, message in [
        (lambda: fit.contrasts("diet", by="diet"), "only one"),
        (lambda: fit.contrasts("diet", against="z"), "level of 'diet'"),
        (lambda: family["z"], "Unknown contrast"),
        (lambda: fit.effect("deit"), "Did you mean 'diet'"),
        (lambda: fit.effect("diet").simple_effects(), "no interaction"),
        (lambda: fit.slope("diet"), "no slope"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            call()


def test_the_statistic_is_the_f_curve():
    curves = two_way(0.5, repeats=30)
    cells = curves.values.reshape(3, 2, 30, -1)
    means = cells.mean(axis=2)
    crossed = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True) + means.mean(axis=(0, 1))
    F = 30 * (crossed**2).sum(axis=(0, 1)) / 2 / cells.var(axis=2, ddof=1).mean(axis=(0, 1))
    effect = exact("diet * C(hours)", curves, 20_000).effect("diet:hours")
    # The prior adds 2 curves to 174, a t's variance is 175 / 173 of its scale, and the rest is Monte Carlo error.
    np.testing.assert_allclose(effect.statistic, F, rtol=4 / 174 + 4 * np.sqrt(2 / 20_000))
    assert effect.df == 2


@pytest.mark.parametrize("kind", ["exact", "matrix-normal", "wfmm", "gp"])
@pytest.mark.slow
def test_an_interaction_is_found_and_reported(kind, tmp_path):
    fit = quick(build(kind, two_way(), "diet * C(hours)"), 300)
    effect = fit.effect("hours:diet")
    found = effect.regions()
    assert found["points"].sum() <= 10 and found["start"].iloc[-1] <= X[8] and found["end"].iloc[-1] == 1
    f = effect.contrasts["(c − a) × (24 − 12)"]
    assert np.abs(f.mean - 3 * RIGHT)[np.r_[:7, 9:16]].max() < 4 * 0.3 * np.sqrt(4 / 8)
    assert set(effect.simple_effects("hours").regions(delta=2)["contrast"]) == {"24 − 12, diet = c"}
    if kind == "matrix-normal":
        summary = fit.report(tmp_path)
        assert any(line.startswith("diet:hours: (c − a) at hours = 24 is above") for line in summary.findings)
        assert list(summary.tables["Where each whole term matters"]["df"]) == [2, 1, 2]
        for name in ("effects.csv", "regions.csv"):
            assert "diet:hours" in set(pd.read_csv(tmp_path / name)["variable"])


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_says_where_a_term_matters(kind):
    fit = small_fit(kind)
    assert fit.effect("group").regions()["end"].iloc[-1] == 1
    pd.testing.assert_frame_equal(
        fit.contrasts("group").regions().drop(columns="contrast"), fit.contrast("group", "b", "a").regions()
    )


def test_a_term_without_its_margin_holds_the_simple_effects_and_a_spline_all_its_columns():
    assert exact("diet / C(hours)", two_way()).effect("diet:hours").df == 3
    dose = np.linspace(-1, 1, 60)
    values = np.outer(dose**2, 3 * RIGHT) + np.random.default_rng(0).normal(0, 0.3, (60, 16))
    fit = exact("bs(dose, df=4)", bf.Curves(values, X, {"dose": dose}))
    effect = fit.effect("bs(dose, df=4)")
    assert effect.df == 4 and effect.regions()["points"].tolist() == [8]


def test_effect_sizes():
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    sd = 1 + X
    curves = bf.Curves(20 + 2 * group[:, None] + sd * rng.normal(size=(2000, 16)), X, {"g": group})
    fit = exact("g", curves)
    for scale, truth in {"sd": 2 / sd, "percent": 10}.items():
        f = fit.effect_size("g", 1, 0, scale=scale)
        assert np.abs((f.mean - truth) / f.sd).max() < 4
    # Hedges and Olkin's standard error; the draws of both sds have Monte Carlo errors, and so has the kurtosis.
    np.testing.assert_allclose(fit.effect_size("g", 1, 0).sd, np.sqrt((4 + 2 / sd**2) / 2000), rtol=0.1)
    with pytest.warns(bf.AnalysisWarning, match="may be zero"):
        exact("g", curves.with_values(curves.values - 20)).effect_size("g", 1, 0, scale="percent")


def test_an_effect_size_keeps_the_spread_of_fixed_subjects_and_a_dose_has_its_own_values():
    rng, subject = np.random.default_rng(0), np.arange(300) // 3
    design = {"subject": subject, "dose": np.tile([0, 5, 20], 100)}
    values = 3 * rng.normal(size=(100, 1))[subject] + rng.normal(size=(300, 16)) + design["dose"][:, None]
    fixed, plain = (exact(formula, bf.Curves(values, X, design)) for formula in ("dose + C(subject)", "dose"))
    np.testing.assert_allclose(
        fixed.effect_size("dose", 5, 0).mean, plain.effect_size("dose", 5, 0).mean, rtol=0.02
    )
    assert list(plain.contrasts("dose", against=0)) == ["5 − 0", "20 − 0"]


def test_peaks_are_found_between_the_grid_points():
    x, group = np.linspace(0, 100, 26), np.arange(40) % 2
    values = (5 + group[:, None]) * np.exp(-(((x - 41 - 6 * group[:, None]) / 20) ** 2))
    fit = exact(
        "g", bf.Curves(values + np.random.default_rng(0).normal(0, 0.01, values.shape), x, {"g": group})
    )
    table = fit.peaks("g")["median"]
    np.testing.assert_allclose(table["height"], [5, 6, 1], atol=0.02)
    np.testing.assert_allclose(table["position"], [41, 47, 6], atol=0.2)
    assert (fit.mean_curve().peak(0, 20, lowest=True)["position"] == 0).all()


@pytest.mark.slow
def test_variance_shares():
    rng, unit = np.random.default_rng(0), np.arange(600) // 4
    values = (rng.normal(size=(150, 16)) * np.where(RIGHT, 3, 1))[unit] + rng.normal(size=(600, 16))
    shares = quick(
        build("wfmm", bf.Curves(values, X, {"unit": unit}), "1 + (1|unit)", wavelet="haar"), 200
    ).variance_shares()
    np.testing.assert_allclose(shares["residual"].draws + shares["1|unit"].draws, 1)
    share = shares["1|unit"].mean.values
    assert share[:6].mean() == pytest.approx(0.5, abs=0.07) and share[10:].mean() == pytest.approx(
        0.9, abs=0.04
    )


def test_two_values_are_levels_and_covariates_have_slopes(tmp_path):
    rng = np.random.default_rng(0)
    design = pd.DataFrame({"g": 1 + np.arange(40) % 2, "dose": rng.uniform(100, 900, 40)})
    values = (2 * design["g"] + 0.01 * design["dose"]).to_numpy()[:, None] + rng.normal(0, 0.001, (40, 16))
    fit = exact("g + dose", bf.Curves(values, X, design))
    np.testing.assert_allclose(fit.slope("dose").mean, 0.01, rtol=1e-3)
    dose, g = fit.report(tmp_path).findings
    assert (
        "as g goes from 1 to 2, the mean rises" in g
        and re.search(r"difference is \+2(\.000\d)?,", g)
        and re.search(r"\+0\.01(000\d*)? for each unit of dose", dose)
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "regions.csv")["slope"], [0.01, 2], rtol=1e-3)


@pytest.mark.parametrize("kind", ["wfmm", "robust"])
def test_a_known_unit_brings_its_group(kind):
    curves = repeated()
    curves = curves.with_values(curves.values + 10 * (curves.design[["group"]] == "b").to_numpy())
    fit = quick(build(kind, curves))
    for subject in ("s0", "s1"):
        own = curves.where(f"subject = {subject}").values.mean(axis=0)
        assert np.abs(fit.predict({"subject": subject}, noise=False).mean - own).max() < 1


def test_spare_fdr_is_not_spent_on_points_that_are_probably_null():
    p = np.array([1.0] * 18 + [0.4, 0.0])
    f = bf.FunctionPosterior.from_draws(2 * (np.arange(10)[None, :, None] < 10 * p))
    assert f.regions(delta=1)["points"].sum() == 18
    with pytest.warns(bf.AnalysisWarning, match="papers' rule"):
        assert f.regions(delta=1, floor=0)["points"].sum() == 20
    assert f.error_rates(1)["fdr"] == 0


def test_parts_of_the_data_are_counted():
    design = {"site": ["x, y", "b", "c", None], "age": [50, 60, np.nan, 70]}
    curves = bf.Curves(np.arange(20.0).reshape(4, 5), np.linspace(0, 0.4, 5), design)
    for conditions, rows in {
        ("age >= 60",): [1, 3],
        ("site = b, c", "age != 50.0"): [1],
        ("site == 'x, y'",): [0],
        ("site != b",): [0, 2],
    }.items():
        assert list(curves.where(*conditions).values[:, 0] // 5) == rows
    part = curves.dropna("age").between(0.1, 0.3)
    assert part.values.tolist() == [[1, 2, 3], [6, 7, 8], [16, 17, 18]]
    assert part.notes == ["left out 1 of 4 rows that lack 'age'", "kept the 3 of 5 points from 0.1 to 0.3"]
    for call, message in [
        (lambda: curves.where("site > 3"), "numbers"),
        (lambda: curves.where("site = d"), "Unknown value"),
        (lambda: curves.where("age"), "Cannot read"),
        (lambda: curves.where("age > 99"), "No row"),
        (lambda: curves.between(3, 5), "run from 0 to 0.4"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            call()


@pytest.mark.slow
def test_five_equal_groups_of_real_curves_rarely_differ(shared):
    curves = bf.read_curves(shared / "dti_cca.csv").where("group = MS", "visit = 1")
    values, rng, runs = curves.values[np.isfinite(curves.values).all(axis=1)], np.random.default_rng(0), 100
    samples = (bf.Curves(rng.permutation(values)[:50], design={"g": list("abcde") * 10}) for _ in range(runs))
    alarms = sum(not exact("g", sample, 500).contrasts("g").regions().empty for sample in samples)
    print(f"{alarms} of {runs} runs")
    assert alarms <= stats.binom.ppf(0.999, runs, 0.08)
