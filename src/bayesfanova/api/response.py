"""The left side of a formula: which of the data's measures or channels is analysed."""

from __future__ import annotations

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


def _refuse_curves_as_covariates(names: list[str], rest: str, data: Curves | Points) -> None:
    functions = [*measures(data.design.select_dtypes("number").columns), data.y_label]
    functions += [*data.channels, data.stem] if isinstance(data, Curves) else []
    known = {plain_name(name) for name in functions} - {"", "y", *map(plain_name, X_NAMES)}
    used = [name for name in parse(rest).columns if name not in data.design and plain_name(name) in known]
    if scalar := [name for name in names if name in data.design and plain_name(name) not in known]:
        raise InputError(
            f"{scalar[0]!r} is one number for each curve, and predicting a number from a curve is not supported yet. "
            f"To ask how the curves change with it, use the formula {quoted(scalar[0])!r}."
        )
    if used:
        raise InputError(f"{used[0]!r} is a curve, and a curve as a covariate is not supported yet.")


def with_response(formula: Specification, data: Curves | Points) -> tuple[Specification, Curves | Points]:
    """The right-hand side of a formula such as "knee ~ group", and the curves that its left names."""
    names, rest = split_response(formula) if isinstance(formula, str) else ([], formula)
    if isinstance(rest, str) and rest.strip() != "." and isinstance(data, Curves | Points):
        _refuse_curves_as_covariates(names, rest, data)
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
