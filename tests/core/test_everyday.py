"""Is the mean zero, is this curve normal, and when does an effect begin?"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import build, limit, quick, sketch

import bayesfanova as bf
from bayesfanova.exact import MatrixNormal

X = np.linspace(0, 15, 16)
BUMP = np.where((X >= 6) & (X <= 8), 1.0, 0)


def walkers(subjects, trials, seed, first=0):
    """Subjects vary with an sd of 1 and trials with 2, about a mean that rises with age."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(subjects), trials)
    age = rng.uniform(20, 60, subjects)[subject]
    values = rng.normal(size=(subjects, 16))[subject] + 2 * rng.normal(size=(len(subject), 16)) + age[:, None]
    return bf.Curves(values, X, {"subject": first + subject, "age": age})


def test_a_formula_with_no_terms_reports_the_mean(tmp_path):
    curves = bf.Curves(np.random.default_rng(0).normal(size=(20, 16)) + 3 * BUMP, X)
    fit = MatrixNormal("1", curves).fit(random_seed=1)
    assert fit.report(tmp_path).findings[0].startswith("The mean curve is above 0 at x = 6 to 8.")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "effects.csv")["mean"], curves.values.mean(axis=0))
    assert pd.read_csv(tmp_path / "regions.csv")[["start", "end"]].values.tolist() == [[6, 8]]
    assert "below 3 at x = 0 to 5, 9 to 15" in fit.summary(reference=3).findings[0]
    for reference in (3 * BUMP, lambda x: 3 * BUMP):
        assert "no clear difference from the reference" in fit.summary(reference=reference).findings[0]
    with pytest.raises(bf.InputError, match="each of the 16 points"):
        fit.summary(reference=[1, 2])


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm"])
def test_the_mean_of_repeated_measures_is_reported_too(kind):
    findings = quick(build(kind, walkers(8, 3, 0), "1 + (1|subject)")).summary().findings
    assert len(findings) == 1 and "The mean curve is above 0 at x = 0 to 15" in findings[0]


def test_no_clear_difference_says_what_the_band_allows():
    curves = bf.Curves(np.random.default_rng(0).normal(size=(20, 16)), X, {"g": list("ab") * 10})
    fit = MatrixNormal("g", curves).fit(random_seed=1)
    lower, upper = fit.contrast("g", "b", "a").band(simultaneous=True)
    assert (
        f"still allows a difference from {lower.min():+.3g} to {upper.max():+.3g}"
        in fit.summary().findings[0]
    )


def test_the_normal_range_of_one_point_is_the_prediction_interval():
    y = np.random.default_rng(0).normal(size=(9, 1))
    fit = MatrixNormal("1", bf.Curves(y), weight=0).fit(40_000, random_seed=1)
    reach = stats.t.ppf(0.975, 8) * y.std(ddof=1) * np.sqrt(1 + 1 / 9)
    found = fit.deviations(bf.Curves(y.mean() + reach * np.array([[-1.06], [0.94], [1], [1.06]])))
    assert found.table["outside"][[0, 1, 3]].tolist() == [True, False, True]
    assert found.table["chance"][2] == pytest.approx(0.05, abs=limit(1) * np.sqrt(0.05 / 40_000) + 1e-3)


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm", "robust", "gp"])
def test_deviations_allow_for_covariates_and_trials(kind):
    model = build(kind, walkers(40, 4, 0), "age + (1|subject)")
    fit = sketch(model)
    new = walkers(2, 16, 1)  # whose labels are those of fitted subjects
    new = new.with_values(new.values + 10 * np.outer(new.design["subject"], BUMP))
    means, single = fit.deviations(new, by="subject"), fit.deviations(new[:1])
    assert means.regions()[["curve", "start", "end", "sign"]].values.tolist() == [["1", 6, 8, 1]]
    assert "Curve 1 is above at x = 6 to 8" in str(means) and len(means.plot().axes) == 2
    assert single.ranges[0].sd.mean() == pytest.approx(np.sqrt(5), rel=0.15)
    assert means.ranges[0].sd.mean() < 0.72 * single.ranges[0].sd.mean()
    np.testing.assert_allclose(fit.deviations(means.curves, trials=16).z, means.z)


def test_the_papers_gp_has_a_normal_range():
    rng = np.random.default_rng(0)
    curves = bf.Curves(
        rng.normal(size=(42, 16)) + 20 * (np.arange(42) % 2)[:, None], X, {"g": list("ab") * 21}
    )
    new = curves[:2].with_values(curves.values[:2] + [[0], [8]] * BUMP)
    regions = sketch(build("gp", curves[2:], "g", variant="paper")).deviations(new).regions()
    assert regions[["curve", "start", "end"]].values.tolist() == [[1, 6, 8]]


