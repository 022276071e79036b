"""The closed form for repeated measures and unequal spreads, against textbook intervals and dense densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import limit

import bayesfanova as bf
from bayesfanova.exact import MatrixNormal

DRAWS = 40_000


def study(subjects=8, conditions="ab", trials=3, length=1, seed=0, effect=1.0):
    rng = np.random.default_rng(seed)
    cells = [(u, "pq"[u % 2], c) for u in range(subjects) for c in conditions for _ in range(trials)]
    design = pd.DataFrame(cells, columns=["subject", "group", "condition"]).assign(
        z=rng.normal(size=len(cells))
    )
    cell = design.groupby(["subject", "condition"]).ngroup()
    values = (
        2 * rng.normal(size=(subjects, length))[design["subject"]]
        + rng.normal(size=(len(cells), length))[cell]
    )
    values += rng.normal(size=values.shape) + effect * (design[["condition"]] == "b").to_numpy()
    return bf.Curves(values, design=design)


def cell_means(curves):
    return (
        pd.Series(curves.values[:, 0])
        .groupby([curves.design["subject"], curves.design["condition"]])
        .mean()
        .unstack()
    )


def plain(formula, curves, strata=False):
    return MatrixNormal(formula, curves, weight=0, strata=strata).fit(DRAWS, random_seed=1)


def assert_t(f, estimate, se, df):
    """The mean is exact, and the t law's quantiles cut the draws where they should."""
    assert f.mean.item() == pytest.approx(estimate)
    p = np.array([0.005, 0.025, 0.2, 0.8, 0.975, 0.995])
    found = (f.draws.values.reshape(-1, 1) < stats.t.ppf(p, df, estimate, se)).mean(axis=0)
    assert (np.abs(found - p) < limit(len(p)) * np.sqrt(p * (1 - p) / DRAWS)).all()


@pytest.mark.parametrize("conditions", ["ab", "abc"])
@pytest.mark.parametrize(
    ("trials", "term"), [(1, "(1|subject)"), (3, "(1|subject)"), (3, "(1|subject/condition)")]
)
def test_one_point_gives_the_paired_t_interval(conditions, trials, term):
    curves = study(6, conditions, trials)
    differences = cell_means(curves).eval("b - a")
    f = plain(f"condition + {term}", curves).contrast("condition", "b", "a")
    assert_t(f, differences.mean(), differences.sem(), 5)


def test_one_point_gives_the_split_plot_anova():
    curves = study()
    y, fit = cell_means(curves).to_numpy().reshape(4, 2, 2), plain("group * condition + (1|subject)", curves)
    whole_plot = 2 * ((y.mean(axis=2) - y.mean(axis=(0, 2))) ** 2).sum() / 6
    left = y - y.mean(axis=0) - y.mean(axis=2, keepdims=True) + y.mean(axis=(0, 2))[:, None]
    sub_plot, cells = (left**2).sum() / 6, y.mean(axis=0)
    assert_t(fit.contrast("group", "q", "p"), np.diff(cells.mean(axis=1))[0], np.sqrt(whole_plot / 4), 6)
    assert_t(fit.contrast("condition", "b", "a"), np.diff(cells.mean(axis=0))[0], np.sqrt(sub_plot / 4), 6)
    simple = [fit.contrast("condition", "b", "a", at={"group": group}) for group in "pq"]
    assert_t(simple[1] - simple[0], np.diff(np.diff(cells), axis=0).item(), np.sqrt(sub_plot), 6)


def test_slopes_and_covariates_between_subjects_are_regressions_of_own_estimates():
    curves = study(9)
    curves.design["age"] = np.sqrt(curves.design["subject"])
    own = [
        np.polyfit(curves.design["z"][rows], curves.values[rows, 0], 1)
        for rows in curves.design.groupby("subject").indices.values()
    ]
    slopes = np.array(own)[:, 0]
    assert_t(plain("z + (z|subject)", curves).slope("z"), slopes.mean(), stats.sem(slopes), 8)
    line = stats.linregress(np.sqrt(np.arange(9)), cell_means(curves).mean(axis=1))
    assert_t(plain("age + condition + (1|subject)", curves).slope("age"), line.slope, line.stderr, 7)


def test_independent_groups_give_the_t_test_and_a_prediction_interval():
    curves = study(10, "a", 1)
    p, q = curves.values[::2, 0], curves.values[1::2, 0]
    fit, sd = plain("group", curves), np.sqrt((p.var(ddof=1) + q.var(ddof=1)) / 2)
    assert_t(fit.contrast("group", "q", "p"), q.mean() - p.mean(), sd * np.sqrt(2 / 5), 8)
    new = fit.predict({"group": "q"})
    assert_t(new - new.mean.item() + q.mean(), q.mean(), sd * np.sqrt(1 + 1 / 5), 8)


