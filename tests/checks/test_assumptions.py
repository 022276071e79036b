"""Models say when the data do not suit them, and only then."""

import re

import numpy as np
import pytest
from support import DIAGONAL, build, quick, repeated

import bayesfanova as bf

INDEPENDENT = [("exact", {}), ("grove", {}), ("wfmm", DIAGONAL), ("robust", DIAGONAL)]


def warnings(kind, values, formula, options=None, **design):
    return " ".join(build(kind, bf.Curves(values, design=design), formula, **(options or {})).warnings())


@pytest.mark.parametrize(("kind", "options"), INDEPENDENT)
def test_dependent_coefficients_are_named_with_the_model_to_use(kind, options):
    rng, g = np.random.default_rng(0), list("ab") * 12
    smooth = rng.normal(size=(24, 2)) @ rng.normal(size=(2, 64)).cumsum(axis=1) + rng.normal(0, 0.1, (24, 64))
    found = warnings(kind, smooth, "g", options, g=g)
    assert "correlated" in found and ("MatrixNormal" in found or "covariance='auto'" in found)
    assert not any(warnings(kind, rng.normal(size=(24, 64)), "g", options, g=g) for _ in range(10))
    assert not warnings("wfmm", smooth, "g", g=g)


def test_units_that_respond_differently_get_the_formula_to_use():
    rng = np.random.default_rng(0)
    subject, condition = np.indices((8, 2, 5))[:2].reshape(2, -1)
    design = {"subject": subject, "condition": np.array(["a", "b"])[condition]}
    alike = rng.normal(size=(8, 16))[subject] + rng.normal(size=(80, 16))
    apart = alike + rng.normal(size=(8, 2, 1))[subject, condition]
    assert "formula condition + (1|subject/condition)" in warnings(
        "wfmm", apart, "condition + (1|subject)", **design
    )
    assert not warnings("wfmm", alike, "condition + (1|subject)", **design)
    assert not warnings("wfmm", apart, "condition + (1|subject/condition)", **design)


def test_levels_that_rest_on_one_unit():
    values, subject = np.random.default_rng(0).normal(size=(12, 8)), np.arange(12) // 4
    assert "'b' of 'g' rests on one subject" in warnings(
        "wfmm", values, "g + (1|subject)", subject=subject, g=["a"] * 8 + ["b"] * 4
    )


@pytest.mark.parametrize(("kind", "options"), [("matrix-normal", {"strata": False}), ("wfmm", DIAGONAL)])
def test_unequal_variances_name_strata(kind, options):
    values, g = np.random.default_rng(0).normal(size=(24, 16)) * np.tile([[1], [3]], (12, 1)), list("ab") * 12
    assert "strata='g'" in warnings(kind, values, "g", options, g=g)
    assert not warnings("wfmm", values, "g", {"strata": "g"}, g=g)
    assert "strata" not in warnings("wfmm", values, "g", g=g)  # by default each group gets its own spread


def test_laplace_tails_warn_of_a_wild_curve():
    values, g = np.random.default_rng(0).normal(size=(20, 32)), list("ab") * 10
    options = DIAGONAL | {"tails": "laplace"}
    assert not warnings("robust", values, "g", options, g=g)
    values[0] *= 100
    model = build("robust", bf.Curves(values, design={"g": g}), "g", **options)
    assert not model.warnings() and "Laplace" in " ".join(quick(model).warnings())


@pytest.mark.parametrize("length", [0.05, 0.3, 1.0])
def test_the_smoothest_curves_get_the_warning_too(length):
    x, rng = np.linspace(0, 1, 100), np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-((x[:, None] - x) ** 2) / (2 * length**2)) + 0.05**2 * np.eye(100))
    found = [
        warnings("exact", rng.normal(size=(24, 100)) @ root.T, "g", g=list("ab") * 12) for _ in range(20)
    ]
    assert sum("correlated" in text for text in found) >= 18


def test_a_short_run_is_told_settings_that_converge():
    model = build("wfmm", repeated())
    advice = re.search(r"Try (.*)\.", " ".join(quick(model, 20).warnings()))[1]
    settings = {name: int(count) for name, count in re.findall(r"(\w+)=(\d+)", advice)}
    assert settings["draws"] == 1000 and not model.fit(**settings, cores=1, random_seed=1).warnings()
