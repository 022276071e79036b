"""The process models' kernels against their PyMC models' logp."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean, build, changed, log_density, log_integral, papers, quick, repeated, warmed

import bayesfanova as bf
from bayesfanova.models.process import atoms, partition, spectrum, sticks
from bayesfanova.models.process.laws import KERNELS
from bayesfanova.models.process.nested import kernel as nested_kernel
from bayesfanova.models.sampling.library import pm

CURVES = repeated(3, 2, 3)
FIXED = {
    "length": 0.5,
    "sigma2": 1.0,
    "tau2": 0.2,
    "ratio": 2.0,
    "deviation_length": 0.3,
    "mean_sigma2": 1.5,
    "mean_noise": 0.1,
}


def collapsed(logp, state):
    """logp with the atoms, and their mean if it is sampled, integrated out."""
    shape = state["atoms"].shape
    size = state["atoms"].size

    def given(values):
        return logp(
            state | {"atoms": values[:size].reshape(shape)} | ({"mu": values[size:]} if "mu" in state else {})
        )

    return log_integral(given, size + shape[1] * ("mu" in state))


@pytest.mark.parametrize(("kernel", "deviation"), [*((name, True) for name in KERNELS), ("matern32", False)])
def test_hyperparameter_ratios_are_differences_of_logp(kernel, deviation):
    priors = {"tau2": ("invgamma", 3, 0.2), "sigma2": ("gamma", 2, 1)}
    model = papers("gp", CURVES, kernel=kernel, deviation=deviation, priors=priors)
    (sweeper, state), logp = warmed(model), log_density(model)
    logs = sweeper.logs + model.internals.problem.hyper(model.internals.prior).free * np.random.default_rng(
        0
    ).normal(0, 0.3, len(sweeper.logs))
    expected = collapsed(
        logp, state | model.internals.problem.hyper(model.internals.prior).unpack(logs)
    ) - collapsed(logp, state)
    assert sweeper.target(logs) - sweeper.target(sweeper.logs) == pytest.approx(expected, abs=1e-5)


def test_the_atoms_conditional_is_proportional_to_logp():
    model = papers("gp", CURVES)
    (sweeper, state), logp = warmed(model), log_density(model)
    found = sweeper.target.spectrum(sweeper.logs)
    given = spectrum.conditional(sweeper.logs, found.values, sweeper.target.sums(sweeper.logs), 2)

    def gap(state):
        mu, rotated = state["mu"] @ found.V, state["atoms"] @ found.V
        own = (
            stats.norm.logpdf(mu, given.centre, given.spread**0.5).sum()
            + stats.norm.logpdf(rotated, given.offset + given.follow * mu, given.variance**0.5).sum()
        )
        return logp(state) - own

    assert gap(state) == pytest.approx(
        gap(state | {"mu": state["mu"][::-1], "atoms": 0.5 * state["atoms"] + 0.1}), abs=1e-6
    )


@pytest.mark.parametrize("kind", ["sdp", "hdp"])
def test_assignment_odds_are_differences_of_logp(kind):
    model = papers(kind, CURVES, "subject", truncation=3)
    (sweeper, state), logp = warmed(model), log_density(model)
    table = sweeper.seated()[0]
    atoms.add(table, 0, sweeper.z[0], -1.0)
    weights = sweeper.sticks.base if kind == "sdp" else special.softmax(state["log_weight"][0])
    own = np.array([atoms.gain(table, 0, k) for k in range(3)]) + np.log(weights)
    expected = np.array([collapsed(logp, changed(state, "z", 0, k)) for k in range(3)])
    np.testing.assert_allclose(np.diff(own), np.diff(expected), atol=1e-5)


def test_nested_ratios_are_differences_of_logp():
    model = build("nested-hdp", CURVES, truncation=3, spread="local")
    (sweeper, state), logp = warmed(model), log_density(model)
    state["log_local"] = 0 * state["log_local"]

    def own(logs):
        return model.internals.problem.hyper(model.internals.prior).log_prior(
            logs
        ) + nested_kernel.log_marginal(sweeper.covariance(logs), *sweeper.totals())

    logs = sweeper.logs + np.append([0.3, -0.4], np.zeros(4))
    assert own(logs) - own(sweeper.logs) == pytest.approx(
        collapsed(logp, state | model.internals.problem.hyper(model.internals.prior).unpack(logs))
        - collapsed(logp, state),
        abs=1e-5,
    )

    order = np.lexsort(
        [model.internals.problem.y, model.internals.problem.place, model.internals.problem.group]
    )
    variance = state["tau2"][:, None] * state["noise"]
    precision = 1 / variance[model.internals.problem.group[order], model.internals.problem.place[order]]
    table = atoms.local_atoms(
        precision,
        precision * sweeper.cells.y,
        model.internals.problem.place[order],
        sweeper.covariance(sweeper.logs),
        3,
    )
    partition.load(table, sweeper.z)
    atoms.add(table, 0, sweeper.z[0], -1.0)
    expected = [collapsed(logp, changed(state, "z", order[0], k)) for k in range(3)]
    np.testing.assert_allclose(
        np.diff([atoms.gain(table, 0, k) for k in range(3)]), np.diff(expected), atol=1e-5
    )


def test_the_stick_marginal_matches_monte_carlo():
    tables = np.array([2, 0, 1, 1])
    beta = sticks.stick_weights(np.random.default_rng(0).exponential(1 / 1.5, (100_000, 3)))
    assert_mean((beta**tables).prod(axis=1)[None], np.exp(sticks.log_stick_marginal(tables, 1.5)))


@pytest.mark.slow
def test_two_groups_tie_with_prior_probability_one_over_one_plus_gamma():
    model = build("sdp", CURVES, priors={"gamma": 3.0})
    z = pm.draw(model.pymc_model["z"], 3000, random_seed=0, mode="FAST_COMPILE")
    assert stats.binomtest(int((z[:, 0] == z[:, 1]).sum()), 3000, 0.25).pvalue > 0.001
    # Atoms all alike.
    blind = (
        quick(build("sdp", CURVES, priors={"gamma": 3.0, "sigma2": 1e-12}), 1500).draws.dataset["z"].values
    )
    assert_mean(blind[..., 0] == blind[..., 1], 0.25)


def test_log_likelihood_and_held_out_density_match_dense_normals():
    curves = repeated(4, 3, 5, gaps=True)
    r = np.abs(curves.grid[:, None] - curves.grid)
    K, B = np.exp(-r / 0.5) + 1e-6 * np.eye(5), np.eye(5) + 2 * np.exp(-r / 0.3)
    fit = quick(papers("gp", curves, kernel="matern12", priors=FIXED), 5)
    seen, mean = np.isfinite(curves.values[2]), fit.mean_curve({"group": "b"}).draws.values[0, 1]
    assert fit.log_likelihood.values[0, 1, 2] == pytest.approx(
        stats.multivariate_normal(mean[seen], 0.2 * B[np.ix_(seen, seen)]).logpdf(curves.values[2, seen])
    )

    whole = repeated(4, 3, 5)
    group, centre = whole.design["group"].to_numpy(), whole.values[1:].mean()
    joint = (
        np.kron(np.ones((11, 11)), 1.5 * K + 0.1 * B)
        + np.kron(np.equal.outer(group, group), K)
        + np.kron(np.eye(11), 0.2 * B)
    )
    y = whole.values.ravel() - centre
    expected = stats.multivariate_normal(cov=joint).logpdf(y) - stats.multivariate_normal(
        cov=joint[5:, 5:]
    ).logpdf(y[5:])
    assert quick(papers("gp", whole[1:], kernel="matern12", priors=FIXED), 5).internals.held_out(whole[0])[
        0
    ] == pytest.approx(expected)


def test_prediction_at_new_x_matches_the_dense_posterior():
    from bayesfanova.exact.oracles.process import Observations, gp_marginals

    curves = bf.Curves(CURVES.values[:4], [0, 0.1, 1], {"group": list("aabb")})
    f = (
        quick(papers("gp", curves, priors=FIXED), 1500).mean_curve({"group": "a"}, x=[0.5, 1.4])
        - curves.values.mean()
    )
    curve, place = np.indices((4, 5)).reshape(2, -1)
    y = np.pad(curves.values - curves.values.mean(), ((0, 0), (0, 2)), constant_values=np.nan).ravel()
    exact = gp_marginals(
        Observations(y, curve // 2, place, curve, np.ones(20), np.array([0, 0.1, 1, 0.5, 1.4])),
        "matern32",
        FIXED,
        {},
    )["atom values"]
    assert_mean(f.draws, exact.mean[3:5])
    assert_mean((f.draws - exact.mean[3:5]) ** 2, exact.variance[3:5])
