"""What the models of whole curves in groups do to repeated curves and to long ones, before they see them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.registry import Family
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.estimates.residuals import coarsest

LONGEST, BINNED = 1000, 256  # points that a dense kernel takes as they are, and to which more are averaged


def by_unit(family: Family, formula: str | Formula, curves: Curves) -> tuple[Formula, Curves]:
    """The mean curve of each unit in each group, which is what counts as independent, and a formula for those."""
    design = Design(formula, curves.design)
    fixed = design.formula.without_random(as_fixed=False)
    if fixed is None:
        raise InputError(f"{family.name} takes repeated curves, as in (1|subject), but no random slopes.")
    if not design.random or (unit := coarsest(design)) is None:
        return fixed, curves
    columns = [term.group_columns for term in design.random]
    unit_columns = next(
        term.group_columns for term in design.random if term.group and term.group.name == unit.name
    )
    if not all(set(unit_columns) <= set(names) for names in columns):
        raise InputError(f"{family.name} takes one kind of unit, and no crossed ones. Keep (1|{unit.name}).")
    cell = Factor.crossing(curves.design, list(dict.fromkeys([*design.factors, *unit_columns]))).codes
    about = curves.design.groupby(cell)
    constant = [name for name in curves.design if name in design.numeric or about[name].nunique().max() == 1]
    means = curves.with_values(pd.DataFrame(curves.values).groupby(cell).mean(), about.first()[constant])
    note = f"averaged the {len(curves)} curves within each {unit.name} and group"
    return fixed, means.changed(note, means.values)


def binned(curves: Curves) -> Curves:
    """Long curves as means of neighbouring points, with a note of what that loses."""
    if len(curves.axis) <= LONGEST:
        return curves
    cell = np.arange(len(curves.axis)) * BINNED // len(curves.axis)
    values, grid = (
        pd.DataFrame(part.T).groupby(cell).mean().to_numpy().T for part in (curves.values, curves.axis)
    )
    kept = fill_gaps(Curves(values)).var(axis=0)[cell].sum() / fill_gaps(curves).var(axis=0).sum()
    note = (
        f"averaged the {len(curves.axis)} points into {BINNED}, which keeps {kept:.1%} of the variance "
        "between curves"
    )
    return curves.changed(note, values, grid[0])
