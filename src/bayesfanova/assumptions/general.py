"""The checks that every model of continuous data makes."""

from __future__ import annotations

from bayesfanova.assumptions.formula import about_units, lone_influences, misfit_lines
from bayesfanova.assumptions.interactions import leaning_effects
from bayesfanova.assumptions.residuals import discrete_values, no_variation, spread_along_covariates
from bayesfanova.core.problem import Problem
from bayesfanova.data.curves import Curves

CHECKS = (
    no_variation,
    discrete_values,
    misfit_lines,
    leaning_effects,
    lone_influences,
    spread_along_covariates,
)


def general_warnings(problem: Problem, own_responses: bool = False) -> list[str]:
    """``own_responses`` says that the model lets each subject respond in its own way, whatever the formula."""
    found = problem.data.warnings() if isinstance(problem.data, Curves) else []
    found += problem.design.warnings() + about_units(problem, own_responses)
    return found + [text for check in CHECKS for text in check(problem)]
