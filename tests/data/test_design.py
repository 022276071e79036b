import formulae
import numpy as np
import pandas as pd
import pytest
from support import repeated

import bayesfanova as bf
from bayesfanova.data.design import Design

FRAME = repeated(8, 4).design


@pytest.mark.parametrize("coding", ["symmetric", "treatment"])
@pytest.mark.parametrize(
    "formula",
    [
        "group",
        "group * rater",
        "group * dose + C(visit)",
        "0 + rater",
        "group + group:dose",
        "dose + I(dose ** 2)",
        "poly(dose, 2)",
        "bs(dose, df=4)",
        "scale(dose)",
    ],
)
def test_the_design_spans_what_formulae_builds(formula, coding):
    ours, theirs = (
        Design("~ " + formula, FRAME, coding),
        formulae.design_matrices(formula, FRAME).common.design_matrix,
    )
    assert (
        ours.X.shape == theirs.shape and np.linalg.matrix_rank(np.hstack([ours.X, theirs])) == theirs.shape[1]
    )
    np.testing.assert_allclose(ours.rows(FRAME[3:5]), ours.X[3:5])


def test_other_factors_are_averaged_and_covariates_stand_at_their_means():
    design = Design("group * rater + dose", FRAME)
    cells = pd.DataFrame({"group": "b", "rater": ["p", "q", "r"], "dose": FRAME["dose"].mean()})
    np.testing.assert_allclose(
        design.rows(design.setting({"group": "b"}))[0], design.rows(cells).mean(axis=0), atol=1e-12
    )


def test_numbers_are_covariates_unless_wrapped_and_labels_are_pointed_out():
    assert len(Design("visit", FRAME).columns) == 2 and len(Design("C(visit)", FRAME).columns) == 4
    assert "C(visit)" in Design("visit + (1|subject)", FRAME).doubts()[0]
    assert not Design("dose + (1|subject)", FRAME).doubts()


def test_names_with_spaces_take_backticks():
    assert Design("`my group`", FRAME.rename(columns={"group": "my group"})).terms == [
        "Intercept",
        "my group",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ group", "right-hand side only"),
        ("group +", "Cannot read"),
        ("open(dose)", "Unknown function 'open'"),
        ("log(visit)", "not finite"),
        ("visit + C(visit)", "both"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(bf.InputError, match=message):
        Design(formula, FRAME)
