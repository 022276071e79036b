"""The flexible HDP: its algebra against dense matrices, and its clusters on curves whose kinds are known."""

import numpy as np
import pytest
from scipy import stats
from support import adjusted_rand, build, limit, quick, repeated

import bayesfanova as bf
from bayesfanova.models.process import atoms, partition
from bayesfanova.models.process.hdp.prior import modes_of


def test_gains_are_differences_of_a_matrix_t_density():
    rng, z, psi = np.random.default_rng(0), np.array([0, 0, 1, 1, 1, 0]), np.array([0.5, 2.0])
    scores, weight = rng.normal(size=(6, 2)), rng.gamma(3, size=6)

    def dense(z):
        rows = np.diag(1 / weight) + np.equal.outer(z, z) / 0.1
        scatter = np.diag(psi) + scores.T @ np.linalg.solve(rows, scores)
        return -np.linalg.slogdet(rows)[1] - (4 + 6) / 2 * np.linalg.slogdet(scatter)[1]

    table = atoms.pooled_atoms(weight, scores, psi, 4, 0.1, 3)
    partition.load(table, z)
    atoms.clear(table, 1)
    for item in (2, 3, 4):
        atoms.add(table, item, 1, 1.0)
    atoms.add(table, 0, 0, -1.0)
    own = [atoms.gain(table, 0, k) for k in range(3)]
    np.testing.assert_allclose(np.diff(own), np.diff([dense(np.append(k, z[1:])) for k in range(3)]))


def test_the_first_coordinates_span_the_modes_of_most_curves_and_nothing_is_lost():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(12, 3)))[0].T
    values = rng.normal(size=(40, 2)) @ directions[:2] + rng.normal(0, 0.01, (40, 12))
    values[0] += 6 * directions[2]  # as much variance as either mode has
    modes = modes_of(values, 2)
    np.testing.assert_allclose((modes.rotated(directions)[:, :2] ** 2).sum(axis=1), [1, 1, 0], atol=1e-3)
    np.testing.assert_allclose(modes.restore(modes.standardise(values)), values, atol=1e-10)


def test_a_groups_mean_has_ten_times_a_curves_sd_at_each_other_coordinate():
    model = build("hdp", repeated(8, 3))
    mu = model.internals.simulate(500, 0)[0]["mu"].reshape(1000, -1)
    curve = model.internals.prior.laws["tau2"].typical * model.internals.prior.rest
    np.testing.assert_allclose(mu.var(axis=0) / curve, 100, rtol=limit(len(curve)) * np.sqrt(2 / 1000))


def test_a_difference_too_small_for_a_cluster_shows_in_the_contrast():
    rng, group = np.random.default_rng(0), np.arange(60) % 2
    level = rng.normal(size=60) + 0.4 * group
    curves = bf.Curves(
        level[:, None] + rng.normal(0, 0.01, (60, 4)), design={"group": np.array(["a", "b"])[group]}
    )
    fit = quick(build("hdp", curves, "group"), 200)
    f, (a, b) = fit.contrast("group", "b", "a"), level.reshape(-1, 2).T
    se = np.hypot(stats.sem(a), stats.sem(b))
    assert fit.partition()["cluster"].nunique() == 1
    assert abs(f.mean.mean() - (b.mean() - a.mean())) < se / 2 and 0.8 * se < f.sd.mean() < 1.25 * se


