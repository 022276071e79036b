"""The factor covariance: its sampler against its oracle, and what it promises on curves."""

import numpy as np
import pytest
from scipy import stats
from support import (
    DIAGONAL,
    MIXED,
    agrees,
    assert_mean,
    build,
    log_density,
    quick,
    repeated,
    unequal_subjects,
    warmed,
)

import bayesfanova as bf
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.mixed.densities import gap_correction, one_by_one


def smooth_groups(n=24, length=32, seed=0):
    """Curves that start at 0 and fan out; b gains 3 sin(pi x)."""
    rng, x, group = np.random.default_rng(seed), np.linspace(0, 1, length), np.arange(n) % 2
    noise = rng.normal(size=(n, 3)) @ np.sin(np.outer([0.5, 1.5, 2.5], np.pi * x)) + x * rng.normal(
        0, 0.1, (n, length)
    )
    return bf.Curves(
        noise + 3 * np.outer(group, np.sin(np.pi * x)), x, {"group": np.array(["a", "b"])[group]}
    )


@pytest.mark.slow
def test_the_sampler_matches_importance_sampling():
    model = build("wfmm", repeated(gaps=True), "group + (dose|subject)", strata="group")
    assert "a correlated slope" in agrees(model)


@pytest.mark.slow
def test_the_robust_sampler_matches_importance_sampling():
    assert "a missing point" in agrees(build("robust", repeated(gaps=True)))


@pytest.mark.slow
def test_the_moves_in_a_stretch_that_a_group_lacks_match_importance_sampling():
    curves = repeated()
    values = curves.values.copy()
    values[curves.design["group"] == "b", -2:] = np.nan
    model = build("wfmm", curves.with_values(values))
    assert "a whole group lacks" in agrees(model)


@pytest.mark.parametrize("kind", [*MIXED, "gp"])
def test_the_pymc_model_has_the_likelihood_that_the_sampler_sees(kind):
    model = build(
        kind, repeated(gaps=True), "group + (dose|subject)", **({"df": 5.0} if kind == "robust" else {})
    )
    sweeper, state = warmed(model)
    logp, layer = log_density(model), sweeper.coefficients
    law = stats.t(5) if kind == "robust" else stats.norm()

    def own(slab):  # moving the baseline changes its own prior and the errors, and nothing else
        errors = layer.e - model.internals.problem.X @ (slab - state["slab"])
        prior = stats.norm.logpdf(slab[0], 0, np.sqrt(sweeper.effects.slab.variance[0])).sum()
        return (
            law.logpdf(errors / np.sqrt(state["s"] * model.internals.prior.outlier_scale[:, None])).sum()
            + prior
        )

    moved = state["slab"] + np.outer([1, 0], np.random.default_rng(0).normal(0, 0.3, 8))
    assert logp(state | {"slab": moved}) - logp(state) == pytest.approx(own(moved) - own(state["slab"]))


@pytest.mark.parametrize("random", ["(dose|subject)", "(1|subject) + (1|rater)", "(1|rater/subject)"])
@pytest.mark.parametrize("errors", ["alike", "strata", "heavy"])
def test_the_elimination_gives_generalised_least_squares(random, errors):
    model = build("wfmm", repeated(), f"group + {random}", strata="group" if errors == "strata" else None)
    structure, rng = model.internals.problem.structure, np.random.default_rng(0)
    n, m, components = structure.n, structure.m, len(structure.member)
    v, beta, y = (
        rng.gamma(2, size=(components, 2)),
        rng.normal(size=(len(structure.pairs), 2)),
        rng.normal(size=(n, 2)),
    )
    layer = LinearMixedModel(
        structure,
        v,
        beta,
        rng.normal(size=(m, 2)),
        y,
        np.full(components, 4.0) if errors == "heavy" else None,
    )
    layer.update_local(rng)
    columns = rng.normal(size=(n, 3))
    system = layer.eliminate(columns, y)
    for column, variances in enumerate(1 / layer.weight[layer.source].T):
        reach = structure.Z @ structure.effects(np.eye(m), beta[:, [column]])
        weighted = np.linalg.solve(reach * variances[n:] @ reach.T + np.diag(variances[:n]), columns)
        np.testing.assert_allclose(system.gram[..., column], columns.T @ weighted)
        np.testing.assert_allclose(system.rhs[:, column], y[:, column] @ weighted)


def test_scores_that_are_drawn_again_have_the_totals_that_were_kept():
    fit = quick(build("wfmm", repeated(), "group + (dose|subject)", strata="group"), 300)
    scores, kept = fit.idata["posterior"]["scores"].values, fit.internals.draws.dataset["score_totals"].values
    totals = (fit.internals.layout.structure.sums.toarray() @ scores).reshape(kept.shape)
    used = kept[0, 0] != 0
    assert "scores" not in fit.internals.draws and not totals[:, :, ~used].any()
    assert_mean(np.concatenate([totals - kept, totals**2 - kept**2], axis=-1)[:, :, np.tile(used, 2)], 0)


def test_units_and_scores_that_are_drawn_again_allow_for_unequal_spreads():
    model, seen = build("wfmm", unequal_subjects(), "group + (dose|subject)"), []
    fit = quick(model, 300, callback=lambda trace, draw: seen.append(draw.point))
    assert model.internals.prior.unit_multiplier is not None and model.internals.prior.multiplier.max() > 1
    for name in ("u", "scores"):
        again = fit.idata["posterior"][name].values
        chain = np.array([point[name] for point in seen]).reshape(2, 400, *again.shape[2:])[:, 100:]
        assert_mean(np.log((again**2).sum(axis=-1) / (chain**2).sum(axis=-1)), 0)


