"""The flexible GP: its basis against the dense kernel, and what it promises on curves."""

import numpy as np
import pytest
from support import build, limit, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.exact.oracles.process import correlation
from bayesfanova.models.process.laws import KERNELS
from bayesfanova.wavelets.waves import Cycles, UnevenWaves, Waves

UNEVEN = np.sort(np.random.default_rng(0).random(33))


@pytest.mark.parametrize("waves", [Waves(33), Cycles(32), Cycles(33), UnevenWaves(UNEVEN)])
def test_the_bases_are_orthonormal_and_run_from_slow_to_fast(waves):
    basis = waves.inverse(np.eye(waves.length))
    np.testing.assert_allclose(waves.forward(basis), np.eye(waves.length), atol=1e-12)
    np.testing.assert_allclose(basis @ basis.T, np.eye(waves.length), atol=1e-12)
    assert (np.diff(waves.frequency) >= 0).all() and np.ptp(basis[0]) < 1e-10


def implied(kernel, x, length):
    """The prior covariance of an effect's smooth part, at unit variance."""
    values = np.random.default_rng(0).normal(size=(6, len(x)))
    model = build("gp", bf.Curves(values, x, {"group": list("ab") * 3}), kernel=kernel)
    basis = model.internals.problem.transform.inverse(np.eye(len(x)))
    return basis.T * model.internals.prior.kernel.spectrum(np.array([length]))[0] @ basis


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_basis_gives_the_dense_kernel_but_for_its_reflections_at_the_ends(kernel):
    x, length = np.linspace(0, 1, 400), 0.05
    own, dense = implied(kernel, x, length), correlation(kernel, x, length)
    inside = slice(None) if kernel == "periodic" else (x > 3 * length) & (x < 1 - 3 * length)
    own /= own[200, 200]
    assert np.abs(own - dense)[inside][:, inside].max() < 0.015
    assert own[0, 0] == pytest.approx(1 if kernel == "periodic" else 2, abs=0.05)


def test_on_an_uneven_grid_correlation_follows_distance_and_not_order():
    x = np.append(np.linspace(0, 0.1, 20), np.linspace(0.9, 1, 20))
    own = implied("matern32", x, 0.1)
    assert own[19, 20] < 0.3 * own[18, 19]


def test_an_effect_at_the_end_of_a_cycle_is_borrowed_at_its_start():
    own = implied("periodic", np.arange(24.0), 0.2)
    assert own[0, 23] == pytest.approx(own[0, 1])


@pytest.mark.slow
def test_covariates_three_factors_and_random_effects():
    curves = repeated(20, 4, 16)
    dose, x = curves.design["dose"].to_numpy(), curves.grid
    curves = curves.with_values(curves.values + 0.2 * np.outer(dose, np.sin(6 * x)))
    fit = quick(build("gp", curves, "group + rater + C(visit) + dose + (1|subject)"), 300)
    for f, truth in (
        (fit.slope("dose"), 0.2 * np.sin(6 * x)),
        (fit.contrast("group", "b", "a"), 2 * (x > 0.5)),
    ):
        assert (np.abs(f.mean - truth) < limit(16) * f.sd).all()
    # Ten subjects a group with sd 0.3, and four curves of each with sd 0.3.
    assert fit.contrast("group", "b", "a").sd.mean() == pytest.approx(np.sqrt(0.09 * 1.25 / 5), rel=0.25)


@pytest.mark.slow
def test_each_group_can_have_its_own_variance_and_length():
    rng, x, group = np.random.default_rng(0), np.linspace(0, 1, 128), np.arange(30) % 3
    slow = 3 * np.sin(2 * np.pi * x)  # 8 times as long a wave; a line would go to the trends
    means = np.array([np.sin(50 * x) - slow, slow, -np.sin(50 * x)])
    curves = bf.Curves(means[group] + rng.normal(0, 0.3, (30, 128)), x, {"g": np.array(list("abc"))[group]})
    table = quick(build("gp", curves, "0 + g", selection="column"), 300).tables()["Hyperparameters"]["median"]
    assert table["length[g[b]]"] > 5 * table["length[g[c]]"] and table["sigma2[g[b]]"] > table["sigma2[g[c]]"]


@pytest.mark.parametrize("kind", ["gp", "sdp", "hdp"])
def test_new_positions_agree_with_the_grid_and_grow_uncertain_beyond_it(kind):
    fit = small_fit(kind)
    on, off = fit.mean_curve({"group": "a"}), fit.mean_curve({"group": "a"}, x=[*fit.posed.grid[[2, 5]], 3])
    np.testing.assert_allclose(off.draws[..., :2], on.draws[..., [2, 5]], atol=1e-3)
    assert off.sd[2] > 2 * on.sd.max()


def test_auto_takes_the_papers_model_where_it_must_and_says_so():
    one_each = bf.Curves(np.random.default_rng(0).normal(size=(2, 9)), design={"group": list("ab")})
    for model in (build("gp", one_each), build("gp", repeated(), priors={"length": 0.3})):
        assert "Priors: the paper's" in str(model) and "atoms" in model.pymc_model.named_vars


def test_the_typical_length_is_set_in_the_units_of_x():
    curves = repeated()
    model = build(
        "gp", bf.Curves(curves.values, 50 * curves.grid, curves.design), priors={"effect_length": 7}
    )
    assert model.priors.loc["effect_length", "value"] == pytest.approx(7)
    assert model.internals.prior.kernel.length.median == pytest.approx(7 / 50)


def test_expected_distances_are_the_means_of_their_draws():
    fit = small_fit("gp")
    squares = np.trapezoid(fit.contrast("group", "b", "a").draws.values ** 2, fit.posed.grid)
    table = fit.expected_distance("d1", "group", "b", "a")
    np.testing.assert_allclose(table.iloc[0], [squares.mean(), squares.std()])


def test_a_periodic_fit_repeats_itself():
    fit = quick(build("gp", repeated(), kernel="periodic"), 20)
    np.testing.assert_allclose(
        fit.contrast("group", "b", "a", x=[-1 / 7, 8 / 7]).draws,
        fit.contrast("group", "b", "a").draws[..., [7, 0]],
        atol=1e-3,
    )


def test_a_formula_that_the_papers_model_lacks_keeps_the_flexible_one():
    assert "loadings" in build("gp", repeated(length=3), "group + dose + (1|subject)").pymc_model.named_vars


@pytest.mark.parametrize("kind", ["gp", "wfmm", "robust"])
def test_curves_without_noise_give_their_own_difference(kind):
    two = np.random.default_rng(0).normal(size=(2, 8))
    fit = quick(
        build(kind, bf.Curves(np.tile(two, (5, 1)), design={"group": list("ab") * 5}), "group"), 30, chains=1
    )
    np.testing.assert_allclose(fit.contrast("group", "b", "a").mean, two[1] - two[0], atol=1e-3)
