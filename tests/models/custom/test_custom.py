"""What a user puts in a PyMC model is honoured, or refused by name."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from support import DIAGONAL, build, normal_curves, quick, repeated

import bayesfanova as bf
from bayesfanova.api.fit import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")


def with_extra(extra):
    def builder(X, x, y):
        normal_curves(X, x, y)
        extra(pm.modelcontext(None))

    return bf.models.CustomModel("group", repeated(length=4), builder)


def test_a_custom_fit_is_compared_checked_and_exported():
    fit = quick(with_extra(lambda model: None), 50, chains=1)
    table = bf.compare({"own": fit, "exact": build("matrix-normal", fit.model.data).fit()}, method="loo")
    assert np.isfinite(table["elpd"]).all() and np.isfinite(fit.idata.log_likelihood["y"]).all()
    assert bf.predictive_check(fit, 5).table["p_value"].between(0, 1).all()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda model: pm.Potential("smooth", -(model["B"] ** 2).sum()), "'smooth' is a pm.Potential"),
        (lambda model: pm.Flat("level"), "'level' is flat"),
        (lambda model: pm.HalfFlat("width"), "'width' is flat"),
    ],
)
def test_a_prior_that_cannot_be_simulated_is_refused_by_name(extra, message):
    model = with_extra(extra)
    fit = model.internals.fitted(
        model.internals.plan(1), {"posterior": model.internals.dataset({"B": np.ones((1, 1, 2, 4))})}
    )
    for check in (lambda: bf.calibrate(model), lambda: fit_of(fit).to_idata(prior=True)):
        with pytest.raises(bf.InputError, match=message):
            check()
    assert model.priors["value"].isna().all()


@pytest.mark.slow
def test_a_users_variables_keep_their_range_and_precision(monkeypatch):
    def extra(model):
        pm.DiscreteUniform("gamma", 200, 201), pm.DiscreteUniform("z_count", 40_000, 40_001)
        pm.Deterministic("dates", 1.7e9 + pm.math.ones(60) * model["sd"])

    monkeypatch.setattr("bayesfanova.models.sampling.recorder.LARGE", 0)
    drawn = quick(with_extra(extra), 10, tune=10, chains=1).draws
    assert drawn["gamma"].min() >= 200 and drawn["z_count"].min() >= 40_000
    np.testing.assert_allclose(drawn["dates"][:, 0] - 1.7e9, drawn["sd"], atol=1e-6)


def test_a_count_added_to_a_built_in_model_keeps_its_range():
    model = build("wfmm", repeated())
    with model.pymc_model as m:
        pm.Deterministic("gamma_count", 200 + m["gamma"].sum())
    drawn = quick(model, 5, tune=2).internals.draws
    np.testing.assert_array_equal(drawn["gamma_count"], 200 + drawn["gamma"].sum(axis=(1, 2)))


def test_other_nuts_samplers_are_refused_with_the_way_round():
    with pytest.raises(bf.InputError, match="'nutpie'.*pm.sample"):
        with_extra(lambda model: None).fit(nuts_sampler="nutpie")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, DIAGONAL])
def test_divergences_on_an_executor_are_reported(options):
    model = build("wfmm", repeated(4, 2, 4), "group", **options)
    with ThreadPoolExecutor(1) as pool:
        fit = quick(model, 10, tune=0, sampler="pymc", executor=pool, nuts={"step_scale": 100})
    assert fit.idata.sample_stats["diverging"].shape == (2, 10) and "NUTS diverged" in " ".join(
        fit.warnings()
    )


@pytest.mark.parametrize("options", [{}, DIAGONAL])
def test_each_chain_on_an_executor_takes_its_own_start(options):
    model = build("wfmm", repeated(), "group", **options)
    with ThreadPoolExecutor(1) as pool:
        first, second = (
            quick(
                model, 1, tune=0, executor=pool, initvals=[{"s": np.full((1, 8), s)} for s in starts]
            ).internals.draws["s"]
            for starts in ([1.0, 1.0], [1.0, 1e6])
        )
        with pytest.raises(bf.InputError, match="3 starting points, for 2 chains"):
            quick(model, 1, executor=pool, initvals=[{}] * 3)
    assert (first[0] == second[0]).all() and (first[1] != second[1]).any()
