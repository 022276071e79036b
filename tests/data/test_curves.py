import numpy as np
import pytest

import bayesfanova as bf


def test_points_are_put_in_grid_order_and_the_input_is_left_alone():
    values = np.array([[3.0, 1, 2]])
    curves = bf.Curves(values, [30, 10, 20])
    assert curves.values.tolist() == [[1, 2, 3]] and values.tolist() == [[3, 1, 2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [3]],), "rectangular"),
        (([[1, np.inf]],), "infinite value at position"),
        (([[1, 2, 3]], [0, 1, 1]), "repeated positions"),
        ((np.ones((3, 2)), [0, 1, 2]), "transpose"),
        ((np.ones((2, 3)), None, {"g": ["a"]}), "1 rows, but there are 2"),
        (([[1, 2], [np.nan, np.nan]],), "'2'.*has no values"),
    ],
)
def test_bad_curves_are_named(arguments, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Curves(*arguments)


def test_bundled_examples():
    from statsmodels.datasets import elnino

    np.testing.assert_array_equal(bf.load_example("elnino").values, elnino.load_pandas().data.iloc[:, 1:])
    coffee = bf.load_example("coffee")
    assert coffee.values.shape == (60, 1841) and list(coffee.design["origin"].value_counts()) == [20] * 3


def test_simulators_follow_their_descriptions():
    data, truth = bf.simulate.one_way("blocks", "local", rsnr=5, length=200, random_seed=0)
    assert truth["f"].std(ddof=1) == pytest.approx(1) and np.count_nonzero(truth["b"]) == 8
    assert (data.values - truth["f"] - np.repeat([0, 1, -1], 3)[:, None] * truth["b"]).std() == pytest.approx(
        0.2, rel=3.3 / 60
    )
    normal, cauchy = (
        bf.simulate.spectra(tails=tails, domain="data", random_seed=0).truth["u"].std(axis=1)
        for tails in ("normal", "t1")
    )
    assert np.ptp(np.log(cauchy)) > 3 * np.ptp(np.log(normal))
    assert list(np.bincount(bf.simulate.mixture(random_seed=0).truth["atom"])) == [60, 20]