def test_a_new_subject_varies_as_the_seen_ones_do_and_a_seen_one_as_its_trials():
    curves = study(30, "a", 4)
    fit, y = plain("1 + (1|subject)", curves), curves.values.reshape(30, 4)
    between, within = (
        y.mean(axis=1).var(ddof=1) * (1 + 1 / 30) * 29 / 27,
        y.var(axis=1, ddof=1).mean() * 90 / 88,
    )
    error = limit(3) * np.sqrt(2.3 / DRAWS)
    assert fit.predict(noise=False).sd.item() ** 2 == pytest.approx(between, rel=error)
    assert fit.predict().sd.item() ** 2 == pytest.approx(between + 0.75 * within, rel=error)
    seen = fit.predict({"subject": 3})
    assert seen.sd.item() ** 2 == pytest.approx(1.25 * within, rel=error)
    assert seen.mean.item() == pytest.approx(y[3].mean(), abs=limit(1) * np.sqrt(1.25 * within / DRAWS))


def test_a_subject_that_lacks_a_condition_is_named_and_used_as_in_generalised_least_squares():
    curves = study(trials=1)[1:]
    with pytest.warns(bf.AnalysisWarning, match="subject '0' .1 of 8. do not cover"):
        fit = plain("condition + (1|subject)", curves)
    whole = cell_means(curves).dropna()
    mean, half = whole.mean(axis=1).var(), (whole["b"] - whole["a"]).var() / 4
    subject, X = (
        curves.design["subject"].to_numpy(),
        np.column_stack([np.ones(15), curves.design["condition"] == "b"]),
    )
    sign = 2 * X[:, 1] - 1
    precision = np.linalg.inv((subject[:, None] == subject) * (mean + half * np.outer(sign, sign)))
    expected = np.linalg.solve(X.T @ precision @ X, X.T @ precision @ curves.values[:, 0])[1]
    assert fit.contrast("condition", "b", "a").mean.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("condition + (1|subject) + (1|condition:group)", "crossed.*WFMM"),
        ("condition * z + (1|subject)", "WFMM"),
    ],
)
def test_what_has_no_closed_form_points_to_the_wfmm(formula, message):
    with pytest.raises(bf.InputError, match=message):
        MatrixNormal(formula, study(trials=1))


@pytest.mark.parametrize("rows", [[(99, "a")], [(99, "a"), (99, "b")], [(0, "a")], [(1, "b")]], ids=str)
def test_held_out_densities_are_densities(rows):
    """Subject 99 is new, and subject 0 has not met condition a."""
    curves = study(12)[3:]
    with pytest.warns(bf.AnalysisWarning):
        fit = MatrixNormal("condition + (1|subject)", curves).fit(random_seed=1)
    design = pd.DataFrame(rows, columns=["subject", "condition"])

    def density(*values):
        new = bf.Curves(np.array(values)[:, None], design=design[: len(values)])
        return np.exp(fit.internals.unit_densities(new, np.zeros(len(values), int)).item())

    given = [0.7] * (len(rows) - 1)
    x = np.linspace(-25, 25, 101)
    total = integrate.trapezoid([density(*given, y) for y in x], x)
    assert total == pytest.approx(density(*given) if given else 1, rel=2e-3)


def test_the_density_of_a_new_subjects_two_trials_has_unit_mass():
    fit, x = MatrixNormal("1 + (1|subject)", study(20, "a")).fit(random_seed=1), np.linspace(-12, 12, 25)
    values = np.array(np.meshgrid(x, x)).reshape(2, -1).T.reshape(-1, 1)
    pair = np.arange(len(values)) // 2
    densities = fit.internals.unit_densities(bf.Curves(values, design={"subject": 100 + pair}), pair)
    assert np.exp(densities).sum() == pytest.approx(1, abs=2e-3)


def test_a_new_subjects_density_is_the_multivariate_t_of_the_differences_and_means():
    curves = study(13, trials=1, length=2)
    fit = plain("condition + (1|subject)", curves[:24])
    y = curves.values.reshape(13, 4)
    law = stats.multivariate_t(y[:12].mean(axis=0), np.cov(y[:12].T) * (1 + 1 / 12), 11)
    assert fit.internals.unit_densities(curves[24:], np.zeros(2, int)).item() == pytest.approx(
        law.logpdf(y[12]), abs=1e-3
    )


@pytest.mark.parametrize("trials", [1, 3])
def test_leaving_out_a_curve_is_a_refit_without_it(trials):
    curves = study(trials=trials, length=2)
    left_out = 2 if trials == 1 else 1  # with one trial, the subject's other curve is then given
    rest = plain("condition + (1|subject)", curves[left_out:])
    both = rest.internals.unit_densities(curves[:left_out], np.zeros(left_out, int)).item()
    given = rest.internals.held_out(curves[1:2]).item() if trials == 1 else 0
    assert plain("condition + (1|subject)", curves).loo()[0] == pytest.approx(both - given, abs=1e-3)


