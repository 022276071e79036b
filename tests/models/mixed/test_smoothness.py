"""No answer jumps: along a path of data sets, what the data choose changes by small steps."""

import numpy as np
import pytest
from support import build, sketch

import bayesfanova as bf

SECOND = (np.arange(20) % 2)[:, None]


def curves(values, **more):
    return bf.Curves(values, design={"group": np.resize(["a", "b"], len(values)), **more})


def noise(rows=20, length=16):
    return np.random.default_rng(0).normal(size=(rows, length))


def narrow_subject(t):
    unit = np.arange(60) // 6
    z = np.tile(np.arange(6.0), 10) * np.where(unit == 0, 10 ** (-12 * (1 - t)), 1)
    fit = build("matrix-normal", curves(noise(60), z=z, unit=unit), "z + (z|unit)").fit(random_seed=1)
    return fit.slope("z").sd.mean().item()


PATHS = {
    "a curve's own scale": lambda t: np.log(
        build("robust", curves(noise() + 8 * t * np.eye(20, 1)), "group").internals.prior.outlier_scale[0]
    ),
    "a group's spread": lambda t: np.log(
        build("wfmm", curves(noise() * (1 + t * SECOND)), "group").internals.prior.multiplier[1]
    ),
    "a clear effect": lambda t: np.log(
        build("wfmm", curves(noise() + 4 * t * SECOND), "group").internals.prior.g.sd
    ),
}


def largest_step(path, halvings=12):
    """What is left of the path's change, after narrowing down on where it changes most."""
    ends, values = [0.0, 1.0], [path(0.0), path(1.0)]
    whole = abs(values[1] - values[0])
    for _ in range(halvings):
        value = path(middle := np.mean(ends))
        side = int(abs(value - values[0]) > abs(value - values[1]))
        ends[side], values[side] = middle, value
    return whole, abs(values[1] - values[0])


@pytest.mark.parametrize("name", PATHS)
def test_a_choice_of_the_prior_has_no_jump(name):
    whole, step = largest_step(PATHS[name])
    assert whole > 0.3 and step < whole / 100


def test_a_subject_whose_covariate_barely_varies_counts_as_one_whose_does_not():
    found = [
        narrow_subject(t) for t in np.linspace(0, 0.8, 7)
    ]  # its range is from 1e-12 to 0.004 of the others'
    assert found == pytest.approx([found[0]] * 7, rel=0.1)


def test_a_wild_curve_does_not_reach_the_robust_prior():
    values = noise(length=64) + 3 * SECOND * (np.arange(64) == 30)
    clean, wild = (build("robust", curves(values * (1 + size * np.eye(20, 1))), "group") for size in (0, 6e4))
    sizes = [model.priors["value"].filter(like="_sd").to_numpy() for model in (clean, wild)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.15)
    widths = [
        np.diff(sketch(model).contrast("group", "b", "a").band(), axis=0).mean() for model in (clean, wild)
    ]
    assert widths[1] < 1.25 * widths[0]


def test_where_two_models_meet_the_description_says_which_was_taken():
    assert "no noise" in str(build("wfmm", curves(SECOND * np.arange(8.0)), "group"))
    few = np.where(np.arange(16) % 4 == np.arange(20)[:, None] // 5, noise(), np.nan)
    assert "most points are missing" in str(build("wfmm", curves(few), "group"))
