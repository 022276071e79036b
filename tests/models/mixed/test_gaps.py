"""Missing points: their sparse algebra against the dense one, and the memory that they take."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from support import build

import bayesfanova as bf
from bayesfanova.models.gaps import find_gaps, gap_evidence, gap_precision
from bayesfanova.models.mixed.gibbs.missing import OwnParts, draw_gaps_and_scores
from bayesfanova.wavelets.transform import get_transform
from bayesfanova.wavelets.waves import Waves

BASES = {name: get_transform(200, "sym6", name) for name in ("interval", "periodic")} | {"waves": Waves(200)}


@pytest.mark.parametrize("missing", [np.r_[3, 4, 90], np.r_[0:70, 190:200], np.arange(0, 200, 3)])
@pytest.mark.parametrize("name", BASES)
def test_the_precision_and_the_evidence_are_the_dense_ones(name, missing):
    rng, values, W = np.random.default_rng(0), np.zeros((1, 200)), BASES[name].forward(np.eye(200))
    values[0, missing] = np.nan
    gaps = find_gaps(values).transformed(BASES[name].forward)
    extra, precision, residual = rng.normal(size=(2, 200)), rng.gamma(2, size=200), rng.normal(size=200)
    A = np.vstack([W[missing], extra])
    found = gap_precision(gaps, gaps.row, extra, precision)
    np.testing.assert_allclose(np.tril(found), np.tril(A * precision @ A.T), atol=1e-10)
    seen = np.delete(W, missing, axis=0)
    expected = stats.multivariate_normal(cov=seen / precision @ seen.T).logpdf(seen @ residual)
    whole = stats.norm.logpdf(residual, 0, precision**-0.5).sum()
    assert whole + gap_evidence(gaps, gaps.row, residual * precision, precision) == pytest.approx(expected)


def test_curves_that_share_one_precision_get_the_draws_that_each_would_alone():
    rng, values, found = np.random.default_rng(0), np.zeros((6, 200)), []
    for i in range(6):
        values[i, 20 + 3 * i : 70 + i] = np.nan
    gaps, loadings = find_gaps(values).transformed(BASES["interval"].forward), rng.normal(size=(2, 200))
    errors, weight = rng.normal(size=(6, 200)), np.tile(rng.gamma(2, size=200), (6, 1))
    for source in (np.zeros(6, int), np.arange(6)):
        own, gap = (
            OwnParts(errors.copy(), weight, np.ones((6, 2)), np.ones((6, 2)), source),
            np.zeros(gaps.size),
        )
        draw_gaps_and_scores(gaps, loadings, own, gap, np.random.default_rng(1))
        found.append(np.concatenate([gap, own.scores.ravel(), own.errors.ravel()]))
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize("length", [16, 600])
def test_the_pymc_model_adds_the_same_coefficients(length):
    import pymc as pm

    rng = np.random.default_rng(0)
    values = np.where(rng.random((3, length)) < 0.3, np.nan, 0)
    transform = get_transform(length, "haar", "interval")
    gaps = find_gaps(values).transformed(transform.forward)
    values[np.isnan(values)] = gap = rng.normal(size=gaps.size)
    with pm.Model(coords=gaps.coords) as model:
        found = gaps.variable(3).eval({model["gap"]: gap}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, transform.forward(values), atol=1e-12)
    np.testing.assert_allclose(gaps.coefficients(3, gap), found, atol=1e-12)


def test_memory_follows_the_size_of_the_data():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 4096)) < 0.05, np.nan, rng.normal(size=(40, 4096)))
    design = {"group": ["a", "b"] * 20}
    assert build("wfmm", bf.Curves(values[:, :64], design=design), "group").pymc_model  # loads and compiles
    tracemalloc.start()
    model = build("wfmm", bf.Curves(values, design=design), "group")
    assert "gap" in model.pymc_model.named_vars
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.isnan(values).sum() * 4096 / 3  # a dense basis alone would take three times this
