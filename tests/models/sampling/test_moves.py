"""Single moves against the laws that they must keep. In a whole sweep, the other moves can hide their errors."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg, special, stats
from support import assert_centred, assert_mean, build, repeated

import bayesfanova as bf
from bayesfanova.models import selection
from bayesfanova.models.gaps import GAP_SD, draw_gaps, find_gaps
from bayesfanova.models.linear import batched
from bayesfanova.models.linear.mixed_model import Levels, LinearMixedModel
from bayesfanova.models.mixed.gibbs import indicators, scores
from bayesfanova.models.process import atoms, partition
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.hdp.jump import Clustering, Jump
from bayesfanova.models.process.hdp.prior import MixturePrior
from bayesfanova.models.process.nested.cells import reseat_cells
from bayesfanova.models.process.nested.kernel import Cells, condition_atoms, load_tables, sums_by_atom
from bayesfanova.models.process.nested.swaps import swap_stretches
from bayesfanova.models.process.sticks import Sticks, stick_weights
from bayesfanova.models.process.walk import Walk
from bayesfanova.models.scales import update_variances


def assert_normal(draw, mean, covariance, normals_each=1):
    """``draw`` is linear in its standard normals."""
    units = np.eye(normals_each * len(mean))
    at_zero = draw(0 * units[0])
    root = np.array([draw(unit) - at_zero for unit in units])
    np.testing.assert_allclose(at_zero, mean)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-12)


def test_active_effects_are_drawn_from_their_joint_normal():
    rng = np.random.default_rng(0)
    work = selection.regression(3)
    bounds = np.arange(4)
    gamma = np.ones(3, np.int64)
    X = rng.normal(size=(5, 3)) + 1
    work.gram[:], work.score[:], work.sd[:] = (X.T @ X).ravel(), rng.normal(size=3), [0.5, 1, 2]
    selection.prepare(work, bounds, gamma)

    def draw(normal):
        selection.draw_effects(work, bounds, gamma, normal, b := np.zeros(3))
        return b

    covariance = np.linalg.inv(X.T @ X + np.diag(work.sd**-2))
    assert_normal(draw, covariance @ work.score, covariance)


def test_each_curves_missing_values_are_drawn_from_their_own_normal():
    rng, values = np.random.default_rng(0), np.zeros((2, 4))
    values[0, 1] = values[1, [0, 3]] = np.nan
    gaps, residual, precision = (
        find_gaps(values).in_basis(rng.normal(size=(3, 4))),
        *rng.gamma(2, size=(2, 2, 4)),
    )
    moves = np.array([gaps.coefficients(2, unit).ravel() for unit in np.eye(3)])

    start = np.array([3.0, -2.0, 1.0])
    pull = moves @ (residual * precision).ravel() + start / GAP_SD**2

    def draw(normal):
        draw_gaps(gaps, residual, precision, gap := start.copy(), normal)
        return gap - start

    covariance = np.linalg.inv(moves * precision.ravel() @ moves.T + np.eye(3) / GAP_SD**2)
    assert_normal(draw, -covariance @ pull, covariance)


def test_nested_atoms_are_drawn_from_independent_normals():
    prior, precision = 0.3 * np.eye(3) + 0.7, np.array([[4.0, 0.0, 1.0], [0.5, 2.0, 9.0]])
    total = precision * [[1.0, 0.0, -2.0], [0.3, 0.6, 0.9]]

    def draw(normal):
        first, second = normal.reshape(2, 2, 3)
        condition_atoms(prior, precision, total, drawn := first @ np.linalg.cholesky(prior).T, second)
        return drawn.ravel()

    covariance = linalg.block_diag(*(np.linalg.inv(np.linalg.inv(prior) + np.diag(row)) for row in precision))
    assert_normal(draw, covariance @ total.ravel(), covariance, normals_each=2)


def test_each_lane_is_inverted():
    rng = np.random.default_rng(0)
    gram, ridge = batched.grams(rng.normal(size=(6, 3)), rng.random((6, 5))), rng.random((3, 5))
    whole = gram.T + ridge.T[:, None] * np.eye(3)
    np.testing.assert_allclose(batched.invert(gram, ridge).T, np.linalg.inv(whole))


def test_a_seating_keeps_count_of_its_moves():
    rng, group = np.random.default_rng(0), np.arange(30) % 2
    table, z = (
        atoms.pooled_atoms(np.ones(30), rng.normal(size=(30, 1)), np.ones(1), 3, 0.5, 8),
        np.arange(30) % 8,
    )
    partition.load(table, z)
    seating = partition.seat(z, group, 2, np.ones(8), 1.0)
    partition.split_merge(table, seating, 5, rng)
    partition.gibbs(table, seating, rng)
    assert (z != np.arange(30) % 8).any()
    np.testing.assert_array_equal(seating.sizes, np.bincount(z, minlength=8))
    np.testing.assert_array_equal(seating.counts.ravel(), np.bincount(8 * group + z, minlength=16))


def test_shears_keep_the_priors_of_scores_and_loadings():
    rng, none, ones = np.random.default_rng(0), np.zeros((0, 3), np.int64), np.ones((3, 2))
    drawn = rng.normal(size=(40_000, 2, 3, 2))
    for values, loadings in drawn:
        scores.shear(values, ones, none, np.zeros((0, 3)), loadings, ones, rng.normal(size=(3, 3)))
    products = (drawn @ drawn.swapaxes(2, 3) - 2 * np.eye(3)).reshape(len(drawn), -1)
    assert_centred(products)


def test_variances_keep_their_prior_when_they_move_with_the_effects_integrated_out():
    rng, count = np.random.default_rng(0), 30_000
    structure = build("wfmm", repeated(), "group + (1|subject) + (1|rater)").internals.problem.structure
    share = rng.lognormal(size=(3, count))
    v = share * rng.lognormal(size=share.shape)
    e, u = np.split(rng.normal(0, np.sqrt(v[structure.component])), [structure.n])
    layer, before = LinearMixedModel(structure, v, np.zeros((0, count)), u, e), np.log(v[1:])
    levels = Levels(np.arange(count), np.ones(count, int), share, np.zeros(share.shape), 1.0)
    layer.update_collapsed(np.log(share), 1.0, rng, levels)
    after = np.log(layer.v[1:])
    assert (after != before).mean() > 0.3
    assert_centred(np.vstack([after - before, after**2 - before**2]).T)


def test_a_variance_and_its_values_keep_their_joint_law():
    rng, counts = np.random.default_rng(0), np.full(400_000, 6.0)
    v = rng.lognormal(size=len(counts))
    squares, before = v * rng.chisquare(counts), v.copy()
    for _ in range(5):
        update_variances(v, counts, squares, np.zeros(len(v)), 1.0, rng)
    assert (v != before).mean() > 0.9
    assert_centred(np.column_stack([np.log(v), np.log(v) ** 2 - 1, squares / v - counts]))


@pytest.mark.parametrize("apart", [1, 4])  # far apart, merges are refused, and their ratio matters
def test_splits_and_merges_alone_visit_each_labelling_as_often_as_they_should(apart):
    rng, base, group = np.random.default_rng(0), np.array([1.5, 0.4, 0.1]), np.array([0, 0, 1, 1])
    values, weight = apart * np.array([[-1.0], [0.4], [0.7], [1.5]]), np.array([1.0, 2.0, 0.5, 1.0])
    labellings = np.array(list(product(range(3), repeat=4)))

    def log_density(z):
        rows = np.diag(1 / weight) + np.equal.outer(z, z) / 0.5
        counts = np.bincount(3 * group + z, minlength=6).reshape(2, 3)
        return (
            stats.multivariate_t(shape=rows / 3, df=3).logpdf(values[:, 0])
            + special.gammaln(base + counts).sum()
        )

    def summaries(z):
        return np.column_stack(
            [z[:, 0] == 0, z[:, 3] == 2, *(z[:, i] == z[:, j] for i in range(4) for j in range(i))]
        )

    table, z, visited = atoms.pooled_atoms(weight, values, np.ones(1), 3, 0.5, 3), np.zeros(4, np.int64), []
    partition.load(table, z)
    seating = partition.seat(z, group, 2, base, 1.0)
    for _ in range(20_000):
        partition.split_merge(table, seating, 10, rng)
        visited.append(z.copy())
    expected = special.softmax([log_density(z) for z in labellings]) @ summaries(labellings)
    assert_mean(summaries(np.array(visited))[None], expected)


@pytest.mark.slow
def test_jumps_keep_the_joint_law_of_clusters_scales_and_sticks():
    rng, group, weight = np.random.default_rng(0), np.arange(6) % 2, np.linspace(0.5, 2, 6)
    prior, gamma, alpha, changes = MixturePrior({}, np.ones(2), np.ones(1), kappa=0.5), 0.6, 4.0, []
    hdp = build("hdp", repeated())
    start = {"gamma": gamma, "alpha": alpha, "stick": np.ones(5)}
    sticks = Sticks(hdp.problem.top(hdp.prior), start, True)

    def summaries(z, psi, stick):
        return np.concatenate([z.max() == np.arange(3), np.log(psi), np.log(stick)])

    for _ in range(12_000):
        stick, psi = rng.exponential(1 / gamma, 5), rng.exponential(1 / prior.psi_rate, 2)
        z = np.empty(6, np.int64)
        z[::2], z[1::2] = (rng.choice(6, 3, p=pi) for pi in rng.dirichlet(alpha * stick_weights(stick), 2))
        wishart = rng.normal(size=(prior.dof, 2)) / np.sqrt(psi)
        noise = rng.normal(size=(6, 2)) / np.sqrt(weight)[:, None]
        whitened = rng.normal(0, prior.kappa**-0.5, (6, 2))[z] + noise
        scores = whitened @ np.linalg.cholesky(np.linalg.inv(wishart.T @ wishart)).T
        moved = Jump(weight, scores, group, prior, sticks)(Clustering(z, psi, stick), rng)
        changes.append(summaries(*moved) - summaries(z, psi, stick))
    assert np.count_nonzero(changes, axis=0).min() > 100
    assert_centred(np.array(changes))


@pytest.mark.slow
def test_reseating_cells_keeps_the_joint_law_of_noise_atoms_and_points():
    rng, cell, sd, changes = np.random.default_rng(0), np.arange(12) // 3, 0.8, []
    base, tau2 = np.array([[1.0, 0.5, 0.01], [0.2, 0.6, 0.4]]), np.array([0.1, 0.3])
    place, covariance = cell % 2, 0.3 * np.eye(2) + 0.7

    def summaries(z, factor, y):
        same, variance = np.equal.outer(z, z), (tau2[:, None] * factor).ravel()[cell]
        rows = np.diag(variance) + same * covariance[np.ix_(place, place)]
        logs, fit = np.log(factor), y @ np.linalg.solve(rows, y)
        return [logs.sum(), (logs**2).sum(), (z == 0).sum(), (z == 2).sum(), same.diagonal(1).sum(), fit]

    for _ in range(4000):
        factor = rng.lognormal(0, sd, (2, 2))
        z = np.concatenate([rng.choice(3, 3, p=rng.dirichlet(base[u])) for u in (0, 0, 1, 1)])
        variance = (tau2[:, None] * factor).ravel()[cell]
        y = rng.normal((rng.normal(size=(3, 2)) @ np.linalg.cholesky(covariance).T)[z, place], variance**0.5)
        table, before = atoms.local_atoms(y[:0], y[:0], place[:0], covariance, 3), summaries(z, factor, y)
        load_tables(table, *sums_by_atom(z, place, 1 / variance, y / variance, 3, 2))
        reseat_cells(Cells(y, np.arange(0, 13, 3), 0.0), z, table, base, tau2, factor, sd, rng)
        changes.append(np.subtract(summaries(z, factor, y), before))
    assert np.count_nonzero(changes, axis=0).min() > 500
    assert_centred(np.array(changes))


def test_very_precise_points_can_be_left_out_of_an_atom_again():
    covariance, none = 0.3 * np.eye(2) + 0.7, np.zeros(0)
    table = atoms.local_atoms(none, none, none.astype(int), covariance, 1)
    load_tables(table, np.array([[1e11, 4.0]]), np.array([[0.5e11, 8.0]]))
    # What remains is one point of 2 at the other x, with a variance of a quarter.
    expected = 0.7 * 2 / 1.25, 1 - 0.7**2 / 1.25
    assert atoms.left_out(table, 0, 0, 1e11, 0.5e11) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_tied_values_leave_their_cell_a_noise_that_floats_resolve():
    rng, group = np.random.default_rng(1), np.repeat([0, 1], 100)
    values = rng.normal(size=(200, 4)) + group[:, None]
    values[:100, 0] = 0
    curves = bf.Curves(values, design={"group": group.astype(str)})
    sweeper = build("nested-hdp", curves, spread="local").sweeper()
    sweeper.begin(sweeper.start(rng))
    for _ in range(400):
        sweeper.sweep(rng, True)
    state = sweeper.state()
    assert 1e-11 < state["tau2"][0] * state["noise"][0, 0] < 1e-7


@pytest.mark.parametrize("move", ["swaps", "gibbs"])
def test_tables_visit_each_labelling_as_often_as_they_should(move):
    rng, base = np.random.default_rng(0), np.array([1.5, 0.4, 0.2])
    group, place = np.array([0, 0, 1, 1]), np.array([0, 1, 1, 2])
    values, weight = np.array([-1.0, 0.4, 0.7, 1.5]), np.array([1.0, 2.0, 4.0, 1.0])
    covariance, labellings = 0.3 * np.eye(3) + 0.7, np.array(list(product(range(3), repeat=4)))

    def log_density(z):
        rows = np.diag(1 / weight) + np.equal.outer(z, z) * covariance[np.ix_(place, place)]
        counts = np.bincount(3 * group + z, minlength=6).reshape(2, 3)
        return stats.multivariate_normal(cov=rows).logpdf(values) + special.gammaln(base + counts).sum()

    def summaries(z):
        return np.column_stack([z == 0, z == 2, z[:, 1:] == z[:, :-1]])

    table, z, visited = (
        atoms.local_atoms(weight, weight * values, place, covariance, 3),
        np.zeros(4, np.int64),
        [],
    )
    partition.load(table, z)
    seating = partition.seat(z, group, 2, base, 1.0)
    for _ in range(20_000):
        swap_stretches(table, seating, 10, rng) if move == "swaps" else partition.gibbs(table, seating, rng)
        visited.append(z.copy())
    expected = special.softmax([log_density(z) for z in labellings]) @ summaries(labellings)
    assert_mean(summaries(np.array(visited))[None], expected)
    np.testing.assert_array_equal(seating.counts.ravel(), np.bincount(3 * group + z, minlength=6))


@pytest.mark.parametrize("x", [np.linspace(0, 1, 50), np.linspace(0, 1, 51), np.linspace(0, 1, 50) ** 2])
def test_the_spectrum_diagonalises_both_covariances_on_mirrored_grids_too(x):
    geometry, logs = Geometry(x, "matern32", True, 1.0), np.log([0.3, 2.0, 0.1])
    values, V, B, log_det = geometry.spectrum(logs)
    np.testing.assert_allclose(V.T @ B @ V, np.eye(len(x)), atol=1e-10)
    np.testing.assert_allclose(V.T @ geometry.K(logs) @ V, np.diag(values), atol=1e-10)
    assert log_det == pytest.approx(np.linalg.slogdet(B)[1])


def test_a_tuned_walk_keeps_a_skewed_target():
    def target(logs):  # the logarithm of a Gamma(3) variate
        return 3 * logs[0] - np.exp(logs[0])

    rng = np.random.default_rng(0)
    walk = Walk(np.arange(1), np.ones(1), np.eye(1))
    logs = np.ones(1)
    drawn = []
    for step in range(-200, 30_000):
        logs = walk.move(logs, target(logs), target, rng, step < 0)[0]
        drawn += [logs[0] - special.digamma(3)] * (step >= 0)
    assert_mean(np.array([drawn, np.square(drawn)]).T[None], [0, special.polygamma(1, 3)])


@pytest.mark.parametrize("wanted", [(True, False), (False, True)])
def test_a_stretch_is_accepted_by_its_gain_in_log_likelihood(wanted):
    rng = np.random.default_rng(0)
    bounds, level, jump = np.array([0, 1, 3]), np.array([0, 0, 1, 1]), np.array([[0, 0], [0.7, -0.4]])
    X, values, gradient = rng.normal(size=(4, 6, 3)), *rng.normal(size=(2, 3, 4))
    gram = np.einsum("tia,tib->abt", X, X).copy()
    change = np.expm1(jump[[0, 1, 1]][:, level] / 2) * values
    gains = (change * gradient).sum(axis=0) - np.einsum("at,abt,bt->t", change, gram, change) / 2
    threshold = np.tile(np.bincount(level, gains) + np.where(wanted, -1e-9, 1e-9), (2, 1))
    after = values.copy()
    moved = indicators.stretch(gram, gradient, after, bounds, level, jump, threshold)
    assert tuple(moved[1]) == wanted
    np.testing.assert_allclose(after, values + change * np.array(wanted)[level])


def test_each_indicator_follows_its_bayes_factor_given_those_before_it():
    rng, p, length, term = np.random.default_rng(0), 3, 4, np.array([0, 1, 1])
    root, loadings, estimate = (
        rng.normal(size=(length, p, p)),
        rng.normal(size=(2, length)),
        rng.normal(size=(p, length)),
    )
    errors, slab = root @ root.mT + np.eye(p), rng.lognormal(size=(2, length))
    gamma = rng.integers(2, size=(2, length)).astype(np.int8)
    wanted = np.where(np.arange(length) == 2, gamma, 1 - gamma)

    def own(states):
        return [errors[t] + np.diag((states * slab)[term, t]) for t in range(length)]

    def covariance(states):
        return linalg.block_diag(*own(states)) + np.kron(loadings.T @ loadings, np.eye(p))

    def log_evidence(states, at, value):
        changed = states.copy()
        changed[at] = value
        return stats.multivariate_normal.logpdf(estimate.T.ravel(), cov=covariance(changed))

    states, threshold = gamma.copy(), np.empty(gamma.shape)
    for t, j in product(range(length), range(2)):
        factor = log_evidence(states, (j, t), 1) - log_evidence(states, (j, t), 0)
        threshold[j, t] = factor + (-1e-8 if wanted[j, t] else 1e-8)
        states[j, t] = wanted[j, t]

    H = np.linalg.inv(own(gamma)).transpose(1, 2, 0).copy()
    side = (batched.apply(H, estimate) @ loadings.T).ravel()
    deviations = []
    for normal in np.eye(2 * p):  # the draw is linear in its normals, so these give its covariance
        own_scores, ridge, states = np.zeros((p, p, 0)), np.ones((p, 2)), gamma.copy()
        means = indicators.posterior_of_means(H, loadings, own_scores, ridge, side, normal)
        terms = np.array([0, 1, 3]), np.arange(2), slab, threshold, states
        indicators.update(H, estimate, np.arange(length), loadings, means, *terms)
        deviations.append(means.deviation)
    np.testing.assert_array_equal(states, wanted)
    with_estimates = np.einsum("ab,kt->aktb", np.eye(p), loadings).reshape(2 * p, -1)
    regression = with_estimates @ np.linalg.inv(covariance(wanted))
    np.testing.assert_allclose(means.mean, regression @ estimate.T.ravel())
    spread = np.eye(2 * p) - regression @ with_estimates.T
    np.testing.assert_allclose(np.transpose(deviations) @ deviations, spread, atol=1e-10)


def test_the_units_scores_keep_their_prior_as_they_move_with_their_random_effects():
    rng, loadings = np.random.default_rng(0), np.array([[1.0, 0.5, -1, 0], [0, 1, 1, 0.5]])
    structure = build("wfmm", repeated(2000, 2, 4), "1 + (1|subject)").internals.problem.structure
    n, m = structure.n, structure.m

    def at_prior(width):
        values = rng.normal(size=(m, width)), rng.normal(size=(n, width))
        return LinearMixedModel(structure, np.ones((2, width)), np.zeros((0, width)), *values)

    def parts():
        return np.hstack([own.u, coefficients.u, structure.Z.T @ coefficients.e])

    def data():
        return structure.Z @ (coefficients.u + own.u @ loadings) + coefficients.e

    coefficients, own = at_prior(4), at_prior(2)
    before, y = parts(), data()
    scores.update_units(structure.slots, coefficients, own, loadings, rng)
    np.testing.assert_allclose(data(), y, atol=1e-12)
    assert (parts() != before).all()
    assert_centred(parts() ** 2 - before**2)
