import numpy as np
import pytest
from support import build, quick, repeated

import bayesfanova as bf


def test_screen_calls_across_data_sets_and_survives_bad_ones():
    sets = {
        f"gene{i}": bf.simulate.one_way(effect="bumps" if i < 3 else None, length=64, random_seed=i).data
        for i in range(10)
    }
    with pytest.warns(bf.AnalysisWarning, match="2 of 12"):
        table = bf.exact.screen(
            "group",
            sets | {"flat": sets["gene0"].with_values(np.ones((9, 64))), "lost": "nowhere.csv"},
            fdr=0.05,
        ).set_index("dataset")
    ranked = table.sort_values("pjap", ascending=False).dropna()
    assert set(ranked.index[:3]) == {"gene0", "gene1", "gene2"}
    assert list(ranked["called"]) == list((1 - ranked["pjap"]).expanding().mean() <= 0.05)
    assert "nothing to analyse" in table.loc["flat", "error"] and "nowhere.csv" in table.loc["lost", "error"]
    assert table.loc["gene5", "pjap"] == bf.exact.MarkovGrove("group", sets["gene5"]).fit().pjap["group"]


def test_bayes_factors_prefer_the_true_formula():
    data = bf.simulate.one_way(length=64, random_seed=0).data
    fits = {formula: bf.exact.MarkovGrove(formula, data).fit() for formula in ("1", "group")}
    table = bf.exact.bayes_factors(fits, prior={"1": 3, "group": 1})
    assert list(table.index) == ["group", "1"]
    odds = table["probability"]["1"] / table["probability"]["group"]
    assert np.log(odds / 3) == pytest.approx(-fits["group"].log_bayes_factor["group"])


def with_covariate(size, n=40):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 32)
    z, g = rng.normal(size=n), np.arange(n) % 2
    values = rng.normal(size=(n, 32)) + np.outer(g, np.sin(3 * x)) + size * np.outer(z, np.cos(5 * x))
    return bf.Curves(values, x, {"z": z, "g": np.array(["a", "b"])[g], "h": rng.permutation(g).astype(str)})


@pytest.mark.parametrize("kind", ["exact", "matrix-normal"])
@pytest.mark.parametrize("formulas", [["z", "z + g"], ["1", "g + z", "g", "z"], ["1", "z + g", "z"]])
def test_a_shared_term_does_not_erase_the_one_in_question(kind, formulas):
    fits = {formula: build(kind, with_covariate(5), formula).fit() for formula in formulas}
    evidence = bf.exact.bayes_factors(fits)["log_evidence"]
    assert evidence[formulas[1]] - evidence["z"] == pytest.approx(fits[formulas[1]].log_bayes_factor["g"])
    assert evidence[formulas[1]] - evidence["z"] > 3


def test_formulas_that_are_not_nested_are_judged_beyond_what_they_share():
    fits = {
        formula: build("matrix-normal", with_covariate(5), formula).fit()
        for formula in ("1", "z + g", "z + h")
    }
    expected = fits["z + g"].log_bayes_factor["g"] - fits["z + h"].log_bayes_factor["h"]
    evidence = bf.exact.bayes_factors(fits)["log_evidence"]
    assert evidence["z + g"] - evidence["z + h"] == pytest.approx(expected)
    assert fits["z + g"].log_evidence - fits["z + h"].log_evidence == pytest.approx(expected)


def test_the_table_can_favour_the_null_as_strongly_as_the_grove_does():
    curves = bf.Curves(np.random.default_rng(0).normal(size=(2000, 32)), design={"g": list("ab") * 1000})
    fits = {formula: build("exact", curves, formula).fit() for formula in ("1", "g")}
    found = bf.exact.bayes_factors(fits).loc["g", "log_bayes_factor"]
    assert found == pytest.approx(fits["g"].log_bayes_factor["g"]) and found < -np.log(2)


def test_bayes_factors_refuse_other_data_and_sampled_fits():
    fit = build("exact", repeated()).fit()
    with pytest.raises(bf.InputError, match="different data"):
        bf.exact.bayes_factors({"a": fit, "b": build("exact", repeated(seed=1)).fit()})
    with pytest.raises(bf.InputError, match="not an exact fit"):
        bf.exact.bayes_factors({"a": fit, "b": quick(build("wfmm", repeated()))})


def test_a_covariate_and_a_factor_of_one_name_are_different_terms():
    dose = np.arange(30) % 3
    curves = bf.Curves(
        np.random.default_rng(0).normal(size=(30, 8)) + 3 * (dose[:, None] == 1), design={"dose": dose}
    )
    fits = {formula: build("matrix-normal", curves, formula).fit() for formula in ("1", "dose", "C(dose)")}
    evidence = bf.exact.bayes_factors(fits)["log_evidence"]
    for formula in ("dose", "C(dose)"):
        assert evidence[formula] - evidence["1"] == pytest.approx(fits[formula].log_bayes_factor["dose"])


def test_groves_with_different_priors_for_a_term_do_not_tie():
    fits = {
        size: build("exact", with_covariate(0), "g", hyperparameters={"upsilon": {"g": size}}).fit()
        for size in (0.001, 10)
    }
    expected = fits[10].log_evidence - fits[0.001].log_evidence
    assert bf.exact.bayes_factors(fits).loc[0.001, "log_bayes_factor"] == pytest.approx(-expected)
