import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import MIXED, SAMPLED, agrees, build, papers, quick, repeated, unequal_groups

import bayesfanova as bf
from bayesfanova.models import selection
from bayesfanova.models.mixed.factor_posterior import FactorPosterior
from bayesfanova.models.wfmm import kernel, sweep
from bayesfanova.posterior.arviz import container


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "grove")) for kind in SAMPLED],
)
def test_every_sampler_agrees_with_its_oracle(kind):
    model = papers(kind, repeated(length=12, gaps=kind != "grove"))
    result = bf.validate(model, random_seed=0, chains=2, tune=200, cores=1)
    assert result.passed, result
    assert "Checked:" in str(result) and "Not checked:" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("robust", "group + (1|subject)", {"tails": "laplace"}),
        ("robust", "1", {"df": 2}),
        ("wfmm", "rater * dose + (dose|subject) + (1|visit)", {"strata": "group"}),
        ("wfmm", "group + (1|subject)", {"correlation": {"subject": 0.5 + np.eye(6) / 2}, "compress": 0.9}),
        ("gp", "group * C(visit)", {"kernel": "squared_exponential", "deviation": False}),
        ("gp", "group + dose + (1|subject)", {"kernel": "periodic"}),
        ("hdp", "group", {}),
        ("exact", "group", {"hyperparameters": {"nu": np.inf}}),
    ],
)
def test_other_options_agree_too(kind, formula, options):
    agrees((papers if kind in MIXED else build)(kind, repeated(length=12), formula, **options), tune=200)


@pytest.mark.slow
def test_equation_11_as_misprinted_fails(monkeypatch):
    def misprinted(work, first, end, on):
        table, p = work.table, len(work.sd)
        ratio = (-1 / table[first, first] if on else table[first, first]) - 1  # tau / V
        score = table[first, p] * (1 + ratio if on else 1)
        return -math.log1p(ratio) / 2 + score**2 / ratio / 2 * (1 + 1 / ratio)

    # The kernels' Python originals look their helpers up by name, so one can be replaced.
    monkeypatch.setattr(selection, "log_bayes_factor", misprinted)
    monkeypatch.setattr(kernel, "update_indicators", selection.update_indicators.py_func)
    monkeypatch.setattr(sweep, "sweep", kernel.sweep.py_func)
    result = bf.validate(
        papers("wfmm", repeated(length=16)), draws=400, tune=50, thin=1, chains=2, cores=1, random_seed=0
    )
    assert result.verdict == "failed" and "the sampler is wrong" in str(result)


@pytest.mark.slow
def test_too_few_draws_is_not_called_wrong():
    result = bf.validate(build("wfmm", repeated()), draws=15, cores=1, random_seed=0)
    assert result.verdict == "inconclusive" and not result.passed


@pytest.fixture(scope="module")
def exact():
    return build("exact", repeated(length=32)).fit(random_seed=0)


def own_draws(exact, seed=1):
    return exact.model.fit(4000, random_seed=seed).internals.draws.dataset


def test_a_users_own_sampler(exact):
    draws = own_draws(exact)
    assert bf.validate(container({"posterior": draws}), exact).passed
    assert bf.validate(draws[["B"]], exact).passed
    assert bf.validate(quick(build("grove", exact.model.data), 1000, thin=2), exact).passed
    mean = xr.DataArray(exact.internals.exact.mean, dims=("column", "node"))
    for wrong in (
        draws.assign(s=1.1 * draws["s"]),
        draws.assign(B=draws["B"].where(draws["B"] == 0, mean + 1.05 * (draws["B"] - mean))),
    ):
        assert bf.validate(wrong, exact).verdict == "failed"


@pytest.mark.slow
def test_a_sticky_but_correct_sampler_is_inconclusive(exact):
    assert (
        bf.validate(own_draws(exact).isel(draw=np.repeat(np.arange(20), 200)), exact).verdict
        == "inconclusive"
    )


def test_wrong_shapes_are_named(exact):
    with pytest.raises(bf.InputError, match=r"shape \(2, 32\)"):
        bf.validate(own_draws(exact).isel(node=slice(5)), exact)
    with pytest.raises(bf.InputError, match="together with an exact fit"):
        bf.validate(own_draws(exact))


