import numpy as np
import pytest
from scipy import special
from support import assert_mean, assert_same_mean, build, limit, mcse, papers, quick, repeated

import bayesfanova as bf


@pytest.fixture(scope="module")
def two_atoms():
    """Nguyen and Gelfand's section 5.1: the second group shares one of its two atoms with the first."""
    study = bf.simulate.mixture(n=20, random_seed=1)
    return study, quick(build("hdp", study.data, kernel="squared_exponential"), 300)


def test_two_atoms_one_shared(two_atoms):
    (_, truth), fit = two_atoms
    assert (fit.cluster_counts().median(("chain", "draw")) == [1, 2, 2]).all()
    np.testing.assert_allclose(fit.coclustering(), np.equal.outer(truth["atom"], truth["atom"]), atol=0.05)
    atoms = fit.atoms()
    assert (atoms.members == truth["atom"]).all()
    for curve, true in zip(atoms.curves, truth["atoms"]):
        assert (np.abs(curve.mean - true) < limit(100) * curve.sd).all()
    np.testing.assert_allclose(atoms.weights.mean(("chain", "draw")), [[1, 0], [0.5, 0.5]], atol=0.08)


def test_distances_and_functionals(two_atoms):
    (data, truth), fit = two_atoms
    pair, pi = (
        ("group", "g1", "g2"),
        special.softmax(fit.internals.draws.dataset["log_weight"].values, axis=-1),
    )
    variational = fit.distance("variational", *pair)
    assert abs(variational.mean() - 0.5) < 2 * variational.std()
    assert (fit.distance("kl", *pair) >= 2 * variational**2 - 1e-12).all()  # Pinsker's inequality
    np.testing.assert_allclose(variational, 1 - pi.min(axis=2).sum(axis=-1))
    np.testing.assert_allclose(fit.distance("lr", *pair) ** 2, fit.contrast(*pair).measure("d1"))
    for q, extreme in ((0.2, np.min), (0.8, np.max)):
        assert (
            np.abs(
                fit.quantile_curve(q, {"group": "g2"}, noise=False).draws.median(("chain", "draw"))
                - extreme(truth["atoms"], axis=0)
            ).max()
            < 0.12
        )
    shares = fit.variance_decomposition()["mean"]
    assert shares.sum() == pytest.approx(1) and shares["G0"] == pytest.approx(
        (1 / (1 + fit.internals.draws["gamma"])).mean()
    )


@pytest.mark.slow
def test_chains_from_one_cluster_and_from_singletons_agree(two_atoms):
    model = two_atoms[1].model
    fits = [
        quick(model, 400, seed, initvals={"z": z})
        for seed, z in enumerate([np.zeros(40, int), np.arange(40)])
    ]
    np.testing.assert_allclose(fits[0].coclustering(), fits[1].coclustering(), atol=0.05)
    assert_same_mean(*(fit.contrast("group", "g2", "g1").draws for fit in fits))


def test_the_sdp_ties_equal_groups_only():
    data = bf.simulate.mixture([[1, 0], [1, 0], [0, 1]], n=8, length=20, random_seed=0).data
    ties = quick(build("sdp", data), 300).tie_probability()
    assert ties.loc["g1", "g2"] > 0.56 and ties.loc["g1", "g3"] < 0.01  # the prior probability is 0.555


def test_a_binding_truncation_is_reported():
    data = bf.simulate.mixture(np.eye(4), n=4, length=12, random_seed=0).data
    assert any(
        "truncation binds" in text for text in quick(build("hdp", data, truncation=3)).summary().warnings
    )


