"""Smooth terms, curves as covariates, and gaps in the closed form."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import interpolate, stats
from support import build, limit

import bayesfanova as bf
from bayesfanova.cli import main
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Step

pytestmark = pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
SHAPE = np.sin(np.linspace(0, np.pi, 12)) ** 2


def fitted(formula, curves, draws=2000):
    return bf.exact.MatrixNormal(formula, curves).fit(draws, random_seed=1)


def u_shape(age):
    return ((age - 40) / 15) ** 2


def aged(effect, n=80, trials=1):
    rng = np.random.default_rng(0)
    subject = np.repeat(range(n), trials)
    design = pd.DataFrame({"age": rng.uniform(10, 70, n), "sex": np.resize(["f", "m"], n)}).iloc[subject]
    values = np.outer(effect(design), SHAPE) + 0.4 * rng.normal(size=(n, 12))[subject]
    return bf.Curves(values + 0.3 * rng.normal(size=values.shape), design=design.assign(subject=subject))


def test_equal_priors_on_the_bends_give_the_smoothing_spline():
    z = np.array([0, 1, 2.5, 3, 5, 8, 9.0])
    y, X = np.sin(z), Design("s(z, k=7)", pd.DataFrame({"z": z})).X
    gentlest = interpolate.CubicSpline(z, X[:, 2], bc_type="natural")(np.linspace(0, 9, 20001), 2)
    penalty = 0.7 * np.trapezoid(gentlest**2, dx=9 / 20000) * np.diag([0, 0, 1, 1, 1, 1, 1])
    expected = interpolate.make_smoothing_spline(z, y, lam=0.7)(z)
    np.testing.assert_allclose(X @ np.linalg.solve(X.T @ X + penalty, X.T @ y), expected, atol=1e-6)


@pytest.mark.parametrize(("formula", "trials"), [("s(age) + sex", 1), ("s(age) + (1|subject)", 2)])
def test_a_smooth_term_finds_a_u_and_leaves_a_line_straight(formula, trials):
    response = fitted(formula, aged(lambda d: u_shape(d["age"]), trials=trials)).response("age")
    truth, (lower, upper) = np.outer(u_shape(response.surface.rows), SHAPE), response.band(simultaneous=True)
    assert ((lower < truth) & (truth < upper)).all()
    signs = response.slope.regions().sort_values("peak_row")["sign"]
    assert signs.iloc[0] == -1 and signs.iloc[-1] == 1
    straight = aged(lambda d: d["age"] / 20, trials=trials)
    errors = [
        (
            fitted(text, straight).response("age", np.arange(12, 70, 4)).mean
            - np.outer(np.arange(12, 70, 4) / 20, SHAPE)
        ).var()
        for text in (formula, formula.replace("s(age)", "bs(age, df=5)"))
    ]
    assert errors[0] < errors[1] / 2


def test_the_penalised_draws_are_the_ridge_posterior(monkeypatch):
    monkeypatch.setattr("bayesfanova.exact.matrix_normal.penalised._quantiles", lambda *_: np.full(200, 0.5))
    curves = aged(lambda d: u_shape(d["age"]))
    design = Design("s(age)", curves.design)
    X, w = design.X, np.subtract(*design.rows(pd.DataFrame({"age": [65, 40]})))
    covariance = np.linalg.inv(X.T @ X + np.diag(design.term_of_column == 2) / 0.5)
    f = fitted("s(age)", curves, 8000).contrast("age", 65, 40)
    np.testing.assert_allclose(f.mean, w @ covariance @ X.T @ curves.values, atol=1e-9)
    sd = np.sqrt(np.linalg.lstsq(X, curves.values)[1] / (80 - X.shape[1]) * (w @ covariance @ w))
    # The prior's two curves and Student's tails add 3% to the sd.
    assert abs(np.log(f.sd / sd).mean() - 0.03) < limit(1) / np.sqrt(2 * 8000)


def test_each_level_has_its_own_curve_whatever_the_units_and_order(tmp_path):
    curves = aged(lambda d: np.where(d["sex"] == "f", u_shape(d["age"]), 0))
    fit = fitted("s(age, by=sex)", curves)
    women, men = (fit.contrast("age", 65, 40, at={"sex": sex}) for sex in "fm")
    assert len(women.regions()) and men.regions().empty and len(fit.effect("s(age, by=sex)").regions())
    other = curves.with_values(1000 * curves.values, curves.design.assign(age=12 * curves.design["age"] + 5))[
        ::-1
    ]
    same = fitted("s(age, by=sex)", other).contrast("age", 785, 485, at={"sex": "f"})
    np.testing.assert_allclose(same.mean / 1000, women.mean, atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bf.load(tmp_path / "fit.nc").contrast("age", 65, 40, at={"sex": "f"}).band(), women.band()
    )


@pytest.mark.parametrize(
    "kind",
    ["wfmm", pytest.param("robust", marks=pytest.mark.slow), pytest.param("gp", marks=pytest.mark.slow)],
)
def test_the_mixed_models_take_a_smooth_term(kind):
    fit = build(kind, aged(lambda d: u_shape(d["age"]), 40), "s(age) + sex").internals.sketch(1)
    lower, upper = fit.difference([Step("age", 65.0, 40.0)]).band(simultaneous=True)
    assert ((lower < u_shape(65) * SHAPE) & (u_shape(65) * SHAPE < upper)).all() and lower.max() > 0


def test_the_findings_give_direction_range_and_straightness(tmp_path):
    curves = aged(lambda d: u_shape(d["age"]))
    (curved,) = fitted("s(age)", curves).report(tmp_path).findings
    assert "falls from 11 to 40 and rises from 40 to 69" in curved and "line would not do" in curved
    assert "The response to age" in (tmp_path / "report.html").read_text("utf-8")
    (straight,) = fitted("age", aged(lambda d: d["age"] / 20)).summary().findings
    assert "as age goes from 32 to 50, the mean rises at" in straight and "a line may do" in straight


def test_a_slight_bend_at_every_x_rules_out_a_line():
    curves = aged(lambda d: d["age"] / 10)
    bent = curves.with_values(curves.values + 0.08 * u_shape(curves.design[["age"]]).to_numpy())
    assert "a line may do" in fitted("s(age, k=5)", curves).summary().findings[0]
    assert "line would not do" in fitted("s(age, k=5)", bent).summary().findings[0]


def test_the_default_cut_passes_over_a_point_that_is_only_noisy():
    curves = aged(lambda d: d["age"] / 20)
    values = curves.values.copy()
    values[:, 0] = 100 * np.random.default_rng(1).normal(size=len(values))
    response = fitted("age", curves.with_values(values)).response("age")
    changes = np.ptp(response.mean.values, axis=0)
    assert changes.argmax() == 0 and np.ptp(response.cut().mean.values) == pytest.approx(
        changes[1:].max(), rel=0.1
    )


def joints(subjects=30, trials=1):
    rng = np.random.default_rng(1)
    subject = np.repeat(range(subjects), trials)
    hip = 20 + 5 * rng.normal(size=(len(subject), 12)).cumsum(axis=1)
    knee = (SHAPE + 0.2 * rng.normal(size=(subjects, 1))[subject] * (trials > 1)) * hip + rng.normal(
        size=hip.shape
    )
    design = {"group": np.resize(["a", "b"], subjects)[subject], "subject": subject}
    return bf.Curves(np.dstack([hip, knee + (subject % 2)[:, None]]), design=design, channels=["hip", "knee"])


def table_at(curves, x):
    return curves.design.assign(**{name: curves.channel(name).values[:, x] for name in curves.channels})


def test_at_one_x_a_curve_as_a_covariate_is_least_squares(tmp_path):
    curves = joints()
    fit = fitted("knee ~ group + hip", curves, 20_000)
    slope, contrast = fit.slope("hip"), fit.contrast("group", "b", "a")
    for x in (0, 5, 11):
        ols = smf.ols("knee ~ group + hip", table_at(curves, x)).fit()
        assert [contrast.mean[x], slope.mean[x]] == pytest.approx(ols.params.iloc[1:].tolist())
        assert fit.mean_curve().mean[x] == pytest.approx(curves.channel("knee").values[:, x].mean())
        # The covariance is the larger of the usual one and the jackknife's, so it lies between that and their sum.
        errors, t = np.array([ols.bse["hip"], ols.HC3_se["hip"] * np.sqrt(29 / 30)]), stats.t(27).ppf(0.975)
        half = np.diff(slope.band(), axis=0)[0, x] / 2 / t
        assert 0.97 * errors.max() < half < np.linalg.norm(errors)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bf.load(tmp_path / "fit.nc").slope("hip").band(), slope.band())
    small = curves.with_values(curves.values * np.repeat([1e-5, 1], 12))[::-1]
    np.testing.assert_allclose(1e-5 * fitted("knee ~ hip + group", small).slope("hip").mean, slope.mean)


def test_each_subjects_own_slope_goes_to_a_t_test():
    curves = joints(10, 8)
    f = fitted("knee ~ hip + (1|subject)", curves, 20_000).slope("hip")
    own = [np.polyfit(rows["hip"], rows["knee"], 1)[0] for _, rows in table_at(curves, 5).groupby("subject")]
    assert f.mean[5] == pytest.approx(np.mean(own))
    ends = stats.ttest_1samp(own, 0).confidence_interval()
    assert np.array(f.band())[:, 5] == pytest.approx(
        ends, abs=limit(2) * 3.8 * stats.sem(own) / np.sqrt(20_000)
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: bf.exact.MarkovGrove("knee ~ hip", c), "Use MatrixNormal"),
        (lambda c: bf.models.WFMM("knee ~ hip", c), "Use MatrixNormal"),
        (lambda c: fitted("knee ~ log(hip)", c), "Transform the curves first"),
        (lambda c: fitted("knee ~ knee", c), "is the response"),
        (lambda c: fitted("knee ~ hip", c).pjap, "not Bayes factors"),
        (lambda c: fitted("knee ~ hip", c).predict(), "not predictions"),
        (lambda c: fitted("knee ~ hip", c).response("hip"), "is a curve"),
        (lambda c: fitted("knee ~ hip + group", c).effect_size("group", "b", "a"), "curve as a covariate"),
        (lambda c: bf.audit(bf.exact.MatrixNormal("knee ~ hip + group", c)), "curve as a covariate"),
        (
            lambda c: bf.compare({"a": fitted("knee ~ hip", c), "b": fitted("knee ~ group", c)}),
            "curve as a covariate",
        ),
        (lambda c: fitted("knee ~ hip", c.with_values(c.values * (np.arange(24) != 3))), "x = 3, too few"),
        (lambda c: fitted("s(group)", c), "needs numbers"),
        (lambda c: fitted("s(subject, bs=2)", c), r"Write s\(age\)"),
        (
            lambda c: fitted(
                "s(z) + (1|subject)", c.with_values(c.values, {"z": range(30), "subject": np.arange(30) % 10})
            ),
            "WFMM",
        ),
    ],
)
def test_what_does_not_apply_is_refused(ask, message):
    with pytest.raises(bf.InputError, match=message):
        ask(joints())


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_the_command_picks_the_closed_form_for_a_curve_as_a_covariate(layout, tmp_path):
    curves = joints(10, 4)
    table = pd.concat([table_at(curves, x).assign(time=x, trial=np.arange(40) % 4) for x in range(12)])
    if layout == "wide":
        table = table.pivot(index=["subject", "group", "trial"], columns="time")
        table = table.set_axis([f"{name}_{x}" for name, x in table.columns], axis=1).reset_index()
    table.to_csv(tmp_path / "in.csv", index=False)
    words = ["fit", str(tmp_path / "in.csv"), "knee ~ group + hip + (1|subject)"]
    result = CliRunner().invoke(main, words + ["--out", str(tmp_path)] * (layout == "wide"))
    assert result.exit_code == 0 and "hip: as hip rises, the mean rises at" in result.output, result.output
    if layout == "wide":
        assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["model"] == "matrix-normal"


@pytest.mark.parametrize("whole_subject", [False, True])
def test_gaps_leave_each_subjects_other_trials_or_the_other_subjects(whole_subject):
    rng = np.random.default_rng(2)
    subject, condition, trial = np.indices((9, 2, 3)).reshape(3, -1)
    values = rng.normal(size=(54, 8)) + rng.normal(size=(9, 2, 8))[subject, condition]
    values[(trial == 0) & (subject < 5), 2:5] = np.nan
    values[whole_subject & (subject == 8) & (condition == 1), 3] = np.nan
    curves = bf.Curves(values, design={"subject": subject, "c": np.take(["a", "b"], condition)})
    fit = bf.exact.MatrixNormal("c + (1|subject)", curves, strata=False).fit(random_seed=1)
    means = pd.DataFrame(values).groupby([condition, subject]).mean()
    np.testing.assert_allclose(
        fit.contrast("c", "b", "a").mean, (means.loc[1] - means.loc[0]).mean(), atol=1e-9
    )
    assert any("others alone count" in text for text in fit.summary().warnings) == whole_subject
