"""Signs that a mixed model does not suit its data."""

from __future__ import annotations

from bayesfanova._errors import worded
from bayesfanova.core import assumptions
from bayesfanova.data.filling import fill_gaps, mostly_missing
from bayesfanova.models.mixed import sparsity
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.taming import wild_scales


def _blind(problem: MixedProblem) -> list[str]:
    missing, x = problem.unseen, problem.grid[problem.blind]
    if not len(x):
        return []
    groups = [
        f"{factor.name} = {level}"
        for factor in problem.design.factors.values()
        for code, level in enumerate(factor.levels)
        if missing[factor.codes == code].all(axis=0).any()
    ]
    return [
        f"No curve with {' or '.join(groups) or 'some combination of levels'} has a value at {len(x)} points, from "
        f"x = {x[0]:g} to {x[-1]:g}. Contrasts there rest on the prior alone. If the curves differ in length, put "
        "them on a common scale first."
    ]


def _imputed(problem: MixedProblem) -> list[str]:
    curves, options = problem.data, problem.options
    if options.sparse or not options.factored or not mostly_missing(curves):
        return []
    obstacle = sparsity.obstacle(curves, problem.design, problem.components, options.robust)
    remedy = (
        f", but {obstacle}"
        if obstacle
        else f": use {worded('covariance=' + repr('auto'), '--covariance auto')}"
    )
    return [
        f"Most points are missing, and sampling them converges slowly. They are better integrated out{remedy}."
    ]


def mixed_doubts(problem: MixedProblem, own_spreads: bool) -> list[str]:
    """``own_spreads`` says that each group has been given a spread of its own."""
    options, strata = problem.options, problem.components.factors
    found = problem.grid_doubts() + _blind(problem) + _imputed(problem)
    if options.robust and wild_scales(fill_gaps(problem.data), problem.X, []).max() > 1:
        return found  # the tests below use least squares, and would see only the wild curve
    if not own_spreads:
        found += assumptions.unequal_variances(problem, [factor.name for factor in strata.values()])
    if options.factored or options.correlation is not None:
        return found
    remedy = worded("covariance='auto'", "--covariance auto")
    if options.diagonal_only:
        remedy += f" without {options.diagonal_only[0]}"
    blocks = [term.block for term in problem.design.random]
    if len(set(blocks)) < len(blocks):
        found.append(
            f"With independent coefficients, random intercepts and slopes are uncorrelated. Write ||, or use {remedy}."
        )
    return found + assumptions.dependent_coefficients(problem, remedy, strata.get(None))
