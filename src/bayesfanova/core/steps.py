"""The pairs of levels, or of a covariate's values, that a design offers for comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import warn
from bayesfanova.data.factors import label
from bayesfanova.design.design import Design

Level = str | float

At = Mapping[str, Level] | None

MOST_LEVELS = 12  # beyond this, summaries set each level against the first and not against every other

MOST_CROSSED = 24  # and likewise beyond so many differences of differences


class Step(NamedTuple):
    """From the ``second`` level or value of a variable to the ``first``."""

    variable: str
    first: Level
    second: Level

    def __str__(self) -> str:
        return f"{label(self.first)} − {label(self.second)}"


def named(at: At) -> list[str]:
    return [f"{name} = {label(value)}" for name, value in (at or {}).items()]


def setting_of(design: Design, at: At, variable: str) -> tuple[Level | None, At]:
    """What ``at`` sets the variable to, however it spells its name, and the rest of ``at``."""
    if at is None:
        return None, None
    design.setting(at)  # refuses what is no setting
    name = design.variable_name(variable)
    own = [key for key in at if design.variable_name(key) == name]
    return at[own[0]] if own else None, {key: value for key, value in at.items() if key not in own}


def without(design: Design, at: At, variable: str) -> At:
    """The settings that can apply to a contrast of the variable, which takes its own two values."""
    value, rest = setting_of(design, at, variable)
    if value is not None:
        warn(f"The contrast sets {variable!r} itself, so its value in at, {label(value)}, is left out.")
    return rest


def rise(values: pd.Series) -> tuple[float, float]:
    """Two values of a covariate, one standard deviation apart as far as its range allows."""
    if values.nunique() == 2:
        return float(values.max()), float(values.min())
    digits = 2 - int(np.floor(np.log10(values.std())))
    ends = (round(values.mean() + sign * values.std() / 2, digits) for sign in (1, -1))
    high, low = np.clip(list(ends), values.min(), values.max()).tolist()
    return high, low


def levels_of(design: Design, name: str) -> list[Level]:
    """A factor's levels, or two values of a covariate."""
    if name in design.factors:
        return list(design.factors[name].levels)
    values = design.frame[name].astype(float)
    return list(rise(values)[::-1]) if values.nunique() > 1 else [float(values.iloc[0])]


def steps_of(design: Design, name: str, every_pair: bool = True) -> list[Step]:
    levels = levels_of(design, name)
    steps = [Step(name, first, second) for second, first in combinations(levels, 2)]
    return steps if every_pair else steps[: len(levels) - 1]


def crossed_steps(design: Design, names: Sequence[str], most: float = np.inf) -> list[tuple[Step, ...]]:
    """A step in each variable, in every combination; past ``most``, only from first levels."""
    every_pair = np.prod([len(steps_of(design, name)) for name in names]) <= most
    return list(product(*(steps_of(design, name, bool(every_pair)) for name in names)))


def sides(steps: Sequence[Step]) -> tuple[str, str]:
    """What a difference of differences sets against what."""
    *inner, (name, first, second) = steps
    difference = " × ".join(f"({step})" for step in inner)
    return f"{difference} at {name} = {label(first)}", f"{difference} at {name} = {label(second)}"