def test_new_curves_that_do_not_match_are_refused():
    curves = walkers(12, 1, 0)
    fit = MatrixNormal("age", curves).fit(random_seed=1)
    for new, options, message in [
        (bf.Curves(curves.values, X), {}, "depends on 'age'"),
        (curves.between(0, 10), {}, "same grid"),
        (curves, {"trials": 5}, "no random term"),
        (curves.values, {}, "as Curves"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            fit.deviations(new, **options)


def test_onsets_interpolate_and_subtract_draw_by_draw():
    starts = np.array([2.3, 4.6, 20])
    f = bf.FunctionPosterior.from_draws([np.clip(X - starts[:, None], 0, 4)], X)
    np.testing.assert_allclose(f.onset(size=1.5)[0], [3.8, 6.1, np.nan])
    np.testing.assert_allclose(f.onset(fraction=0.5)[0], [4.3, 6.6, np.nan])
    np.testing.assert_allclose(((-f).onset(size=-3) - f.onset(size=1.5))[0], [1.5, 1.5, np.nan])
    np.testing.assert_allclose((-f).onset(fraction=0.5), f.onset(fraction=0.5))
    assert f.onset(size=1).probability == 2 / 3 and f.onset(size=1, direction="below").probability == 0
    np.testing.assert_allclose(f.onset(size=2, window=2)[0], [4.3, 6.6, np.nan], atol=0.05)
    assert f.onset(size=1, start=9)[0, 0] == 9
    with pytest.raises(bf.InputError, match="either a size"):
        f.onset()


def test_the_derivative_says_where_a_curve_rises():
    x = np.linspace(0, 1, 41) ** 1.5
    f = bf.FunctionPosterior.from_draws([[(x - 0.5) ** 2]], x)
    np.testing.assert_allclose(f.derivative().mean[1:-1], 2 * (x[1:-1] - 0.5), atol=1e-12)
    inside = (x > 0.1) & (x < 0.9)
    np.testing.assert_allclose(f.derivative(0.2).mean[inside], 2 * (x[inside] - 0.5), atol=2e-3)
    curves = bf.Curves(np.random.default_rng(0).normal(size=(20, 16)) + 3 * np.abs(X - 7.5), X)
    regions = MatrixNormal("1", curves).fit(random_seed=1).mean_curve().derivative().regions()
    assert regions[["start", "end", "sign"]].values.tolist() == [[0, 7, -1], [8, 15, 1]]


def test_subjects_come_last_and_in_brief_unless_asked_for():
    curves = walkers(10, 4, 0)
    curves.design["condition"] = list("ab") * 20
    fit = MatrixNormal("C(subject) + condition", curves).fit(random_seed=1)
    condition, subject = fit.summary().findings
    assert condition.startswith("condition:") and "It matters at 0 to 15" in subject
    assert len(fit.summary(terms="C(subject)").findings) == 45
    assert fit.summary(terms=["condition"]).findings == [condition]
    with pytest.raises(bf.InputError, match="term"):
        fit.summary(terms=["age"])


def test_a_second_opinion_says_where_shrinkage_hides_an_effect(tmp_path):
    rng = np.random.default_rng(0)
    curves = bf.Curves(
        rng.normal(size=(24, 16)) + 3 * np.outer(np.arange(24) % 2, BUMP), X, {"g": list("ab") * 12}
    )
    (agreed,) = sketch(bf.models.WFMM("g", curves)).summary().second_opinion
    assert "The two agree" in agreed
    summary = sketch(bf.models.WFMM("g", curves, priors={"effect_sd": 1e-3})).report(tmp_path)
    sentence = "g: b − a: the closed form finds a difference at x = 6 to 8, and this model does not."
    assert "no clear difference" in summary.findings[0] and sentence in str(summary)
    assert sentence in (tmp_path / "report.html").read_text().partition("Can it be trusted?</h2>")[2]
    assert json.loads((tmp_path / "summary.json").read_text())["second_opinion"][1] == sentence


def test_a_deviation_names_its_subject():
    rng = np.random.default_rng(0)
    fit = MatrixNormal("1", bf.Curves(rng.normal(size=(30, 8)))).fit(random_seed=1)
    new = bf.Curves(np.outer([0, 9], np.ones(8)), design={"visit": [1, 2], "subject": ["p7", "p8"]})
    found = fit.deviations(new)
    assert found.findings[1].startswith("Curve 1 (subject p8) is above")
    assert found.regions()["curve"].tolist() == [1]
