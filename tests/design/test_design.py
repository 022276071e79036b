import json
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import repeated

import bayesfanova as bf
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula, parse
from bayesfanova.design.matrices import MatrixDesign

FRAME = repeated(8, 4).design
PIECES = [
    *"+-*/:^()|,{}012",
    "||",
    "%in%",
    "group",
    "rater",
    "dose",
    "I(",
    "bs(",
    "poly(",
    "C(",
    "df=",
    "None",
]


def test_other_factors_are_averaged_and_covariates_stand_at_their_means():
    design = Design("group * rater + dose", FRAME)
    cells = pd.DataFrame({"group": "b", "rater": ["p", "q", "r"], "dose": FRAME["dose"].mean()})
    np.testing.assert_allclose(
        design.rows(design.setting({"group": "b"}))[0], design.rows(cells).mean(axis=0), atol=1e-12
    )


def test_numbers_are_covariates_unless_wrapped_and_labels_are_pointed_out():
    assert len(Design("visit", FRAME).columns) == 2 and len(Design("C(visit)", FRAME).columns) == 4
    assert "C(visit)" in Design("visit + (1|subject)", FRAME).warnings()[0]
    assert not Design("dose + (1|subject)", FRAME).warnings()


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
        ("log(dose, 2)", "one argument"),
        ("bs(dose)", "df must be"),
        ("poly(visit, 4)", "at most 3"),
        ("poly(dose, order=2)", "order"),
        ("log(group)", "needs numbers"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(bf.InputError, match=message):
        Design(formula, FRAME)


@pytest.mark.parametrize(
    ("formula", "place"),
    [
        ("a b", 3),
        ("a, b", 2),
        ("a + b) + c", 6),
        ("~ (a + b", 9),
        ("a + + ", 7),
        ("", 1),
        ("a + 2", 5),
        ("a // b", 3),
        ("a % b", 3),
        ("a + `b c", 5),
        ("a + x|g", 6),
        ("a:(1|g)", 2),
        ("(0|g)", 3),
        ("(1|log(g))", 4),
        ("(a + b)^x", 9),
        ("-a + b", 1),
        ("x > 1", 3),
        ("a (1|g)", 5),
        ("a[b]", 2),
        ("C(a, b)", 1),
        ("I(x['a'])", 4),
    ],
)
def test_a_mistake_is_pointed_at(formula, place):
    with pytest.raises(bf.InputError, match=f"at character {place}:") as caught:
        parse(formula)
    assert str(caught.value).splitlines()[-1] == " " * (place + 1) + "^"


@given(st.lists(st.sampled_from(PIECES), max_size=9).map(" ".join))
def test_any_text_gives_a_design_of_full_rank_or_an_input_error(text):
    with suppress(bf.InputError):
        design = Design(text, FRAME)
        assert np.linalg.matrix_rank(design.X) == len(design.columns)


def test_a_stored_formula_is_rebuilt_from_its_terms_alone():
    formula = parse("group * `log dose` + (dose|subject)")
    stored = json.loads(json.dumps(formula.to_json()))
    assert Formula.from_json(stored) == formula and str(formula) == "group * `log dose` + (dose|subject)"
    design = Design(Formula.from_json(stored | {"text": "?"}), FRAME.assign(**{"log dose": FRAME["dose"]}))
    assert design.terms == ["Intercept", "group", "log dose", "group:log dose"]
    assert [term.name for term in design.random] == ["1|subject", "dose|subject"]


@pytest.mark.parametrize(
    ("text", "as_fixed", "expected"),
    [
        ("a + (1|s)", True, "a + C(s)"),
        ("a + (1|s)", False, "a"),
        ("(1|s)", False, "1"),
        ("a - 1 + (1|`my g`/s)", True, "0 + a + C(`my g`) + C(`my g`):C(s)"),
    ],
)
def test_random_intercepts_become_fixed_or_go(text, as_fixed, expected):
    assert parse(text).without_random(as_fixed) == parse(expected)


def test_random_slopes_have_no_fixed_counterpart():
    assert parse("a + (x|s)").without_random(True) is None


def test_a_random_term_counts_once():
    assert parse("(1|g:a) + (1|a:g)").random == ("1|g:a",)
    formula = parse("(1|g) + (x|g) + (1|h)")
    assert (formula.random, formula.blocks) == (("1|g", "x|g", "1|h"), (0, 0, 1))


def test_an_interaction_alone_treats_all_cells_alike():
    cells = pd.DataFrame(list(product("ab", "pqr")), columns=["f", "g"])
    contrasts = Design("f:g", cells).X[:, 1:]
    np.testing.assert_allclose(contrasts @ contrasts.T, np.eye(6) - 1 / 6, atol=1e-12)


def test_terms_know_their_columns_and_spellings():
    design = Design("group * I((dose + visit)^2)", FRAME)
    assert [design.term_variables(i) for i in (0, 1, 3)] == [(), ("group",), ("group", "dose", "visit")]
    assert design.term_name("I((dose+visit)^2) : C(group)") == "group:I((dose + visit) ** 2)"


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [("log10(x)", [0.001, 1, 100], 101.001 / 3), ("I(1/x)", [-3, 1, 2], 1), ("0 + x", [0.1] * 3, 0.1)],
)
def test_defaults_are_in_range_and_usable(formula, x, expected):
    setting = Design(formula, pd.DataFrame({"x": x})).setting(None)
    assert setting["x"][0] == pytest.approx(expected) and min(x) <= setting["x"][0] <= max(x)


def test_a_value_outside_a_functions_domain_is_named():
    design = Design("log(x)", pd.DataFrame({"x": [1, 2, 4]}))
    with pytest.raises(bf.InputError, match="not finite, where x = -1"):
        design.rows(design.setting({"x": -1}))


def test_one_word_among_numbers_is_pointed_out():
    ages = pd.DataFrame({"age": ["21", "34", "4o", "55", "61"]})
    assert "all except '4o' are numbers" in Design("age", ages).warnings()[0]


def test_each_raw_matrix_is_a_block():
    design = MatrixDesign(bf.Matrices(np.eye(4, 2), [np.eye(4, 3), np.eye(4, 2)]), 4)
    assert [term.block for term in design.random] == [0, 1] and design.term_variables(1) == ("X2",)
