import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import limit

import bayesfanova as bf
from bayesfanova.posterior import discoveries

GRID, MEAN, DRAWS = np.array([0.0, 1, 2, 4, 5, 6]), np.array([0, 5, 6, 0.5, -7, 0]), 40_000


def function(draws, grid=GRID):
    return bf.FunctionPosterior.from_draws(draws, grid)


@pytest.fixture(scope="module")
def f():
    return function(np.random.default_rng(0).normal(MEAN, 1, (2, DRAWS // 2, 6)))


def assert_share(share, p):
    assert (np.abs(share - p) <= limit(6) * np.sqrt(p * (1 - p) / DRAWS) + 2 / DRAWS).all()


def test_bands_of_independent_normals(f):
    assert_share(stats.norm.cdf(f.band(0.9)[1] - MEAN), 0.95)
    lower, upper = f.band(0.9, simultaneous=True)
    assert_share((stats.norm.cdf(upper - MEAN) - stats.norm.cdf(lower - MEAN)).prod(), 0.9)


def test_band_scores_are_the_level_at_which_the_band_leaves_zero():
    f = function(np.random.default_rng(0).normal(np.linspace(1.5, 3.5, 6), 1, (1, 4000, 6)))
    for x, score in enumerate(f.band_scores().values):
        assert (
            f.band(1 - score - 0.002, simultaneous=True)[0][x]
            > 0
            > f.band(1 - score + 0.002, simultaneous=True)[0][x]
        )


def test_probabilities(f):
    assert_share(f.probability(1).values, stats.norm.sf(1 - MEAN) + stats.norm.cdf(-1 - MEAN))
    assert_share(f.probability(1, direction="below").values, stats.norm.cdf(-1 - MEAN))


def test_regions_and_equivalence(f):
    for regions in (f.regions(), f.regions(delta=2, fdr=0.1)):
        assert regions[["start", "end", "sign", "peak_at"]].to_numpy().tolist() == [
            [1, 2, 1, 2],
            [5, 5, -1, 5],
        ]
    assert f.equivalence(3)[["start", "end"]].to_numpy().tolist() == [[0, 0], [6, 6]]
    assert f.regions(delta=50).empty


def test_estimated_error_rates_by_hand():
    p = np.array([1, 0.9, 0.6, 0.1, 0, 0])
    rates = function(2 * (np.arange(10)[None, :, None] < 10 * p)).error_rates(delta=1, fdr=0.1)
    expected = {
        "threshold": 0.9,
        "fdr": 0.05,
        "fnr": 0.7 / 4,
        "sensitivity": 1.9 / 2.6,
        "specificity": 3.3 / 3.4,
    }
    assert rates[list(expected)].to_dict() == pytest.approx(expected)
    pairs = np.outer(p, 1 - p) * (np.sign(np.subtract.outer(p, p)) + 1) / 2
    assert rates["auc"] == pytest.approx(pairs.sum() / (2.6 * 3.4))


@given(
    st.lists(st.sampled_from([0, 0.3, 0.8, 0.9, 0.97, 1.0]), min_size=1, max_size=12), st.floats(0.01, 0.5)
)
def test_flags_are_the_largest_set_within_the_rate(values, fdr):
    p = np.array(values)
    flagged = discoveries.flag(p, fdr)
    assert not flagged.any() or (1 - p[flagged]).mean() <= fdr + 1e-12
    assert flagged.all() or (1 - p[p >= p[~flagged].max()]).mean() > fdr - 1e-12


def test_integrals_and_measures_of_a_known_function():
    x = np.linspace(0, 2, 2001)
    f = function([[x - 0.5]], x)
    assert [
        f.integral(0.25, 1.0005).item(),
        *(f.measure(kind).item() for kind in ("m1", "d2", "d3")),
    ] == pytest.approx([0.094, 3.5 / 3, 1.5, 1.125], abs=1e-3)
    sliding = f.integral(window=0.5)
    np.testing.assert_allclose(sliding[0, 0], (sliding["start"] - 0.25) / 2, atol=1e-12)
    with pytest.raises(bf.InputError, match="within the grid"):
        f.integral(1, 3)


def test_arithmetic_goes_draw_by_draw(f):
    np.testing.assert_allclose(((f + f) / 2 - f).draws, 0)
    np.testing.assert_allclose((1 - np.float64(2) * -f * f).draws, 1 + 2 * f.draws**2)
    with pytest.raises(bf.InputError, match="different grids"):
        f - function(f.draws, GRID + 1)


def test_a_skewed_band_is_that_of_the_logarithm_taken_back():
    z = np.random.default_rng(0).normal(size=(1, 20000, 3))
    f = bf.FunctionPosterior(lambda: np.exp(z) - 0.05, np.arange(3.0), skewed=True)
    lower, upper = f.band(0.9, simultaneous=True)
    assert ((lower <= f.draws) & (f.draws <= upper)).all("x").mean() == pytest.approx(0.9, abs=1e-3)
    # Three independent points leave this much in each tail. A mean and an sd would reach far below zero.
    tail, share = (1 - 0.9 ** (1 / 3)) / 2, (f.draws < lower).mean("draw").values
    assert np.abs(share - tail).max() < 4 * np.sqrt(tail / 20000) and (f.band_scores() < 0.1).all()