def test_a_curves_density_is_a_mixture_of_t_laws():
    curves = repeated(8, 3)
    fit = quick(build("hdp", curves), 5)
    draws, size, y = (
        {name: fit.internals.draws[name][3] for name in fit.internals.draws.dataset},
        fit.internals.prior.size,
        fit.posed.y[0],
    )
    root = np.diag(np.sqrt(draws["bartlett_diagonal"]))
    root[np.tril_indices(len(size), -1)] = draws["bartlett_lower"]
    scale = size * np.sqrt(draws["psi"])
    shape = (
        np.linalg.inv(root @ root.T)
        * np.outer(scale, scale)
        * np.sqrt(draws["spread"][0] / draws["spread"][1])
    )
    each = [stats.multivariate_t(a * size, shape, draws["df"]).pdf(y[: len(size)]) for a in draws["scores"]]
    rest = stats.norm.logpdf(
        y[len(size) :], draws["mu"][0], np.sqrt(draws["tau2"][0] * fit.internals.prior.rest)
    ).sum()
    expected = np.log(fit.internals.pi[3, 0] @ each) + rest - 8 * np.log(fit.posed.units.scale)
    assert fit.log_likelihood.values[0, 3, 0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dti_cca", "canadian_temperature"])
@pytest.mark.parametrize("size", [0, 3])
def test_planted_kinds_in_real_curves_are_recovered(shared, name, size):
    curves = bf.read_curves(shared / f"{name}.csv")
    first = ~curves.design.iloc[:, 0].duplicated() if name == "dti_cca" else np.ones(len(curves), bool)
    curves = curves[np.isfinite(curves.values).all(axis=1) & first][:90]
    real = curves.design["group" if name == "dti_cca" else "region"].to_numpy()
    noise = curves.values - np.array([curves.values[real == level].mean(axis=0) for level in real])
    kind, x = np.arange(len(noise)) % 3, np.linspace(0, 1, noise.shape[1])
    bumps = np.exp(-(((x - np.array([[0.25], [0.5], [0.75]])) / 0.08) ** 2) / 2)
    planted = bf.Curves(
        noise / noise.std() + size * bumps[kind], design={"group": np.resize(["a", "b"], len(kind))}
    )
    found = build("hdp", planted).sketch(0).partition()
    assert found["cluster"].nunique() == (3 if size else 1)
    assert not size or adjusted_rand(kind, found["cluster"]) > 0.9


def test_a_chain_that_starts_with_one_cluster_finds_three_evenly_spaced_ones():
    rng, kind = np.random.default_rng(0), np.arange(36) % 3
    values = (10 * kind + rng.normal(size=36))[:, None] + rng.normal(0, 0.1, (36, 8))
    sweeper = build("hdp", bf.Curves(values, design={"group": np.resize(["a", "b"], 36)})).internals.sweeper()
    for _ in range(5):
        start = sweeper.start(rng)
        # As a long stay in one cluster leaves them: no weight on other atoms, and a wide scale.
        sweeper.begin(start | {"z": 0 * kind, "stick": 0 * start["stick"] + 30, "psi": np.array([2.0])})
        for _ in range(100):
            sweeper.sweep(rng, False)
        assert adjusted_rand(kind, sweeper.state()["z"]) > 0.9


def test_a_curve_between_two_kinds_is_uncertain_and_the_others_are_not():
    rng, level = np.random.default_rng(0), np.append(np.tile([-4.0, 4.0], 30), 0)
    values = level[:, None] + np.append(rng.normal(size=60), 0)[:, None] + rng.normal(0, 0.05, (61, 8))
    fit = quick(build("hdp", bf.Curves(values), "1"), 300)
    found = fit.partition()
    assert adjusted_rand(level[:60], found["cluster"][:60]) == 1
    assert (
        found["probability"].idxmin() == 60 and found["probability"][60] < 0.8 < found["probability"].median()
    )


def test_quantile_curves_follow_heavy_tails():
    rng = np.random.default_rng(0)
    values = rng.standard_t(3, (400, 1)) + rng.normal(0, 0.01, (400, 4))
    fit = quick(build("hdp", bf.Curves(values), "1"), 30)
    se = np.sqrt(0.75 * 0.25 / 400) / stats.t(3).pdf(stats.t(3).ppf(0.75))
    assert fit.quantile_curve(0.75).mean.mean() == pytest.approx(stats.t(3).ppf(0.75), abs=3.3 * se)


def test_two_curves_leave_a_third_some_room():
    curves = bf.Curves(np.random.default_rng(0).normal(size=(3, 8)))
    assert quick(build("hdp", curves[:2], "1"), 50).internals.held_out(curves[2])[0] > -100