def test_densities_equal_those_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    residual = rng.normal(size=(1, 6))
    variance = rng.random((1, 6))
    loadings = rng.normal(size=(6, 2))
    psi = rng.random((1, 2))
    covariance = loadings * psi @ loadings.T + np.diag(variance[0])
    surprise, spread = one_by_one(residual, variance, loadings, psi, np.inf)
    whole = stats.norm.logpdf(surprise, 0, np.sqrt(spread)).sum()
    assert whole == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residual[0]))
    correction = gap_correction(np.eye(6)[:2], residual[0], variance[0], (loadings * np.sqrt(psi)).T)
    assert whole + correction == pytest.approx(
        stats.multivariate_normal(cov=covariance[2:, 2:]).logpdf(residual[0, 2:])
    )


@pytest.mark.parametrize("kind", [*MIXED, "gp", "matrix-normal"])
def test_bands_follow_the_curves_own_variance(kind):
    curves = smooth_groups()
    fit = quick(build(kind, curves, "group"), 400)
    f, cells = fit.contrast("group", "b", "a"), curves.values.reshape(12, 2, -1)
    se = np.sqrt(cells.var(axis=0, ddof=1).sum(axis=0) / 12)
    assert f.sd[0] < 1e-3 * se.max()
    assert (
        0.6 < np.median(f.sd[1:] / se[1:]) < 1.3
        and 0.6 < np.median(fit.mean_curve().sd[1:] / se[1:] * 2) < 1.3
    )
    assert (np.abs(f.mean - 3 * np.sin(np.pi * curves.grid))[1:] < 4 * f.sd[1:]).all()


@pytest.mark.slow
def test_a_bar_correlates_intercept_and_slope_and_a_double_bar_does_not():
    rng, unit = np.random.default_rng(0), np.arange(240) // 6
    x, own = np.tile(np.linspace(-1, 1, 6), 40), rng.normal(size=(40, 8))
    values = (
        own[unit] + x[:, None] * (own + rng.normal(0, 0.3, own.shape))[unit] + rng.normal(0, 0.2, (240, 8))
    )
    curves = bf.Curves(values, design={"x": x, "g": unit})
    tied, apart = (quick(build("wfmm", curves, f"x + (x{bar}g)")).tables() for bar in ("|", "||"))
    title = "Correlations of random effects, over all x"
    assert title not in apart and tied[title]["median"].iloc[0] == pytest.approx(
        1 / np.hypot(1, 0.3), abs=0.04
    )


def test_auto_takes_the_diagonal_model_where_an_option_needs_it_and_says_so():
    model = build("wfmm", repeated(), compress=0.99)
    assert "since compress needs them" in str(model) and "loadings" not in model.pymc_model.named_vars
    with pytest.raises(bf.InputError, match="compress needs independent"):
        build("wfmm", repeated(), compress=0.99, covariance="factor")


@pytest.mark.slow
def test_a_stretch_that_a_group_lacks_is_named_and_still_mixes():
    rng, x = np.random.default_rng(0), np.arange(40.0)
    ends = np.array([38, 26]) + rng.uniform(-2, 2, (6, 2))
    values = np.where(x <= ends.reshape(-1, 1), 60 * np.sin(np.pi * x / ends.reshape(-1, 1)) ** 2, np.nan)
    design = {"speed": ["slow", "fast"] * 6, "subject": np.arange(12) // 2}
    curves = bf.Curves(
        (values + rng.normal(0, 2, (12, 1)) + rng.normal(0, 0.3, values.shape))[:, :38], design=design
    )
    with pytest.warns(bf.AnalysisWarning, match="No curve with speed = fast"):
        model = bf.models.WFMM("speed + (1|subject)", curves)
    worst = model.run(model.plan(300, tune=60, seed=1), cores=1).diagnostics
    assert worst["r_hat"].max() < 1.05 and worst["ess_bulk"].min() > 100


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_wild_curve_barely_widens_the_robust_band(seed):
    curves = smooth_groups(20, 96, seed)
    values = curves.values.copy()
    values[0] += 30 * np.random.default_rng(seed).normal(size=96).cumsum() / 10
    clean, wild = (
        build("robust", data, "group").sketch(1).contrast("group", "b", "a").sd.mean()
        for data in (curves, curves.with_values(values))
    )
    assert wild < 1.25 * clean


@pytest.mark.slow
def test_smooth_curves_are_predicted_far_better_than_by_independent_coefficients():
    curves = smooth_groups(60)
    scores = [
        quick(build("wfmm", curves[:40], "group", **options)).held_out(curves[40:])
        for options in ({}, DIAGONAL)
    ]
    assert (scores[0] > scores[1]).all()


@pytest.mark.parametrize(
    ("shapes", "formula", "counts"),
    [
        (3, "within + (1|unit)", [8, 8]),
        (12, "within + (1|unit)", [18, 8]),
        (12, "between + (1|unit)", [8, 8]),
    ],
)
def test_the_term_that_decides_the_contrasts_gets_factors_for_all_its_shapes(shapes, formula, counts):
    rng, rows = np.random.default_rng(0), np.arange(600)
    values = rng.normal(size=(600, shapes)) @ rng.normal(size=(shapes, 128)) + rng.normal(size=(600, 128))
    values += 3 * rng.normal(size=(20, 128))[rows // 30]
    design = {"within": rows % 2 == 0, "between": rows < 300, "unit": rows // 30}
    prior = build("wfmm", bf.Curves(values, design=design), formula).internals.prior
    assert np.bincount(prior.owner).tolist() == counts
