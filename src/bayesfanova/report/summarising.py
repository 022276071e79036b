"""From a fit to its summary."""

from __future__ import annotations

import shlex
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, warn, worded
from bayesfanova.answers import contrasts
from bayesfanova.answers.findings import Contrast, Rule, stretches
from bayesfanova.answers.opinion import Opinion, closed_form, verdict
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.problem import Problem
from bayesfanova.core.steps import MOST_CROSSED, crossed_steps, sides
from bayesfanova.data.angles import beside
from bayesfanova.data.curves import Curves
from bayesfanova.data.domain import function_values
from bayesfanova.data.factors import label
from bayesfanova.data.images import surface_of
from bayesfanova.design.concurrent import CurvePredictor
from bayesfanova.design.design import INTERCEPT, Design
from bayesfanova.design.predictors import MOST_LEVELS, Step
from bayesfanova.estimates.residuals import like_subjects
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.margins import margins_of
from bayesfanova.report.headlines import Headlines
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import Place
from bayesfanova.runtime.progress import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn
    from bayesfanova.report.files import Report

__all__ = ["Reference", "Rule", "Scope", "check_scope", "first_factor", "keeping", "summarise"]
Reference = ArrayLike | Callable[..., ArrayLike] | None


class Reported(Protocol):
    """What a summary and a report need of a fit."""

    internals: Posterior

    def tables(self) -> dict[str, pd.DataFrame]: ...

    def figures(self) -> Iterator[tuple[str, Drawn]]: ...

    def plot(self, by: str | None = None) -> Axes: ...

    def save(self, path: Place, *, overwrite: bool = False) -> None: ...


class Scope(NamedTuple):
    """What a summary reports, as `Fit.summary` takes it."""

    terms: str | Sequence[str] | None = None
    reference: Reference = None


def first_factor(design: Design) -> str | None:
    """The one by which plots are coloured."""
    return next((name for name in design.factors if name not in like_subjects(design)), None)


def reported_terms(design: Design, terms: str | Sequence[str] | None) -> tuple[list[int], list[int]]:
    """The places of those to report in full, and of those to report in brief."""
    if terms is not None:
        return [
            design.terms.index(design.term_name(name))
            for name in ([terms] if isinstance(terms, str) else terms)
        ], []
    brief = [
        t for t in range(len(design.terms)) if set(like_subjects(design)) & set(design.term_variables(t))
    ]
    return [t for t in range(len(design.terms)) if t not in brief], brief


def _reference(reference: Reference, problem: Problem) -> np.ndarray:
    return function_values(
        0 if reference is None else reference, problem.grid, surface_of(problem.data), "reference"
    )


def check_scope(problem: Problem, rule: Rule, scope: Scope) -> None:
    data = problem.data
    if rule.margin is not None:
        margins_of(rule.margin, (data.channels if isinstance(data, Curves) else ()) or [data.y_label])
    reported_terms(problem.design, scope.terms)
    _reference(scope.reference, problem)


def _against(fit: Posterior, rule: Rule, reference: Reference) -> Contrast:
    """The mean curve less a reference."""
    f, values = fit.mean_curve(), _reference(reference, fit.problem)
    name = "the reference" if values.ndim else label(float(values))
    if isinstance(data := fit.problem.data, Curves) and data.periods:
        turned = beside(np.broadcast_to(values, (1, len(data.grid))), data, data.periods)[0]
        f = f - (turned - values)
    difference = (f - (values if values.ndim else float(values))).as_difference()
    difference.name = f"mean curve − {name}" if values.any() else "mean curve"
    return Contrast(INTERCEPT, "mean", name, difference, rule)


def _contrasts(fit: Posterior, rule: Rule, scope: Scope, like: Posterior) -> Iterator[Contrast]:
    """The mean against its reference, each variable's contrasts, and each interaction's differences of differences.

    The levels and values that are compared are those of the fit ``like``.
    """
    design, comparisons = like.problem.design, list(like.comparisons())
    rounded = {name: predictor.reported() for name, predictor in design.numeric.items()}
    comparisons = [rounded.get(step.variable, [step])[0] for step in comparisons]
    chosen = reported_terms(design, scope.terms)[0]
    variables = dict.fromkeys(map(design.term_variables, chosen))
    asked = scope.reference is not None or (scope.terms is not None and () in variables)
    if like.has_overall_mean and (asked or not comparisons):
        yield _against(fit, rule, scope.reference)
    # A variable that is in interactions alone is reported with them.
    alone = {names[0] for names in map(design.term_variables, range(len(design.terms))) if len(names) == 1}
    wanted = {name for names in variables for name in names if len(names) == 1 or name not in alone}
    for variable, first, second in (step for step in comparisons if step.variable in wanted):
        step = None if variable in design.factors else float(first) - float(second)
        f = fit.difference([Step(variable, first, second)])
        if of_curve := isinstance(design.predictors[variable], CurvePredictor):
            f = contrasts.slope(fit, variable, None)
        yield Contrast(variable, label(first), label(second), f, rule, step, of_curve=of_curve)
    for names in variables:
        crossed = crossed_steps(design, names, MOST_CROSSED, rounded=True) if len(names) > 1 else []
        for steps in crossed if like.has_overall_mean and len(crossed) <= 3 * MOST_CROSSED else []:
            yield Contrast(":".join(names), *sides(steps), fit.difference(steps), rule, crossed=steps)