@pytest.mark.parametrize("kind", ["d1", "d2", "d3"])
def test_closed_form_distances_match_monte_carlo(kind):
    data = bf.simulate.mixture(np.eye(2), n=3, length=15, tau=0.6, random_seed=0).data
    fixed = {"omega": 0.01, "sigma2": 0.25, "tau2": 0.36, "mean_sigma2": 1, "mean_noise": 0.01}
    fit = quick(build("gp", data, kernel="squared_exponential", deviation=False, priors=fixed), 2000)
    exact = fit.expected_distance(kind, "group", "g1", "g2", window=9.5)
    draws = fit.contrast("group", "g1", "g2").measure(kind, window=9.5)
    assert (
        np.abs(draws.mean(("chain", "draw")).values - exact["mean"].to_numpy())
        < limit(5) * mcse(draws) + 9.5 / 4000
    ).all()
    if kind == "d1":
        assert_mean((draws - exact["mean"].to_numpy()) ** 2, exact["sd"] ** 2)


def test_main_effects_average_the_cells_of_a_two_way_layout():
    curves = repeated(8, 3)
    fit = quick(papers("gp", curves, "group * C(visit)"))
    cells = [fit.contrast("group", "b", "a", at={"visit": visit}) for visit in range(3)]
    np.testing.assert_allclose(fit.contrast("group", "b", "a").draws, (sum(cells) / 3).draws, atol=1e-10)
    lacking = quick(
        papers(
            "gp", curves[(curves.design["group"] == "a") | (curves.design["visit"] > 0)], "group + C(visit)"
        )
    )
    with pytest.raises(bf.InputError, match="combinations"):
        lacking.contrast("group", "b", "a")


def test_each_group_has_its_own_noise():
    values = np.random.default_rng(0).normal(size=(30, 12)) * np.repeat([1, 4], 15)[:, None]
    table = (
        quick(
            build("gp", bf.Curves(values, design={"group": np.repeat(["a", "b"], 15)}), deviation=False), 300
        )
        .summary()
        .tables["Hyperparameters"]
    )
    np.testing.assert_allclose(
        table.loc[["tau2[a]", "tau2[b]"], "median"], [1, 16], rtol=3.3 * np.sqrt(2 / 180)
    )


@pytest.mark.slow
def test_the_nested_model_finds_atoms_among_points():
    data, truth = bf.simulate.mixture(
        [[1, 0], [0.5, 0.5]], n=15, length=12, sigma=2, omega=0.005, points=True, random_seed=0
    )
    fit = quick(build("nested-hdp", data), 300, tune=300)
    f, observed = fit.mean_curve({"group": "g2"}), data.y.reshape(2, 15, 12)[1].mean(axis=0)
    assert (np.abs(f.mean - observed) < 2 * f.sd).all()
    counts = fit.local_cluster_counts().median(("chain", "draw", "x"))
    assert list(counts) == [1, 2]
    distance = fit.distance("variational", "group", "g1", "g2")
    assert abs(distance.mean() - 0.5) < 3.3 * distance.std()


def test_points_are_binned_and_scaled_by_their_local_spread():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 600)
    points = bf.Points(x, rng.normal(size=600) * np.exp(-x / 2), {"group": list("ab") * 300})
    model = build("nested-hdp", points, bins=np.arange(11))
    np.testing.assert_allclose(model.internals.problem.grid, np.arange(10) + 0.5)
    assert np.polyfit(model.internals.problem.grid, np.log(model.internals.prior.spread), 1)[
        0
    ] == pytest.approx(-0.5, abs=0.05)
    assert np.ptp(build("nested-hdp", points, spread="common").internals.prior.spread) == 0


def test_refusals():
    with pytest.raises(bf.InputError, match="no random slopes"):
        build("sdp", repeated(), "group + (dose|subject)")
    with pytest.raises(bf.InputError, match="no crossed ones"):
        build("hdp", repeated(), "group + (1|subject) + (1|rater)")
    with pytest.raises(bf.InputError, match="Only the paper's model takes deviation=False"):
        build("gp", repeated(), variant="flexible", deviation=False)
    with pytest.raises(bf.InputError, match="'dose' is numeric"):
        build("hdp", repeated(), "dose")
    with pytest.raises(bf.InputError, match="Only NestedHDPANOVA"):
        build("gp", bf.Points([0, 1], [1, 2], {"group": ["a", "b"]}))
    with pytest.raises(bf.InputError, match="prior of tau2"):
        build("gp", repeated(), priors={"tau2": -1})


