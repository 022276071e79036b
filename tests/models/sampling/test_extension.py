"""What PyMC users can do with the models."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats
from support import DIAGONAL, KINDS, assert_mean, build, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.sampling.run import uncompiled
from bayesfanova.posterior.arviz import arviz

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}


def pushed(**options):
    model = build("wfmm", repeated(4, 2, 4), "group", **options)
    with model.pymc_model as m:
        pm.Potential("push", -1e3 * ((m["slab"][1] - 5) ** 2).sum())
    return model


def test_an_edit_is_refused_by_all_that_would_ignore_it():
    model = pushed()
    for use in (bf.validate, bf.calibrate, lambda model: model.fit()):
        with pytest.raises(bf.InputError, match="has been changed.*sampler='pymc'"):
            use(model)


@pytest.mark.parametrize("kind", ["robust", "gp", "grove"])
@pytest.mark.parametrize("edit", ["variable", "data", "replaced"])
def test_other_kinds_of_edit_are_seen(kind, edit):
    model = build(kind, repeated())
    m = model.pymc_model
    assert not model.internals.edited
    if edit == "variable":
        with m:
            pm.Normal("extra", m.free_RVs[0].sum(), observed=1.0)
    elif edit == "data":
        m.rvs_to_values[m.observed_RVs[0]] = m.rvs_to_values[m.observed_RVs[0]] + 1
    else:
        model.pymc_model = m.copy()
    with pytest.raises(bf.InputError, match="has been changed"):
        model.fit()


@pytest.mark.slow
def test_an_edit_is_honoured_by_pymcs_steps():
    model = pushed(**DIAGONAL)
    fit = quick(model, 200, sampler="pymc")
    # The potential's precision is 2,000, so the slab's own prior and the data move it a little.
    assert np.abs(fit.draws["slab"][:, 1].mean(axis=0) - 5).max() < 1
    with pytest.raises(bf.InputError, match="refits would ignore"):
        bf.compare({"a": fit, "b": fit}, method="kfold")


def test_a_deterministic_that_is_added_is_recorded():
    model = build("wfmm", repeated())
    with model.pymc_model as m:
        pm.Deterministic("on", m["gamma"].sum())
    fit = quick(model, 5)
    np.testing.assert_array_equal(fit.internals.draws["on"], fit.internals.draws["gamma"].sum(axis=(1, 2)))


@pytest.mark.slow
def test_the_step_beside_nuts_matches_enumeration():
    curves = repeated(4, 2, 4)
    model = build(
        "wfmm", curves.with_values(np.random.default_rng(0).normal(size=(7, 4))), "group", conjugate=True
    )
    with pm.Model():
        model.add_variables(pi=pm.Beta("pi", 2, 3))
        drawn = pm.sample(2000, tune=300, step=model.step(), **QUIET).posterior

    X, d, prior = model.problem.X, model.problem.d, model.prior
    states = np.array(list(product([0, 1], repeat=8))).reshape(-1, 2, 4)
    on = states.sum(axis=(1, 2))
    joint = special.betaln(2 + on, 3 + 8 - on)
    for (i, state), t in product(enumerate(states), range(4)):
        V = np.eye(7) + X * (state[:, t] * prior.tau[:, t]) @ X.T
        joint[i] += stats.multivariate_t(shape=prior.s_guess[0, t] * V, df=4).logpdf(d[:, t])
    weight = special.softmax(joint)
    assert_mean(drawn["gamma"], np.tensordot(weight, states, 1))
    assert_mean(drawn["pi"], weight @ (2 + on) / 13)
    assert abs(weight @ (2 + on) / 13 - 0.4) > 0.05  # so the hyperprior has learnt something


def test_the_step_refuses_a_density_that_it_would_ignore():
    model = build("wfmm", repeated())
    with pm.Model() as m:
        with pytest.raises(bf.InputError, match="add_variables"):
            model.step()
        model.add_variables()
        pm.Potential("push", m["slab"].sum())
        with pytest.raises(bf.InputError, match="'push' depends"):
            model.step()


def test_a_fit_inside_a_users_model_leaves_it_alone():
    with pm.Model() as m:
        quick(build("wfmm", repeated()), 5)
    assert not m.named_vars


@pytest.mark.parametrize("kind", ["wfmm", "robust"])
def test_priors_print_and_are_set_in_the_datas_units(kind):
    curves, wanted = repeated(), {"effect_sd": 0.01, "residual_sd": 2.0, "random_sd": {"subject": 0.5}}
    model = build(kind, curves, priors=wanted)
    assert model.priors.loc[
        ["effect_sd[group]", "residual_sd", "random_sd[1|subject]"], "value"
    ].tolist() == pytest.approx([0.01, 2, 0.5])
    larger = build(kind, curves.with_values(1000 * curves.values)).priors["value"].filter(like="_sd")
    np.testing.assert_allclose(larger, 1000 * build(kind, curves).priors["value"][larger.index], rtol=1e-4)
    # Two equal groups lie 0.01 either side of their mean.
    contrast = model.draw_prior(400, 0)[0].contrast("group", "b", "a")
    assert 0.3 < float((contrast.draws**2).mean("x").median()) ** 0.5 / 0.02 < 1.5
    with pytest.raises(bf.InputError, match="Did you mean 'effect_sd'"):
        build(kind, curves, priors={"efect_sd": 1})


def test_process_and_grove_priors_print_as_they_were_given():
    table = build("gp", repeated(), priors={"sigma2": 4.0, "length": ("lognormal", 0.3, 0.5)}).priors
    assert (
        table.loc["sigma2", "value"] == pytest.approx(4)
        and table.loc["length", "meaning"] == "lognormal(0.3, 0.5)"
    )
    assert build("exact", repeated(), hyperparameters={"sigma0": 0.7}).priors.loc[
        "sigma0", "value"
    ] == pytest.approx(0.7)


@pytest.mark.parametrize("kind", KINDS)
def test_to_idata_holds_curves_in_the_datas_units(kind):
    fit = small_fit(kind)
    proper = kind != "matrix-normal"
    idata, data = fit.to_idata(prior=proper, predictive=True, draws=20), fit.model.data
    contrast = idata.posterior["contrast_group"].sel(group_pair="b - a")
    np.testing.assert_array_equal(contrast, fit.contrast("group", "b", "a").draws[:, ::5])
    simulated, seen = idata.posterior_predictive["y"].mean(("chain", "draw")), idata.observed_data["y"]
    assert float(np.abs(simulated - seen).mean()) < 0.6
    if proper:
        np.testing.assert_array_equal(idata.prior["mean_group"]["x"], data.grid)
        assert idata.prior_predictive["y"].shape[2:] == data.values.shape


@pytest.mark.filterwarnings("ignore")
def test_arviz_says_something_about_curves():
    fit, az = quick(build("wfmm", repeated(20, 2, 16), "group"), 200), arviz()
    az.plot_trace(fit.to_idata().sel(x=fit.model.data.grid[::8]), var_names=["contrast_group"])
    assert plt.get_fignums()
    idata = fit.to_idata(predictive=True, draws=200)
    pit = (
        az.loo_pit(idata, y="y") if az.__version__.startswith("0.") else az.loo_pit(idata, var_names="y")["y"]
    )
    whole = az.loo(fit.idata)
    for own in (az.loo(idata), az.loo(idata, var_name="curves")):
        assert float(getattr(own, "elpd", None) or own.elpd_loo) == pytest.approx(
            getattr(whole, "elpd", None) or whole.elpd_loo, abs=1
        )
    assert np.shape(pit) == (39, 16) and abs(float(np.mean(pit)) - 0.5) < 0.05


def white(X, x, y):
    with pm.Model() as model:
        B = pm.Normal("B", 0, 10, shape=(X.shape[1], len(x)))
        pm.Normal("y", X @ B, 0.5, observed=y)
    return model


@pytest.mark.slow
def test_a_users_own_model_gets_every_answer(tmp_path):
    curves = repeated(8, 2, 4)
    model = bf.models.CustomModel("group", curves.with_values(curves.values, curves.design[["group"]]), white)
    fit = quick(model, 1000, tune=300)
    X, y = model.problem.design.X, curves.values
    covariance = np.linalg.inv(X.T @ X / 0.25 + np.eye(2) / 100)
    B = covariance @ X.T @ y / 0.25
    assert_mean(fit.contrast("group", "b", "a").draws, (X[1] - X[0]) @ B)
    np.testing.assert_allclose(
        fit.log_likelihood[0, 0], stats.norm.logpdf(y, X @ fit.draws["B"][0], 0.5).sum(axis=1)
    )
    expected = stats.norm.logpdf(y[0], X[0] @ B, np.sqrt(0.25 + X[0] @ covariance @ X[0])).sum()
    assert fit.held_out(curves[0])[0] == pytest.approx(expected, abs=0.1)
    assert abs(bf.predictive_check(fit, 50).replicated["spread"].mean() - 0.5 * np.sqrt(13 / 15)) < 0.03
    assert np.isfinite(
        bf.compare({"own": fit, "exact": build("exact", curves).fit()}, method="kfold", folds=2)["elpd"]
    ).all()
    assert bf.calibrate(model, 10, random_seed=0).passed
    assert "b is above a" in str(fit.report(tmp_path))
    with pytest.raises(bf.InputError, match="build=white"):
        bf.predictive_check(bf.load(tmp_path / "fit.nc"))
    assert bf.load(tmp_path / "fit.nc", build=white).log_likelihood.equals(fit.log_likelihood)


def test_a_builder_that_lacks_something_is_told_what():
    with pytest.raises(bf.InputError, match=r"'B' of shape \(1, 8\)"), uncompiled():
        bf.models.CustomModel("1", repeated(), lambda X, x, y: pm.Normal("b")).fit()
