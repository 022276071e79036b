"""The oracles against answers that are simpler still."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean, build, limit, repeated

from bayesfanova.exact.oracles import lattice
from bayesfanova.exact.oracles.grove import grove_marginals
from bayesfanova.exact.oracles.marginals import log_inverse_gamma_mixture, student_mixture
from bayesfanova.exact.oracles.process import partition_probability, set_partitions


def test_mixture_moments_and_quantiles_match_scipy():
    one = np.ones((1, 1))
    t = student_mixture(one, 2 * one, 3 * one, 9.0)
    assert (t.variance[0], t.fourth[0]) == pytest.approx(
        (stats.t(9, scale=3).var(), stats.t(9, scale=3).moment(4))
    )
    assert t.quantile(0.95)[0] == pytest.approx(stats.t(9, 2, 3).ppf(0.95), abs=2e-3)
    log, law = log_inverse_gamma_mixture(one, 3.0, 2 * one), stats.invgamma(3, scale=2)
    assert log.mean[0] == pytest.approx(law.expect(np.log))
    assert log.fourth[0] == pytest.approx(law.expect(lambda s: (np.log(s) - log.mean[0]) ** 4), rel=1e-5)
    assert log.cdf(np.zeros(1))[0] == pytest.approx(law.cdf(1))


def test_grove_marginals_match_independent_draws():
    fit = build("exact", repeated()).fit(20_000, random_seed=0)
    exact, posterior = grove_marginals(fit.internals.exact, np.arange(8)), fit.idata.posterior
    np.testing.assert_allclose(exact["B"].mean, fit.internals.exact.mean.ravel(), atol=1e-10)
    assert_mean(np.log(posterior["s"]), exact["log s"].mean)
    assert_mean(
        ((posterior["B"].values.reshape(1, -1, 16) - exact["B"].mean) ** 2).sum(axis=-1),
        exact["B"].variance.sum(),
    )


def test_partition_probabilities_sum_to_one_and_give_the_tie_probabilities():
    restaurant, gamma, alpha, local = np.array([0, 0, 1, 2, 3]), 1.7, 0.6, 2.2
    partitions = list(set_partitions(5))
    assert len(set(partitions)) == 52  # the Bell number

    def ties(levels):
        p = np.array([partition_probability(z, restaurant, levels, gamma) for z in partitions])
        assert p.sum() == pytest.approx(1)
        return [p @ [z[0] == z[other] for z in partitions] for other in (1, 2, 3)]

    top = 1 / (1 + gamma)
    group = (1 + alpha * top) / (1 + alpha)
    assert ties([]) == pytest.approx([top] * 3)
    assert ties([(alpha, np.zeros(4, int))]) == pytest.approx([group, top, top])
    assert ties([(local, np.array([0, 0, 1, 1])), (alpha, np.zeros(2, int))]) == pytest.approx(
        [(1 + local * group) / (1 + local), group, top]
    )


@pytest.mark.parametrize("heavy", [False, True])
def test_lattice_matches_importance_sampling_from_the_prior(heavy):
    rng, size = np.random.default_rng(0), 400_000
    d, x, unit = np.array([0.9, 1.4, -0.3, -1.1]), np.array([1, 0.5, -0.5, -1]), np.array([0, 0, 1, 1])
    law, slab = (stats.t(4), stats.laplace(scale=0.5**0.5)) if heavy else (stats.norm, stats.norm)
    b = slab.rvs(size=(2, size), random_state=rng) * (rng.random((2, size)) < 0.5)
    s, q = 1 / rng.exponential(size=size), rng.chisquare(1, size)
    u = law.rvs(size=(2, size), random_state=rng) * np.sqrt(q)
    weight = special.softmax(
        law.logpdf((d[:, None] - b[0] - x[:, None] * b[1] - u[unit]) / np.sqrt(s)).sum(axis=0) - 2 * np.log(s)
    )
    exact = lattice.lattice_marginals(
        d[:, None], x, unit, *((lattice.student(4), lattice.laplace) if heavy else (lattice.normal,) * 2)
    )
    drawn = np.vstack([b, b != 0, np.log(s), q])
    mean = drawn @ weight
    error = np.sqrt((drawn - mean[:, None]) ** 2 @ weight**2)
    assert (np.abs(mean - np.concatenate([part.mean for part in exact.values()])) < limit(6) * error).all()
