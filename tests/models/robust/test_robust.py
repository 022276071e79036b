import numpy as np
import pytest
from scipy import stats
from support import build, changed, log_density, papers, quick, repeated, warmed

import bayesfanova as bf
from bayesfanova.models.linear import tails


@pytest.mark.parametrize("kind", ["t", "laplace"])
def test_kernel_ratios_are_differences_of_logp(kind):
    model, node = papers("robust", repeated(gaps=True), "rater + (1|subject) + (1|visit)", tails=kind), 2
    (sweeper, state), logp = warmed(model, 30), log_density(model)
    lmm = sweeper.lmm
    for c, (name, row) in enumerate([("s", 0), ("q", 0), ("q", 1)]):
        after, before = (lmm.log_densities(c, lmm.v * factor, lmm.df[c]) for factor in (np.exp(0.3), 1))
        ratio = (after - before + sweeper.prior_change(c, 0.3))[node]
        assert ratio == pytest.approx(
            logp(changed(state, name, (row, node), state[name][row, node] * np.exp(0.3))) - logp(state),
            abs=1e-6,
        )
        if kind == "t":
            df, jump, ratio = sweeper.df_move(c, -0.4)
            moved = changed(changed(state, "df", c, df), name, row, state[name][row] * np.exp(jump))
            assert ratio == pytest.approx(logp(moved) - logp(state), abs=1e-6)


def test_the_scales_collapsed_likelihood_is_the_dense_one_given_the_local_variances():
    model = papers("robust", repeated(), "rater + dose + (dose|subject) + (1|visit)")
    lmm, Z = warmed(model)[0].lmm, model.internals.problem.Z.toarray()
    lmm.update_local(np.random.default_rng(0))
    own, shared, residual = 1 / lmm.weight[:17, 1], 1 / lmm.weight[17:, 1], (lmm.e + Z @ lmm.u)[:, 1]
    wider = np.exp([0, 0.5, 0, 0])
    dense = [
        stats.multivariate_normal(cov=np.diag(own) + Z * (shared * factor) @ Z.T).logpdf(residual)
        for factor in (wider[lmm.structure.component[17:]], 1)
    ]
    log_likelihood = lmm.collapsed_likelihood()
    assert (log_likelihood(lmm.v * wider[:, None]) - log_likelihood(lmm.v))[1] == pytest.approx(
        dense[0] - dense[1]
    )


@pytest.mark.parametrize(
    ("df", "law"),
    [(0.0, stats.invgauss(1 / 0.7 / 2, scale=4)), (3.0, stats.gamma(2, scale=2 / (1.5 + 0.49)))],
)
def test_local_precisions_follow_their_conditionals(df, law):
    drawn = np.empty(5000)
    tails.draw_precisions(np.full(5000, 0.7), 0.5, df, np.random.default_rng(0), drawn)
    assert stats.kstest(drawn, law.cdf).pvalue > 0.001


def test_an_outlier_does_not_inflate_the_compressed_coefficients():
    curves = repeated(20, 2, 32)
    spoilt = curves.with_values(curves.values * np.where(np.arange(39) == 3, 1000, 1)[:, None])
    priors = (build("robust", c, compress=0.9).internals.problem.units for c in (curves, spoilt))
    before, after = (prior.scale * np.sqrt(prior.dropped_variance.max()) for prior in priors)
    assert after / before < 1.25


@pytest.fixture(scope="module")
def clean():
    curves = bf.simulate.spectra(subjects=20, repeats=1, length=64, random_seed=0).data
    return curves, quick(build("robust", curves, "group"), 400)


@pytest.mark.parametrize("factor", [10, 1e3, 1e6])
def test_a_gross_outlier_is_flagged_and_barely_moves_the_contrast(clean, factor):
    curves, fit = clean
    spoilt = quick(
        build(
            "robust",
            curves.with_values(curves.values * np.where(np.arange(20) == 3, factor, 1)[:, None]),
            "group",
        ),
        400,
    )
    before, after = (one.contrast("group", "treated", "control") for one in (fit, spoilt))
    assert list(np.flatnonzero(spoilt.outliers().curves["flagged"])) == [3]
    assert (np.abs(after.mean - before.mean) / before.sd).mean() < 1
    assert np.subtract(*after.band()).mean() / np.subtract(*before.band()).mean() < 1.25


