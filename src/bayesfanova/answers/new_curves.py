"""A new curve's row of the design, from the few settings that a user gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, warn
from bayesfanova.core.draws import Draws
from bayesfanova.core.steps import At
from bayesfanova.data.alike import check_alike, units_in
from bayesfanova.data.angles import beside
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import label
from bayesfanova.data.images import Pixels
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


def like_fitted(new: Curves, fitted: Curves) -> Curves:
    """The new curves with the fitted ones' channels and grid, if they have them and are in the same units."""
    labels = {"The fitted data": fitted, "the new data": new}
    check_alike(
        (name, units_in([curves.x_label, curves.y_label, *curves.channels]))
        for name, curves in labels.items()
    )
    if isinstance(fitted, Pixels) or isinstance(new, Pixels):
        if (
            not (isinstance(fitted, Pixels) and isinstance(new, Pixels))
            or new.domain.mask.shape != fitted.domain.mask.shape
        ):
            raise InputError("The new data and the fitted data must both be images, of one size.")
        return fitted.with_values(fitted.domain.flattened(new.domain.as_images(new.values)), new.design)
    if fitted.channels and set(fitted.channels) <= set(new.channels):
        new = new.channel(*fitted.channels)
    elif new.channels and not fitted.channels and fitted.y_label in new.channels:
        new = new.channel(fitted.y_label)
    if new.channels != fitted.channels:
        raise InputError(
            f"The fit has the channels {list(fitted.channels)}, and the new curves {list(new.channels)}."
        )
    if new.grid.shape != fitted.grid.shape or np.abs(new.grid - fitted.grid).max() > 1e-4 * np.ptp(
        fitted.grid
    ):
        raise InputError(
            f"The new curves have {len(new.axis)} points from {new.axis[0]:g} to {new.axis[-1]:g}, and the fitted ones "
            f"{len(fitted.axis)} from {fitted.axis[0]:g} to {fitted.axis[-1]:g}. Put them on the same grid."
        )
    if len({any(note.startswith("aligned by") for note in curves.notes) for curves in (fitted, new)}) > 1:
        warn("Only one of the two sets of curves was registered, so timing alone can set a new curve apart.")
    like = fitted.with_values(beside(new.values, fitted, new.periods | fitted.periods), new.design)
    like.notes = new.notes
    return like
