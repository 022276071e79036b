import subprocess
import sys

import numpy as np
import pytest
from support import build, repeated

import bayesfanova as bf
from bayesfanova.exact import MarkovGrove
from bayesfanova.exact.grove import optimise


@pytest.fixture(scope="module")
def study():
    return bf.simulate.one_way("doppler", "local", size=2, rsnr=3, length=128, random_seed=1)


def test_a_local_effect_is_found_where_it_lies(study):
    fit = MarkovGrove("group", study.data).fit(random_seed=1)
    regions, calls = fit.contrast("group", "b", "c").regions(delta=1), fit.calls("group", fdr=0.05)
    assert fit.pjap["group"] > 0.999
    assert len(regions) and regions["start"].min() > 0.35 and regions["end"].max() < 0.45
    assert 1 - calls["pmap"].mean() <= 0.05
    assert calls[calls["level"] >= 5]["x"].between(0.33, 0.47).all()


def test_eta_is_solved_for_the_prior_null_probability(study):
    for wanted in (0.5, 0.9):
        p_on = MarkovGrove("group", study.data, prior_null=wanted).fit().problem()["p_on"]
        assert float((1 - p_on.sel(term="group")[:, 0]).prod()) == pytest.approx(wanted)


def test_estimated_hyperparameters_are_a_maximum_and_can_be_given_back(study):
    fit = MarkovGrove("group", study.data).fit()
    found = fit.hyperparameters
    assert MarkovGrove("group", study.data, hyperparameters=found).fit().log_evidence == pytest.approx(
        fit.log_evidence, abs=1e-6
    )
    for name in ("alpha", "tau", "sigma0", "eta_baseline"):
        for factor in (0.8, 1.25):
            moved = found | {name: np.multiply(found[name], factor).tolist()}
            assert (
                MarkovGrove("group", study.data, hyperparameters=moved).fit().log_evidence
                < fit.log_evidence + 1e-3
            )


def test_a_search_that_is_cut_short_says_so(study, monkeypatch):
    monkeypatch.setattr(optimise, "MOST_STEPS", 1)
    with pytest.warns(bf.AnalysisWarning, match="did not converge"):
        assert not MarkovGrove("group", study.data).fit().converged


def test_sparsity_is_shared_or_for_each_term():
    curves = repeated(length=64)
    shared, own = (
        build("exact", curves, "group + dose", sparsity=kind).fit().hyperparameters["gamma"]
        for kind in ("shared", "term")
    )
    assert shared["group"] == shared["dose"] and own["group"] != own["dose"]


def test_a_vertical_shift_counts_as_an_effect_but_not_as_shape():
    values = np.random.default_rng(0).normal(size=(12, 64)) + np.repeat([0, 1], 6)[:, None]
    curves = bf.Curves(values, design={"g": list("aaaaaabbbbbb")})
    fit = MarkovGrove("g", curves).fit(random_seed=0)
    assert fit.pjap["g"] > 0.999 and fit.pjap_shape["g"] < 0.7
    assert MarkovGrove("g", curves, paper=True).fit().pjap["g"] < 0.7
    assert np.abs(fit.contrast("g", "b", "a", shape_only=True).draws.mean("x")).max() < 1e-12


def test_levels_get_their_own_noise_only_when_the_data_ask():
    white = np.random.default_rng(0).normal(size=(10, 128))
    sigma0 = [
        MarkovGrove("1", bf.Curves(values)).fit().hyperparameters["sigma0"]
        for values in (white, white.cumsum(axis=1))
    ]
    assert sigma0[0] == pytest.approx(1, rel=0.1)
    assert sigma0[1][2] > 5 * sigma0[1][-1]


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_units_do_not_matter(study, scale, offset):
    first, second = (
        MarkovGrove("group", study.data.with_values(v)).fit()
        for v in (study.data.values, scale * study.data.values + offset)
    )
    assert second.log_bayes_factor["group"] == pytest.approx(first.log_bayes_factor["group"], abs=1e-3)
    np.testing.assert_allclose(
        second.contrast("group", "b", "a").mean / scale, first.contrast("group", "b", "a").mean, atol=1e-4
    )


def test_names_and_order_of_levels_and_rows_do_not_matter(study):
    order = np.random.default_rng(0).permutation(9)
    renamed = study.data.with_values(study.data.values, study.data.design.replace({"a": "z"}))[order]
    first, second = MarkovGrove("group", study.data).fit(), MarkovGrove("group", renamed).fit()
    assert second.log_evidence == pytest.approx(first.log_evidence, abs=1e-3)
    np.testing.assert_allclose(
        second.contrast("group", "b", "z").mean, first.contrast("group", "b", "a").mean, atol=1e-3
    )


def test_duplicate_curves_give_their_own_difference():
    pair = np.random.default_rng(0).normal(size=(2, 32))
    fit = MarkovGrove("g", bf.Curves(np.repeat(pair, 3, axis=0), design={"g": list("aaabbb")})).fit(
        random_seed=0
    )
    np.testing.assert_allclose(fit.contrast("g", "b", "a").mean, pair[1] - pair[0], atol=1e-4)
    assert np.isfinite(fit.log_evidence) and fit.pjap["g"] > 0.999


def test_refusals():
    rng = np.random.default_rng(0)
    many = bf.Curves(rng.normal(size=(40, 8)), design={f"v{i}": rng.normal(size=40) for i in range(11)})
    with pytest.raises(bf.InputError, match="at most 10"):
        MarkovGrove("+".join(many.design), many)
    with pytest.raises(bf.InputError, match="missing values.*WFMM"):
        MarkovGrove("group", repeated(gaps=True))
    with pytest.raises(bf.InputError, match=r"C\(subject\)"):
        MarkovGrove("group + (1|subject)", repeated())
    with pytest.raises(bf.InputError, match="Did you mean 'alpha'"):
        MarkovGrove("v0", many, hyperparameters={"alpah": 1})
    with pytest.raises(bf.InputError, match="Every value is 3"):
        MarkovGrove("1", bf.Curves(np.full((3, 8), 3.0))).fit()


def test_exact_work_never_imports_pymc(tmp_path):
    code = (
        "import sys, bayesfanova as bf; from bayesfanova.cli import main; from bayesfanova.data import examples;"
        "main(['fit', examples.__path__[0] + '/elnino.csv', 'period', '--out', 'out'], standalone_mode=False);"
        "bf.load('out/fit.nc').summary(); assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


def test_denoising_beats_the_noise_and_shifts_help():
    data, truth = bf.simulate.replicates("blocks", rsnr=3, length=512, random_seed=0)
    one, averaged = (bf.exact.denoise(data, shifts=shifts, random_seed=0) for shifts in (1, 16))
    errors = [float(((f.mean - truth["f"]) ** 2).mean()) for f in (averaged, one)]
    assert errors[0] < errors[1] < 0.5 / 9
    lower, upper = averaged.band()
    assert ((lower < truth["f"]) & (truth["f"] < upper)).mean() > 0.9
    assert (
        np.abs(averaged.draws.mean(("chain", "draw")) - averaged.mean) < 5 * averaged.sd / np.sqrt(2000)
    ).all()


def test_denoising_pools_replicates():
    data, truth = bf.simulate.replicates("doppler", n=8, length=200, random_seed=0)
    one, eight = (
        ((bf.exact.denoise(y).mean - truth["f"]) ** 2).mean() for y in (data.values[0], data.values)
    )
    assert eight < one / 2
