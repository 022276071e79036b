import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import DIAGONAL, KINDS, build, limit, quick, repeated, small_fit, unequal_groups

import bayesfanova as bf
from bayesfanova.checks.comparison import _warn_of_drift, pareto_limit, stacking_weights
from bayesfanova.checks.folds import Scores, assign_folds
from bayesfanova.checks.ranking import along_x
from bayesfanova.core.forecasts import averaged


@pytest.mark.slow
def test_psis_agrees_with_exact_leave_one_out():
    curves = repeated(40, 2, 4)
    fits = {kind: quick(build(kind, curves), 2000) for kind in ("exact", "grove")}
    table = bf.compare(fits)
    assert (
        table["method"].to_dict() == {"exact": "exact loo", "grove": "psis loo"}
        and table["high_k"].sum() == 0
    )
    # To first order, the Monte Carlo error of the total is that of the mean of the summed relative weights.
    weights = np.exp(-fits["grove"].log_likelihood.values)
    error = (weights / weights.mean(axis=(0, 1))).sum(axis=-1).std() / np.sqrt(2000)
    assert abs(table["difference"].min()) < limit(1) * error


@pytest.mark.slow
def test_long_curves_defeat_psis_and_refits_take_over():
    curves = repeated(12, 2, 128)
    fits = {kind: quick(build(kind, curves), 200) for kind in ("exact", "grove")}
    with pytest.warns(bf.AnalysisWarning, match="Pareto k"):
        assert bf.compare(fits, method="loo").loc["grove", "high_k"] > 0
    table = bf.compare(fits, folds=3, random_seed=0)
    assert list(table["method"]) == ["3-fold"] * 2
    assert table.loc["grove", "elpd"] == pytest.approx(table.loc["exact", "elpd"])
    assert abs(table.loc["exact", "elpd"] - fits["exact"].loo().sum()) < 2 * table.loc["exact", "se"]


@pytest.mark.parametrize("kind", KINDS)
def test_held_out_densities_are_on_the_datas_own_scale(kind):
    # With this many curves of white noise, every model must predict nearly as well as the truth.
    values = np.random.default_rng(0).normal(50, 7, (260, 8))
    curves = bf.Curves(values, design={"group": list("ab") * 130})
    gap = quick(build(kind, curves[:200], "group")).internals.held_out(curves[200:]) - stats.norm.logpdf(
        values[200:], 50, 7
    ).sum(axis=1)
    assert -0.5 < gap.mean() < limit(1) * gap.std() / np.sqrt(60)


@pytest.mark.slow
def test_leaving_out_subjects_is_the_harder_question():
    curves = repeated(12, 4)
    fits = {"mixed": quick(build("wfmm", curves)), "plain": quick(build("wfmm", curves, "group"))}
    seen, new = (
        bf.compare(fits, leave_out=unit, method="kfold", folds=3, random_seed=0) for unit in (None, "subject")
    )
    assert (
        seen.index[0] == "mixed" and seen.loc["plain", "difference"] < -2 * seen.loc["plain", "difference_se"]
    )
    assert new.loc["mixed", "elpd"] < seen.loc["mixed", "elpd"] and "new subject" in new.attrs["question"]
    differences = np.subtract(*(seen.attrs["pointwise"][name] for name in ("plain", "mixed")))
    assert seen.loc["plain", "difference_se"] == pytest.approx(len(differences) * stats.sem(differences))


def test_a_fixed_subject_cannot_be_left_out():
    fits = {formula: build("exact", repeated(), formula).fit() for formula in ("subject", "1")}
    with pytest.raises(bf.InputError, match=r"\(1\|subject\)"):
        bf.compare(fits, leave_out="subject")


def test_folds_are_stratified_and_ignore_row_order():
    curves = repeated(8, 5)
    folds = [
        assign_folds({"a": quick(build("wfmm", c), 5).internals}, np.arange(39), 5, np.random.default_rng(0))
        for c in (curves, curves[::-1])
    ]
    np.testing.assert_array_equal(folds[0], folds[1][::-1])
    # Of 39: nearly every subject is in each fold once.
    assert len(set(zip(folds[0], curves.design["subject"]))) >= 36


