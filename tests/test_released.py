"""A program written against a release keeps working. released.json lists its public names, signatures and flags."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import bayesfanova as bf
from bayesfanova.cli import main

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
SAVED = Path(__file__).parent / "posterior" / "saved"
# These defaults are now None, which chooses the released value for every released model.
SAME_IN_EFFECT = {"sampler"}


def examples():
    """One of each kind of object that the release handed out."""
    kinds = ("exact", "wfmm", "robust", "gp", "sdp", "hdp", "nested-hdp", "grove")
    fits = {kind: bf.load(SAVED / f"format1-{kind}.nc") for kind in kinds}
    exact = fits["exact"]
    others = {
        "function": exact.contrast("group", "b", "a"),
        "summary": exact.summary(),
        "curves": exact.model.data,
        "points": bf.simulate.mixture(n=2, length=4, points=True).data,
        "matrices": bf.Matrices([[1.0], [1.0]]),
        "outliers": fits["robust"].outliers(),
        "atoms": fits["hdp"].atoms(),
        "permutation": exact.permutation_test("group", 3),
        "validation": bf.validate(fits["grove"], exact),
        "calibration": bf.calibrate(fits["grove"].model, 10, random_seed=0),
        "predictive": bf.predictive_check(exact, 2),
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
    assert all(parameter.default is not parameter.empty for parameter in added)


@pytest.mark.parametrize("name", RELEASED["names"])
def test_functions_and_classes(name):
    found = reduce(getattr, name.split(".")[1:], bf)
    if RELEASED["names"][name] is not None:
        signature_holds(found, RELEASED["names"][name])


def test_methods_and_attributes():
    for name, found in examples().items():
        for member, released in RELEASED["members"][name].items():
            assert member in dir(found), (name, member)
            if released is not None:
                signature_holds(getattr(found, member), released)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    flags = {
        flag
        for parameter in main.commands[command].params
        for flag in parameter.opts + parameter.secondary_opts
    }
    assert flags >= set(RELEASED["flags"][command])
