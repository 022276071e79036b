"""The sampler that works from cross-products, against dense algebra and against the one that keeps every curve."""

import numpy as np
import pytest
from support import (
    agrees,
    assert_same_mean,
    build,
    quick,
    repeated,
    summaries,
    unequal_groups,
    unequal_subjects,
)

import bayesfanova as bf
from bayesfanova.models.linear.rotation import cross_products, open_rows
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.gibbs.rotated import RotatedSweeper
from bayesfanova.models.mixed.prior import FactorLayout


def balanced(noise=1.0):
    """Four subjects, each rated three times by each of two raters."""
    rng, subject, rater = np.random.default_rng(0), np.arange(24) // 6, np.arange(24) % 2
    values = rng.normal(size=(4, 8))[subject] + rng.normal(size=(8, 8))[2 * subject + rater]
    values = noise * (values + rng.normal(size=values.shape)).cumsum(axis=1) + np.outer(rater, np.arange(8))
    return bf.Curves(values, design={"subject": subject, "group": np.array(["a", "b"])[rater]})


def long_curves():
    curves = bf.simulate.spectra(subjects=6, repeats=3, length=300, random_seed=0).data
    values = curves.values.copy()
    values[2, 40:90] = values[3, 60:95] = np.nan
    return curves.with_values(values)


CASES = {
    "independent": lambda: build("wfmm", repeated(gaps=True), "group"),
    "unbalanced": lambda: build("wfmm", repeated(12, 4), "group + dose + (1|subject)"),
    "gaps": lambda: build("wfmm", repeated(gaps=True), strata="group"),
    "nested": lambda: build("wfmm", balanced(), "group + (1|subject/group)"),
    "almost no noise": lambda: build("wfmm", balanced(1e-4), "group + (1|subject)"),
    "unequal groups": lambda: build("wfmm", unequal_groups(), "group"),
    "unequal subjects": lambda: build("wfmm", unequal_subjects()),
    "long": lambda: build("gp", long_curves(), "group + (1|subject)"),
}


@pytest.mark.parametrize("name", CASES)
def test_cross_products_give_generalised_least_squares(name):
    model, rng = CASES[name](), np.random.default_rng(0)
    problem, layout = model.internals.problem, FactorLayout(model.internals.problem, model.internals.prior)
    rotation, X, D, parts = layout.rotation, problem.X, problem.d, problem.components.parts
    v, chosen, B = (
        rng.gamma(2, size=len(parts)),
        np.array([0, 3, 5]),
        rng.normal(size=(X.shape[1], D.shape[1])),
    )
    Z = np.hstack([np.eye(len(X)), problem.Z.toarray()])
    precision = np.linalg.inv(Z * v[layout.structure.component] * layout.row_scale @ Z.T)
    products = cross_products(rotation, X, D, chosen, open_rows(rotation, problem.gaps.curves))
    weight, both = 1 / (rotation.multiples @ v), np.hstack([X, (D - X @ products.fit)[:, chosen]])
    found = sum(own * rows.T @ rows for own, rows in zip(weight, products.rows))
    np.testing.assert_allclose(found, both.T @ precision @ both, atol=1e-9)
    np.testing.assert_allclose(
        weight @ products.squares(B), ((D - X @ B) * (precision @ (D - X @ B))).sum(axis=0)
    )
    assert rotation.counts @ np.log(weight) == pytest.approx(np.linalg.slogdet(precision)[1])


def test_open_rows_are_orthonormal_and_span_the_curves_that_change():
    rotation = build("wfmm", balanced(), "group + (1|subject/group)").internals.problem.rotation
    curves = np.array([0, 2, 4, 7, 23])  # all of one cell, and parts of two others
    rows = open_rows(rotation, curves).matrix.toarray()
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    np.testing.assert_allclose((rows[:, curves] ** 2).sum(axis=0), 1)
    assert len(rows) <= 3 * 2 + 2 + 1 + 1


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_both_samplers_give_one_posterior(name):
    model = CASES[name]().internals
    assert isinstance(model.sweeper(), RotatedSweeper)
    assert_same_mean(summaries(RotatedSweeper, model, 0), summaries(FactorSweeper, model, 1))


@pytest.mark.slow
def test_the_sampler_matches_importance_sampling():
    assert "a missing point" in agrees(build("wfmm", repeated(gaps=True)))


@pytest.mark.slow
@pytest.mark.parametrize(("within", "kind"), [(False, RotatedSweeper), (True, FactorSweeper)])
def test_unequal_spreads_match_importance_sampling_with_either_sampler(within, kind):
    model = build("wfmm", unequal_subjects(within), "group + first + (1|subject)")
    assert isinstance(model.sweeper(), kind) and "unequal spreads" in agrees(model)


def test_groups_that_clearly_differ_get_their_own_spread():
    curves = unequal_groups(120)
    fit = quick(build("wfmm", curves, "group"), 300)
    a, b = (curves.where(f"group = {level}").values for level in "ab")
    welch = np.sqrt(a.var(axis=0, ddof=1) / 90 + b.var(axis=0, ddof=1) / 30)
    assert 0.75 < np.median(fit.contrast("group", "b", "a").sd / welch) < 1.33  # pooling would give 0.6
    spreads = np.median(fit.predict({"group": "b"}).sd / fit.predict({"group": "a"}).sd)
    assert spreads == pytest.approx(np.median(b.std(axis=0, ddof=1) / a.std(axis=0, ddof=1)), rel=0.25)
    assert "each has its own sd" in str(fit.model) and not fit.model.warnings()
    assert "own sd" not in str(build("wfmm", repeated(), "group"))


def test_a_broad_weak_effect_is_hardly_shrunk():
    rng, group = np.random.default_rng(0), np.arange(24) % 2
    noise = rng.normal(size=(24, 64)) + rng.normal(size=(24, 64)).cumsum(axis=1) / 8
    noise -= np.array([noise[group == level].mean(axis=0) for level in (0, 1)])[group]
    curves = bf.Curves(noise + 0.8 * group[:, None], design={"group": np.array(["a", "b"])[group]})
    assert quick(build("wfmm", curves, "group"), 300).contrast("group", "b", "a").mean.mean() > 0.9 * 0.8
