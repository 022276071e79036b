"""From a fit to its summary."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayesfanova._errors import InputError, warn
from bayesfanova.core import contrasts
from bayesfanova.core.contrasts import MOST_CROSSED, MOST_LEVELS
from bayesfanova.data.factors import label
from bayesfanova.design.design import INTERCEPT
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.report.summary import Contrast, Rule, Summary, stretches
from bayesfanova.runtime.progress import working

if TYPE_CHECKING:
    from bayesfanova.core.fit import Fit
    from bayesfanova.report.files import Report

__all__ = ["Rule", "keeping", "summarise"]


def _contrasts(fit: Fit, rule: Rule) -> Iterator[Contrast]:
    """Those of each variable, then each interaction's differences of differences."""
    design = fit.posed.design
    for variable, first, second in fit.comparisons():
        step = None if variable in design.factors else float(first) - float(second)
        yield Contrast(
            variable, label(first), label(second), fit.contrast(variable, first, second), rule, step
        )
    for names in dict.fromkeys(map(design.term_variables, range(len(design.terms)))):
        crossed = contrasts.crossed_steps(design, names, MOST_CROSSED) if len(names) > 1 else []
        for steps in crossed if fit.has_overall_mean and len(crossed) <= 3 * MOST_CROSSED else []:
            yield Contrast(":".join(names), *contrasts.sides(steps), contrasts.difference(fit, steps), rule)


def _by_channel(whole: Iterator[Contrast]) -> Iterator[Contrast]:
    for contrast in whole:
        for name in contrast.f.channels or [None]:
            yield replace(contrast, f=contrast.f.channel(name), channel=name)


def _effects(fit: Fit) -> list[TermEffect]:
    """Of every term, unless each is one contrast already."""
    design = fit.posed.design
    terms = [term for term in design.terms if term != INTERCEPT]
    if len(design.columns) == len(design.terms) and len(terms) <= len(design.factors) + len(
        design.covariates
    ):
        return []
    enough = fit.has_overall_mean and len(fit.draws) >= 10 * len(design.columns)
    return [fit.effect(term) for term in terms] if enough else []


def _whole_terms(effects: Sequence[TermEffect], level: float) -> dict[str, pd.DataFrame]:
    rows = {
        effect.name: (effect.df, stretches(effect.regions(level=level), effect.grid) or "nowhere clearly")
        for effect in effects
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["df", "where"])
    return {"Where each whole term matters": table} if rows else {}


def summarise(fit: Fit, rule: Rule, report: Report | None = None) -> Summary:
    """Go through the contrasts one at a time, since their draws are large."""
    findings, regions = [], []
    with working(f"{fit.model.family.title}: summarising"):
        for contrast in _by_channel(_contrasts(fit, rule)):
            findings.append(contrast.finding())
            regions.append(contrast.regions)
            if report is not None:
                report.add_contrast(contrast)
        effects = _effects(fit)
        tables, doubts = fit.tables() | _whole_terms(effects, rule.level), fit.model.doubts() + fit.doubts()
        if report is not None:
            report.add_effects(effects, rule.level)
    if len(fit.diagnostics):
        worst = {
            "largest R-hat": fit.diagnostics["r_hat"].max(),
            "smallest bulk ESS": fit.diagnostics["ess_bulk"].min(),
        }
        tables["Convergence"] = pd.DataFrame(worst, index=["{} chains of {} draws".format(*fit.draws.shape)])
    many = [
        f"{name} has over {MOST_LEVELS} levels, so each is set against the first only."
        for name, factor in fit.posed.design.factors.items()
        if len(factor.levels) > MOST_LEVELS
    ]
    table = (
        pd.concat(regions, ignore_index=True)
        if regions
        else pd.DataFrame(columns=["variable", "first", "second"])
    )
    description = [*fit.model.describe(), *many, f"Seed: {fit.random_seed}"]
    return Summary(description, str(rule), findings, table, tables, doubts)


@contextmanager
def keeping(fit: Fit, folder: Path) -> Iterator[None]:
    """If the block fails, save the draws in ``folder`` or else anywhere, without replacing anything."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        for place in (folder, Path(tempfile.gettempdir())) if fit.run.sampler else ():
            names = (place / f"rescued-fit{f'-{i}' * (i > 1)}.nc" for i in count(1))
            with suppress(InputError):
                fit.save(path := next(name for name in names if not name.exists()))
                warn(f"The results are incomplete, but the draws are safe in {path}.")
                break
        raise
