"""The matrix normal model against dense algebra, and evidence that can favour the null."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, build, limit, quick

import bayesfanova as bf
from bayesfanova.exact.matrix_normal.regression import ConjugateRegression


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(12), rng.normal(size=12)])
    return rng.normal(size=(12, 3)).cumsum(axis=1), X, np.array([0.5, 1, 2])


def dense_predictive(d, X, psi, row):
    mean = np.linalg.lstsq(X, d)[0]
    df, scale = 1 + len(X) - X.shape[1], np.diag(psi) + (d - X @ mean).T @ (d - X @ mean)
    return stats.multivariate_t(row @ mean, scale * (1 + row @ np.linalg.inv(X.T @ X) @ row) / df, df)


def test_draws_match_those_made_through_scipys_inverse_wishart(small):
    d, X, psi = small
    exact, rng = ConjugateRegression(d, X, psi, 1.0), np.random.default_rng(1)
    sigma = stats.invwishart(3 + 10, np.diag(psi) + exact.residual.T @ exact.residual)
    departures = (exact.draw(20_000, rng) - np.linalg.lstsq(X, d)[0]).reshape(-1, 6)
    assert_mean(
        (departures[:, :, None] * departures[:, None])[None], np.kron(np.linalg.inv(X.T @ X), sigma.mean())
    )


def test_predictive_densities_and_the_evidence_match_dense_ones(small):
    d, X, psi = small
    left_out = [
        dense_predictive(np.delete(d, i, 0), np.delete(X, i, 0), psi, X[i]).logpdf(d[i]) for i in range(12)
    ]
    whole, rest = ConjugateRegression(d, X, psi, 1.0), ConjugateRegression(d[1:], X[1:], psi, 1.0)
    np.testing.assert_allclose(whole.leave_one_out(), left_out)
    assert rest.predictive(d[:1], X[:1]) == pytest.approx(left_out[0])
    in_turn = sum(dense_predictive(d[i + 1 :], X[i + 1 :], psi, X[i]).logpdf(d[i]) for i in range(3))
    assert ConjugateRegression(d[3:], X[3:], psi, 1.0).predictive(d[:3], X[:3]) == pytest.approx(in_turn)
    jacobian = 3 / 2 * (np.linalg.slogdet(X.T @ X)[1] - np.linalg.slogdet(X[1:].T @ X[1:])[1])
    assert whole.log_evidence() - rest.log_evidence() - jacobian == pytest.approx(left_out[0])


@pytest.mark.parametrize("kind", ["exact", "matrix-normal"])
def test_evidence_can_favour_the_null(kind):
    rng = np.random.default_rng(0)

    def probability(effect):
        values = rng.normal(size=(2000, 16)) + effect * (np.arange(2000) % 2)[:, None]
        return quick(build(kind, bf.Curves(values, design={"g": list("ab") * 1000}), "g")).pjap["g"]

    assert np.median([probability(0) for _ in range(9)]) < 0.2 and probability(0.2) > 0.99


def test_the_permutation_test_finds_an_effect_and_holds_its_size():
    rng = np.random.default_rng(0)

    def p_value(effect):
        values = rng.standard_t(4, (16, 16)).cumsum(axis=1) + effect * (np.arange(16) % 2)[:, None]
        fit = quick(build("matrix-normal", bf.Curves(values, design={"g": list("ab") * 8}), "g"))
        return fit.permutation_test("g", 19, random_seed=1).p_value

    assert p_value(8) == 0.05
    assert abs(np.mean([p_value(0) for _ in range(40)]) - 0.525) < limit(1) * np.sqrt(1 / 12 / 40)
