"""Published findings, on data that are not bundled. benchmarks/real_data.py has the slower models."""

import numpy as np
import pytest
from support import build, papers

import bayesfanova as bf

pytestmark = pytest.mark.slow


def converged(model):
    fit = model.fit(random_seed=1)
    assert fit.diagnostics["r_hat"].max() <= 1.01 and fit.diagnostics["ess_bulk"].min() >= 400
    return fit


@pytest.mark.parametrize("name", ["orthosis", "grf_walking_speed"])
def test_the_main_job(shared, name):
    curves = bf.read_curves(shared / f"{name}.csv")
    exact = bf.exact.MarkovGrove("condition + C(subject)", curves).fit(random_seed=1)
    assert exact.pjap["condition"] > 0.999 and exact.pjap["subject"] > 0.999
    model = build("wfmm", curves, "condition + (1|subject)")
    converged(model)
    assert bf.validate(model, random_seed=1).passed


def test_ma_and_sorianos_three_contrasts(shared):
    fit = bf.exact.MarkovGrove("condition + C(subject)", bf.read_curves(shared / "orthosis.csv")).fit(
        random_seed=1
    )
    control, orthosis, first, second = (
        fit.mean_curve({"condition": name}) for name in ("control", "orthosis", "spring1", "spring2")
    )
    springs = (first + second - control - orthosis) / 2
    sizes = [float(np.abs(f.mean).max()) for f in (first - second, orthosis - control, springs)]
    assert sizes == sorted(sizes) and springs.regions()["points"].sum() > 128


def test_fish_oil_exceeds_corn_oil_at_the_top_of_the_crypt(shared):
    fit = converged(papers("wfmm", bf.read_curves(shared / "mgmt.csv"), "diet * C(hours) + (1|rat)"))
    assert (
        fit.contrast("diet", "fish", "corn", at={"hours": 12}).probability(direction="above")[-10:].max()
        > 0.99
    )


def test_patients_lie_below_controls(shared):
    curves = bf.read_curves(shared / "dti_cca.csv")
    patients = next(iter(set(curves.design["group"]) - {"control"}))
    regions = (
        converged(bf.models.WFMM("group + sex + (1|subject)", curves))
        .contrast("group", patients, "control")
        .regions()
    )
    assert (regions["sign"] == -1).all() and regions["points"].sum() > 46


@pytest.mark.parametrize("kind", ["wfmm", "gp"])
def test_progesterone_parts_after_day_nine(shared, kind):
    regions = (
        converged(build(kind, bf.read_curves(shared / "progesterone.csv")))
        .contrast("group", "conceptive", "nonconceptive")
        .regions()
    )
    assert regions.iloc[-1][["end", "sign"]].tolist() == [15, 1] and regions.iloc[-1]["start"] >= 8


def test_the_eastern_atlantic_is_warmest_at_the_mediterranean_outflow(shared):
    fit = build("nested-hdp", bf.read_points(shared / "atlantic_a03.csv")).fit(
        300, tune=200, chains=2, thin=2, random_seed=1
    )
    for other in ("west", "gulf_stream", "central"):
        assert (fit.contrast("group", "east", other).band()[0].sel(x=slice(1000, 1300)) > 0).all()
