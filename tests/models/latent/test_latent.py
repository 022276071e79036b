"""Binary and count curves."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from click.testing import CliRunner
from pymc.logprob.transforms import Transform
from pymc.model.transform.conditioning import change_value_transforms
from scipy import integrate, special, stats
from support import assert_same_mean, build, limit, log_density, quick, repeated, warmed

import bayesfanova as bf
from bayesfanova._errors import without_warnings
from bayesfanova.checks.joint import JointTest
from bayesfanova.checks.pilot import Pilot
from bayesfanova.cli import main
from bayesfanova.models.latent.families import RESPONSES, Observed, log_marginals
from bayesfanova.models.latent.sweep import draw_fractions
from bayesfanova.models.mixed.variance_checks import disagreements

FAMILIES = list(RESPONSES)
MIXED = "group + (1|subject)"


def counts(family, subjects=6, gaps=True, length=8):
    """Group b is higher by 2 on the right half of the link's scale. Returns curves and the model's arguments."""
    curves, rng = repeated(subjects, length=length, gaps=gaps), np.random.default_rng(1)
    eta, size = np.nan_to_num(curves.values - 11), rng.integers(1, 9, curves.values.shape)
    if family in ("bernoulli", "binomial"):
        y = rng.binomial(size if family == "binomial" else 1, special.expit(eta))
    else:
        y = rng.poisson(size * np.exp(eta) * (1 if family == "poisson" else rng.gamma(0.5, 2, eta.shape)))
    sizes = {} if family == "bernoulli" else {"trials" if family == "binomial" else "exposure": size}
    return curves.with_values(y + 0 * curves.values), {"family": family, **sizes}


def model_of(family, formula=MIXED, strata=None, **data):
    curves, options = counts(family, **data)
    return build("wfmm", curves, formula, strata=strata, **options)


@pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
def test_the_links_scale_survives_extending_saving_and_pickling(tmp_path):
    link = quick(model_of("bernoulli"), 10, tune=5).link
    link.save(tmp_path / "link.nc")
    expected = link.contrast("group", "b", "a")
    for copy in (link.extend(2, cores=1), bf.load(tmp_path / "link.nc"), pickle.loads(pickle.dumps(link))):
        f = copy.contrast("group", "b", "a")
        np.testing.assert_allclose(f.draws[:, :10], expected.draws)
        assert type(copy) is type(link) and f.labels == expected.labels


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_scipys_density_and_its_derivatives(family):
    response, seen, eta, h = (
        RESPONSES[family],
        Observed(np.array([0, 1, 3.0]), np.array([1, 4, 3.0]), 2.5),
        0.3,
        1e-4,
    )
    low, middle, high = (response.law(eta + step, seen.size, 2.5).logpmf(seen.y) for step in (-h, 0, h))
    np.testing.assert_allclose(
        response.kernel(eta + h, seen) - response.kernel(eta, seen), high - middle, 1e-6
    )
    np.testing.assert_allclose(response.gradient(eta, seen), (high - low) / (2 * h), 1e-6)
    np.testing.assert_allclose(response.information(eta, seen), (2 * middle - high - low) / h**2, 1e-4)


@pytest.mark.parametrize(("mean", "sd"), [(0.7, 0.01), (-3, 1), (2, 6), (-8, 2)])
def test_the_mean_share_is_that_of_quadrature(mean, sd):
    expected = integrate.quad(lambda z: special.expit(mean + sd * z) * stats.norm.pdf(z), -9, 9)[0]
    assert RESPONSES["binomial"].marginal_mean(mean, sd**2) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(("count", "squares"), [(4, 0.3), (12, 30), (4000, 9000)])
def test_a_capped_sd_follows_its_conditional(count, squares):
    r = np.linspace(1e-3, 1, 400001)
    mass = special.softmax(-count * np.log(r) - squares / (2 * r**2))
    drawn = draw_fractions(np.full(4000, count), np.full(4000, squares), np.random.default_rng(0))
    assert abs(drawn.mean() - mass @ r) < limit(1) * drawn.std() / np.sqrt(4000)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_curves_probability_is_that_of_quadrature(family):
    response, (z, w), root = RESPONSES[family], special.roots_hermitenorm(80), np.array([[1, 0.8], [0, 0.6]])
    seen = Observed(np.tile([0.0, 3], (400, 1)), np.full((400, 2), 4.0), 2.0)
    eta = np.stack(np.meshgrid(z, z), axis=-1) @ root - 0.5
    expected = w @ response.law(eta, seen.size[0], 2.0).pmf(seen.y[0]).prod(axis=-1) @ w / (2 * np.pi)
    found = np.exp(log_marginals(response, seen, np.full((400, 2), -0.5), root, np.random.default_rng(0)))
    assert abs(found.mean() - expected) < limit(1) * stats.sem(found)


def test_the_pymc_model_has_the_true_likelihood_of_the_points_that_were_seen():
    model = model_of("binomial")
    problem, (_, state) = model.internals.problem, warmed(model)
    scores = state["scores"] + problem.Z @ state["unit_scores"]
    eta = problem.to_curves(
        problem.X @ state["B"] + scores @ state["loadings"] + problem.Z @ state["u"] + state["e"]
    )
    change = np.zeros(eta.shape)
    change[2] = 0.3 * problem.basis[1]  # in a curve with gaps
    likelihood = (
        np.nansum(stats.binom.logpmf(problem.data.values, problem.data.sizes, special.expit(own)))
        for own in (eta + change, eta)
    )
    e = state["e"].copy()
    e[2, 1] += 0.3
    prior = (state["e"][2, 1] ** 2 - e[2, 1] ** 2) / (2 * state["s"][0, 1])
    logp = log_density(model)
    assert logp(state | {"e": e}) - logp(state) == pytest.approx(next(likelihood) - next(likelihood) + prior)


def test_the_datas_scale_is_the_mean_over_new_units_and_curves():
    fit = quick(model_of("bernoulli", "group + dose + (dose|subject)", "group"), 2000, chains=1)
    at = {"group": "b", "dose": 9.0}
    gap = (fit.predict(at) - fit.mean_curve(at)).draws.values[0]
    assert np.abs(gap.mean(axis=0) / stats.sem(gap)).max() < limit(8)
    link = fit.contrast("group", "b", "a", scale="link")
    assert link.labels[1] == "log odds" and link.mean.max() > 1 > fit.contrast("group", "b", "a").mean.max()


def test_the_mean_is_over_new_units_where_each_unit_is_a_stratum():
    fit = quick(model_of("poisson", strata="subject"), 5, tune=5, chains=1)
    inner, basis = fit.internals, fit.internals.problem.basis
    by_component = inner.variances(0) @ basis**2 + inner.draws["psi"][0] @ (inner.loadings(0) @ basis) ** 2
    variance = inner.excess * (by_component[:-1] + by_component[-1])
    eta = fit.mean_curve({"group": "b"}, scale="link").draws.values[0, 0]
    expected = np.exp(eta + variance / 2).mean(axis=0)
    np.testing.assert_allclose(fit.mean_curve({"group": "b"}).draws.values[0, 0], expected, 1e-4)


def test_with_raw_matrices_curves_are_simulated_and_a_mean_share_is_refused():
    curves, options = counts("bernoulli")
    design = model_of("bernoulli").internals.problem.design
    fit = quick(build("wfmm", curves, bf.Matrices(design.X, design.random[0].Z), **options), 10, tune=5)
    assert "switches" in bf.predictive_check(fit.link, 5).observed
    with pytest.raises(bf.InputError, match="raw Z matrices"):
        fit.mean_curve().band()


def test_an_sd_of_log_odds_is_not_held_against_that_of_the_zeros_and_ones():
    fit = quick(model_of("bernoulli", gaps=False), 10, tune=5)
    assert not disagreements(fit.link.internals, {"residual": np.full(8, 100.0)})


def test_long_runs_do_not_draw_the_mean_curves_towards_0_and_1():
    """Curves that never switch press against the caps. A mean over the capped covariance is a standard error off."""
    y = np.repeat([1.0, 0, 1, 0], [75, 25, 25, 75])[:, None] * np.ones(8)
    curves = bf.Curves(y, design={"g": np.repeat(["a", "b"], 100)})
    fit = quick(build("wfmm", curves, "g", family="bernoulli"), 300)
    error = np.sqrt(2 * 0.75 * 0.25 / 100)
    assert abs(fit.contrast("g", "a", "b").mean.values.mean() - 0.5) < error / 2


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_reported_saved_and_extended(family, tmp_path):
    curves, options = counts(family, 12)
    values = curves.values.copy()
    values[:, 0] = 0
    fit = quick(build("wfmm", curves.with_values(values), MIXED, **options))
    quantity = RESPONSES[family].quantity
    assert f"on the scale of the {quantity}" in str(fit.report(tmp_path))
    loaded, mean = bf.load(tmp_path / "fit.nc"), fit.mean_curve()
    np.testing.assert_allclose(loaded.mean_curve().draws, mean.draws)
    assert 0 < mean.band()[0][0] < mean.mean[0] < mean.mean[1:].min() / 2
    lower, upper = mean.band(simultaneous=True)
    assert lower.min() >= 0 and (quantity == "rate" or upper.max() <= 1)
    with pytest.warns(bf.AnalysisWarning):
        assert loaded.extend(5, cores=1).mean_curve().draws.shape[:2] == (2, 105)
    check = bf.predictive_check(fit, 20)
    assert ("switches" in check.observed) == (family == "bernoulli") and not np.nansum(
        check.example.values % 1
    )


def test_trials_come_from_a_number_an_array_a_channel_or_a_column():
    curves, _ = counts("binomial", gaps=False)
    y, nine = curves.values, np.full(curves.values.shape, 9)
    curves = curves.with_values(y, curves.design.assign(total=9))
    both = bf.Curves(np.dstack([y, nine, nine - y]), design=curves.design, channels=["hits", "n", "misses"])
    ways = [(curves, "group", trials) for trials in (9, nine, nine[:, 0], "total")]
    for data, formula, trials in [
        *ways,
        (both, "hits ~ group", "n"),
        (both, "cbind(hits, misses) ~ group", None),
    ]:
        data = build("wfmm", data, formula, family="binomial", trials=trials).data
        assert np.array_equal(data.values, y) and np.array_equal(data[2:5].sizes, nine[2:5])


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (2, {"family": "bernoulli"}, "only 0 and 1, and the value is 2 at x = 1 in row 4"),
        (0.5, {"family": "poisson"}, "whole counts.* 0.5 at x = 1 in row 4"),
        (-1, {"family": "negativebinomial"}, "whole counts.* -1 at x = 1 in row 4"),
        (4, {"family": "binomial", "trials": 3}, "above its trials, and the value is 4 at x = 1 in row 4"),
        (1, {"family": "binomial"}, "needs trials="),
        (1, {"family": "poisson", "trials": 3}, "trials is for the binomial"),
        (1, {"family": "poison"}, "Did you mean 'poisson'"),
        (1, {"trials": 3}, "Name their family="),
    ],
)
def test_what_a_family_cannot_have_is_named(value, options, message):
    curves, _ = counts("bernoulli")
    values = curves.values.copy()
    values[3, -1] = value
    with pytest.raises(bf.InputError, match=message):
        build("wfmm", curves.with_values(values), "group", **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("hits | trials(n) ~ group", "Write 'hits ~ group', and use WFMM.*trials='n'"),
        ("cbind(hits, n - hits) ~ group", "family='binomial'"),
        ("hits ~ n + group", "'n' is a curve, and WFMM takes no curve as a covariate. Use MatrixNormal"),
        ("dose ~ hits", "use bf.exact.ScalarOnFunction"),
    ],
)
def test_formulas_of_other_packages_get_advice_that_works(formula, message):
    curves = repeated()
    both = bf.Curves(np.dstack([curves.values] * 2), design=curves.design, channels=["hits", "n"])
    with pytest.raises(bf.InputError, match=message):
        build("wfmm", both, formula)


def test_without_a_family_the_option_is_named():
    curves, _ = counts("bernoulli", gaps=False)
    with pytest.warns(bf.AnalysisWarning, match="family='bernoulli'"):
        bf.exact.MatrixNormal("group", curves)


def test_the_command_takes_trials_from_a_long_table(tmp_path):
    curves, options = counts("binomial", gaps=False)
    table = curves.design[["group", "subject", "visit"]].iloc[np.repeat(range(17), 8)]
    table.assign(
        time=np.tile(range(8), 17), looks=curves.values.ravel(), total=options["trials"].ravel()
    ).to_csv(tmp_path / "d.csv", index=False)
    flags = f"--family binomial --trials total --draws 50 --tune 50 --chains 1 --out {tmp_path / 'o'}".split()
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "d.csv"), f"looks ~ {MIXED}", *flags])
    assert done.exit_code == 0, done.output
    assert np.array_equal(bf.load(tmp_path / "o/fit.nc").model.data.sizes, options["trials"])
    assert "probability" in " ".join(json.loads((tmp_path / "o/summary.json").read_text())["description"])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_planting_keeps_counts_whole_and_gives_the_stated_effect(family):
    pilot, gaps = Pilot.of(model_of(family, "group", gaps=False), None, None, "audit"), []
    for seed in range(400):
        null = pilot.flipped(np.random.default_rng(seed))
        b = (null.design["group"] == "b").to_numpy()
        curves, truth = pilot.planted(null, b - 0.5, np.linspace(-1, 0.3, 8), seed)
        shares = pd.DataFrame(curves.values / curves.sizes).groupby(b).mean().to_numpy()
        gaps.append(shares[1] - shares[0] - truth)
        assert not (curves.values % 1).any()
    assert np.abs(np.mean(gaps, axis=0) / stats.sem(gaps)).max() < limit(8)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_passes_validation(family):
    result = bf.validate(model_of(family), random_seed=1)
    assert result.passed, str(result)


@pytest.mark.slow
def test_the_joint_test_passes_with_correlated_slopes_and_strata():
    z = JointTest(
        model_of("binomial", "group + (dose|subject) + (1|rater)", "group").internals, 300, 0
    ).comparisons()["z"]
    assert z.abs().max() < limit(len(z))


class OverItsSd(Transform):
    """Makes a normal variable non-centred, and leaves the model as it is."""

    name = "standard"

    def forward(self, value, *inputs):
        return value / inputs[-1]

    def backward(self, value, *inputs):
        return value * inputs[-1]

    def log_jac_det(self, value, *inputs):
        return pt.log(inputs[-1]) + pt.zeros_like(value)


@pytest.mark.slow
def test_the_posterior_is_that_of_nuts():
    """In the model's own coordinates NUTS diverges where an sd nears zero, and so would be no reference."""
    model = model_of("binomial", length=4, subjects=4, gaps=False)
    normals = [rv for rv in model.pymc_model.free_RVs if rv.owner.op.name == "normal"]
    same = change_value_transforms(model.pymc_model, dict.fromkeys(normals, OverItsSd()))
    options = {"target_accept": 0.9, "progressbar": False, "compute_convergence_checks": False}
    nuts = pm.sample(800, tune=500, chains=2, cores=1, model=same, random_seed=1, **options)
    assert nuts.sample_stats["diverging"].mean() < 0.005
    own = quick(model, 2000).draws.dataset
    for name, power in product(("B", "sd"), (1, 2)):
        assert_same_mean(
            *(
                draws[name].values.reshape(2, -1, own[name][0, 0].size) ** power
                for draws in (own, nuts.posterior)
            )
        )


