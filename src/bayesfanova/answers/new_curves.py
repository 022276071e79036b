"""A new curve's row of the design, from the few settings that a user gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.draws import Draws
from bayesfanova.core.steps import At
from bayesfanova.data.factors import label
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Level
from bayesfanova.runtime.seeds import Stream


def stream(draws: Draws, *labels: object) -> np.random.Generator:
    """One unit or curve always gets the same draws, and different ones get independent draws."""
    return draws.rng(Stream.NEW_CURVE, *"|".join(map(label, labels)).encode())


def labels(row: pd.DataFrame) -> list[object]:
    """All that describes a curve, for its `stream`."""
    return [part for name in sorted(row) for part in (name, row[name].iloc[0])]


def _known_of_units(design: Design, at: Mapping[str, Level], strata: Collection[str]) -> dict[str, Level]:
    """What all the curves of the units in ``at`` share, such as a subject's group, age and clinic."""
    known, found = design.frame, dict[str, Level]()
    used = {name for term in design.random for name in term.group_columns}
    used |= {*design.predictors, *strata}
    for term in design.random:
        given = [name for name in term.group_columns if name in at]
        if set(given) - {*design.factors}:
            rows = known[np.all([known[name].map(label) == label(at[name]) for name in given], axis=0)]
            found |= {
                name: rows[name].tolist()[0]
                for name in sorted(used)
                if name in rows and rows[name].nunique() == 1
            }
    return found


def slope_columns(design: Design) -> set[str]:
    """The numeric columns of fixed terms and of random slopes."""
    return {name for variable in design.variables.values() for name in getattr(variable, "columns", ())}


def described(design: Design, at: At, strata: Collection[str]) -> pd.DataFrame:
    """One row with all that a prediction needs. ``strata`` are the columns whose levels have their own variances."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"Give a dict from column to level, such as {{'subject': 's1'}}, not {at!r}.")
    at = {
        name if name in design.frame else design.variable_name(name): value
        for name, value in (at or {}).items()
    }
    at, fixed = _known_of_units(design, at, strata) | at, set(design.predictors)
    row = design.setting({name: value for name, value in at.items() if name in fixed})
    others = {name: design.frame[name].mean() for name in slope_columns(design) - fixed}
    return row.assign(**others | {name: value for name, value in at.items() if name not in fixed})