def test_stacking_weights_maximise_the_score():
    densities = np.random.default_rng(0).normal([0, -0.1, -5], 1, (200, 3))
    share = np.linspace(0, 1, 1001)
    best = share[np.log(np.exp(densities[:, :2]) @ [share, 1 - share]).sum(axis=0).argmax()]
    np.testing.assert_allclose(stacking_weights(densities), [best, 1 - best, 0], atol=1e-3)


@pytest.mark.slow
def test_incomplete_curves_are_not_scored_and_other_data_are_refused():
    table = bf.compare(
        {kind: small_fit(kind) for kind in ("robust", "gp")}, method="kfold", folds=2, random_seed=0
    )
    assert "15 of 17" in table.attrs["question"]
    with pytest.raises(bf.InputError, match="different data"):
        bf.compare({"a": small_fit("exact"), "b": small_fit("wfmm")})


@pytest.mark.slow
def test_predictive_checks_pass_the_right_model_and_catch_heavy_tails():
    normal, heavy = (
        bf.simulate.spectra(tails=tails, subjects=32, repeats=1, length=32, random_seed=0).data
        for tails in ("normal", "t2")
    )
    models = (
        build("wfmm", normal, "group", **DIAGONAL),
        build("wfmm", normal, "group"),
        build("wfmm", heavy, "group"),
    )
    right, default, wrong = (bf.predictive_check(quick(model, 300), 400) for model in models)
    assert right.table["p_value"].between(0.005, 0.995).all()
    # With factors every x has a scale of its own, so replicates are more uneven than this white noise.
    assert default.table["p_value"].drop("unevenness along x").between(0.005, 0.995).all()
    assert wrong.table.loc["kurtosis", "p_value"] < 0.005 and "kurtosis" in str(wrong).splitlines()[-1]


def test_no_fold_takes_a_whole_cell():
    a, b = np.indices((5, 5, 2))[:2].reshape(2, -1).astype(str)
    fit = build(
        "exact", bf.Curves(np.random.default_rng(0).normal(size=(50, 4)), design={"a": a, "b": b}), "a * b"
    ).fit()
    for seed in range(10):
        assert (
            len(
                set(
                    zip(
                        a, b, assign_folds({"": fit.internals}, np.arange(50), 5, np.random.default_rng(seed))
                    )
                )
            )
            == 50
        )


@pytest.mark.slow
def test_correlated_errors_are_refitted_by_whole_series_only():
    fits = {
        name: quick(build("wfmm", repeated(), "group", correlation=given), 50)
        for name, given in {"cs": bf.models.CompoundSymmetry("subject"), "plain": None}.items()
    }
    with pytest.raises(bf.InputError, match="whole series"):
        bf.compare(fits, method="kfold")
    assert np.isfinite(bf.compare(fits, leave_out="subject", folds=2, random_seed=0)["elpd"]).all()


def test_a_model_that_cannot_simulate_is_named_and_not_compared_along_x():
    found = along_x(repeated(), {"a": np.zeros((17, 8)), "b": np.full((17, 8), np.nan)}, np.arange(17), "a")
    assert not found["along_x"]["models"] and found["where"][0].startswith("b cannot simulate")


def test_the_pareto_limit_falls_with_the_number_of_draws():
    assert [pareto_limit(draws) for draws in (100, 1000, 4000)] == pytest.approx([0.5, 2 / 3, 0.7])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_variance_with_almost_no_degrees_of_freedom_does_not_collapse(seed):
    values = np.random.default_rng(seed).normal(size=(12, 16))
    curves = bf.Curves(values, design={"g": list("aaaaaabbbbbb"), "s": list("ppqqrrssttuv")})
    fits = {kind: quick(build(kind, curves, "g + (1|s)", **DIAGONAL)) for kind in ("wfmm", "robust")}
    table = bf.compare(fits, method="kfold", folds=3, random_seed=0)
    # Predicting from 8 curves by a t distribution with 2 degrees of freedom would cost 0.2 a value.
    assert (table["elpd"] > stats.norm.logpdf(values).sum() - 0.5 * values.size).all(), table


