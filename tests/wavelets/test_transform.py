import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesfanova import InputError
from bayesfanova.wavelets.transform import Transform

FAMILIES = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.integers(4, 700),
    st.sampled_from(FAMILIES),
    st.sampled_from(["interval", "periodic"]),
    st.integers(0, 15),
)
def test_orthonormal_with_the_mean_in_the_scaling_coefficient(length, wavelet, boundary, shift):
    transform = Transform(length, wavelet, boundary, shift)
    W = transform.forward(np.eye(length)).T
    assert W.shape == (length, length)
    assert np.abs(W @ W.T - np.eye(length)).max() < 1e-10
    assert np.abs(transform.inverse(np.eye(length)) - W).max() < 1e-10
    assert np.abs(W[0] - length**-0.5).max() < 1e-9


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("wavelet", ["haar", "db3", "db8", "sym10", "sym20", "coif2"])
@pytest.mark.parametrize("power", [2, 5, 9])
def test_periodic_equals_pywavelets(wavelet, power):
    y = np.random.default_rng(0).normal(size=2**power)
    expected = np.concatenate(pywt.wavedec(y, wavelet, mode="periodization", level=power))
    np.testing.assert_allclose(Transform(len(y), wavelet, "periodic").forward(y), expected, atol=1e-9)


@pytest.mark.parametrize("length", [93, 100, 101, 365, 4097])
def test_a_cubic_leaves_no_fine_detail_at_the_ends(length):
    x = np.linspace(-1, 1, length)
    transform = Transform(length, "sym6")
    assert np.abs(transform.forward(x**3 + x**2)[8:]).max() < 1e-7


@pytest.mark.parametrize("length", [101, 365, 730])
def test_a_cycle_leaves_no_fine_detail_at_the_seam(length):
    y = np.sin(2 * np.pi * np.arange(length) / length + 1)
    assert np.abs(Transform(length, "sym6", "periodic").forward(y)[length // 4 :]).max() < 1e-4


def test_the_parent_is_the_nearest_wavelet_one_level_up():
    transform = Transform(365, "sym4")
    centre = transform.inverse(np.eye(365)) ** 2 @ np.arange(365)
    for node in range(2, 365):
        above = np.flatnonzero(transform.tier == transform.tier[node] - 1)
        assert transform.parent[node] in above
        assert (
            abs(centre[transform.parent[node]] - centre[node])
            < np.abs(centre[above] - centre[node]).min() + 0.01
        )


@pytest.mark.parametrize("wavelet", ["haar", "sym10"])
def test_a_dyadic_circle_has_the_papers_tree(wavelet):
    np.testing.assert_array_equal(Transform(64, wavelet, "periodic").parent[2:], np.arange(2, 64) // 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3,), "at least 4"), ((8, "bior2.2"), "orthogonal"), ((8, "dmey"), "orthogonal")],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        Transform(*arguments)


@pytest.mark.parametrize("boundary", ["interval", "periodic"])
def test_the_matrix_of_short_curves_is_the_filter_of_long_ones(boundary, monkeypatch):
    identity = np.eye(101)
    short = Transform(101, "sym6", boundary, 3).forward(identity)
    monkeypatch.setattr("bayesfanova.wavelets.transform.SHORT", 0)
    np.testing.assert_allclose(Transform(101, "sym6", boundary, 3).forward(identity), short, atol=1e-13)
