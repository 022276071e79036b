"""Designs against those of version 0.1.0, which released.py records."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfanova as bf
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.saving.migrations.formulas import read_design, read_formula

CASES = json.loads(Path(__file__).with_name("released.json").read_text())
FRAME = pd.DataFrame(json.loads(Path(__file__).with_name("lme4.json").read_text())["table"])
FRAME = FRAME.assign(n=FRAME["x"] % 4, **{"my x": FRAME["x"], "p:q": FRAME["a"]})
WEIGHTS = np.sin(np.arange(1, len(FRAME) + 1))


def assert_as_released(design, case):
    assert (design.terms, design.columns) == (case["terms"], case["columns"])
    np.testing.assert_allclose(WEIGHTS @ design.X, case["X"], atol=1e-8)
    assert [term.name for term in design.random] == list(case["random"])
    for term in design.random:
        np.testing.assert_allclose(term.Z.T @ WEIGHTS, case["random"][term.name], atol=1e-8)


@pytest.mark.parametrize("text", [text for text, case in CASES.items() if not case["misread"]])
def test_formulas_that_were_read_rightly_give_the_same_matrices(text):
    assert_as_released(Design(text, FRAME), CASES[text])


@pytest.mark.parametrize("with_names", [False, True])
@pytest.mark.parametrize("text", CASES)
def test_a_saved_formula_means_what_it_meant(text, with_names):
    case = CASES[text]
    names = (case["terms"], list(case["random"])) if with_names else (None, None)
    stored = json.dumps(read_formula(text, *names).to_json())
    design = Design(Formula.from_json(json.loads(stored)), FRAME)
    assert_as_released(design, case)
    assert design.formula.text == text
    assert len({term.block for term in design.random}) == len(design.random)


def test_saved_names_overrule_the_text_but_must_come_from_it():
    assert read_formula("a * b", ["Intercept", "b:a"], None).fixed == ("1", "b:a")
    with pytest.raises(bf.InputError, match="'c'.*damaged"):
        read_formula("a * b", ["Intercept", "c"], None)


def test_saved_objects_stay_labels():
    saved = pd.DataFrame({"dose": pd.Series([10, 2, 2.5], dtype=object)})
    curves = bf.Curves(np.eye(3), design=read_design(saved))
    assert Design("dose", curves.design).factors["dose"].levels == ("2", "2.5", "10")
