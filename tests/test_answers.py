"""One study gives one answer, however it is written. benchmarks/answers.py has the table of answers."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from answers import ANSWERS, MODELS, planted
from support import build, limit

import bayesfanova as bf
from bayesfanova.api.fit import fit_of
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily

DRAWS = 1500
WORDS = {
    "g": "patient",
    "h": "id",
    "z": "subject",
    "unit": "batch",
    "p": "y",
    "q": "x",
    "r": "w",
    "a": "2",
    "b": "1",
}
# Public names that claim nothing about a population, or whose claims other checks measure.
NO_CLAIMS = {
    "the draws and their summaries": "channel draws from_draws mean sd grid name channels df idata to_idata identified "
    "measure expected_distance imputed random_effect",
    "plots, files and runs": "plot plot_measures plot_covariance figures tables save extend diagnostics warnings "
    "outline model random_seed internals",
    "a mapping's": "get items keys values",
    "plumbing": "among as_difference derived flat flagged flagged_regions largest_deviation priority equivalent "
    "known null",
    "model comparison, in benchmarks/comparison.py": "log_likelihood loo log_evidence",
    "the grove's, in benchmarks/exact_studies.py": "calls converged grove hyperparameters permutation_test pmap "
    "pjap_shape plot_pmap problem",
    "the fitted model's variances, in benchmarks/mixed_studies.py": "covariance variance_function variance_shares "
    "outliers",
}


SHAPES = np.sin(np.outer([0.5, 1.5, 2.5], np.linspace(0.3, 3, 16))) / 2


def noise(rng, rows):
    return rng.normal(size=(rows, 3)) @ SHAPES + 0.7 * rng.normal(size=(rows, 16))


@cache
def study(design, unrelated=False):
    """The group or condition that is ``unrelated`` is a third level of h, with three times the sd."""
    rng, repeated = np.random.default_rng(0), design == "repeated"
    cells = product("abc", range(12), "pqr" * (2 if repeated else 1))
    table = pd.DataFrame([("a", 12, "p"), *cells], columns=["h", "unit", "g"])
    table["z"] = rng.normal(size=len(table))
    values = noise(rng, len(table)) * np.where(table["h"] == "c", 3, 1)[:, None]
    values += noise(rng, 13)[table["unit"]] if repeated else 0
    curves = bf.Curves(values, design=table if repeated else table.drop(columns="unit"))
    sd = np.sqrt(((SHAPES**2).sum(axis=0) + 0.7**2) * (2 if repeated else 1))
    formula = "g + poly(z, 2) + h + (1|unit)" if repeated else "g + poly(z, 2) + h"
    return planted(
        formula, curves[1:] if unrelated else curves[1:].where("h != c"), curves[:1], sd, height=2.5
    )


def renamed(study):
    """With names that suggest subjects, levels that sort the other way, and the rows and terms in another order."""

    def words(curves):
        return curves.with_values(curves.values, curves.design.replace(WORDS).rename(columns=WORDS))

    formula = "id + poly(subject, 2) + patient" + " + (1|batch)" * ("unit" in study.formula)
    return replace(
        study, formula=formula, curves=words(study.curves)[::-1], new=words(study.new), words=WORDS
    )


def in_other_units(study):
    curves, new = (own.with_values(1e4 * own.values - 3e6) for own in (study.curves, study.new))
    return replace(study, curves=curves, new=new, unit=1e4)


def fitted(kind, study):
    model = build(kind, study.curves, study.formula).internals
    model.brief_draws, model.brief_thin = DRAWS, 1
    return (
        fit_of(model.sketch(1))
        if kind != "matrix-normal"
        else build(kind, study.curves, study.formula).fit(random_seed=1)
    )


def replies(fit, study):
    return {name: reply for name, answer in ANSWERS.items() if (reply := answer.ask(fit, study))}


@cache
def as_written(kind, design):
    fit = fitted(kind, study(design))
    return fit, replies(fit, study(design))


def assert_alike(first, second):
    """Ends of intervals agree within Monte Carlo error, in half-widths of the interval."""
    # A 97.5% quantile of n independent normal draws has an error of 2.7 / root n sd, and a half-width is 2 sd or more.
    # Chains keep at least a quarter of their draws' worth.
    error = limit(2000) * np.sqrt(2) * 2.7 / 2 / np.sqrt(DRAWS / 4)
    for name, reply in second.items():
        if reply.interval is None:
            assert reply.false == first[name].false, name
        else:
            half = np.diff(first[name].interval, axis=0) / 2
            assert (np.abs(reply.interval - first[name].interval) <= error * half).all(), name
            ratio = np.diff(reply.interval, axis=0).mean() / 2 / half.mean()
            # A band's mean width has little Monte Carlo error. One interval's has 1 / root n of itself, on each side.
            chance = limit(20) * np.sqrt(2 / DRAWS) if reply.interval.ndim == 1 else 0
            assert abs(np.log(ratio)) < np.log(1.1) + chance, (name, ratio)


CASES = [
    pytest.param(kind, design, marks=[pytest.mark.slow] * (kind != "matrix-normal"))
    for kind, design in product(MODELS, ["independent", "repeated"])
]


@pytest.mark.parametrize(("kind", "design"), CASES)
def test_every_answer_survives_every_rewording(kind, design, tmp_path):
    (fit, expected), written = as_written(kind, design), study(design)
    fit.save(tmp_path / "fit.nc")
    for name, reply in replies(bf.load(tmp_path / "fit.nc"), written).items():
        np.testing.assert_equal(tuple(reply), tuple(expected[name]))
    raw = replace(written, formula=written.formula.replace("poly(z, 2)", "z + I(z^2)"))
    for other in (renamed(written), in_other_units(written), raw):
        assert_alike(expected, replies(fitted(kind, other), other))


@pytest.mark.parametrize(("kind", "design"), CASES)
def test_an_unrelated_noisy_level_leaves_the_others_alone(kind, design):
    """It rightly adds to what is known of g and z, so only the answers about the other levels of h are compared."""
    beside = study(design, unrelated=True)
    found = replies(fitted(kind, beside), beside)
    about_h = {
        name: found[name] for name in ("equivalence", "integrals", "onset", "effect_size", "deviations")
    }
    assert_alike(as_written(kind, design)[1], about_h)


def test_every_public_answer_is_in_the_table():
    kinds = [bf.FunctionPosterior, ContrastFamily, TermEffect]
    kinds += [build(kind, study("independent").curves, "g").internals.fit_type() for kind in MODELS]
    public = {name for kind in kinds for name in dir(kind) if not name.startswith("_")}
    listed = " ".join([*(answer.names for answer in ANSWERS.values()), *NO_CLAIMS.values()]).split()
    assert not public - set(listed), "add each to benchmarks/answers.py, or say here why it claims nothing"
