"""How curves vary, against Shrout and Fleiss's table, SciPy and statsmodels."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import stats
from statsmodels.stats.anova import anova_lm
from support import limit

import bayesfanova as bf
from bayesfanova.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
Variation = bf.exact.Variation
# Shrout and Fleiss (1979), Table 2: six targets and four judges.
RATINGS = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]])


def at_first(f):
    return [float(part[0]) for part in (f.mean, *f.band())]


def study(subjects=12, trials=3, lost=0.0, seed=0):
    """Variances of 4 for subjects, 1 for their sessions and 2.25 for trials."""
    rng = np.random.default_rng(seed)
    subject, session, _ = np.indices((subjects, 2, trials)).reshape(3, -1)
    values = 2 * rng.normal(size=(subjects, 4))[subject] + rng.normal(size=(subjects, 2, 4))[subject, session]
    values += 1.5 * rng.normal(size=values.shape) + session[:, None]
    design = {
        "subject": subject,
        "session": np.take(["a", "b"], session),
        "score": values[:, 0] + rng.normal(size=len(values)),
    }
    return bf.Curves(values, design=design)[rng.random(len(values)) >= lost]


@pytest.mark.parametrize(
    ("formula", "agreement", "trials", "form", "expected"),
    [  # The estimates are their Table 4's. The intervals are those of R's psych::ICC.
        ("(1|target)", True, 1, "ICC(1,1)", [0.17, -0.133, 0.72]),
        ("C(judge) + (1|target)", True, 1, "ICC(2,1)", [0.29, 0.019, 0.76]),
        ("C(judge) + (1|target)", False, 1, "ICC(3,1)", [0.71, 0.342, 0.95]),
        ("(1|target)", True, 4, "ICC(1,4)", [0.44, -0.884, 0.91]),
        ("C(judge) + (1|target)", True, 4, "ICC(2,4)", [0.62, 0.071, 0.93]),
        ("C(judge) + (1|target)", False, 4, "ICC(3,4)", [0.91, 0.676, 0.99]),
    ],
)
def test_shrout_and_fleiss_table(formula, agreement, trials, form, expected):
    target, judge = np.indices(RATINGS.shape).reshape(2, -1)
    curves = bf.Curves(np.outer(RATINGS.ravel(), [1, 2, 3]), design={"target": target, "judge": judge})
    found = Variation(formula, curves, robust=False).reliability(trials, agreement)
    assert found.form == form and at_first(found.icc) == pytest.approx(expected, abs=0.0051)


def test_the_classical_intervals_of_independent_curves():
    curves = study(20, 1)
    variation, y, frame = Variation("session", curves, robust=False), curves.values[:, 0], curves.design
    a, b = y[::2], y[1::2]
    assert at_first(variation.sd({"session": "a"})) == pytest.approx(
        a.std(ddof=1) * np.sqrt([1, *(19 / stats.chi2(19).ppf([0.975, 0.025]))]), rel=1e-3
    )
    assert at_first(variation.sd_ratio("session", "b", "a")) == pytest.approx(
        b.std() / a.std() * np.sqrt([1, *stats.f(19, 19).ppf([0.025, 0.975])]), rel=1e-3
    )
    pearson = stats.pearsonr(y, frame["score"])
    assert at_first(Variation("1", curves, robust=False).correlation("score")) == pytest.approx(
        [pearson.statistic, *pearson.confidence_interval()], abs=1e-4
    )


def test_a_paired_ratio_is_pitman_and_morgans():
    curves = study(20, 1)
    a, b = curves.values[::2, 0], curves.values[1::2, 0]
    ratio = Variation("session + (1|subject)", curves, robust=False).sd_ratio("session", "b", "a")
    for end in at_first(ratio)[1:]:
        assert stats.pearsonr(b / end + a, b / end - a).pvalue == pytest.approx(0.05, abs=2e-4)


def test_replicates_give_the_components_of_an_analysis_of_variance():
    curves = study()
    table = curves.design.assign(y=curves.values[:, 0])
    subject, session, both, error = anova_lm(smf.ols("y ~ C(subject) * session", table).fit())["mean_sq"]
    true, shift, own = (subject - both) / 6, (session - both) / 36, (both - error) / 3
    found = Variation("session + (1|subject)", curves).reliability(2)
    noise = shift + own + error / 2
    assert [float(f.mean[0]) for f in (found.icc, found.sem, found.mdc)] == pytest.approx(
        [true / (true + noise), noise**0.5, 1.959964 * (2 * noise) ** 0.5]
    )


def test_unequal_trials_and_missing_sessions_leave_the_variances_unbiased():
    found = []
    for seed in range(40):
        variation = Variation("session + (1|subject)", study(10, 2, 0.3, seed))
        found.append([variation.sd().mean ** 2, variation.reliability(agreement=False).sem.mean ** 2])
    found = np.swapaxes(found, 0, 1).reshape(2, -1)
    assert (np.abs(found.mean(axis=1) - [7.25, 3.25]) < limit(2) * stats.sem(found, axis=1)).all()


def test_limits_of_agreement_are_bland_and_altmans():
    curves = study(15, 1)
    d = curves.values[1::2, 0] - curves.values[::2, 0]
    limits = Variation("session + (1|subject)", curves).reliability().limits
    assert [float(f.mean[0]) for f in limits] == pytest.approx(
        d.mean() + np.array([-1, 1]) * 1.959964 * d.std(ddof=1)
    )


def test_correlations_between_and_within_subjects():
    curves = study(lost=0.2)
    table = curves.design.assign(y=curves.values[:, 0])[["subject", "score", "y"]]
    variation, means = Variation("(1|subject)", curves), table.groupby("subject").transform("mean")
    between, within = variation.correlation("score"), variation.correlation("score", within=True)
    assert "between" in between.name and "within" in within.name
    assert between.mean[0] == pytest.approx(table.groupby("subject").mean().corr().iloc[0, 1])
    assert within.mean[0] == pytest.approx((table[["score", "y"]] - means).corr().iloc[0, 1])


def test_the_robust_interval_is_as_wide_as_the_jackknifes():
    values = np.random.default_rng(1).standard_t(3, (200, 3))
    logs = np.log([np.delete(values, i, axis=0).std(axis=0, ddof=1) for i in range(200)])
    lower, upper = np.log(Variation("1", bf.Curves(values)).sd().band(0.6827))
    np.testing.assert_allclose((upper - lower) / 2, logs.std(axis=0) * np.sqrt(199), rtol=0.01)


def test_a_simultaneous_band_of_independent_points_is_sidaks():
    f = Variation("1", bf.Curves(np.random.default_rng(2).normal(size=(400, 20))), False, draws=8000).sd()
    # The quantile of the maximum has a Monte Carlo error of 0.015, and the band's half-width is 3 sd.
    np.testing.assert_allclose(
        np.diff(f.band(simultaneous=True), axis=0), np.diff(f.band(0.95**0.05), axis=0), rtol=0.02
    )


def test_components_are_those_of_a_singular_value_decomposition():
    curves = study()
    found, left = Variation("1", curves).components(4), curves.values - curves.values.mean(axis=0)
    squares = np.linalg.svd(left, compute_uv=False) ** 2
    np.testing.assert_allclose(found.shares["share"], squares / squares.sum())
    np.testing.assert_allclose(found.scores.filter(like="PC") @ found.shapes.values, left, atol=1e-9)
    assert found.shares.eval("0 < lower < share < upper < 1").all()


def answers(curves):
    variation = Variation("session + (1|subject)", curves)
    return [
        variation.reliability().icc,
        variation.sd_ratio("session", "b", "a"),
        variation.correlation("score"),
    ]


def test_units_and_order_do_not_matter_and_bands_keep_their_bounds():
    curves = study(4, 2, 0.1)
    for f, other in zip(answers(curves), answers(curves.with_values(1e6 * curves.values - 5e7)[::-1])):
        band = np.array(f.band(simultaneous=True))
        np.testing.assert_allclose(other.band(simultaneous=True), band, rtol=1e-3, atol=1e-5)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(f)).band(simultaneous=True), band)
        assert f.limits[0] <= band.min() and band.max() <= f.limits[1]


def test_a_point_where_all_curves_agree_claims_nothing():
    curves = study()
    curves = curves.with_values(np.column_stack([np.full(len(curves), 0.1), curves.values[:, 1:]]))
    assert at_first(Variation("session + (1|subject)", curves).sd()) == [0, 0, 0]
    for f in answers(curves):
        assert np.isfinite(f.band(simultaneous=True)).all() and not (f.regions()["start"] == 0).any()


def test_a_ratio_is_set_against_one():
    values = np.random.default_rng(3).normal(size=(120, 6))
    values[60:, :2] *= 4
    values[60:, 5] /= 4
    f = Variation("g", bf.Curves(values, design={"g": np.repeat(["a", "b"], 60)})).sd_ratio("g", "b", "a")
    for same in (f, np.log(f), f**2, 100 * (f - 1)):
        assert same.regions()[["start", "end", "sign"]].to_numpy().tolist() == [[0, 1, 1], [5, 5, -1]]


def test_far_values_that_chance_puts_in_one_group_are_no_difference():
    values = np.random.default_rng(3).normal(size=(30, 9))
    values[:2, 4] = 20, 22  # any split has them together nearly half of the time
    curves = bf.Curves(values, design={"g": np.repeat(["a", "b"], 15)})
    assert len(Variation("g", curves, robust=False).sd_ratio("g", "b", "a").regions())
    assert not len(Variation("g", curves).sd_ratio("g", "b", "a").regions())


def test_functions_of_a_posterior_act_draw_by_draw():
    draws = np.random.default_rng(4).gamma(2, size=(2, 300, 3))
    f = bf.FunctionPosterior.from_draws(draws)
    for function in (np.sqrt, np.log, np.exp, lambda v: v**-2, lambda v: 2**v, lambda v: np.arange(3) - v):
        np.testing.assert_allclose(function(f).draws, function(draws))
    assert np.sqrt(f).band(simultaneous=True)[0].min() >= 0
    with pytest.raises(bf.InputError, match="no finite value"):
        np.log(f - 1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: Variation("session", c).reliability(), "Add a term such as"),
        (lambda c: Variation("(1|subject) + (1|session)", c), "are crossed"),
        (lambda c: Variation("(score|subject)", c), "random intercepts"),
        (lambda c: Variation("score", c).correlation("score"), "does not vary"),
        (lambda c: Variation("1", c).correlation("scor"), "Did you mean 'score'"),
        (lambda c: Variation("1", c).components(5), "4 shapes only"),
        (lambda c: Variation("1", c[:3]), "too few"),
    ],
)
def test_what_cannot_be_answered_says_why(ask, message):
    with pytest.raises(bf.InputError, match=message):
        ask(study())


def test_skewed_curves_and_gaps_are_warned_of():
    values = np.exp(2 * np.random.default_rng(5).normal(size=(40, 8)))
    values[0, 3] = np.nan
    with pytest.warns(bf.AnalysisWarning) as heard:
        Variation("1", bf.Curves(values))
    assert all(
        any(text in str(one.message) for one in heard) for text in ("far from normal", "interpolated 1")
    )
    assert not Variation("session + (1|subject)", study()).warnings()


def test_the_command_prints_and_writes_its_findings(tmp_path):
    curves = study()
    pd.concat([curves.design, pd.DataFrame(curves.values)], axis=1).to_csv(tmp_path / "in.csv", index=False)
    words = [str(tmp_path / "in.csv"), "session + (1|subject)", "--correlate", "score", "--consistency"]
    result = CliRunner().invoke(main, ["variation", *words, "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    findings = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))["findings"]
    assert findings[0].startswith("ICC(3,1)") and all(text in result.output for text in findings)
    written = pd.read_csv(tmp_path / "out/variation.csv").query("answer == 'ICC(3,1)'")
    expected = Variation("session + (1|subject)", curves).reliability(agreement=False).icc.band()[0]
    np.testing.assert_allclose(written["lower"], expected, rtol=1e-6)


def test_the_wfmms_variances_warn_where_they_disagree():
    rng, x = np.random.default_rng(6), np.linspace(0, 1, 16)
    subject = np.repeat(range(30), 2)
    values = (0.3 + 6 * (2 * x - 1) ** 2) * rng.normal(size=(30, 16))[subject] + rng.normal(size=(60, 16))
    fit = bf.models.WFMM("(1|subject)", bf.Curves(values, design={"subject": subject})).fit(
        100, tune=100, chains=1, random_seed=1, progressbar=False
    )
    with pytest.warns(bf.AnalysisWarning, match="residual sd disagrees .* use bf.exact.Variation"):
        fit.variance_shares()
