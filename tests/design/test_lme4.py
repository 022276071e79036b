"""Designs against the matrices of lme4::lFormula, which lme4.R writes."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayesfanova.design.design import Design

EXPECTED = json.loads(Path(__file__).with_name("lme4.json").read_text())
FRAME = pd.DataFrame(EXPECTED["table"])
each_case = pytest.mark.parametrize("case", EXPECTED["cases"], ids=lambda case: case["formula"])


def rank(matrix):
    norms = np.linalg.norm(matrix, axis=0)
    return np.linalg.matrix_rank(matrix[:, norms > 0] / norms[norms > 0], tol=1e-7)


def assert_same_span(ours, theirs):
    assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))


@each_case
@pytest.mark.parametrize("coding", ["symmetric", "treatment"])
def test_fixed_effects_span_what_rs_do(case, coding):
    design = Design(case["formula"], FRAME, coding)
    assert_same_span(design.X, np.transpose(case["X"]))
    assert len(set(design.columns)) == design.X.shape[1] == len(case["X"])
    np.testing.assert_allclose(design.rows(FRAME[3:5]), design.X[3:5], atol=1e-12)


@pytest.mark.parametrize(
    "case", [c for c in EXPECTED["cases"] if c["blocks"]], ids=lambda case: case["formula"]
)
def test_random_effects_span_what_lme4s_do_in_the_same_blocks(case):
    theirs, their_blocks = {}, set()
    for block in case["blocks"]:
        group = frozenset(re.findall(r"\w+", block["group"]))
        marks = pd.get_dummies(FRAME[sorted(group)].sum(axis=1)).to_numpy()
        theirs.setdefault(group, []).extend(marks * np.c_[column] for column in block["columns"])
        terms = (re.sub(r"[a-z]\d", "", name).replace("(Intercept)", "1") for name in block["names"])
        their_blocks.add((group, frozenset(terms)))

    ours, our_blocks = {}, {}
    for term in Design(case["formula"], FRAME).random:
        group = frozenset(term.group_columns)
        ours.setdefault(group, []).append(term.Z.toarray())
        our_blocks.setdefault((term.block, group), []).append(term.name.split("|")[0])

    assert Counter((group, frozenset(terms)) for (_, group), terms in our_blocks.items()) == Counter(
        their_blocks
    )
    for group, matrices in theirs.items():
        assert_same_span(np.hstack(ours[group]), np.hstack(matrices))