@pytest.mark.parametrize("method", ["loo", pytest.param("kfold", marks=pytest.mark.slow)])
def test_the_ranking_says_where_one_model_predicts_better(method):
    rng, group, x = np.random.default_rng(0), np.arange(400) % 2, np.arange(16)
    values = rng.normal(size=(400, 16)) + 2 * np.outer(group, x >= 12)
    curves = bf.Curves(values, design={"group": np.array(["a", "b"])[group]})
    fits = {formula: build("matrix-normal", curves, formula).fit(random_seed=0) for formula in ("group", "1")}
    table = bf.compare(fits, method=method, folds=4, random_seed=0)
    along = table.attrs["along_x"]["models"]["1"]
    # Without the groups the variance there is 2, which costs log(2) / 2.
    error = np.array(along["difference"]) + np.log(2) / 2 * (x >= 12)
    assert (np.abs(error) < limit(16) * np.array(along["se"]) + 0.02).all()
    assert table.attrs["where"] == ["group predicts single points better than 1 at x = 12 to 15."]


@pytest.mark.slow
@pytest.mark.parametrize("leave_out", [None, "subject"])
@pytest.mark.parametrize("options", [{}, DIAGONAL])
def test_raw_matrices_are_refitted_as_their_formula_is(leave_out, options):
    curves = repeated(12, 3)
    model = build("wfmm", curves, **options)
    matrices = bf.Matrices(model.problem.design.X, model.problem.design.random[0].Z)
    fits = {"formula": quick(model, 300), "matrices": quick(build("wfmm", curves, matrices, **options), 300)}
    # A whole unit's density under factors has a Monte Carlo sd of about 3, so that case is averaged over refits.
    copies = {
        f"{name} {i}": fits[name] for name in fits for i in range(4 if leave_out and not options else 1)
    }
    table = bf.compare(copies, leave_out=leave_out, method="kfold", folds=2, random_seed=0)
    # They differ by Monte Carlo error, and by their priors' scaling, which is far less than curves do.
    assert np.ptp(table["elpd"].groupby(lambda name: name.split()[0]).mean()) < table["se"].min() / 2


@pytest.mark.slow
def test_one_model_written_both_ways_gets_one_score():
    """A variance for each level ties the coefficients together, so averaging them one by one would differ."""
    rng = np.random.default_rng(0)
    curves = bf.Curves(rng.normal(size=(9, 8)) * np.append(np.ones(6), [3, 3, 3])[:, None])
    mixed = quick(build("wfmm", curves[:6], "1", variance="level", **DIAGONAL), 1000)
    wavelets = mixed.posed.to_curves(np.eye(8), 0.0)
    means = mixed.mean_curve().draws.values.reshape(-1, 8)
    covariances = (wavelets.T * mixed.variances(slice(None))[:, :1]) @ wavelets

    def written_out(X, x, y):
        B, covariance = pm.Flat("B", shape=(1, 8)), pm.Flat("covariance", shape=(8, 8))
        pm.MvNormal("y", B[0], covariance, observed=y)

    model = bf.models.CustomModel("1", curves[:6], written_out)
    drawn = model.dataset({"B": means[None, :, None], "covariance": covariances[None]})
    own = model.fitted(mixed.run, {"posterior": drawn})
    np.testing.assert_allclose(mixed.held_out(curves[6:]), own.held_out(curves[6:]))
    together = [averaged(fit.internals.unit_densities(curves[6:], np.zeros(3, int))) for fit in (mixed, own)]
    np.testing.assert_allclose(*together)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wfmm", "robust"])
