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
from bayesfanova.core import storage
from bayesfanova.core.fit import check_same_data
from bayesfanova.exact.evidence import EvidenceFit
from bayesfanova.exact.grove.fit import GroveFit
from bayesfanova.exact.matrix_normal.fit import MatrixNormalFit

Term = tuple[str, bytes]  # a name and its columns, since dose and C(dose) have one name


def _terms(fit: EvidenceFit) -> dict[Term, int]:
    X, term = fit.posed.X, fit.posed.term
    return {(name, X[:, term == t].tobytes()): t for t, name in enumerate(fit.posed.design.terms)}


def _unit(fit: EvidenceFit) -> str | None:
    subjects = fit.posed.subjects if isinstance(fit, MatrixNormalFit) else None
    return subjects.unit.name if subjects else None


def _settings(fit: EvidenceFit) -> object:
    """All that two fits must share to differ in their terms alone."""
    if not isinstance(fit, GroveFit):
        return fit.posed.options
    rules = sorted((fit.posed.options.hyperparameters or {}).items())
    return replace(
        fit.posed.options,
        hyperparameters={name: rule for name, rule in rules if not isinstance(rule, Mapping)},
    )


def _linked(fits: Sequence[EvidenceFit], shared: frozenset[Term]) -> list[float]:
    """Log evidences of fits that differ in their terms alone, of which all have those ``shared``.

    Each is that of the best formula nested in it, plus its own Bayes factor for the terms that it adds. What two
    formulas have in common counts as a formula too, so a term is never judged without one that both have.
    """
    places = list(map(_terms, fits))
    formulas = {shared, *map(frozenset, places)}
    while more := {first & second for first, second in product(formulas, formulas)} - formulas:
        formulas |= more

    def by_fit(fit: EvidenceFit, place: dict[Term, int], terms: frozenset[Term]) -> float:
        if terms == shared:
            return fit.evidence_of([place[term] for term in terms])
        nested = [own for own in formulas if own < terms]
        base = max((own for own in nested if not any(own < other for other in nested)), key=evidence)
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


def _log_evidences(fits: Sequence[EvidenceFit]) -> np.ndarray:
    shared = frozenset.intersection(*(frozenset(_terms(fit)) for fit in fits))
    settings = list(map(_settings, fits))
    kind = np.array([[storage.same(own, other) for other in settings].index(True) for own in settings])
    comparable, evidence = _with_one_baseline(list(fits)), np.empty(len(fits))
    for own in np.unique(kind):
        evidence[kind == own] = _linked([comparable[i] for i in np.flatnonzero(kind == own)], shared)
    return evidence


def _with_one_baseline(fits: list[EvidenceFit]) -> list[EvidenceFit]:
    """A flat baseline's evidence cannot be set against a proper prior's, so then all are made flat."""

    def flat(fit: EvidenceFit) -> bool:
        return not isinstance(fit, GroveFit) or fit.posed.search.flat

    for i, fit in enumerate(fits if any(map(flat, fits)) else []):
        if isinstance(fit, GroveFit) and not flat(fit):
            options = fit.posed.options
            options = replace(options, hyperparameters={**(options.hyperparameters or {}), "tau": np.inf})
            refit = fit.model.varied(fit.posed.data, options).run(fit.run)
            assert isinstance(refit, EvidenceFit)
            fits[i] = refit
    return fits


def bayes_factors(
    fits: Mapping[str, EvidenceFit], *, prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Bayes factors and posterior probabilities among exact fits of the same curves.

    A formula stands for the claim that its terms have an effect. Each is set against the best formula that is nested
    in it, by its own fit's ``log_bayes_factor`` for the terms that it adds. So a table of two gives a fit's own answer.
    With both "a" and "b" beside "a + b", that holds against the better of the two, and only roughly against the other.
    Hyperparameters are those that the larger fit estimated, which favours larger models a little.

    Parameters
    ----------
    fits : dict of exact fits
    prior : dict, optional
        A positive weight for each name; equal by default.

    Returns
    -------
    DataFrame
        By name, the likeliest first: ``log_evidence``, ``log_bayes_factor`` against the highest evidence,
        and ``probability``.
    """
    check_same_data(fits)
    if sampled := [name for name, fit in fits.items() if not isinstance(fit, EvidenceFit)]:
        raise InputError(
            f"{sampled[0]!r} is not an exact fit, so its evidence is unknown. Use bayesfanova.compare."
        )
    weights = np.array([1.0 if prior is None else prior.get(name, 0.0) for name in fits])
    if not (weights > 0).all():
        raise InputError(f"prior needs a positive weight for each of {list(fits)}.")
    if len(set(map(_unit, fits.values()))) > 1:
        raise InputError(
            "The fits differ in their random terms, which have no Bayes factor. Use bayesfanova.compare."
        )
    if any(np.isnan(fit.log_evidence) for fit in fits.values()):
        raise InputError("A fit has no evidence without its intercept. Keep it in the formula.")
    evidence = _log_evidences(list(fits.values()))
    table = {
        "log_evidence": evidence,
        "log_bayes_factor": evidence - evidence.max(),
        "probability": softmax(evidence + np.log(weights)),
    }
    return pd.DataFrame(table, index=list(fits)).iloc[np.argsort(-evidence - np.log(weights), kind="stable")]
