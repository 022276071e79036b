"""Runs of numbered columns, such as cca.1 to cca.93, each of which holds one measure along x."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import pandas as pd

from bayesfanova.data.factors import plain_name

NUMBERED = re.compile(r"([^\d]*?)((?:(?<![^\s_=])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)([^\d]*)")
FEWEST = 4  # columns that count as a measure; fewer are more likely covariates
Columns: TypeAlias = dict[str, float]  # each column's position


def numbered(names: Iterable[str]) -> dict[tuple[str, str], Columns]:
    """The names that hold one number, grouped by the text before and after it."""
    families: dict[tuple[str, str], Columns] = {}
    for name in names:
        if match := NUMBERED.fullmatch(name):
            families.setdefault((match[1].casefold(), match[3]), {})[name] = float(match[2].replace(",", "."))
    return families


def stem(column: str) -> str:
    """The text before a column's number, as "cca" is of "cca.12"."""
    return re.split(r"-?\d", column)[0].strip(" _:.=")


def measures(names: Iterable[str]) -> dict[str, Columns]:
    """By stem. Of runs that share one, the longest."""
    runs = sorted(numbered(names).values(), key=len, reverse=True)
    found: dict[str, Columns] = {}
    for run in runs:
        if len(run) >= FEWEST and stem(next(iter(run))):
            found.setdefault(stem(next(iter(run))), run)
    return found


def measure_named(found: Mapping[str, Columns], name: str) -> str | None:
    return next(
        (
            spelling
            for spelling in [name, *found]
            if spelling in found and plain_name(spelling) == plain_name(name)
        ),
        None,
    )


def in_brief(design: pd.DataFrame) -> dict[str, list[str]]:
    """The columns of a design, with each measure's under one heading, such as "cca.1 to cca.93"."""
    runs = [
        list(run) for run in numbered(design.select_dtypes("number").columns).values() if len(run) >= FEWEST
    ]
    heading = {name: f"{run[0]} to {run[-1]}" for run in runs for name in run}
    brief: dict[str, list[str]] = {}
    for name in design.columns:
        brief.setdefault(heading.get(name, name), []).append(name)
    return brief
