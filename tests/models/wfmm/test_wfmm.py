import numpy as np
import pytest
from scipy import stats
from support import assert_mean, build, papers, quick, repeated

import bayesfanova as bf
from bayesfanova.models import AR1, WFMM, CompoundSymmetry


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("slope", [False, True])
def test_variance_components_agree_with_statsmodels(slope):
    from statsmodels.formula.api import mixedlm

    curves = repeated(40, 5)
    dose = stats.zscore(curves.design["dose"].to_numpy())
    slopes = np.random.default_rng(1).normal(0, 0.4, (40, 8))[curves.design["subject"].str[1:].astype(int)]
    model = papers(
        "wfmm",
        curves.with_values(curves.values + slope * slopes * dose[:, None]),
        f"group + ({'dose' if slope else 1}|subject)",
    )
    variances = quick(model, 500).internals.variances(slice(None))
    for node in (0, 5):
        frame = curves.design.assign(d=model.internals.problem.d[:, node], dose=dose)
        peer = mixedlm(
            "d ~ group",
            frame,
            groups="subject",
            re_formula="1",
            vc_formula={"dose": "0 + dose"} if slope else None,
        ).fit(method="powell")
        expected = np.array([peer.scale, peer.cov_re.iloc[0, 0], *peer.vcomp])
        np.testing.assert_allclose(model.internals.prior.reml[:, node], expected, rtol=2e-3)
        low, high = np.quantile(variances[:, :, node], [0.2, 0.8], axis=0)
        assert ((low < expected) & (expected < high)).all()


@pytest.mark.slow
def test_raw_matrices_give_the_formulas_draws():
    by_formula = build("wfmm", repeated())
    design = by_formula.problem.design
    by_matrices = WFMM(bf.Matrices(design.X, design.random[0].Z), repeated())
    np.testing.assert_allclose(
        quick(by_matrices).contrast("X2", design.X[2, 1], design.X[0, 1]).draws,
        quick(by_formula).contrast("group", "b", "a").draws,
        atol=1e-8,
    )


@pytest.mark.parametrize("structure", ["ar1", "symmetry"])
def test_correlations_are_recovered(structure):
    design, lag = repeated(20, 5).design, np.abs(np.subtract.outer(range(5), range(5)))
    R = 0.6**lag if structure == "ar1" else np.where(lag, 0.6, 1)
    values = (np.linalg.cholesky(R) @ np.random.default_rng(0).normal(size=(20, 5, 16))).reshape(100, 16)[1:]
    correlation = AR1("visit", "subject") if structure == "ar1" else CompoundSymmetry("subject")
    rho = quick(
        build("wfmm", bf.Curves(values, design=design), "group", correlation=correlation), 300
    ).internals.draws["rho_1"]
    assert abs(rho.mean() - 0.6) < 3.3 * rho.std() < 0.15


def test_strata_have_their_own_variances():
    curves = repeated(30, 2)
    noise = (
        np.random.default_rng(0).normal(size=curves.values.shape)
        * np.where(curves.design["group"] == "a", 1, 5)[:, None]
    )
    fit = quick(build("wfmm", curves.with_values(noise), "group", strata="group"))
    for level, sd in (("a", 1), ("b", 5)):  # about 230 values each, so a variance is known to 9%
        assert float(fit.variance_function(stratum=level).mean.mean()) == pytest.approx(sd**2, rel=0.3)
    with pytest.raises(bf.InputError, match="stratum"):
        fit.covariance()


def test_the_covariance_surface_follows_a_nonstationary_truth():
    data, truth = bf.simulate.nonstationary(length=64, random_seed=0)
    fit = quick(WFMM("1", data))
    surface = fit.covariance()
    np.testing.assert_allclose(np.diag(surface), fit.variance_function().mean)
    assert np.corrcoef(surface.values.ravel(), truth["covariance"].ravel())[0, 1] > 0.85
    neighbours = np.diag(fit.covariance(correlation=True), 1)
    assert neighbours[:24].min() > neighbours[40:].max()


