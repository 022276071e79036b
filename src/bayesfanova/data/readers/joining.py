"""Attach a separate table of design columns to curves."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.data import factors
from bayesfanova.data.factors import label
from bayesfanova.data.readers.frames import Frame


class Unmatched(InputError):
    """The design has neither a column to match by nor a row for each curve."""


def _matching_rows(design: pd.DataFrame, extra: pd.DataFrame, keys: list[str]) -> list[int]:
    numeric = any(table[name].dtype.kind in "iuf" for table in (design, extra) for name in keys)
    spell = factors.key if numeric else label
    ours, theirs = (
        [tuple(map(spell, row)) for row in table[keys].itertuples(index=False)] for table in (design, extra)
    )
    if theirs == ours:
        return list(range(len(ours)))
    if repeated := [key for key, count in Counter(theirs).items() if count > 1]:
        raise InputError(f"The design has several rows with {keys} = {list(repeated[0])}. Keep one for each.")
    position = {key: i for i, key in enumerate(theirs)}
    if absent := [key for key in ours if key not in position]:
        raise InputError(f"The design has no row with {keys} = {list(absent[0])}.")
    return [position[key] for key in ours]


def join(design: pd.DataFrame, frame: Frame) -> tuple[pd.DataFrame, list[str]]:
    """The whole design, and notes. Match by shared columns or by curve names if there are any, or else row by row."""
    extra = frame.design()
    if "file" in design:  # a design may name files without their endings
        endings = {name.rpartition(".")[0]: name for name in design["file"]}
        for name in extra:
            if name not in design.columns.drop("file") and set(map(label, extra[name])) & set(endings):
                extra[name] = [endings.get(text, text) for text in map(label, extra[name])]
    for key in ("curve", "file"):
        if key in design and design.columns.intersection(extra.columns).empty:
            naming = [name for name in extra if set(map(label, design[key])) & set(map(label, extra[name]))]
            extra = extra.rename(columns=dict.fromkeys(naming[:1], key))
    if keys := [name for name in extra if name in design]:
        rows = _matching_rows(design, extra, keys)
        note = f"design matched by {listing(keys)}"
        if unused := len(extra) - len(set(rows)):
            note += f", {unused} of its rows having no curve"
        extra = extra.drop(columns=keys).iloc[rows].reset_index(drop=True)
    elif len(extra) == len(design):
        note = "design matched row by row"
    else:
        raise Unmatched(
            f"The design has {len(extra)} rows for {len(design)} curves, and no column to match them by."
        )
    return pd.concat([design, extra], axis=1), [note, *(f"in the design, {text}" for text in frame.notes)]
