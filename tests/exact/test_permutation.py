import numpy as np
import pytest
from scipy import stats
from support import build, repeated

import bayesfanova as bf


def test_a_real_effect_has_the_smallest_p_value():
    test = (
        build("exact", repeated(8, 3, 16), "group + rater").fit().permutation_test("group", 39, random_seed=0)
    )
    assert test.p_value == 1 / 40 and "within" in test.scheme


def test_whole_subjects_are_exchanged():
    # Three subjects against three: 10 splits, of which the true one is the best.
    curves = repeated(6, 3, 16)
    test = build("exact", curves).fit().permutation_test("group", 199, between="subject", random_seed=0)
    assert len(np.unique(test.null.round(2))) == 10
    assert stats.binomtest(round(200 * test.p_value) - 1, 199, 0.1).pvalue > 0.001


def test_impossible_schemes_name_the_other_option():
    fit = build("exact", repeated(), "group + rater").fit()
    with pytest.raises(bf.InputError, match="between="):
        fit.permutation_test("group", within="subject")
    with pytest.raises(bf.InputError, match="within="):
        fit.permutation_test("rater", between="subject")


def test_row_order_does_not_matter():
    curves = repeated(length=16)
    tests = [
        build("exact", c, "rater + group").fit().permutation_test("rater", 19, random_seed=0)
        for c in (curves, curves[::-1])
    ]
    np.testing.assert_allclose(tests[0].null, tests[1].null, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("nuisance", ["factor", "covariate"])
def test_size_is_nominal_beside_a_strong_correlated_term(nuisance):
    rng, rejections, runs = np.random.default_rng(0), 0, 200
    tested = np.array([0] * 7 + [1] * 3 + [0] * 3 + [1] * 7)
    other = np.repeat([0, 1], 10) + (rng.normal(0, 0.3, 20) if nuisance == "covariate" else 0)
    design = {"tested": tested.astype(str), "other": other if nuisance == "covariate" else other.astype(str)}
    for seed in range(runs):
        values = rng.normal(size=(20, 16)).cumsum(axis=1) + 10 * np.outer(other, np.sin(np.arange(16)))
        fit = build("exact", bf.Curves(values, design=design), "tested + other").fit()
        rejections += fit.permutation_test("tested", 19, random_seed=seed).p_value <= 0.1
    assert stats.binomtest(rejections, runs, 0.1).pvalue > 0.001