@pytest.mark.parametrize("shift", [0, 5])
def test_the_nested_model_tells_a_groups_level_from_where_it_was_sampled(shift):
    rng = np.random.default_rng(0)
    if shift:  # a at even x and b at odd x
        x = np.tile(np.arange(20.0), 8)
        group, trend = x.astype(int) % 2, np.sin(x / 4)
    else:  # depth profiles, whose points lie at different places within each bin
        group = np.arange(480) % 2
        x = 80.0 * (np.arange(480) // 2 % 30) + 50 * group
        trend = 4 + 20 * np.exp(-x / 300)
    points = bf.Points(
        x, trend + shift * group + rng.normal(0, 0.2, len(x)), {"g": np.array(["a", "b"])[group]}
    )
    f = quick(build("nested-hdp", points, "g"), 200).contrast("g", "b", "a")
    assert f.mean.mean() == pytest.approx(shift, abs=0.6 if shift else 0.1) and f.regions(
        delta=0.5
    ).empty == (not shift)


def test_quantile_curves_hold_each_curves_own_deviation():
    rng, group = np.random.default_rng(0), np.arange(200) % 2
    curves = bf.Curves(
        (1 + 2 * group[:, None]) * rng.normal(size=(200, 6)), design={"g": np.array(["a", "b"])[group]}
    )
    fit = quick(build("hdp", curves, "g"), 50)
    for level, sd in (("a", 1), ("b", 3)):
        # A normal quantile from 600 values has a standard error of 0.055 sd.
        assert fit.quantile_curve(0.9, {"g": level}).mean.mean() == pytest.approx(
            1.2816 * sd, abs=4 * 0.055 * sd
        )


def test_the_sdp_has_no_variation_between_individuals():
    shares = quick(build("sdp", repeated()), 20).variance_decomposition()["mean"]
    assert shares["individual"] == 0 and shares["G0"] + shares["group"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["sdp", "hdp"])
def test_a_subjects_repeated_curves_count_as_one(kind):
    curves = repeated(gaps=True)
    model = build(kind, curves, "group + (1|subject)")
    own = curves.values[curves.design["subject"] == "s1"]
    np.testing.assert_allclose(
        model.data.values[model.data.design["subject"] == "s1"][0], np.nanmean(own, axis=0)
    )
    assert len(model.data) == 6 and "averaged the 17 curves within each subject" in str(model)


def test_a_dense_kernel_takes_long_curves_in_bins_and_says_what_that_keeps():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 5120)
    values = rng.normal(size=(40, 1)) + rng.normal(size=(40, 5120))
    model = build("sdp", bf.Curves(values, x, {"group": list("ab") * 20}))
    np.testing.assert_allclose(model.data.values, values.reshape(40, 256, 20).mean(axis=2))
    share = values.reshape(40, 256, 20).mean(axis=2).var(axis=0).mean() / values.var(axis=0).mean()
    assert f"into 256, which keeps {share:.1%}" in str(model)


@pytest.mark.parametrize("kind", ["sdp", "hdp"])
def test_bands_that_leave_out_small_differences_are_warned_of(kind):
    rng, group = np.random.default_rng(0), np.arange(200) % 2
    values = rng.normal(size=(200, 1)) + rng.normal(0, 0.05, (200, 8)) + 0.25 * group[:, None]
    curves = bf.Curves(values, design={"group": np.array(["a", "b"])[group]})
    options = {"priors": {"gamma": 1e-4}}  # all but certain of one atom
    options |= {"variant": "paper"} if kind == "hdp" else {}  # the default gives each group its own mean
    assert any("may not hold" in doubt for doubt in quick(build(kind, curves, **options)).warnings())
    assert not any("may not hold" in doubt for doubt in quick(build(kind, repeated(20, 2))).warnings())
