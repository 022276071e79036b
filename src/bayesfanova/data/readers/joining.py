"""Attach a separate table of design columns to curves."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import label
from bayesfanova.data.readers.frames import Frame


def _matching_rows(own: pd.DataFrame, extra: pd.DataFrame, keys: list[str]) -> list[int]:
    ours = [tuple(map(label, row)) for row in own[keys].itertuples(index=False)]
    theirs = [tuple(map(label, row)) for row in extra[keys].itertuples(index=False)]
    if theirs == ours:
        return list(range(len(ours)))
    if repeated := [key for key, count in Counter(theirs).items() if count > 1]:
        raise InputError(f"The design has several rows with {keys} = {list(repeated[0])}. Keep one for each.")
    position = {key: i for i, key in enumerate(theirs)}
    if absent := [key for key in ours if key not in position]:
        raise InputError(f"The design has no row with {keys} = {list(absent[0])}.")
    return [position[key] for key in ours]


def join(curves: Curves, frame: Frame) -> Curves:
    """Match by shared columns or by curve names if there are any, or else row by row."""
    own = curves.design
    extra = frame.design()
    if "curve" in own and own.columns.intersection(extra.columns).empty:
        naming = [name for name in extra if set(map(label, own["curve"])) & set(map(label, extra[name]))]
        extra = extra.rename(columns=dict.fromkeys(naming[:1], "curve"))
    if keys := [name for name in extra if name in own]:
        rows = _matching_rows(own, extra, keys)
        note = f"design matched by {listing(keys)}"
        if unused := len(extra) - len(set(rows)):
            note += f", {unused} of its rows having no curve"
        extra = extra.drop(columns=keys).iloc[rows].reset_index(drop=True)
    elif len(extra) == len(curves):
        note = "design matched row by row"
    else:
        raise InputError(
            f"The design has {len(extra)} rows for {len(curves)} curves, and no column to match them by."
        )
    notes = [*curves.notes, note, *(f"in the design, {text}" for text in frame.notes)]
    design = pd.concat([own, extra], axis=1)
    return Curves(
        curves.values, curves.grid, design, x_label=curves.x_label, y_label=curves.y_label, notes=notes
    )
