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
    flat = bf.exact.MarkovGrove("1", data, hyperparameters={"tau": np.inf}).fit()
    assert np.log(odds / 3) == pytest.approx(flat.log_evidence - fits["group"].log_evidence)


def test_bayes_factors_refuse_other_data_and_sampled_fits():
    fit = build("exact", repeated()).fit()
    with pytest.raises(bf.InputError, match="different data"):
        bf.exact.bayes_factors({"a": fit, "b": build("exact", repeated(seed=1)).fit()})
    with pytest.raises(bf.InputError, match="not an exact fit"):
        bf.exact.bayes_factors({"a": fit, "b": quick(build("wfmm", repeated()))})
