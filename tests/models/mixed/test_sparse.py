"""Curves with a few points each."""

import numpy as np
import pytest
from scipy import special, stats
from support import agrees, assert_mean, build, quick, repeated, sketch, thinned, warmed

import bayesfanova as bf
from bayesfanova.models.mixed.prior import FactorLayout
from bayesfanova.models.mixed.sparse.points import SeenPoints, draw_latent, parameters
from bayesfanova.models.mixed.sparse.sweep import accept_in_turn


@pytest.fixture(scope="module")
def case():
    """A state of a model, with the covariance of all its values, curve by curve, and their residuals."""
    model = build("wfmm", thinned(12), strata="group")
    layout, state = FactorLayout(model.internals.problem, model.internals.prior), warmed(model)[1]
    (modes, psi, noise), parts = parameters(layout, state), model.internals.problem.components.parts
    covariance = sum(
        np.kron((part.Z @ part.Z.T).toarray(), modes.T * own @ modes + white * np.eye(16))
        for part, own, white in zip(parts, psi, noise)
    )
    residual = model.internals.problem.d - model.internals.problem.X @ state["B"]
    return layout, state, covariance, residual


def test_the_likelihood_is_that_of_the_points_that_were_seen(case):
    layout, state, covariance, residual = case
    points, seen = SeenPoints(layout), np.isfinite(layout.problem.data.values).ravel()
    found = points.log_densities(points.precision(*parameters(layout, state)), points.values(residual))
    values = layout.problem.transform.inverse(residual).ravel()[seen]
    assert found.sum() == pytest.approx(
        stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(values)
    )


def test_missing_points_are_drawn_from_their_dense_conditional(case):
    layout, state, covariance, residual = case
    points, seen, rng = (
        SeenPoints(layout),
        np.isfinite(layout.problem.data.values).ravel(),
        np.random.default_rng(0),
    )
    values = layout.problem.transform.inverse(residual).ravel()
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    variance = (covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]).diagonal()
    gaps = np.array([draw_latent(layout, points, layout.problem.d, state, rng)["gap"] for _ in range(2000)])
    z = (gaps + values[~seen] - gain @ values[seen]) / np.sqrt(variance)
    assert_mean(np.hstack([z, z**2 - 1])[None], 0)


@pytest.mark.parametrize("kind", ["wfmm", "gp"])
def test_a_default_fit_finds_the_effect_and_answers_as_any_other(kind, tmp_path):
    curves = thinned()
    fit = quick(build(kind, curves, "group + (1|subject)"), 150)
    assert "most points are missing" in str(fit.model) and "gap" not in fit.internals.draws
    f = fit.contrast("group", "b", "a")
    assert (np.abs(f.mean - 2 * curves.grid) < 4 * f.sd).all() and f.band(0.95, simultaneous=True)[0][-1] > 0
    seen = np.isfinite(curves.values[0])
    np.testing.assert_allclose(fit.imputed(0).mean[seen], curves.values[0, seen])
    assert (fit.imputed(0).sd[~seen] > 0.1).all() and np.isfinite(fit.log_likelihood).all()
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bf.load(tmp_path / "fit.nc").imputed(3).draws, fit.imputed(3).draws)
    with pytest.warns(bf.AnalysisWarning):
        assert fit.extend(2, cores=1).internals.draws.shape == (2, 152)


def test_the_answer_does_not_depend_on_the_units():
    curves = thinned(20)
    first, second = (
        sketch(build("wfmm", data, "group")).contrast("group", "b", "a").mean
        for data in (curves, curves.with_values(1e6 * curves.values - 3e7))
    )
    np.testing.assert_allclose(1e6 * first, second, rtol=1e-4)


def test_what_stands_in_the_way_is_named():
    curves = thinned()
    values = curves.values.copy()
    values[0, 2] = 10  # imputing needs a value at every position
    with pytest.warns(bf.AnalysisWarning, match="better integrated out, but the robust model cannot"):
        bf.models.RobustWFMM("group", curves.with_values(values))
    with pytest.raises(bf.InputError, match=r"write \|\| for"):
        build("wfmm", repeated(), "group + (dose|subject)", covariance="sparse")


def test_a_stretch_in_which_a_group_has_no_point_is_named():
    curves = thinned()
    values = np.where(
        (curves.design[["group"]] == "b").to_numpy() & (curves.grid > 0.55), np.nan, curves.values
    )
    kept = np.isfinite(values).any(axis=1)
    with pytest.warns(bf.AnalysisWarning, match="No curve with group = b"):
        bf.models.WFMM("group", curves[kept].with_values(values[kept]))


@pytest.mark.slow
def test_the_sampler_matches_importance_sampling():
    assert "a missing point" in agrees(build("wfmm", thinned()))


def test_each_move_is_judged_after_those_that_were_accepted():
    rng = np.random.default_rng(0)
    X, y, moves = rng.normal(size=(9, 5)), rng.normal(size=9), rng.normal(size=(4, 5))
    wanted, at, threshold = [True, False, True, False], np.zeros(5), []
    for move, accept in zip(moves, wanted):
        gain = (stats.norm.logpdf(y, X @ (at + move)) - stats.norm.logpdf(y, X @ at)).sum()
        threshold.append(gain + (-1e-9 if accept else 1e-9))
        at = at + accept * move
    assert accept_in_turn(moves, X.T @ X, X.T @ y, np.array(threshold)).tolist() == wanted


def test_indicators_given_the_effects_follow_bayes_rule():
    effects, rng = warmed(build("wfmm", thinned(12), "group"))[0].effects, np.random.default_rng(1)
    slab, off = effects.slab, effects.spike_variance
    slab.given_pi = np.full(slab.gamma.shape, 0.5)
    on = off + slab.variance
    # Between the two sds, where neither answer is sure.
    effects.theta = 2 * (on * off) ** 0.25
    gain = stats.norm.logpdf(effects.theta, 0, np.sqrt(on)) - stats.norm.logpdf(
        effects.theta, 0, np.sqrt(off)
    )
    drawn = []
    for _ in range(4000):
        effects.draw_indicators_given_theta(rng)
        drawn.append(slab.gamma.mean())
    assert_mean([drawn], special.expit(gain).mean())
