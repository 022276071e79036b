"""A program written against a release keeps working. released/ lists what each added or changed of names and flags."""

import inspect
import json
from functools import cache, reduce
from pathlib import Path

import numpy as np
import pytest

import bayesfanova as bf
from bayesfanova.cli import main

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).with_name("released").iterdir()
}
SAVED = Path(__file__).parent / "posterior" / "saved"
# These defaults are now None, which chooses the released value for every released model.
SAME_IN_EFFECT = {"sampler"}
THE_GROVES = {"pmap", "calls", "plot_pmap", "hyperparameters", "converged"}


def each(part):
    return [(release, name) for release in sorted(RELEASES) for name in RELEASES[release][part]]


@cache
def examples():
    """One of each kind of object that a release handed out."""
    kinds = ("exact", "wfmm", "robust", "gp", "sdp", "hdp", "nested-hdp", "grove")
    fits = {kind: bf.load(SAVED / f"format1-{kind}.nc") for kind in kinds}
    later = (*kinds[1:-1], "matrix-normal", "custom", "own-times")
    fits |= {f"default {kind}": bf.load(SAVED / f"format4-{kind}.nc") for kind in later}
    fits |= {f"{kind} fit": bf.load(SAVED / f"format5-{kind}.nc") for kind in ("images", "binary")}
    exact, normal = fits["exact"], fits["default matrix-normal"]
    peaked = bf.Curves(-((np.arange(9) - np.array([[3], [4], [5]])) ** 2))
    others = {
        "images": fits["images fit"].model.data,
        "surface": fits["images fit"].contrast("group", "b", "a"),
        "deviations": normal.deviations(normal.model.data[:1]),
        "function": exact.contrast("group", "b", "a"),
        "family": exact.contrasts("group"),
        "effect": exact.effect("group"),
        "summary": exact.summary(),
        "curves": exact.model.data,
        "registration": peaked.register("peak"),
        "simulation": bf.simulate.mixture(n=2, length=4),
        "points": bf.simulate.mixture(n=2, length=4, points=True).data,
        "matrices": bf.Matrices([[1.0], [1.0]]),
        "outliers": fits["robust"].outliers(),
        "atoms": fits["hdp"].atoms(),
        "permutation": exact.permutation_test("group", 3),
        "validation": bf.validate(fits["grove"], exact),
        "calibration": bf.calibrate(fits["grove"].model, 10, random_seed=0),
        "predictive": bf.predictive_check(exact, 2),
        "audit": bf.audit(normal.model, runs=2, random_seed=0),
        "power": bf.power(normal.model, n=[4], runs=2, random_seed=0),
    }
    return fits | {f"{kind} model": fit.model for kind, fit in fits.items()} | others


def signature_holds(function, released):
    now = inspect.signature(function).parameters
    for place, (name, kind, default) in enumerate(released):
        assert name in now, name
        assert now[name].kind.name == kind, name
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now).index(name) == place, name
        assert default is None or name in SAME_IN_EFFECT or repr(now[name].default) == default, name
    added = [now[name] for name in now.keys() - {name for name, _, _ in released}]
    assert all(own.default is not own.empty or own.kind is own.VAR_KEYWORD for own in added)


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_functions_and_classes(release, name):
    found = reduce(getattr, name.split(".")[1:], bf)
    if (released := RELEASES[release]["names"][name]) is not None:
        signature_holds(found, released)


@pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
def test_methods_and_attributes():
    for release, name in each("members"):
        found = examples()[name]
        for member, released in RELEASES[release]["members"][name].items():
            the_groves = "matrix-normal" in name and member in THE_GROVES
            assert (member in dir(found)) != the_groves and (not the_groves or hasattr(found, member)), (
                name,
                member,
            )
            if released is not None:
                signature_holds(getattr(found, member), released)


def flags_of(command):
    return {flag: one for one in main.commands[command].params for flag in one.opts + one.secondary_opts}


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_flags(release, command):
    assert set(flags_of(command)) >= set(RELEASES[release]["flags"][command])


@pytest.mark.parametrize(("release", "flag"), each("choices"))
def test_the_choices_of_flags(release, flag):
    command, name = flag.split()
    assert set(flags_of(command)[name].type.choices) >= set(RELEASES[release]["choices"][flag])


def test_plumbing_is_out_of_sight_and_still_works():
    fit = examples()["default wfmm"]
    assert not {"posed", "sweeper", "combination", "problem"} & {*dir(fit), *dir(fit.model)}
    assert fit.posed is fit.model.problem and fit.doubts() == fit.warnings()
    again = fit.model.varied(fit.model.data[1:]).sketch(0)
    assert type(again) is type(fit) and type(again.model) is bf.models.WFMM


def test_only_released_names_are_forwarded():
    fit = examples()["default wfmm"]
    assert hasattr(fit.internals, "issue_warnings") and not hasattr(fit, "issue_warnings")


def test_a_matrix_normal_fit_says_whose_answer_it_gives():
    fit = examples()["default matrix-normal"]
    with pytest.warns(bf.AnalysisWarning, match="answer of a Markov grove"):
        assert fit.pmap.equals(fit.grove.pmap)
    design = {"subject": np.arange(12) // 2, "c": list("ab") * 6}
    curves = bf.Curves(np.random.default_rng(0).normal(size=(12, 8)), design=design)
    repeated = bf.exact.MatrixNormal("c + (1|subject)", curves).fit()
    assert not any(hasattr(repeated, name) for name in ("grove", *THE_GROVES))
    with pytest.raises(bf.InputError, match="no random effects"):
        repeated.calls("c")
