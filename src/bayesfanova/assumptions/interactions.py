"""An interaction that the formula leaves out, where that also bends the answer.

Levels that differ in spread are weighted by it. So one effect for all of them is not their average, but lies nearest
the effect in the level that varies least.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np
from scipy import linalg

from bayesfanova.assumptions.formula import MOST_POINTS, MOST_ROWS, PLAIN, beyond, chance_alike, some_rows
from bayesfanova.assumptions.residuals import ALARM, spanned, standardised
from bayesfanova.core.problem import Problem
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.grids import canonical_order, spread_out
from bayesfanova.design.syntax import quoted
from bayesfanova.estimates.residuals import coarsest, groupings

UNEQUAL = 1.5  # the ratio of sds from which the weights matter
MOST_LEVELS = 12


def leaning_effects(problem: Problem) -> list[str]:
    """Among independent curves, or where both variables vary within units."""
    design, data = problem.design, problem.data
    if not isinstance(data, Curves) or isinstance(data, Counts) or len(design.variables) < 2:
        return []
    of_term = [set(design.term_variables(term)) for term in range(len(design.terms))]
    values, unit = fill_gaps(data), coarsest(design)
    values = values[:, spread_out(values.shape[1], MOST_POINTS)]
    rows = some_rows(values, unit) if unit else canonical_order(values)[spread_out(len(values), MOST_ROWS)]
    varying = {name for term in design.within_terms(unit) for name in term.frame_columns} if unit else None
    pairs = [
        (name, other)
        for name, other in permutations(design.predictors, 2)
        if name in design.factors
        and len(design.factors[name].levels) <= MOST_LEVELS
        and not {name, other} & groupings(design, by_name=True).keys()  # `about_units` speaks of those
        and {other} in of_term
        and not any({name, other} <= names for names in of_term)
        and (varying is None or {name, other} <= varying)
    ]
    if not pairs or not len(rows):
        return []
    found = []
    for name, other in pairs:
        factor = design.factors[name]
        columns = design.X[rows][:, design.term_of_column == of_term.index({other})]
        member = factor.codes[rows, None] == np.unique(factor.codes[rows])
        # Units may respond to the factor in their own ways, and that is no part of its levels' spread.
        cells = factor.codes[rows] + (unit.codes[rows] * MOST_LEVELS if unit else 0)
        basis = linalg.orth(np.hstack([spanned(design, rows), cells[:, None] == np.unique(cells)]))
        left = standardised(values[rows] - basis @ (basis.T @ values[rows]))
        variances = (left**2).sum(axis=1) @ member / member.sum(axis=0)
        if not variances.max() > UNEQUAL**2 * variances.min():
            continue
        added = beyond((member[:, :, None] * columns[:, None]).reshape(len(rows), -1), basis)
        share = ((added.T @ left) ** 2).sum(axis=0) / (left**2).sum(axis=0)
        if share.max() > PLAIN and chance_alike(added, left, len(rows) - basis.shape[1]) * len(pairs) < ALARM:
            quietest = factor.levels[np.unique(factor.codes[rows])[variances.argmin()]]
            found.append(
                f"The effect of {other} differs between the levels of {name!r}, and the formula gives it one for all. "
                f"That one can lie near the effect in {quietest!r}, whose curves vary least. Add the term "
                f"{quoted(other)}:{quoted(name)}."
            )
    return found
