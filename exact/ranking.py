"""Bayes factors among exact fits of the same curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesfanova._errors import InputError
from bayesfanova.api.comparable import check_same_data
from bayesfanova.exact.fit import ExactFit
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.matrix_normal.posterior import MatrixNormalPosterior
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.saving import storage

Term = tuple[str, bytes]  # a name and its columns, since dose and C(dose) have one name


def _terms(fit: ExactPosterior) -> dict[Term, int]:
    X, term = fit.problem.X, fit.problem.term
    return {(name, X[:, term == t].tobytes()): t for t, name in enumerate(fit.problem.design.terms)}


def _unit(fit: ExactPosterior) -> str | None:
    subjects = fit.problem.subjects if isinstance(fit, MatrixNormalPosterior) else None
    return subjects.unit.name if subjects else None


def _settings(fit: ExactPosterior) -> object:
    """All that two fits must share to differ in their terms alone."""
    if isinstance(fit, MatrixNormalPosterior):
        return replace(fit.problem.options, prior_null=0.5)  # which no Bayes factor depends on
    assert isinstance(fit, GrovePosterior)
    rules = sorted((fit.problem.options.hyperparameters or {}).items())
    return replace(
        fit.problem.options,
        hyperparameters={name: rule for name, rule in rules if not isinstance(rule, Mapping)},
    )


def _linked(fits: Sequence[ExactPosterior], shared: frozenset[Term]) -> list[float]:
    """Log evidences of fits that differ in their terms alone, of which all have those ``shared``.

    Each is that of the best formula nested in it, plus its own Bayes factor for the terms that it adds. What two
    formulas have in common counts as a formula too, so a term is never judged without one that both have.
    """
    places = list(map(_terms, fits))
    formulas = {shared, *map(frozenset, places)}
    while more := {first & second for first, second in product(formulas, formulas)} - formulas:
        formulas |= more

    def by_fit(fit: ExactPosterior, place: dict[Term, int], terms: frozenset[Term]) -> float:
        if terms == shared:
            return fit.evidence_of([place[term] for term in terms])
        nested = [formula for formula in formulas if formula < terms]
        base = max(
            (formula for formula in nested if not any(formula < other for other in nested)), key=evidence
        )
        return evidence(base) + fit.log_factor(
            [place[term] for term in terms - base], [place[term] for term in base]
        )

    @cache
    def evidence(terms: frozenset[Term]) -> float:
        """By the smallest fits that have these terms."""
        holders = [(fit, place) for fit, place in zip(fits, places) if terms <= place.keys()]
        fewest = min(len(place) for _, place in holders)
        return max(by_fit(fit, place, terms) for fit, place in holders if len(place) == fewest)

    return [by_fit(fit, place, frozenset(place)) for fit, place in zip(fits, places)]


def _log_evidences(fits: Sequence[ExactPosterior]) -> np.ndarray:
    shared = frozenset.intersection(*(frozenset(_terms(fit)) for fit in fits))
    settings = list(map(_settings, fits))
    kind = np.array(
        [[storage.same(setting, other) for other in settings].index(True) for setting in settings]
    )
    comparable, evidence = _with_one_baseline(list(fits)), np.empty(len(fits))
    for code in np.unique(kind):
        evidence[kind == code] = _linked([comparable[i] for i in np.flatnonzero(kind == code)], shared)
    return evidence


def _with_one_baseline(fits: list[ExactPosterior]) -> list[ExactPosterior]:
    """A flat baseline's evidence cannot be set against a proper prior's, so then all are made flat."""

    def flat(fit: ExactPosterior) -> bool:
        return isinstance(fit, GrovePosterior) and fit.problem.search.flat

    for i, fit in enumerate(fits if any(map(flat, fits)) else []):
        if isinstance(fit, GrovePosterior) and not flat(fit):
            options = fit.problem.options
            options = replace(options, hyperparameters={**(options.hyperparameters or {}), "tau": np.inf})
            refit = fit.engine.varied(fit.problem.data, options).run(fit.run)
            assert isinstance(refit, ExactPosterior)
            fits[i] = refit
    return fits


def _check_comparable(fits: Mapping[str, ExactPosterior]) -> None:
    """The matrix normal model has no evidence of its own, only factors for its terms."""
    advice = "Use bayesfanova.compare, which ranks any models by how well they predict."
    normal = [name for name, fit in fits.items() if isinstance(fit, MatrixNormalPosterior)]
    for name, fit in fits.items() if normal else ():
        if name not in normal:
            raise InputError(
                f"There is no Bayes factor between {normal[0]!r} and {name!r}. A matrix normal model has one only for "
                f"its terms, against another formula of the same model. {advice}"
            )
        options, first = vars(_settings(fit)), vars(_settings(fits[normal[0]]))
        if differing := [option for option in options if options[option] != first[option]]:
            raise InputError(
                f"{normal[0]!r} and {name!r} differ in {differing[0]}, and a matrix normal model has a Bayes factor "
                f"only for its terms. {advice}"
            )
    if len(set(map(_unit, fits.values()))) > 1:
        raise InputError(f"The fits differ in their random terms, which have no Bayes factor. {advice}")


def bayes_factors(fits: Mapping[str, ExactFit], *, prior: Mapping[str, float] | None = None) -> pd.DataFrame:
    """Bayes factors and posterior probabilities among exact fits of the same curves.

    A formula stands for the claim that its terms have an effect. Each is set against the best formula that is nested
    in it, by its own fit's ``log_bayes_factor`` for the terms that it adds. So a table of two gives a fit's own answer.
    With both "a" and "b" beside "a + b", that holds against the better of the two, and only roughly against the other.
    Hyperparameters are those that the larger fit estimated, which favours larger models a little.

    Parameters
    ----------
    fits : dict of exact fits
        Markov groves with any options, or else matrix normal fits that differ in their fixed terms alone.
    prior : dict, optional
        A positive weight for each name; equal by default.

    Returns
    -------
    DataFrame
        By name, the likeliest first: ``log_evidence``, ``log_bayes_factor`` against the highest evidence,
        and ``probability``. For matrix normal fits, only differences in ``log_evidence`` mean anything.
    """
    check_same_data(fits)
    if sampled := [name for name, fit in fits.items() if not isinstance(fit, ExactFit)]:
        raise InputError(
            f"{sampled[0]!r} is not an exact fit, so its evidence is unknown. Use bayesfanova.compare."
        )
    weights = np.array([1.0 if prior is None else prior.get(name, 0.0) for name in fits])
    if not (weights > 0).all():
        raise InputError(f"prior needs a positive weight for each of {list(fits)}.")
    posteriors = [fit.internals for fit in fits.values()]
    _check_comparable(dict(zip(fits, posteriors)))
    if any(np.isnan(fit.log_evidence) for fit in fits.values()):
        raise InputError("A fit has no evidence without its intercept. Keep it in the formula.")
    evidence = _log_evidences(posteriors)
    table = {
        "log_evidence": evidence,
        "log_bayes_factor": evidence - evidence.max(),
        "probability": softmax(evidence + np.log(weights)),
    }
    return pd.DataFrame(table, index=list(fits)).iloc[np.argsort(-evidence - np.log(weights), kind="stable")]