def test_a_spike_is_flagged_where_it_lies(clean):
    curves, fit = clean
    values = curves.values.copy()
    values[7, 40] += 8
    regions = quick(build("robust", curves.with_values(values), "group"), 400).outliers().regions
    top = regions.loc[regions["ratio"].idxmax()]
    assert top["member"] == 7 and top["start"] <= curves.grid[40] <= top["end"] < top["start"] + 0.25
    assert not fit.outliers().curves["flagged"].any()


@pytest.mark.slow
def test_an_outlying_subject_is_told_from_its_curves():
    curves = bf.simulate.spectra(subjects=12, repeats=4, length=32, random_seed=0).data
    shift = np.outer(curves.design["subject"] == "s5", np.random.default_rng(0).normal(0, 4, 32))
    found = quick(build("robust", curves.with_values(curves.values + shift)), 300).outliers()
    assert list(found.units.query("flagged")["level"]) == ["s5"] and not found.curves["flagged"].any()


def test_degrees_of_freedom_are_estimated():
    curves = bf.simulate.spectra(tails="t3", subjects=40, repeats=1, length=64, random_seed=0).data
    df = quick(build("robust", curves, "group"), 400).internals.draws["df"]
    assert abs(df.mean() - 3) < 3.3 * df.std() < 1.2


def test_log_likelihood_is_in_the_datas_units():
    fit = quick(papers("robust", repeated(), "group"), 5)
    scale, errors = fit.model.internals.problem.units.scale, fit.internals.own_errors(1)
    expected = stats.t.logpdf(
        scale * errors, fit.internals.draws["df"][1, 0], 0, scale * np.sqrt(fit.internals.draws["s"][1])
    ).sum(axis=1)
    np.testing.assert_allclose(fit.log_likelihood[0, 1], expected)


def test_the_slab_is_a_laplace_for_one_column_and_a_proper_density_for_two():
    model = papers("robust", repeated(), "rater")
    state, logp = warmed(model)[1], log_density(model)
    state["gamma"][:, 0], (first, second) = 0, np.sqrt(state["nu2"][:, 0])

    def at(slab, nu2):
        return logp(changed(changed(state, "slab", (slice(None), 0), slab), "nu2", (slice(None), 0), nu2))

    def expected(slab, nu):  # the radius of a two-column slab is Gamma(2, nu)
        radius = np.hypot(*slab[1:])
        prior = (
            stats.gamma.logpdf(nu**2, 2, scale=1 / model.internals.prior.nu2_rate[:, 0]).sum()
            + np.log(nu**2).sum()
        )
        return (
            stats.laplace.logpdf(slab[0], scale=1 / nu[0])
            + stats.gamma.logpdf(radius, 2, scale=1 / nu[1])
            - np.log(radius)
            + prior
        )

    a = ([0.3, -1.0, 0.5], np.array([first, second]))
    b = ([-2.0, 0.2, 0.1], np.array([2 * first, second / 3]))
    assert at(a[0], a[1] ** 2) - at(b[0], b[1] ** 2) == pytest.approx(expected(*a) - expected(*b))


def test_which_curves_are_wild_does_not_depend_on_the_order_of_the_random_terms():
    curves = repeated(9, 4, 16)
    values = curves.values + 30 * (curves.design[["subject"]].to_numpy() == "s4")
    values[0] += 40
    formulas = "group + (1|subject) + (1|rater)", "group + (1|rater) + (1|subject)"
    for formula in formulas:  # a far subject is its own effect, and only the lone curve is wild
        assert np.flatnonzero(
            build("robust", curves.with_values(values), formula).internals.prior.outlier_scale > 1
        ).tolist() == [0]
