import numpy as np
import pytest
from scipy import signal

from bayesfanova.posterior.arviz import diagnostic
from bayesfanova.posterior.convergence import rhat_and_ess


@pytest.mark.parametrize(("chains", "length"), [(4, 400), (2, 100), (3, 50), (2, 12)])
def test_rhat_and_ess_equal_arvizs(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length, 6))
    series = [signal.lfilter([1], [1, -rho], noise, axis=1) for rho in (-0.5, 0, 0.7, 0.99)]
    draws = np.dstack([*series, noise.round(), noise + np.arange(chains)[:, None, None]])
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, diagnostic("rhat", draws), rtol=1e-8)
    np.testing.assert_allclose(ess, diagnostic("ess", draws, "bulk"), rtol=1e-8)
