"""What every model promises."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import KINDS, SAMPLED, assert_same_mean, build, papers, quick, repeated, small_fit, warmed

import bayesfanova as bf
from bayesfanova.models.sampling.library import pm, pytensor
from bayesfanova.posterior.arviz import arviz

PAIR = ("group", "b", "a")


@cache
def contrast_of_a_sketch(kind, common=0):
    curves = repeated()
    return build(kind, curves.with_values(curves.values + common), "group").sketch(1).contrast(*PAIR)


@pytest.mark.parametrize("kind", KINDS)
def test_the_common_questions(kind):
    fit = small_fit(kind)
    f = fit.contrast(*PAIR)
    assert f.draws.dims == ("chain", "draw", "x")
    np.testing.assert_allclose(
        f.draws, (fit.mean_curve({"group": "b"}) - fit.mean_curve({"group": "a"})).draws, atol=1e-9
    )
    assert (
        np.abs(f.mean - 2 * (f.grid > 0.5)).max() < 1
        and abs(fit.mean_curve().mean.mean() - np.nanmean(fit.model.data.values)) < 0.2
    )
    assert f.regions(delta=1.0)[["start", "end", "sign"]].to_numpy().tolist() == [[f.grid[4], 1, 1]]
    assert "b is above a" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*Pareto", "ignore::FutureWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_arviz_works_on_the_fit(kind):
    idata = small_fit(kind).idata
    assert np.isfinite(arviz().loo(idata, pointwise=True).pareto_k).any()
    assert list(arviz().compare({"a": idata, "b": idata}).index) in (["a", "b"], ["b", "a"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(kind):
    fit = small_fit(kind)
    again = quick(build(kind, fit.model.data), **({"cores": 2} if kind in SAMPLED else {}))
    np.testing.assert_array_equal(again.contrast(*PAIR).draws, fit.contrast(*PAIR).draws)
    assert not np.array_equal(quick(fit.model, seed=2).contrast(*PAIR).draws, fit.contrast(*PAIR).draws)


@pytest.mark.slow
def test_draws_do_not_depend_on_where_arrays_lie_in_memory():
    rng, clutter, seen = np.random.default_rng(0), [], set()
    curves = repeated(gaps=True)
    for _ in range(100):
        clutter = [old for old in clutter if rng.random() < 0.7] + [*map(np.empty, rng.integers(1, 200, 50))]
        seen.add(warmed(build("sdp", curves), 60)[1]["atoms"].tobytes())
    assert len(seen) == 1


@pytest.mark.parametrize("kind", SAMPLED)
@pytest.mark.slow
def test_units_and_row_order_do_not_matter(kind):
    curves = repeated()
    other = bf.Curves(
        1e-6 * curves.values + 3, 60 * curves.grid + 5, curves.design.assign(dose=curves.design["dose"] * 1e3)
    )[::-1]
    first, second = quick(build(kind, curves), 400), quick(build(kind, other), 400)
    assert_same_mean(first.contrast(*PAIR).draws, 1e6 * second.contrast(*PAIR).draws.values)
    assert_same_mean(
        first.log_likelihood.sum("curve"),
        second.log_likelihood.sum("curve") + curves.values.size * np.log(1e-6),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2, phases=[Phase.generate])
@given(size=st.floats(10, 1000), waves=st.integers(1, 6), step=st.floats(0.1, 0.9))
def test_contrasts_ignore_a_curve_common_to_all(kind, size, waves, step):
    curves = repeated()
    common = size * (np.sin(waves * np.pi * curves.grid) + (curves.grid > step))
    first, second = contrast_of_a_sketch(kind), contrast_of_a_sketch(kind, tuple(common))
    # Rounding can part two chains, which then differ by Monte Carlo error at an ESS above 100.
    tolerance = 4 * np.sqrt(2 / 100) if kind in SAMPLED else 1e-3
    assert (np.abs(first.mean - second.mean) < tolerance * first.sd).all()


@pytest.mark.parametrize("kind", SAMPLED)
def test_the_pymc_model_is_complete(kind):
    fit, name = small_fit(kind), small_fit(kind).model.pymc_model.observed_RVs[0].name
    model, fast = fit.model.pymc_model, {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}
    assert not model.potentials and model.named_vars_to_dims[name]
    prior = pm.sample_prior_predictive(3, model=model, **fast)
    assert np.isfinite(prior.prior_predictive[name]).all()
    posterior = fit.internals.draws.dataset.assign(
        fit.internals.derived()
    )  # as in idata, with what is drawn on demand
    drawn = pm.sample_posterior_predictive(
        posterior[[rv.name for rv in model.free_RVs]].isel(draw=slice(20)),
        model=model,
        progressbar=False,
        **fast,
    )
    simulated = drawn.posterior_predictive[name].mean(("chain", "draw")).values
    observed = prior.observed_data[name].values
    assert np.corrcoef(simulated.ravel(), observed.ravel())[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["wfmm", "robust", "grove"])
def test_stock_steps_agree_with_the_compiled_step(kind):
    model = papers(kind, repeated(6, 3, 4, gaps=kind != "grove"))
    stock, compiled = quick(model, 500, tune=300, cores=2, sampler="pymc"), quick(model, 2000)
    draws = [fit.contrast(*PAIR).draws.values for fit in (stock, compiled)]
    assert_same_mean(*draws)
    assert_same_mean(*((part - draws[1].mean(axis=(0, 1))) ** 2 for part in draws))
    if kind != "grove":
        assert_same_mean(stock.draws.dataset["gap"], compiled.draws.dataset["gap"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["gp", "sdp", "hdp", "nested-hdp"])
def test_stock_steps_run_on_the_process_models(kind):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):  # compiling would take minutes
        model = build(kind, repeated(3, 2, 3), **({} if kind == "gp" else {"truncation": 3}))
        fit = quick(
            model, 10, tune=20, chains=1, sampler="pymc", nuts={"max_treedepth": 2, "early_max_treedepth": 2}
        )
    assert (fit.mean_curve().sd > 0).all() and "diverging" in fit.idata.sample_stats


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_so_far(cores):
    model = build("wfmm", repeated())

    def interrupt(trace, draw):
        if draw.chain == 1 and draw.draw_idx == 149:
            raise KeyboardInterrupt

    with pytest.warns(bf.AnalysisWarning) as caught:
        fit = model.fit(1000, tune=100, chains=4, thin=1, cores=cores, random_seed=1, callback=interrupt)
    assert any("interrupted" in str(warning.message) for warning in caught)
    kept = fit.contrast(*PAIR).draws.values
    assert 50 <= kept[..., 0].size < 4000
    whole = quick(model, 1000, chains=4).contrast(*PAIR).draws.values
    assert any(np.allclose(kept[0], chain[: kept.shape[1]]) for chain in whole)


def test_a_fit_too_large_for_memory_is_refused_at_once():
    with pytest.raises(bf.InputError, match="GB.*thin.*compress"):
        build("wfmm", repeated()).fit(10**10)


def test_thinning_keeps_every_nth_sweep():
    model = build("grove", repeated())
    every, third = (
        quick(model, 90 // thin, tune=0, thin=thin).internals.draws.dataset["slab"].values for thin in (1, 3)
    )
    np.testing.assert_array_equal(every[:, 2::3], third)