@pytest.mark.slow
def test_chains_find_the_shape_of_short_overdispersed_curves():
    """The factors could stand in for this noise. The true shape is 0.5, and a chain that lets them has 5 to 100."""
    fit = quick(model_of("negativebinomial", subjects=48, length=16), 20, tune=50, chains=4)
    with without_warnings():
        shape = fit.extend(20, cores=1).draws.dataset["shape"].values
    assert shape.shape == (4, 40) and np.abs(np.log2(shape / 0.5)).max() < 1


@pytest.mark.slow
def test_compare_ranks_families_and_refuses_a_density():
    curves, options = counts("negativebinomial", 16, length=16)
    fits = {name: quick(build("wfmm", curves, MIXED, **options | {"family": name})) for name in FAMILIES[2:]}
    assert bf.compare(fits, folds=3, random_seed=1).index[0] == "negativebinomial"
    with pytest.raises(bf.InputError, match="cannot be ranked together"):
        bf.compare(fits | {"normal": quick(build("wfmm", curves))})


@pytest.mark.slow
def test_power_grows_with_the_study():
    table = bf.power(model_of("binomial", "group", subjects=20), 0.25, n=[3, 30], runs=4, random_seed=1).table
    assert table["power"].tolist()[1] == 1 > table["power"].tolist()[0]


def test_a_difference_of_probabilities_has_a_possible_band():
    y = np.repeat([[0.0] * 8, [1.0] * 8], 12, axis=0)
    y[[0, 12], 3] = 1, 0
    fit = quick(build("wfmm", bf.Curves(y, design={"g": np.repeat(["a", "b"], 12)}), "g", family="bernoulli"))
    f = fit.contrast("g", "b", "a")
    assert (f.mean + 3 * f.sd).max() > 1  # so the band would pass 1 if nothing stopped it
    assert f.band(simultaneous=True)[1].max() <= 1


def test_binary_curves_are_drawn_as_each_groups_shares():
    curves, options = counts("bernoulli")
    ax = build("wfmm", curves, "group", **options).data.plot("group")
    drawn = [path.vertices[:, 1] for lines in ax.collections for path in lines.get_paths()]
    np.testing.assert_allclose(drawn, pd.DataFrame(curves.values).groupby(curves.design["group"]).mean())
