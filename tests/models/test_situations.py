"""Designs and data that trip up other tools. In each, group b lies 2 above group a on the right half."""

import warnings

import numpy as np
import pytest
from support import KINDS, build, quick, repeated

import bayesfanova as bf


def study(group, subject=None, length=16, grid=None):
    rng, group = np.random.default_rng(0), np.array(list(group))
    subject = np.arange(len(group)) if subject is None else np.asarray(subject)
    values = 2 * np.outer(group == "b", np.arange(length) >= length // 2) + rng.normal(
        0, 0.2, (len(group), length)
    )
    values += rng.normal(0, 0.1, (subject.max() + 1, length))[subject]
    return bf.Curves(
        values,
        grid,
        {
            "group": group,
            "subject": subject.astype(str),
            "age": rng.normal(40, 9, subject.max() + 1)[subject],
        },
    )


def assert_found(kind, curves, formula="group"):
    f, length = quick(build(kind, curves, formula), 200).contrast("group", "b", "a"), len(curves.grid)
    assert np.isfinite(f.draws).all()
    assert np.abs(f.mean - 2 * (np.arange(length) >= length // 2)).max() < 0.7
    assert (f.band(simultaneous=True)[0][length // 2 :] > 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_nine_and_ten_with_a_constant_column_and_a_zero_start(kind):
    curves = study("a" * 9 + "b" * 10, length=15)
    values = curves.values.copy()
    values[:, 0], values[:, 3] = 0, 0.25
    assert_found(kind, curves.with_values(values))


@pytest.mark.parametrize(
    ("kind", "formula"),
    [("exact", "group + subject"), ("wfmm", "group + (1|subject)"), ("robust", "group + (1|subject)")],
)
def test_a_subject_who_lacks_a_condition_and_three_to_ten_trials(kind, formula):
    subject = np.repeat(np.arange(8), np.arange(3, 11))
    assert_found(
        kind, study(np.where((np.arange(len(subject)) % 2 == 1) & (subject > 0), "b", "a"), subject), formula
    )


@pytest.mark.parametrize("kind", ["wfmm", "robust"])
def test_a_covariate_beside_repeated_measures(kind):
    assert_found(kind, study("ab" * 16, np.repeat(np.arange(8), 4)), "group + age + (1|subject)")


@pytest.mark.parametrize("kind", ["wfmm", "robust", "gp", "sdp", "hdp", "nested-hdp"])
def test_gaps_that_include_an_end_point(kind):
    curves = study("ab" * 10)
    values = curves.values.copy()
    values[0, :4] = values[1, -5:] = np.nan
    assert_found(kind, curves.with_values(values))


@pytest.mark.parametrize("length", [4, 5, 93, 101])
def test_odd_lengths(length):
    assert_found("exact", study("ab" * 10, length=length))


def test_a_log_spaced_grid_is_pointed_out_and_a_rounded_one_is_not():
    with pytest.warns(bf.AnalysisWarning, match="work on the index"):
        bf.models.WFMM("group", study("ab" * 5, grid=np.geomspace(1, 1000, 16)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bf.models.GPANOVA("group", study("ab" * 5, grid=np.geomspace(1, 1000, 16)))
        bf.models.WFMM("group", study("ab" * 5, length=256, grid=np.linspace(0, 1, 256).round(3)))


def test_misspellings_get_the_nearest_name():
    with pytest.raises(bf.InputError, match="Did you mean 'group'"):
        build("wfmm", repeated(), "gruop")
    curves = study(["control", "treated"] * 3)
    with pytest.raises(bf.InputError, match="Did you mean 'treated'"):
        build("exact", curves).fit().contrast("group", "Treatd", "control")
