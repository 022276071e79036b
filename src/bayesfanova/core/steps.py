"""The pairs of levels, or of a covariate's values, that a design offers for comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from bayesfanova._errors import warn
from bayesfanova.data.factors import label
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Level, Step

At = Mapping[str, Level] | None

MOST_CROSSED = 24  # differences of differences, beyond which only those from first levels are taken


def named(at: At) -> list[str]:
    return [f"{name} = {label(value)}" for name, value in (at or {}).items()]


def setting_of(design: Design, at: At, variable: str) -> tuple[Level | None, At]:
    """What ``at`` sets the variable to, however it spells its name, and the rest of ``at``."""
    if at is None:
        return None, None
    design.setting(at)  # refuses what is no setting
    name = design.variable_name(variable)
    keys = [key for key in at if design.variable_name(key) == name]
    return at[keys[0]] if keys else None, {key: value for key, value in at.items() if key not in keys}


def without(design: Design, at: At, variable: str) -> At:
    """The settings that can apply to a contrast of the variable, which takes its own two values."""
    value, rest = setting_of(design, at, variable)
    if value is not None:
        warn(f"The contrast sets {variable!r} itself, so its value in at, {label(value)}, is left out.")
    return rest


def crossed_steps(
    design: Design, names: Sequence[str], most: float = np.inf, rounded: bool = False
) -> list[tuple[Step, ...]]:
    """A step in each variable, in every combination; past ``most``, only from first levels."""
    every_pair = np.prod([len(design.predictors[name].steps()) for name in names]) <= most
    each = (design.predictors[name] for name in names)
    return list(
        product(
            *(
                p.reported() if rounded and p.name in design.numeric else p.steps(bool(every_pair))
                for p in each
            )
        )
    )


def sides(steps: Sequence[Step]) -> tuple[str, str]:
    """What a difference of differences sets against what."""
    *inner, (name, first, second) = steps
    difference = " × ".join(f"({step})" for step in inner)
    return f"{difference} at {name} = {label(first)}", f"{difference} at {name} = {label(second)}"