@pytest.mark.slow
def test_exact_draws_rarely_fail(exact):
    # At the stated 1%, four or more failures in 60 have probability 0.003.
    assert sum(not bf.validate(own_draws(exact, seed), exact).passed for seed in range(60)) <= 3


def test_draws_of_a_matrix_normal_are_held_to_its_own_posterior():
    fit = build("matrix-normal", repeated(12, 2)).fit(8000, random_seed=0)
    result = bf.validate(fit.idata, fit)
    assert result.passed and "B, log s against the matrix normal" in result.checked[0]
    B = fit.idata.posterior["B"]
    wide = (B.mean("draw") + 1.1 * (B - B.mean("draw"))).to_dataset(name="B")
    assert bf.validate(wide, fit).verdict == "failed"
    assert "grove's pyramid" in bf.validate(fit.grove.idata, fit).checked[0]


def gibbs(problem, count, seed=0):
    """A sampler written from the docstring of a matrix normal fit's problem() alone."""
    rng, d, X = np.random.default_rng(seed), problem["d"].values, problem["X"].values
    mean, root = np.linalg.lstsq(X, d)[0], np.linalg.cholesky(np.linalg.inv(X.T @ X))
    B, draws = mean, []
    for _ in range(count):
        scale = np.diag(problem["psi"]) + (d - X @ B).T @ (d - X @ B)
        Sigma = stats.invwishart.rvs(float(problem["df"]) + len(d), scale, random_state=rng)
        B = mean + root @ rng.standard_normal(mean.shape) @ np.linalg.cholesky(Sigma).T
        draws.append((B, Sigma.diagonal()))
    B, s = (np.array(part)[None] for part in zip(*draws))
    return xr.Dataset({"B": (("chain", "draw", "column", "node"), B), "s": (("chain", "draw", "node"), s)})


@pytest.fixture(scope="module")
def sampled_normal():
    fit = build("matrix-normal", unequal_groups()).fit(random_seed=0)
    assert np.ptp(fit.problem()["multiple"].values) > 1
    return fit, gibbs(fit.problem(), 4000)


def test_a_sampler_of_the_matrix_normal_problem_passes(sampled_normal):
    fit, draws = sampled_normal
    assert bf.validate(draws, fit).passed


def test_draws_shuffled_apart_for_each_coefficient_fail(sampled_normal):
    fit, draws = sampled_normal
    B = np.random.default_rng(0).permuted(draws["B"].values, axis=1)
    result = bf.validate(draws[["B"]].copy(data={"B": B}), fit)
    rows = result.comparisons
    assert (
        result.verdict == "failed" and rows.loc[rows["quantity"] == "B", "z"].abs().max() < result.threshold
    )


def test_a_variable_that_has_not_mixed_leaves_the_others_unjudged(sampled_normal):
    """The variances are stuck near their start, so B is too narrow, although its own draws look independent."""
    fit, draws = sampled_normal
    draws = xr.concat([draws.isel(draw=slice(2000)), draws.isel(draw=slice(2000, None))], "chain")
    mean = draws["B"].mean(["chain", "draw"])
    narrow = draws.assign(B=mean + 0.8 * (draws["B"] - mean))
    stuck = narrow.assign(s=narrow["s"] * xr.DataArray([0.2, 1.0], dims="chain"))
    assert "have not mixed" in bf.validate(stuck, fit).conclusion
    assert bf.validate(narrow, fit).verdict == "failed"


@pytest.mark.slow
def test_our_own_draws_shuffled_apart_fail(monkeypatch):
    """In a plain run, and not only in the joint test, which looks at states and not at the draws that are kept."""
    effects = FactorPosterior.effects
    monkeypatch.setattr(
        FactorPosterior, "effects", lambda *given: np.random.default_rng(0).permuted(effects(*given), axis=0)
    )
    result = bf.validate(build("wfmm", bf.load_example("elnino"), "period"), cores=1, random_seed=0)
    assert result.verdict == "failed" and "narrowed" in result.checked[0]
