"""The left side of a formula: which of the data's measures or channels is analysed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing, unknown, warn, worded
from bayesfanova.core.problem import Specification
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.factors import matching, plain_name
from bayesfanova.data.measures import measure_named, measures
from bayesfanova.data.readers import read_curves
from bayesfanova.data.readers.headings import X_NAMES
from bayesfanova.design.formula import parse, split_response
from bayesfanova.design.syntax import quoted


def _other_measure(curves: Curves, names: list[str]) -> Curves:
    """From the columns that were left among the design."""
    if not curves.as_read:
        raise InputError(
            f"{listing(names)} is among the design columns, and the curves have been prepared without it. "
            f"Choose it when reading, with {worded(f'read_curves(..., y={names[0]!r})', f'--y {names[0]}')}."
        )
    chosen = read_curves(pd.DataFrame(curves.design), layout="wide", y=names)
    chosen.notes += [note for note in curves.notes if note.startswith(("kept the", "left out"))]
    return chosen


def _curves_used(names: list[str], rest: str, data: Curves | Points) -> list[str]:
    """The curves that the right of the formula names."""
    functions = [*measures(data.design.select_dtypes("number").columns), data.y_label]
    functions += [*data.channels, data.stem] if isinstance(data, Curves) else []
    known = {plain_name(name) for name in functions} - {"", "y", *map(plain_name, X_NAMES)}
    if scalar := [name for name in names if name in data.design and plain_name(name) not in known]:
        tool = worded("bf.exact.ScalarOnFunction", "bayesfanova predict")
        raise InputError(
            f"{scalar[0]!r} is one number for each curve. To predict it from the curves, use {tool}. "
            f"To ask how the curves change with it, use the formula {quoted(scalar[0])!r}."
        )
    used = [name for name in parse(rest).columns if name not in data.design and plain_name(name) in known]
    if both := [name for name in used if plain_name(name) in map(plain_name, names)]:
        raise InputError(f"{both[0]!r} is the response, so it cannot be a covariate too.")
    return used


def _with_covariates(names: list[str], used: list[str], data: Curves) -> Curves:
    """The response and the curves that it is regressed on, as channels. Some may be among the design columns."""
    if not names:
        if not data.channels:
            raise InputError(
                f"{used[0]!r} is a curve. Name the response too, as in 'knee ~ {quoted(used[0])}'."
            )
        return data
    present, wanted = data.channels or [data.y_label, data.stem], [*names, *used]
    if data.channels and all(matching(present, name) for name in wanted):
        return data.channel(*wanted)
    parts = [
        (data.channel(name) if data.channels else data)
        if matching(present, name)
        else _other_measure(data, [name])
        for name in wanted
    ]
    if any(not np.array_equal(part.axis, parts[0].axis) for part in parts):
        raise InputError(
            f"A curve and its covariate need the same positions, and those of {listing(wanted)} differ."
        )
    numbered = [
        column for run in measures(data.design.select_dtypes("number").columns).values() for column in run
    ]
    values, design = np.hstack([part.values for part in parts]), data.design.drop(columns=numbered)
    return Curves(values, parts[0].axis, design, x_label=data.x_label, channels=wanted)


def with_response(formula: Specification, data: Curves | Points) -> tuple[Specification, Curves | Points]:
    """The right-hand side of a formula such as "knee ~ group", and the curves that it names on either side."""
    names, rest = split_response(formula) if isinstance(formula, str) else ([], formula)
    if isinstance(rest, str) and rest.strip() != "." and isinstance(data, Curves | Points):
        used = _curves_used(names, rest, data)
        if used and isinstance(data, Curves):
            return rest, _with_covariates(names, used, data)
    if not names or not isinstance(data, Curves | Points):
        return rest, data
    measured = [*data.channels] if isinstance(data, Curves) and data.channels else [data.y_label]
    others = measures(data.design.select_dtypes("number").columns)
    if all(matching(measured, name) for name in names):
        return rest, data.channel(*names) if isinstance(data, Curves) and data.channels else data
    if list(map(plain_name, names)) == ["y"]:
        return rest, data
    if isinstance(data, Curves) and all(measure_named(others, name) for name in names):
        return rest, _other_measure(data, names)
    stranger = next(name for name in names if not matching(measured, name))
    if others or len(measured) > 1:
        raise unknown("response", stranger, [*measured, *others])
    if plain_name(data.y_label) != "y" or len(names) > 1:
        raise InputError(
            f"The response is the curves, {data.y_label!r}, and not {listing(names)}. Write 'y ~ {rest}'."
        )
    # Curves without a name may be called anything, but their columns may suggest another.
    stem = data.stem if isinstance(data, Curves) else ""
    if len(stem) > 2 and plain_name(stem) not in (*X_NAMES, plain_name(stranger)):
        warn(
            f"Nothing is named {stranger!r}. The curves analysed are the table's only ones, in its {stem!r} columns.",
            True,
        )
    return rest, data
