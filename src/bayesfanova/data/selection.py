"""Rows chosen by conditions on the design, such as "group = MS" or "age >= 60"."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing, warn
from bayesfanova.data.factors import is_number, label

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"\s*(`[^`]+`|[^<>=!]+?)\s*(==?|!=|<=?|>=?)\s*([^<>=]+?|'.*'|\".*\")\s*")


def _meets(design: pd.DataFrame, condition: str, whole: bool) -> np.ndarray:
    if not (parts := _CONDITION.fullmatch(condition)):
        raise InputError(
            f"Cannot read the condition {condition!r}. Write one such as 'group = a', 'group = a, b', "
            "'group != c' or 'age >= 60', and give several to combine them."
        )
    name, relation, text = parts[1].strip("`"), parts[2], parts[3]
    check_choice("column", name, design.columns)
    values, numeric = design[name], design[name].dtype.kind in "iuf"
    if relation in _ORDERS:
        if not numeric or not is_number(text):
            raise InputError(f"{condition!r} compares sizes, so it needs a column of numbers and one number.")
        return _ORDERS[relation](values, float(text)).fillna(False).to_numpy(bool)
    labels = values.dropna().map(label)
    levels = set(labels)
    wanted = [
        part.strip().strip("'\"") for part in ([text] if text.strip("'\"") in levels else text.split(","))
    ]
    wanted = [label(float(part)) if numeric and is_number(part) else part for part in wanted]
    for level in wanted:
        if whole:
            check_choice(f"value of {name!r}:", level, sorted(levels))
        elif level not in levels:
            warn(f"No row that the other conditions keep has {name} = {level}.")
    return (labels.isin(wanted) != (relation == "!=")).reindex(values.index, fill_value=False).to_numpy(bool)


def meeting(design: pd.DataFrame, conditions: Sequence[str], whole: bool = True) -> tuple[np.ndarray, str]:
    """The rows that meet all the conditions, and a note that counts them. A missing value meets none.

    If the ``design`` is no longer ``whole``, a value that it lacks need not be mistyped.
    """
    if not conditions or not all(isinstance(condition, str) for condition in conditions):
        raise InputError("Give conditions as text, such as 'group = a'. For a mask, use curves[mask].")
    kept = np.all([_meets(design, condition, whole) for condition in conditions], axis=0)
    text = " and ".join(conditions)
    if not kept.any():
        raise InputError(f"No row has {text}.")
    return kept, f"kept the {kept.sum()} of {len(kept)} rows with {text}"


class Conditions:
    """Conditions that are each applied as soon as their column has been read, and so before any check of the rows."""

    def __init__(self, conditions: Sequence[str]) -> None:
        self._conditions, self._applied = list(conditions), set[str]()

    @property
    def waiting(self) -> list[str]:
        return [condition for condition in self._conditions if condition not in self._applied]

    def meeting(self, table: pd.DataFrame, again: bool = False) -> tuple[np.ndarray, str] | None:
        """As `meeting`, for those that ``table`` can answer. ``again`` is for a table of rows not yet seen."""
        named = (
            (text, _CONDITION.fullmatch(str(text))) for text in (self._conditions if again else self.waiting)
        )
        ready = [text for text, parts in named if parts is None or parts[1].strip("`") in table]
        whole = again or not self._applied
        self._applied.update(ready)
        return meeting(table, ready, whole) if ready else None


def complete(design: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, str]:
    """The rows with a value in each of the columns, or in every column, and a note that counts the others."""
    for name in columns:
        check_choice("column", name, design.columns)
    missing = design[list(columns or design.columns)].isna()
    kept, lacking = ~missing.any(axis=1).to_numpy(), missing.columns[missing.any()]
    if not kept.any():
        raise InputError(f"Every row lacks a value of {listing(lacking)}.")
    return kept, f"left out {(~kept).sum()} of {len(kept)} rows that lack {listing(lacking)}" if len(
        lacking
    ) else ""


def within(x: np.ndarray, start: float | None, end: float | None, fewest: int = 2) -> tuple[np.ndarray, str]:
    """The positions from ``start`` to ``end``, both included, and a note that counts them."""
    if not all(limit is None or isinstance(limit, Real) for limit in (start, end)):
        raise InputError(f"The ends are two numbers, in the units of x, not {start!r} and {end!r}.")
    low, high = x.min() if start is None else start, x.max() if end is None else end
    slack = 1e-9 * np.ptp(x)
    kept = (x >= low - slack) & (x <= high + slack)
    if len(np.unique(x[kept])) < fewest:
        few = "fewer than two" if fewest > 1 else "no"
        raise InputError(
            f"From {low:g} to {high:g} there are {few} positions. The data run from "
            f"{x.min():g} to {x.max():g}."
        )
    return kept, f"kept the {kept.sum()} of {len(x)} points from {low:g} to {high:g}"