@pytest.mark.parametrize("options", [{}, DIAGONAL])
def test_a_new_subjects_curves_are_scored_together(kind, options):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(24), 4)
    sd = np.linspace(0, 4, 16)
    values = sd * rng.normal(size=(24, 16))[subject] + rng.normal(size=(96, 16))
    curves = bf.Curves(values, design={"s": subject})
    fits = {formula: quick(build(kind, curves, formula, **options)) for formula in ("1", "1 + (1|s)")}
    table = bf.compare(fits, leave_out="s", folds=4, random_seed=0)
    assert table.loc["1", "difference"] < -5 * table.loc["1", "difference_se"]
    truth = sum(
        stats.multivariate_normal(cov=np.eye(4) + s**2).logpdf(y.reshape(24, 4)).sum()
        for s, y in zip(sd, values.T)
    )
    assert table.loc["1 + (1|s)", "elpd"] < truth


def test_a_rank_that_more_draws_could_change_is_doubted():
    exact = Scores(np.full(4, -10.0), None, np.zeros(4))
    with pytest.warns(bf.AnalysisWarning, match="'sampled' is still rising"):
        _warn_of_drift({"exact": exact, "sampled": Scores(np.full(4, -11.0), None, np.ones(4))})
    with warnings.catch_warnings(action="error"):
        _warn_of_drift({"exact": exact, "sampled": Scores(np.full(4, -20.0), None, np.ones(4))})


def test_a_left_out_curve_has_no_say_in_the_scale_that_scores_it():
    curves = repeated(length=16)
    fits = {
        formula: build("matrix-normal", curves, formula, strata=False).fit() for formula in ("group", "1")
    }
    table = bf.compare(fits)
    for name, fit in fits.items():
        others = (np.arange(len(curves)) != i for i in range(len(curves)))
        refits = [
            build("matrix-normal", curves[rows], name, strata=False).fit().internals.held_out(curves[~rows])
            for rows in others
        ]
        assert table.loc[name, "elpd"] == pytest.approx(np.sum(refits)) and np.sum(refits) < fit.loo().sum()


@pytest.mark.parametrize("method", ["loo", "kfold"])
def test_a_gap_is_split_into_the_terms_and_the_scale(method):
    rng, group = np.random.default_rng(0), np.arange(24) % 2
    curves = bf.Curves(
        rng.normal(size=(24, 200)) + np.outer(group, rng.normal(0, 3, 200)), design={"g": group == 1}
    )
    fits = {formula: build("matrix-normal", curves, formula, strata=False).fit() for formula in ("g", "1")}
    table = bf.compare(fits, method=method, folds=4, random_seed=0)
    terms, scale, gap = table.loc["1", ["terms", "scale", "difference"]]
    assert terms + scale == pytest.approx(gap) and terms < 0 != scale
    assert table.attrs["terms"][0].startswith(f"The terms of g are worth {-terms:.0f} ±")
    if (
        method == "loo"
    ):  # by brute force: the smaller formula, under the prior that the larger learns from the others
        total = 0.0
        for rest in (np.arange(24) != i for i in range(24)):
            larger, smaller = (
                build("matrix-normal", curves[rest], name, strata=False).internals for name in fits
            )
            problem = smaller.pose("1", curves[rest], smaller.problem.options, larger.problem.units)
            refit = smaller.of(problem, replace(smaller.prior, psi=larger.prior.psi)).sketch(0)
            total += refit.held_out(curves[~rest])[0]
        assert table.loc["g", "elpd"] + terms == pytest.approx(total)


def test_a_bayes_factor_is_refused_where_there_is_none():
    curves = unequal_groups()
    apart, pooled = (build("matrix-normal", curves, "1", strata=strata).fit() for strata in ("group", False))
    with pytest.raises(bf.InputError, match="differ in strata.*compare"):
        bf.exact.bayes_factors({"apart": apart, "pooled": pooled})
    with pytest.raises(bf.InputError, match="no Bayes factor between.*compare"):
        bf.exact.bayes_factors({"grove": build("exact", curves, "1").fit(), "normal": pooled})
