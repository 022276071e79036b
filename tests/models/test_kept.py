"""What a factor fit keeps of its draws, and what it makes again."""

import numpy as np
import pymc as pm
import pytest
from support import assert_same_mean, build, quick, repeated

import bayesfanova as bf
from bayesfanova.models.sampling import rounding


def answers(fit):
    functions = fit.contrast("group", "b", "a"), fit.mean_curve(), fit.random_effect("1|subject", "s1")
    return np.concatenate([*(f.draws.values for f in functions), fit.log_likelihood.values], axis=2)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("wfmm", "group + dose + twin + (dose|subject)", {"strata": "group"}),
        ("robust", "group + (1|subject)", {}),
        ("gp", "group + (1|subject)", {}),
    ],
)
def test_rounding_moves_no_answer_by_a_visible_part_of_its_sd(kind, formula, options, monkeypatch, tmp_path):
    """Twin covariates have wide posteriors and a narrow sum, so a part of their marginal sds would be too much."""
    curves = repeated(gaps=True)
    twin = curves.design["dose"] + np.random.default_rng(1).normal(0, 0.01, len(curves))
    model = build(
        kind, curves.with_values(curves.values, curves.design.assign(twin=twin)), formula, **options
    )
    exact = answers(quick(model, 60))
    monkeypatch.setattr(rounding, "LARGE", 0)
    fit = quick(model, 60)
    error = (answers(fit) - exact).std(axis=(0, 1)) / exact.std(axis=(0, 1))
    # Each answer sums a few variables, and each of those is within 1/150 of its variance.
    assert 0 < error.max() < np.sqrt(1 / 150) * 2
    assert "rounded_to" in fit.draws.dataset["B"].attrs
    fit.save(tmp_path / "fit.nc")
    assert bf.load(tmp_path / "fit.nc").draws.dataset.equals(fit.draws.dataset)


@pytest.mark.parametrize("random", ["(1|subject)", "(1|subject/visit)", "(1|subject) + (1|rater)"])
def test_rounding_leaves_the_random_effects_of_smooth_curves_as_wide_as_they_were(random, monkeypatch):
    rng, design = np.random.default_rng(0), repeated(8, 9).design
    design = design.assign(visit=design["visit"] % 3)
    values = rng.normal(size=(len(design), 2)) @ rng.normal(size=(2, 8))
    values += rng.normal(0, 0.01, values.shape)
    for name in ("subject", "visit", "rater"):
        codes = design.groupby([name] if name != "visit" else ["subject", name]).ngroup().to_numpy()
        values += rng.normal(size=(codes.max() + 1, 8))[codes] * (name in random)
    model = build("wfmm", bf.Curves(values, design=design), f"group + {random}")

    def widths():
        fit = quick(model, 40)
        return np.std([fit.random_effects(draw)[0] for draw in range(80)], axis=0)

    exact = widths()
    monkeypatch.setattr(rounding, "LARGE", 0)
    np.testing.assert_allclose(widths(), exact, rtol=0.05)


def test_a_probability_that_single_precision_made_one_survives_rounding(monkeypatch):
    fit = quick(build("wfmm", repeated()), 10)
    fit.draws["pi"][0] = 1
    monkeypatch.setattr(rounding, "LARGE", 0)
    rounding.round_draws(fit.draws, fit.spreads)
    assert (fit.draws["pi"][0] == 1).all()


def test_rounding_leaves_few_bits():
    values = np.random.default_rng(0).normal(size=10_000)
    found = rounding.rounded(values, np.array(1.0))
    assert np.abs(found - values).max() <= 1 / 8 and (found * 4 == np.round(found * 4)).all()


@pytest.mark.parametrize("name", ["channels", "no intercept", "long"])
def test_other_layouts_are_rounded_as_finely(name, monkeypatch):
    curves = repeated(length=300 if name == "long" else 8)
    if name == "channels":
        curves = bf.Curves(
            np.dstack([curves.values, curves.values[::-1] ** 2]), design=curves.design, channels="pq"
        )
    model = build("wfmm", curves, "0 + group" if name == "no intercept" else None)
    exact = quick(model, 30, tune=30).contrast("group", "b", "a").draws.values
    monkeypatch.setattr(rounding, "LARGE", 0)
    error = quick(model, 30, tune=30).contrast("group", "b", "a").draws.values - exact
    assert 0 < (error.std(axis=(0, 1)) / exact.std(axis=(0, 1))).max() < np.sqrt(1 / 150) * 2


@pytest.mark.parametrize("kind", ["wfmm", "gp"])
def test_the_slab_and_the_spike_are_drawn_again_as_the_chain_had_them(kind):
    model, seen = build(kind, repeated(), "group"), []
    fit = quick(model, 200, callback=lambda trace, draw: seen.append(draw.point))
    chain = {
        name: np.array([point[name] for point in seen]).reshape(2, 300, 2, 8)[:, 100:]
        for name in ("slab", "spike")
    }
    again = {name: fit.idata.posterior[name].values for name in chain}
    on = fit.draws.dataset["gamma"].values if kind == "wfmm" else 1
    np.testing.assert_allclose(
        on * again["slab"] + again["spike"], on * chain["slab"] + chain["spike"], atol=1e-9
    )
    for name in chain:
        assert_same_mean(np.log(again[name] ** 2), np.log(chain[name] ** 2))


@pytest.mark.slow
def test_an_edited_model_keeps_every_variable_since_its_conditionals_have_changed():
    model = build("wfmm", repeated(4, 2, 4))
    with model.pymc_model as m:
        pm.Potential("flat units", -1e6 * (m["u"] ** 2).sum())
    fit = quick(model, 5, tune=30, chains=1, sampler="pymc", initvals={"u": np.zeros((4, 4))})
    assert np.abs(fit.independent_effects(4)).max() < 0.005