def _by_channel(whole: Iterator[Contrast]) -> Iterator[Contrast]:
    for contrast in whole:
        for name in contrast.f.channels or [None]:
            yield replace(contrast, f=contrast.f.channel(name), channel=name)


def _effects(fit: Posterior, chosen: Sequence[int]) -> list[TermEffect]:
    """Of the ``chosen`` terms, unless each term is one contrast already."""
    design = fit.problem.design
    terms = [term for term in design.terms if term != INTERCEPT]
    if len(design.columns) == len(design.terms) and len(terms) <= len(design.predictors):
        return []
    enough = contrasts.can_test(fit)
    return [contrasts.effect(fit, design.terms[t]) for t in chosen if enough and design.terms[t] != INTERCEPT]


def _where(effect: TermEffect, level: float) -> str:
    return stretches(effect.regions(level=level), effect.grid, effect.surface)


def _whole_terms(effects: Sequence[TermEffect], level: float) -> dict[str, pd.DataFrame]:
    rows = {
        effect.name: (
            effect.df,
            _where(effect, level) or "nowhere clearly",
        )
        for effect in effects
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["df", "where"])
    return {"Where each whole term matters": table} if rows else {}


def _in_brief(term: str, effects: Sequence[TermEffect], level: float) -> str:
    effect = next((candidate for candidate in effects if candidate.name == term), None)
    where = "" if effect is None else f" It matters at {_where(effect, level) or 'no clear place'}."
    option = worded(f"terms=[{term!r}]", f"--terms {shlex.quote(term)}")
    return (
        f"{term}: taken to stand for subjects, so its pairs are left out.{where} For the pairs, use {option}."
    )


def summarise(reported: Reported, rule: Rule, scope: Scope, report: Report | None = None) -> Summary:
    """Go through the contrasts one at a time, since their draws are large."""
    fit = reported.internals
    check_scope(fit.problem, rule, scope)
    findings, regions, equivalence, opinions = [], [], [], []
    design, headlines = fit.problem.design, Headlines(fit, rule.level)
    chosen, brief = reported_terms(design, scope.terms)
    with working(f"{fit.engine.family.title}: summarising"):
        other = closed_form(fit)
        checks = _by_channel(_contrasts(other, rule, scope, fit)) if other else iter(())
        for contrast in _by_channel(_contrasts(fit, rule, scope, fit)):
            findings.append(headlines.finding(contrast))
            regions.append(contrast.regions)
            equivalence += [] if rule.margin is None else [contrast.equivalence]
            opinions += [Opinion.of(contrast, exact) for exact in islice(checks, 1)]
            if report is not None:
                report.add_contrast(contrast, findings[-1])
        effects = _effects(fit, chosen + brief)
        tables = reported.tables() | _whole_terms(effects, rule.level)
        warnings = fit.engine.warnings() + fit.warnings()
        last = [_in_brief(design.terms[t], effects, rule.level) for t in brief]
        if report is not None:
            report.add_effects(
                [effect for effect in effects if design.terms.index(effect.name) in chosen], rule.level
            )
            report.add_in_brief(last)
    second = verdict(opinions, len(other.problem.data), len(fit.problem.data)) if other and opinions else []
    if report is not None:
        report.opinions = {opinion.name: (opinion.own, opinion.exact) for opinion in opinions}
    if len(fit.diagnostics):
        worst = {
            "largest R-hat": fit.diagnostics["r_hat"].max(),
            "smallest bulk ESS": fit.diagnostics["ess_bulk"].min(),
        }
        tables["Convergence"] = pd.DataFrame(worst, index=["{} chains of {} draws".format(*fit.draws.shape)])
    many = [
        f"{name} has over {MOST_LEVELS} levels, so each is set against the first only."
        for name, factor in design.factors.items()
        if len(factor.levels) > MOST_LEVELS and any(name in design.term_variables(t) for t in chosen)
    ]
    table = (
        pd.concat(regions, ignore_index=True)
        if regions
        else pd.DataFrame(columns=["variable", "first", "second"])
    )
    description = [*fit.engine.describe(), *many, f"Seed: {fit.run.random_seed}"]
    within = pd.concat(equivalence, ignore_index=True) if equivalence else None
    return Summary(description, str(rule), findings + last, table, tables, warnings, second, within)


@contextmanager
def keeping(reported: Reported, folder: Path) -> Iterator[None]:
    """If the block fails, save the draws in ``folder`` or else anywhere, without replacing anything."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        for place in (folder, Path(tempfile.gettempdir())) if reported.internals.run.sampler else ():
            names = (place / f"rescued-fit{f'-{i}' if i > 1 else ''}.nc" for i in count(1))
            with suppress(InputError):
                reported.save(path := next(name for name in names if not name.exists()))
                warn(f"The results are incomplete, but the draws are safe in {path}.")
                break
        raise
