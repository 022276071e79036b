"""What the findings claim, and the warnings beside them."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import build, sketch

import bayesfanova as bf
from bayesfanova.exact import MatrixNormal

X = np.arange(12.0)
BUMP = 1.0 * ((X >= 4) & (X <= 6))


def noise(rows, length=12, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, length))


def exact(formula, values, channels=(), **design):
    return build("matrix-normal", bf.Curves(values, design=design or None, channels=channels), formula).fit(
        random_seed=1
    )


def two_channels():
    """Level c is 3 higher in the hip's bump, and 30 higher in the knee's, whose noise is ten times as large."""
    g = np.resize(list("abc"), 300)
    return exact(
        "g",
        np.dstack([noise(300), 10 * noise(300, seed=1)])
        + np.multiply.outer(np.outer(g == "c", BUMP), [3, 30]),
        ["hip", "knee"],
        g=g,
    )


def test_pure_noise_has_no_region_for_a_delta_but_by_the_papers_rule():
    fits = [exact("g", noise(24, 40, seed), g=list("ab") * 12) for seed in range(5)]
    for fit in fits:
        for source in (fit.contrast("g", "b", "a"), fit.contrasts("g")):
            with pytest.warns(bf.AnalysisWarning, match="holds only if effects are as common"):
                papers = source.regions(0.05, floor=0)
            assert (
                source.regions(0.05)["points"].sum()
                <= source.regions()["points"].sum()
                < papers["points"].sum()
            )
            assert "floor=0" in papers.attrs["assumes"]
    fit = next(fit for fit in fits if fit.contrast("g", "b", "a").regions().empty)
    assert np.isnan(fit.contrast("g", "b", "a").error_rates(0.05)["threshold"])
    assert "no clear difference of more than 0.05 between b and a" in fit.summary(delta=0.05).findings[0]


def test_each_channel_has_its_own_margin():
    fit, margins = two_channels(), {"hip": 1, "knee": 50}
    f = fit.contrast("g", "c", "a")
    expected = [["hip", 0, 3], ["hip", 7, 11], ["knee", 0, 11]]
    assert f.equivalence(margins)[["channel", "start", "end"]].values.tolist() == expected
    assert f.equivalence(margins)["probability"].min() > 0.95
    assert f.channel("knee").equivalence(margins)["points"].tolist() == [12]
    points = fit.contrasts("g").equivalence(margins).groupby(["contrast", "channel"])["points"].sum()
    assert points.tolist() == [12, 12, 9, 12, 9, 12]
    for wrong, message in [
        ({"hip": 1}, "no margin for 'knee'"),
        ({"hip": 1, "kne": 1}, "mean 'knee'"),
        (-1, "size"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            f.equivalence(wrong)


def test_equivalence_has_a_sentence_shading_and_files(tmp_path):
    fit = two_channels()
    summary = fit.report(tmp_path, margin={"hip": 1, "knee": 1}, terms="g")
    assert summary.findings[0].endswith("equivalent within ±1 everywhere.")
    assert summary.findings[1].endswith("nowhere shown to be equivalent within ±1.")
    assert summary.findings[2].endswith("equivalent within ±1 at x = 0 to 3, 7 to 11.")
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))["equivalence"]
    assert (
        sum(row["points"] for row in written)
        == pd.read_csv(tmp_path / "effects.csv")["equivalent"].sum()
        == 30
    )
    ax = fit.contrast("g", "c", "a", channel="hip").plot(margin=1)
    (shading,) = [own for own in ax.collections if own.get_gid() == "equivalence"]
    assert [path.get_extents().bounds for path in shading.get_paths()] == [(-0.5, -1, 4, 2), (6.5, -1, 5, 2)]


AGE = np.linspace(10, 70, 31)
U_SHAPED = noise(31) + np.outer(((AGE - 40) / 10) ** 2, BUMP * (1 + (X == 5)))


@pytest.mark.parametrize("formula", ["poly(age, 2)", "age + I(age^2)"])
def test_a_curved_effect_has_local_slopes_and_its_own_headline(formula):
    fit, line = exact(formula, U_SHAPED, age=AGE), np.polynomial.Polynomial.fit(AGE, U_SHAPED[:, 5], 2)
    for age in (10, 15, 65):
        assert fit.slope("age", at={"age": age}).mean[5] == pytest.approx(line.deriv()(age))
    means = "{:.0f}, {:.0f} and {:.0f}".format(*line(np.array([10, 40, 70])).round() + 0.0)
    expected = f"age matters at x = 4 to 6. At x = 5 the mean is {means} where age is 10, 40 and 70."
    expected += " There it clearly falls from 10 to 40 and rises from 40 to 70. A straight line would not do."
    assert fit.summary().findings == [expected] and not fit.model.warnings()


def test_a_delta_and_a_margin_judge_a_curved_effect_by_its_widest_pair():
    fit = exact("poly(age, 2)", U_SHAPED, age=AGE)
    within = fit.summary(margin=6).findings[0].partition("In age, 10 is above 40")[2]
    assert within.endswith("equivalent within ±6 at x = 0 to 3, 7 to 11.")
    assert "There is no clear difference of more than 50 between" in fit.summary(delta=50).findings[0]
    with pytest.raises(bf.InputError, match="no slope at age = 10"):
        exact("sqrt(age - 10)", U_SHAPED, age=AGE).slope("age", at={"age": 10})


def test_a_contrast_does_not_print_a_setting_that_it_ignores():
    with pytest.warns(bf.AnalysisWarning, match="sets 'age' itself"):
        f = exact("age", U_SHAPED, age=AGE).contrast("age", 70, 30, at={"age": 15})
    assert f.name == "age: 70 − 30"


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm"])
@pytest.mark.parametrize("unit", [None, "between", "within"])
def test_a_line_that_misfits_is_named_and_one_that_fits_is_not(kind, unit):
    rows, formula = np.arange(124), "age" + " + (1|unit)" * bool(unit)
    design = {"age": AGE[rows // 4], "unit": rows // 4 if unit == "between" else rows % 12}

    def warnings(effect, seed):
        own = 2 * noise(31, seed=seed + 100)[design["unit"]] * bool(unit)
        return " ".join(
            build(kind, bf.Curves(noise(124, seed=seed) + own + effect, design=design), formula).warnings()
        )

    assert "straight line in age fits badly: the effect is curved, most plainly at x = 5" in warnings(
        U_SHAPED[rows // 4], 0
    )
    assert not any("straight" in warnings(design["age"][:, None] * BUMP, seed) for seed in range(10))


def test_a_term_that_matters_is_not_headlined_as_no_difference():
    g, h = np.resize(list("abc"), 60), np.repeat(["u", "v"], 30)
    first, second, _ = exact("g", noise(60) + 3 * np.outer(g == "c", BUMP), g=g).summary().findings
    assert first.startswith("g matters at x = 4 to 6. But there is no clear difference between b and a.")
    assert second.startswith("g: c is above a")
    g = np.resize(list("ab"), 60)
    crossing = exact("g * h", noise(60) + 3 * np.outer((g == "b") ^ (h == "v"), BUMP), g=g, h=h).summary()
    assert crossing.findings[0].startswith(
        "g: its effect depends on h, at x = 4 to 6. Averaged over h, there is no"
    )
    for rule in ({"margin": 1}, {"delta": 1}):
        fit = exact("g * h", noise(60) + 3 * np.outer((g == "b") ^ (h == "v"), BUMP), g=g, h=h)
        assert fit.summary(**rule).findings[0].startswith("g: its effect depends on h")
    # Neighbouring points share a large noise, so only their difference shows the effect.
    hidden = exact(
        "g", 20 * noise(30, 1).repeat(2, axis=0) + noise(60, seed=1) + 5 * np.outer(g == "b", BUMP), g=g
    ).summary()
    assert hidden.regions.empty and hidden.findings[0].startswith("g: the evidence for an effect is strong")


def test_spreads_that_no_multiple_mends_get_a_warning():
    g, z = np.resize(list("ab"), 60), np.linspace(1, 4, 60)
    assert "with g = b are the same" in " ".join(
        exact("g", noise(60) * (g == "a")[:, None], g=g).model.warnings()
    )
    assert "where 'z' is 'high' as where it is 'low'" in " ".join(
        exact("z", noise(60) * z[:, None], z=z).model.warnings()
    )
    assert not exact("z", noise(60), z=z).model.warnings()


def test_one_curve_that_makes_a_slope_is_named():
    values = noise(31) + 15 * np.outer(AGE == 70, X == 3)
    (warning,) = exact("age", values, age=AGE).model.warnings()
    with_it, without = (stats.linregress(AGE[:rows], values[:rows, 3]) for rows in (31, 30))
    moved = (with_it.slope - without.slope) / without.stderr * np.sqrt(AGE.var() * 31 / (AGE[:30].var() * 30))
    assert warning.startswith("The curve in data row 31, with age = 70, lies far from the others at x = 3.")
    assert f"by {moved:.1f} standard errors" in warning
    assert not exact("age", noise(31) + 15 * np.outer(AGE == 40, X == 3), age=AGE).model.warnings()


def test_an_effect_size_takes_no_name_into_account_but_to_warn():
    g, block = np.resize(list("ab"), 60), np.arange(60) // 10
    values = noise(60) + 3 * block[:, None] + (g == "b")[:, None]
    size = exact("g + C(speed)", values, g=g, speed=block).effect_size("g", "b", "a")
    with pytest.warns(bf.AnalysisWarning, match="'subject' is a fixed factor"):
        same = exact("g + C(subject)", values, g=g, subject=block).effect_size("g", "b", "a")
    assert (size.draws == same.draws).all() and size.mean.mean() == pytest.approx(1, abs=0.25)


def test_curves_of_one_point_have_a_summary():
    assert len(exact("g", noise(20, 1), g=list("ab") * 10).summary().findings) == 1


def test_warnings_come_before_the_findings(tmp_path):
    summary = exact("age", U_SHAPED, age=AGE).report(tmp_path)
    for text in (str(summary), summary._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):  # noqa: SLF001
        assert 0 < text.index("straight line") < text.index("no clear difference")


def test_a_second_opinion_speaks_of_a_much_narrower_band():
    curves = bf.Curves(noise(24), design={"g": list("ab") * 12})
    summary = sketch(bf.models.WFMM("g", curves, priors={"effect_sd": 0.1})).summary()
    assert summary.regions.empty and "this model's band is much narrower than the closed form's" in str(
        summary
    )


def test_a_normal_fit_warns_of_a_binary_channel_and_of_counts_whose_band_is_negative():
    both = bf.Curves(np.dstack([noise(20), noise(20, seed=1) > 0]), channels=["angle", "contact"])
    assert "values of 'contact' are all 0 or 1" in " ".join(build("matrix-normal", both, "1").warnings())
    rng = np.random.default_rng(0)
    for rate, warned in ((0.3, True), (30, False)):
        fit = exact("1", rng.poisson(np.where(BUMP, rate, 100), (6, 12)) + np.eye(6, 12, 4))
        assert ("look like counts" in " ".join(fit.warnings())) == warned


def test_a_deviation_is_largest_in_sd_and_names_its_channel():
    fit = exact("1", np.dstack([noise(60), 1000 * noise(60, seed=1)]), ["hip", "force"])
    new = bf.Curves(np.dstack([20 * (X == 2), -6000 * (X == 9)]), channels=["hip", "force"])
    sentence = fit.deviations(new).findings[1]
    assert sentence.startswith("Curve 0 is above in hip at x = 2; below in force at x = 9. It is +")
    assert "from the expected curve in hip at 2, which" in sentence


def test_a_normal_range_allows_for_spikes_that_its_own_curves_have():
    rng = np.random.default_rng(0)
    spikes = 6 * (rng.integers(0, 120, (1200, 1)) == np.arange(40))
    for values, wider in ((noise(1200, 40) + spikes, True), (noise(1200, 40), False)):
        found = exact("1", values[:200]).deviations(bf.Curves(values[200:]))
        assert ("times as wide" in found.findings[0]) == wider
        # The share beyond a 95% quantile of 200 curves, counted in 1,000.
        assert abs(found.table["outside"].mean() - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 * (1 / 200 + 1 / 1000))


def test_angles_are_set_beside_the_fitted_ones_on_their_own_turn(tmp_path):
    angles = (180 + 3 * noise(30) + 180) % 360 - 180
    MatrixNormal("1", bf.read_curves(angles, period=360)).fit(random_seed=1).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    for new in (bf.Curves(angles[:5]), bf.read_curves(angles[:5] + 720, period=360)):
        assert np.abs(fit.deviations(new).z).max() < 3
    for reference in (180, -180):
        assert fit.summary(reference=reference).regions.empty
