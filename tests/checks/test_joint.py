"""The joint-distribution test: it passes each configuration, and catches what no oracle does."""

import numpy as np
import pytest
from support import build, limit, papers, repeated, thinned, unequal_groups

import bayesfanova as bf
from bayesfanova.checks.joint import JointTest
from bayesfanova.models.mixed.gibbs.slabs import Smooth
from bayesfanova.models.process import spectrum
from bayesfanova.models.process.nested.sweep import NestedSweeper

pytestmark = pytest.mark.slow


def excess(test):
    """The largest |z| over what chance allows."""
    z = test.comparisons()["z"].abs()
    return z.max() / limit(len(z))


def two_channels():
    curves = repeated()
    return bf.Curves(
        np.dstack([curves.values, curves.values[::-1] ** 2]), design=curves.design, channels="pq"
    )


CASES = {
    "correlated": lambda: papers(
        "wfmm", repeated(gaps=True), correlation=bf.models.AR1("visit", "subject"), strata="group"
    ),
    "by level": lambda: papers(
        "wfmm", repeated(), "group + (1|subject) + (1|rater)", variance="level", selection="column"
    ),
    "compressed": lambda: papers("robust", repeated(), "group + (1|subject) + (1|rater)", compress=0.9),
    "channels": lambda: build("wfmm", two_channels(), "group + (1|group:rater/subject)"),
    "rotated gaps": lambda: build("wfmm", repeated(gaps=True)),
    "rotated strata": lambda: build("wfmm", repeated(gaps=True), strata="group"),
    "unequal groups": lambda: build("wfmm", unequal_groups(), "group"),
    "sparse": lambda: build("wfmm", repeated(gaps=True), covariance="sparse", strata="group"),
    "sparse gp": lambda: build("gp", thinned(), "group"),
    "laplace": lambda: build("robust", repeated(gaps=True), tails="laplace"),
    "long": lambda: build(
        "robust", bf.simulate.spectra(subjects=6, repeats=3, length=300, random_seed=0).data
    ),
    "flat mean": lambda: build("sdp", repeated(gaps=True), "rater", kernel="periodic"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_users_own_configuration_is_tested(name):
    model = CASES[name]()
    test = JointTest(model.internals, 200, 0)
    assert set(test.model.pymc_model.named_vars) == set(model.pymc_model.named_vars)
    assert test.model.problem.data.channels == model.data.channels and excess(test) < 1


def test_a_nested_model_with_a_noise_for_each_cell_is_tested_with_it():
    test = JointTest(build("nested-hdp", repeated(gaps=True), spread="local").internals, 400, 0)
    assert "noise" in test.model.pymc_model.named_vars and excess(test) < 1


def test_atoms_with_a_tenth_too_much_variance_are_caught(monkeypatch):
    right = spectrum.conditional

    def wrong(*arguments):
        given = right(*arguments)
        return given._replace(variance=1.1 * given.variance)

    monkeypatch.setattr(spectrum, "conditional", wrong)
    assert excess(JointTest(papers("hdp", repeated()).internals, 600, 0)) > 1


def test_noise_with_a_tenth_too_much_variance_is_caught(monkeypatch):
    right = NestedSweeper.sweep

    def wrong(self, rng, tune):
        right(self, rng, tune)
        self.logs[2:4] += np.log(1.1)

    monkeypatch.setattr(NestedSweeper, "sweep", wrong)
    assert excess(JointTest(build("nested-hdp", repeated()).internals, 400, 0)) > 1


def test_a_variable_that_never_moves_is_caught(monkeypatch):
    monkeypatch.setattr(Smooth, "update_given_sum", lambda *_: None)
    table = JointTest(build("gp", repeated()).internals, 100, 0).comparisons()
    assert {"stuck length", "stuck sigma2"} <= set(table["statistic"][table["z"].abs() > limit(len(table))])


@pytest.mark.parametrize("kind", ["wfmm", "hdp"])
def test_the_number_of_cores_changes_nothing(kind):
    one, two = (JointTest(build(kind, repeated()).internals, 100, 0, cores).comparisons() for cores in (1, 2))
    assert one.equals(two)
