import json
from itertools import product

import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean, build, repeated

import bayesfanova as bf
from bayesfanova.exact.grove.nodes import Tables, reduce
from bayesfanova.exact.grove.objective import evaluate
from bayesfanova.exact.grove.solution import GroveSolution

FIXED = {
    "alpha": 0.5,
    "tau": 4.0,
    "upsilon": 2.0,
    "sigma0": 0.6,
    "nu": 3.0,
    "eta_baseline": 0.7,
    "gamma_baseline": 0.6,
    "eta": 0.3,
    "gamma": 0.4,
}


def brute_force(problem):
    """Every state tree, with each node's density from SciPy: evidence, trees, their probabilities, and E[B]."""
    d, X, term, parent, slab, p_on = (
        problem[name].values for name in ("d", "X", "term_of_column", "parent", "slab", "p_on")
    )
    terms, length = slab.shape
    states = np.array(list(product([0, 1], repeat=terms)))
    log_m, means = np.empty((length, len(states))), np.empty((length, len(states), X.shape[1]))
    for node, (index, state) in product(range(length), enumerate(states)):
        prior = np.diag((state * slab[:, node])[term])
        V = np.eye(len(X)) + X @ prior @ X.T
        if "s" in problem:
            law = stats.multivariate_normal(cov=problem["s"].values[node] * V)
        else:
            shape = float(problem["s_shape"])
            law = stats.multivariate_t(shape=problem["s_rate"].values[node] / shape * V, df=2 * shape)
        log_m[node, index] = law.logpdf(d[:, node])
        means[node, index] = prior @ X.T @ np.linalg.solve(V, d[:, node])
    chosen = np.array(list(product(range(len(states)), repeat=length)))
    trees = states[chosen]
    p = p_on.transpose(1, 0, 2)[
        np.arange(length)[:, None], np.arange(terms), trees[:, parent] * (parent >= 0)[:, None]
    ]
    with np.errstate(divide="ignore"):
        joint = np.log(np.where(trees, p, 1 - p)).sum(axis=(1, 2)) + log_m[np.arange(length), chosen].sum(
            axis=1
        )
    weight = special.softmax(joint)
    return (
        special.logsumexp(joint),
        trees,
        weight,
        np.tensordot(weight, means[np.arange(length), chosen], 1).T,
    )


@pytest.mark.parametrize(
    ("length", "formula", "options", "given"),
    [
        (8, "1", {}, {}),
        (8, "group", {"paper": True}, {}),
        (7, "group", {}, {}),
        (5, "rater + dose", {}, {}),
        (4, "group * dose", {}, {}),
        (6, "rater", {"states": "independent"}, {}),
        (6, "group", {}, {"nu": np.inf}),
    ],
)
def test_pyramid_equals_enumeration(length, formula, options, given):
    curves = repeated(3, 3, length)
    weak = curves.with_values(
        0.2 * curves.values + np.random.default_rng(1).normal(0, 0.6, curves.values.shape)
    )
    fit = build("exact", weak, formula, hyperparameters=FIXED | given, **options).fit(20_000, random_seed=1)
    evidence, trees, weight, mean = brute_force(fit.problem())
    assert fit.log_evidence == pytest.approx(
        evidence - weak.values.size * np.log(weak.values.std()), abs=1e-9
    )
    np.testing.assert_allclose(fit.pmap, np.tensordot(weight, trees, 1), atol=1e-10)
    np.testing.assert_allclose(fit.internals.exact.mean, mean, atol=1e-10)
    for t, term in enumerate(fit.pmap.columns[1:], 1):
        assert fit.pjap_shape[term] == pytest.approx(weight @ trees[:, 1:, t].any(axis=1), abs=1e-10)
        pjap = weight @ trees[:, int("paper" in options) :, t].any(axis=1)
        assert fit.pjap[term] == pytest.approx(pjap, abs=1e-10)
        null = (1 - fit.problem()["p_on"].values[t, int("paper" in options) :, 0]).prod()
        assert fit.log_bayes_factor[term] == pytest.approx(
            special.logit(pjap) + special.logit(null), abs=1e-7
        )
    posterior = fit.idata.posterior
    assert_mean(posterior["B"].values.sum(axis=-1), mean.sum(axis=-1))
    assert_mean(posterior["gamma"].values.sum(axis=(2, 3)) ** 2.0, weight @ trees.sum(axis=(1, 2)) ** 2)


@pytest.mark.parametrize("name", ["one_curve", "one_way", "two_way"])
def test_pyramid_matches_the_grove_package(shared, name):
    case = json.loads((shared.parent / "reference" / f"grove_{name}.json").read_text())
    d, on = np.array(case["coefficients"]), np.array(case["prob_on_given_parent"]).transpose(1, 0, 2)
    levels, nu = np.arange(len(on)), case["nu"]
    nodes = reduce(
        d,
        np.array(case["design"], float),
        case["term_of_column"],
        2 ** np.arange(len(on) + 1) - 1,
        (np.arange(d.shape[1]) - 1) // 2,
    )
    slab = np.outer(2.0 ** (-case["alpha"] * levels), case["slab_scale"])
    posterior = GroveSolution(
        nodes, Tables(slab, on.copy(), np.full(len(on), case["sigma0"] ** 2 * nu / (nu + 1)), 1 / (nu + 1))
    )
    assert posterior.log_evidence == pytest.approx(case["log_evidence"], abs=1e-8)
    np.testing.assert_allclose(posterior.pmap, case["pmap"], atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"states": "independent"}, {"hyperparameters": {"sigma0": 0.3}}])
def test_gradient_matches_finite_differences(options):
    model = build("exact", repeated(length=21), "group + dose", **options)
    structure, tiers = (
        model.internals.problem.search.structure,
        len(model.internals.problem.transform.starts) - 1,
    )
    point = np.append(np.random.default_rng(0).normal(-1, 0.3, 9 + tiers), [0.4, 0.2])

    def value(vector):
        return evaluate(vector, structure, model.internals.problem.nodes, False)[0]

    numeric = [(value(point + step) - value(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(
        evaluate(point, structure, model.internals.problem.nodes, True)[1], numeric, atol=1e-5
    )


def test_leave_one_out_is_a_ratio_of_enumerated_evidences():
    # c leaves a singular design.
    curves = bf.Curves(np.random.default_rng(0).normal(size=(5, 4)), design={"g": list("aabbc")})
    fit = bf.exact.MarkovGrove("g", curves, hyperparameters=FIXED).fit()
    problem = fit.problem()
    rest = [brute_force(problem.drop_isel(curve=i))[0] for i in range(5)]
    np.testing.assert_allclose(
        fit.loo(), brute_force(problem)[0] - np.array(rest) - 4 * np.log(curves.values.std()), atol=1e-8
    )


def test_held_out_density_is_a_ratio_of_enumerated_evidences():
    curves = repeated(3, 2, 4)
    fit = build("exact", curves[1:], hyperparameters=FIXED).fit()
    model, problem = fit.model, fit.problem()
    grown = problem.isel(curve=[0, 1, 2, 3, 0]).copy(deep=True)
    grown["d"][-1] = model.internals.problem.coefficients(curves.values[0])
    grown["X"][-1] = model.internals.problem.design.rows(curves.design[:1])[0]
    expected = brute_force(grown)[0] - brute_force(problem)[0] - 4 * np.log(curves.values[1:].std())
    assert fit.internals.held_out(curves[0])[0] == pytest.approx(expected, abs=1e-9)