@pytest.mark.slow
def test_predictions_for_seen_and_new_subjects():
    fit = quick(build("wfmm", repeated(10, 6)), 1000)
    mean, effect = fit.mean_curve({"group": "b"}), fit.random_effect("subject", "s1")
    np.testing.assert_allclose(
        fit.predict({"group": "b", "subject": "s1"}, noise=False).draws, (mean + effect).draws
    )
    fresh = fit.predict({"group": "b", "subject": "stranger"}) - mean
    variance = fit.variance_function() + fit.variance_function("subject")
    assert_mean(fresh.draws, 0)
    assert_mean(fresh.draws**2 - variance.draws, 0)


@pytest.mark.slow
def test_imputed_curves_keep_what_was_seen():
    fit, truth = quick(build("wfmm", repeated(12, 4, gaps=True)), 500), repeated(12, 4).values[2]
    f = fit.imputed(2)
    assert list(np.flatnonzero(f.sd > 1e-9)) == [0, 3]
    assert (np.abs(f.mean - truth) <= 3.5 * f.sd + 1e-9).all()


def test_user_set_shrinkage_is_used():
    noise = repeated().with_values(np.random.default_rng(0).normal(size=(17, 8)))
    loose, tight = (
        quick(build("wfmm", noise, "group", shrinkage={"pi": pi, "upsilon": 100})) for pi in (1, 1e-6)
    )
    assert loose.internals.draws["gamma"].all() and tight.internals.draws["gamma"].mean() < 0.01


@pytest.mark.parametrize("kind", ["wfmm", "robust"])
@pytest.mark.slow
def test_compression_reports_its_energy_and_keeps_the_answer(kind):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 128)
    values = (
        50
        + np.outer(np.arange(20) % 2, 3 * np.sin(6 * x))
        + rng.normal(size=(20, 3)) @ np.vander(x, 3).T
        + rng.normal(0, 0.02, (20, 128))
    )
    curves = bf.Curves(values, x, {"group": list("ab") * 10})
    whole, part = (quick(papers(kind, curves, "group", compress=share), 300) for share in (None, 0.999))
    assert (
        part.draws.dataset.sizes["node"] < 40
        and "% of the energy" in str(part.model)
        and part.model.problem.units.energy >= 0.999
    )
    first, second = whole.mean_curve({"group": "b"}), part.mean_curve({"group": "b"})
    assert (np.abs(first.mean - second.mean) < first.sd).all()
    # Still on the scale of whole curves.
    assert abs(float((whole.log_likelihood - part.log_likelihood).mean())) < 0.2 * 128


def test_clear_messages():
    curves = repeated()
    with pytest.raises(bf.InputError, match="rank deficient.*'group.*'subject"):
        WFMM("group + subject", curves)
    with pytest.raises(bf.InputError, match="Each level of 'subject' has one curve"):
        WFMM("group + (1|subject)", curves[curves.design["visit"] == 1])
    with pytest.raises(bf.InputError, match="'dose' is missing in 1 of 17 rows"):
        WFMM("dose", curves.with_values(curves.values, curves.design.assign(dose=[np.nan, *range(16)])))
    with pytest.warns(bf.AnalysisWarning, match=r"independent.*\(1\|subject\)"):
        WFMM("group", curves)
    with pytest.warns(bf.AnalysisWarning, match="may not have converged"):
        WFMM("group + (1|subject)", curves).fit(20, tune=5, cores=1)


@pytest.mark.slow
def test_predictions_of_different_units_are_independent_and_nested_units_are_found():
    fit = quick(build("wfmm", repeated(8, 3), "dose + (1|group/subject)"), 500)
    first, second = (
        fit.predict({"group": "a", "subject": name})
        - fit.predict({"group": "a", "subject": "s0"}, noise=False)
        for name in ("s0", "s2")
    )
    assert_mean(first.draws * second.draws, 0)
    np.testing.assert_array_equal(
        fit.predict({"subject": "s1"}).draws, fit.predict({"subject": "s1", "group": "b"}).draws
    )


def test_compression_does_not_let_a_curve_predict_itself():
    rng = np.random.default_rng(0)
    curves = bf.Curves(rng.normal(size=(210, 128)) + rng.normal(0, 20, (210, 1)))
    fit = quick(build("wfmm", curves[:10], "1", compress=0.9))
    inside, outside = (
        fit.internals.outside(curves.values[:10]),
        fit.internals.outside(curves.values[10:], fitted=False),
    )
    # Its own mean would gain it 12.
    assert abs(inside.mean() - outside.mean()) < 3.3 * outside.std() / np.sqrt(10)
