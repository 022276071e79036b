"""Priors that can be seen before a fit, written into a paper, fixed, and varied."""

import numpy as np
import pytest
from support import SAMPLED, build, quick, repeated, small_fit, thinned, unequal_subjects

import bayesfanova as bf
from bayesfanova.core.registry import FAMILIES
from bayesfanova.saving import storage

pytestmark = pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")


@pytest.mark.parametrize("kind", SAMPLED)
def test_prior_data_are_laid_out_as_the_data_and_follow_their_units(kind):
    curves = repeated(gaps=FAMILIES[kind].missing)
    first, second = (
        build(kind, curves.with_values(unit * curves.values + 7)).prior_predictive(3, random_seed=1)
        for unit in (1, 100)
    )
    assert first.design["draw"].tolist() == np.arange(3).repeat(len(curves)).tolist()
    assert (np.isnan(first.values) == np.tile(np.isnan(curves.values), (3, 1))).all()
    # Some priors are centred by a search, which stops within its tolerance.
    np.testing.assert_allclose(
        (second.values - 7) / 100, first.values - 7, atol=0.01 * np.nanstd(first.values)
    )


@pytest.mark.parametrize("kind", ["wfmm", "robust", "gp"])
def test_sea_temperatures_stay_within_ten_sds(kind):
    curves = bf.load_example("elnino")
    values = build(kind, curves, "period").prior_predictive(200, random_seed=0).values
    assert 2 < np.quantile(np.abs(values - curves.values.mean()), 0.95) / curves.values.std() < 10


def test_prior_data_of_images_counts_and_points():
    rng, design = np.random.default_rng(0), {"group": list("ab") * 5}
    images = bf.Images(rng.normal(size=(10, 6, 5)), design)
    assert bf.models.WFMM("group", images).prior_predictive(2).values.shape == (20, 6, 5)
    binary = bf.models.WFMM(
        "group", bf.Curves(rng.integers(2, size=(10, 8)), design=design), family="bernoulli"
    )
    assert set(binary.prior_predictive(2, random_seed=0).values.ravel()) == {0, 1}
    points = bf.simulate.mixture(n=4, length=4, points=True, random_seed=0).data
    assert len(bf.models.NestedHDPANOVA("group", points).prior_predictive(2)) == 2 * len(points)


def test_a_flat_baseline_is_named():
    with pytest.warns(bf.AnalysisWarning, match="very wide"):
        build("grove", repeated()).prior_predictive(5, random_seed=0)


def as_argument(table):
    """The rows of ``model.priors`` that are choices, as a user would copy them."""
    given = {}
    for row, value in table["value"].filter(regex="^(?!.*_sd|effect_length)").items():
        name, _, key = row.removesuffix("]").partition("[")
        given[name] = given.get(name, {}) | {key: value} if key else value
    return given


def wild():
    curves = repeated()
    return curves.with_values(curves.values + 30 * (np.arange(len(curves)) == 4)[:, None])


@pytest.mark.parametrize(
    ("kind", "data", "expected"),
    [
        ("wfmm", unequal_subjects, "spread"),
        ("gp", repeated, "white_noise"),
        ("robust", wild, "outlier_scale"),
        ("wfmm", thinned, "factors"),
    ],
)
def test_the_printed_choices_give_the_same_prior_again(kind, data, expected):
    model = build(kind, data(), "group + (1|subject)")
    given = as_argument(model.priors)
    assert expected in given and expected in str(model).split("Chosen from the data")[1]
    fixed = build(kind, data(), "group + (1|subject)", priors=given)
    np.testing.assert_allclose(fixed.priors["value"], model.priors["value"], rtol=1e-9)
    assert "Chosen from the data" not in str(fixed) and "Fixed by priors=" in str(fixed)


def test_choices_can_be_set_to_other_values_and_are_saved(tmp_path):
    given = {"factors": {"residual": 3, "subject": 1}, "clear_effects": 0.25, "white_noise": 1, "spread": 1}
    model = build("wfmm", unequal_subjects(), priors=given)
    assert as_argument(model.priors) == {
        "factors": {"residual": 3, "1|subject": 1},
        "clear_effects": pytest.approx(0.25),
        "white_noise": 1,
    }
    fit = quick(model, 20)
    assert fit.idata.posterior.sizes["factor"] == 4
    fit.report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "scaled from the data" in page and "was not that model" in page and "3 for residual" in page
    assert storage.same(bf.load(tmp_path / "fit.nc").internals.prior, model.internals.prior)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"factors": 2.5}, "whole number"),
        ({"white_noise": 2}, "from 0 to 1"),
        ({"spread": {"residual: group=z": 2}}, "names no group"),
        ({"outlier_scale": 1}, "Unknown prior"),
    ],
)
def test_bad_choices_are_named(given, message):
    with pytest.raises(bf.InputError, match=message):
        build("wfmm", repeated(), priors=given)


def test_factors_and_clusters_are_not_called_identified():
    assert {"B", "tau"} <= set(names := small_fit("wfmm").identified) and not {"loadings", "psi", "s"} & set(
        names
    )
    assert "loadings" in small_fit("wfmm").idata.posterior.attrs["note"]
    assert "mu" in (names := small_fit("sdp").identified) and not {"z", "atoms", "stick"} & set(names)
    assert "s" in small_fit("grove").identified


def test_a_refit_is_the_model_that_a_user_would_write():
    curves = repeated()
    fit = build("matrix-normal", curves, weight=8).fit(random_seed=1)
    own, twice = fit.contrast("group", "b", "a"), build("matrix-normal", curves, weight=16).fit(random_seed=2)
    bands = (
        np.diff(f.band(simultaneous=True), axis=0).mean() for f in (twice.contrast("group", "b", "a"), own)
    )
    result = bf.prior_sensitivity(fit)
    assert result.table.loc[("weight", "twice"), "width"] == pytest.approx(next(bands) / next(bands))
    assert result.sensitive == ["weight"] and len(result.plot().axes) == 1


@pytest.mark.parametrize("kind", [kind for kind in FAMILIES if kind != "matrix-normal"])
def test_every_model_has_sizes_that_change_its_prior(kind):
    engine = build(kind, repeated()).internals
    varied = engine.with_sizes(2.0)
    assert varied and not any(storage.same(other.prior, engine.prior) for other in varied.values())


@pytest.mark.slow
def test_a_prior_that_is_far_too_narrow_is_found():
    fit = quick(build("wfmm", repeated(), "group", priors={"effect_sd": 0.02}), 500)
    assert "effect_sd[group]" in bf.prior_sensitivity(fit).sensitive
