"""Groups that differ in spread are found whatever their names and sizes, and in each source of variation."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import build, limit, sketch

import bayesfanova as bf
from bayesfanova.design.design import Design
from bayesfanova.estimates.mixed_spreads import mixed_spreads
from bayesfanova.exact import MatrixNormal

LENGTH = 400  # independent points, so that a curve's size shows its variance to within 7%


def groups(sizes, sds, name="g", labels="abc", length=LENGTH):
    values = np.random.default_rng(0).normal(size=(sum(sizes), length)) * np.repeat(sds, sizes)[:, None]
    return bf.Curves(values, design={name: np.repeat(list(labels)[: len(sizes)], sizes)})


def subjects(between=(1, 1), within=(1, 1), conditions=(1, 1), lost=0.0, length=LENGTH):
    """16 subjects against 6, with two trials in each condition."""
    rng, rows = np.random.default_rng(0), product(range(22), range(len(conditions)), range(2))
    unit, c, _ = np.transpose(list(rows))
    g = 1 * (unit >= 16)
    values = rng.normal(size=(22, length))[unit] * np.take(between, g)[:, None]
    values += rng.normal(size=values.shape) * (np.take(within, g) * np.take(conditions, c))[:, None]
    design = {"g": np.take(list("ab"), g), "c": np.take(list("uvw"), c), "unit": unit}
    return bf.Curves(values, design=design)[rng.random((22, 3))[unit, c] >= lost]


def sd(kind, formula, curves, *contrast, **options):
    return float(sketch(build(kind, curves, formula, **options)).contrast(*contrast).sd.mean())


@pytest.mark.parametrize(
    ("sizes", "sds"), [((24, 8), (1, 3)), ((24, 3), (1, 3)), ((24, 2), (1, 3)), ((24, 8, 3), (1, 3, 1))]
)
def test_a_contrast_has_the_standard_error_of_its_own_groups(sizes, sds):
    dof = sum(sizes) - len(sizes)
    expected = np.sqrt((sds[0] ** 2 / sizes[0] + sds[1] ** 2 / sizes[1]) * (dof + 2) / (dof - 2))
    assert sd("matrix-normal", "g", groups(sizes, sds), "g", "b", "a") == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm"])
def test_neither_a_name_nor_a_coding_changes_a_number(kind):
    expected = sd(kind, "g", groups((24, 8), (1, 3), length=8), "g", "b", "a")
    assert sd(kind, "patient", groups((24, 8), (1, 3), "patient", length=8), "patient", "b", "a") == expected
    coded = sd(kind, "g", groups((24, 8), (1, 3), labels=[0, 1], length=8), "g", 1, 0)
    assert coded == pytest.approx(expected, rel=limit(1) / np.sqrt(400))


def test_doses_are_groups_too():
    curves = groups((15, 10, 4), (1, 1, 4), "dose", [0, 0.5, 2.5])
    (found,) = mixed_spreads(Design("dose", curves.design), curves.values)
    assert np.sqrt(found.multiple / found.multiple[0]) == pytest.approx([1, 1, 4], rel=0.1)


def test_the_spreads_of_two_factors_multiply():
    design = pd.DataFrame(product("ab", "xy", range(6)), columns=["g", "h", "_"])
    truth = np.where(design["g"] == "b", 9, 1) * np.where(design["h"] == "y", 4, 1)
    values = np.random.default_rng(0).normal(size=(24, LENGTH)) * np.sqrt(truth)[:, None]
    (found,) = mixed_spreads(Design("g + h", design), values)
    np.testing.assert_allclose(found.by_row, truth / truth.mean(), rtol=0.15)


@pytest.mark.parametrize(("between", "within"), [(3, 3), (3, 1), (1, 3)])
def test_subjects_and_trials_each_get_their_own_multiples(between, within):
    curves = subjects((1, between), (1, within), lost=0.2)
    errors, units = mixed_spreads(Design("g * c + (1|unit)", curves.design), curves.values)
    ratios = [np.sqrt(own.by_row[-1] / own.by_row[0]) for own in (units, errors)]
    # The six subjects' variance is what their trials' mean square, 9 / 3 at most, leaves of that of their means.
    error = np.sqrt(2 / LENGTH / 5) * (1 + within**2 / between**2 / 3) / 2
    assert ratios == pytest.approx([between, within], rel=limit(6) * error)


def test_subjects_who_lack_a_condition_show_their_groups_spread():
    curves = subjects((1, 3), (1, 3))
    curves = curves[(curves.design["g"] == "a") | (curves.design["c"] == "u") | (curves.design["unit"] == 21)]
    means, _ = build("matrix-normal", curves, "g + c + (1|unit)").internals.prior.spreads
    assert np.sqrt(means.by_row[-1] / means.by_row[0]) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("strata", [None, "g"])
def test_a_groups_multiple_reaches_its_subjects_effects(strata):
    curves = subjects((1, 3), (1, 3), length=16)
    curves = curves.with_values(
        curves.values + np.outer(curves.design["g"] == "b", np.random.default_rng(1).normal(0, 500, 16))
    )  # so that none is shrunk
    fit = sketch(build("wfmm", curves, "g + (1|unit)", strata=strata))
    a, b = (fit.mean_curve({"g": level}).sd.mean() for level in "ab")
    assert 0.75 < b / a / (3 * np.sqrt(16 / 6)) < 1.33  # one spread would give a third
    a, b = (fit.predict({"g": level}).sd.mean() for level in "ab")
    assert 0.75 < b / a / 3 < 1.33 and not fit.model.warnings()


def test_a_new_trial_varies_as_those_of_its_condition_do():
    fit = MatrixNormal("c + (1|unit)", subjects(conditions=(1, 1, 5))).fit(500, random_seed=1)
    found = [fit.predict({"c": level}).sd.mean().item() for level in "uw"]
    np.testing.assert_allclose(found, np.sqrt(np.array([2, 26]) * (1 + 1 / 22) * 23 / 19), rtol=0.1)


def test_a_noisy_condition_plays_no_part_in_the_paired_t_interval_of_two_others():
    curves = subjects(conditions=(1, 1, 15), length=16)
    three, two = (
        MatrixNormal("c + (1|unit)", own, strata=False).fit(20_000, random_seed=1).contrast("c", "v", "u")
        for own in (curves, curves.where("c != w"))
    )
    np.testing.assert_allclose(three.mean, two.mean)
    assert (three.sd / two.sd).mean() == pytest.approx(1, abs=0.03)


def test_a_noisy_condition_does_not_reach_the_others_through_a_slope():
    curves = subjects(conditions=(1, 1, 15), length=16)
    curves.design["z"] = np.random.default_rng(1).normal(size=len(curves))
    three, two = (
        sd("matrix-normal", "c + z + (1|unit)", own, "c", "v", "u")
        for own in (curves, curves.where("c != w"))
    )
    assert three / two == pytest.approx(1, abs=0.1)


def test_a_held_out_trial_has_a_density_where_conditions_differ_in_spread():
    curves, y = subjects(conditions=(1, 1, 15), length=1), np.linspace(-150, 150, 121)
    fit = MatrixNormal("c + (1|unit)", curves).fit(random_seed=1).internals
    assert fit.prior.subjects.trials.columns == ("c",)
    for unit in (3, 99):
        density = np.exp(fit.held_out(bf.Curves(y[:, None], design={"c": ["w"] * 121, "unit": [unit] * 121})))
        assert np.trapezoid(density, y) == pytest.approx(1, abs=0.002)
        assert np.sqrt(np.trapezoid(density * y**2, y)) > 10


@pytest.mark.parametrize("lost", [0, 0.45])
def test_raw_and_orthogonal_powers_give_one_fit(lost):
    curves = subjects((1, 3), (1, 3), (1, 1, 1), lost, 8)
    curves.design["z"] = 10 + np.random.default_rng(1).random(len(curves))
    raw, orthogonal = (
        build("matrix-normal", curves, f"g + {terms} + (1|unit)")
        .fit(20_000, random_seed=1)
        .contrast("z", 10.8, 10.2)
        for terms in ("z + I(z^2) + I(z^3)", "poly(z, 3)")
    )
    np.testing.assert_allclose(raw.mean, orthogonal.mean, atol=1e-3 * raw.sd.min().item())
    np.testing.assert_allclose(raw.sd, orthogonal.sd, rtol=limit(8) * np.sqrt(2 / 20_000))


@pytest.mark.parametrize("units", ["", " + (1|unit)"])
def test_one_slope_for_levels_that_differ_in_slope_and_spread_is_warned_of(units):
    rng, loud = np.random.default_rng(0), np.arange(96) % 2
    design = {
        "z": (z := rng.normal(size=96)),
        "side": np.take(["quiet", "loud"], loud),
        "unit": np.arange(96) // 12,
    }
    noise = rng.normal(size=(96, 20)) * (1 + 3 * loud[:, None])

    def warned(formula, slopes):
        curves = bf.Curves(noise + (np.take(slopes, loud) * z)[:, None], design=design)
        return [
            text for text in build("matrix-normal", curves, formula + units).warnings() if "z:side" in text
        ]

    assert "'quiet'" in warned("z + side", [0, 4])[0]
    assert not warned("z + side", [4, 4]) and not warned("z * side", [0, 4])