def test_evidence_and_permutations_take_whole_subjects():
    formula = "group + condition + (1|subject)"
    fits = [
        MatrixNormal(formula, study(12, length=8, seed=seed, effect=0)).fit(random_seed=1)
        for seed in range(40)
    ]
    for term in ("group", "condition"):
        p_values = [fit.permutation_test(term, 19, random_seed=seed).p_value for seed, fit in enumerate(fits)]
        assert abs(np.mean(p_values) - 0.525) < limit(2) * np.sqrt(1 / 12 / 40)
        assert np.median([fit.pjap[term] for fit in fits]) < 0.5
    curves = study(12, length=8, effect=3)
    fit, without = (MatrixNormal(own, curves).fit(random_seed=1) for own in (formula, "group + (1|subject)"))
    test = fit.permutation_test("condition", 99, random_seed=1)
    assert test.p_value <= 0.02 and "signs of each subject" in test.scheme and fit.pjap["condition"] > 0.99
    table = bf.exact.bayes_factors({"with": fit, "without": without})
    assert -table.loc["without", "log_bayes_factor"] == pytest.approx(fit.log_bayes_factor["condition"])
    with pytest.raises(bf.InputError, match="differ in their random terms"):
        bf.exact.bayes_factors(
            {
                "a": fit,
                "b": MatrixNormal("group", curves.with_values(curves.values, curves.design[["group"]])).fit(),
            }
        )


def test_results_follow_neither_rows_nor_units_and_survive_saving(tmp_path):
    curves, formula = study(10, "abc", length=8, effect=2), "group * condition + (1|subject/condition)"
    fit = MatrixNormal(formula, curves).fit(random_seed=1)
    mixed = curves[np.random.default_rng(0).permutation(len(curves))]
    other = MatrixNormal(formula, mixed.with_values(5 + 1e3 * mixed.values)).fit(random_seed=1)
    fit.save(tmp_path / "fit.nc")
    for same, scale in ((other, 1e3), (bf.load(tmp_path / "fit.nc"), 1)):
        f, g = (own.contrast("condition", "b", "a").draws.values for own in (fit, same))
        np.testing.assert_allclose(g / scale, f, atol=1e-6)
        np.testing.assert_allclose(same.evidence, fit.evidence, atol=1e-6)
    assert len(fit.effect("condition").regions()) and len(fit.contrasts("condition", by="group").regions())


def test_the_checks_take_it():
    curves = study(10, length=8, effect=2)
    model = MatrixNormal("condition + (1|subject)", curves)
    assert bf.audit(model, runs=10, random_seed=1).passed
    assert bf.power(model, 1.5, n=[4, 20], runs=20, random_seed=1).table["power"].diff().iloc[1] > 0.3
    fits = {"with": model.fit(), "without": MatrixNormal("1 + (1|subject)", curves).fit()}
    for leave_out in (None, "subject"):
        assert bf.compare(fits, leave_out=leave_out, random_seed=1).index[0] == "with"
    replicates = np.array([fits["with"].internals.replicate(i, np.random.default_rng(i)) for i in range(50)])
    assert 0.8 < replicates.std() / curves.values.std() < 1.4  # t errors and the prior add to the variance


def unequal(seed, ratio=2.0):
    g = np.repeat(["large", "small"], [24, 8])
    values = (
        np.random.default_rng(seed).normal(size=(32, 16)).cumsum(axis=1)
        * np.where(g == "small", ratio, 1)[:, None]
    )
    return bf.Curves(values, design={"g": g})


@pytest.mark.slow
def test_a_small_group_that_varies_more_keeps_its_coverage():
    def covered(**options):
        fits = (MatrixNormal("g", unequal(seed), **options).sketch(seed) for seed in range(150))
        return np.mean([fit.contrast("g", "small", "large").regions().empty for fit in fits])

    least = 0.9 - limit(2) * np.sqrt(0.09 / 150)
    assert covered(strata=False) < least < min(covered(), covered(strata="g"))


def test_spreads_are_described_saved_and_left_alone_where_equal(tmp_path):
    fit = MatrixNormal("g", unequal(0, 4)).fit(random_seed=1)
    assert "level of g has its own spread" in str(fit.model) and not fit.model.warnings()
    fit.save(tmp_path / "fit.nc")
    sds = [
        bf.load(tmp_path / "fit.nc").predict({"g": level}).sd.mean().item() for level in ("large", "small")
    ]
    assert 2.5 < sds[1] / sds[0] < 6.5
    equal = [MatrixNormal("g", unequal(0, 1), strata=strata).fit(random_seed=1) for strata in (None, False)]
    np.testing.assert_array_equal(*(own.mean_curve().draws for own in equal))
    with pytest.raises(bf.InputError, match="varies within 'subject'"):
        MatrixNormal("condition + (1|subject)", study(), strata="condition")
