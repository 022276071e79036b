"""What the data choose of the factor model, by the names under which ``priors=`` can fix it instead."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, listing
from bayesfanova.data.factors import label
from bayesfanova.design.design import Design
from bayesfanova.estimates.spreads import group_columns
from bayesfanova.models.linear.components import find_random
from bayesfanova.models.mixed.options import MixedOptions

RESIDUAL = "residual"


class Choice(NamedTuple):
    meaning: str
    least: float
    most: float


CHOICES = {
    "factors": Choice("how many smooth shapes it varies along", 1, 64),
    "clear_effects": Choice("from 0 to 1, how far the prior is that for clear effects", 0, 1),
    "white_noise": Choice("from 0 to 1, how far the prior is that for white noise", 0, 1),
    "spread": Choice("the group's sd, over that of all groups", 1e-6, 1e6),
    "outlier_scale": Choice("the curve's own sd, over an ordinary curve's", 1, 1e100),
}
FOR_COUNTS = "factors", "clear_effects", "white_noise"


def names_for(options: MixedOptions) -> list[str]:
    """The choices that this variant makes."""
    if not options.factored or options.sparse:
        return ["factors"] if options.sparse else []
    return [name for name in CHOICES if name != "outlier_scale" or not options.noise.normal]


def _given(options: MixedOptions, name: str) -> dict[str | None, float]:
    """By key, or under None for one number that stands for all."""
    given = (options.priors or {}).get(name, {})
    found = dict[str | None, float](given.items() if isinstance(given, Mapping) else [(None, given)])
    _, least, most = CHOICES[name]
    for value in found.values():
        if not isinstance(value, Real) or not least <= value <= most or (name == "factors" and value % 1):
            kind = "a whole number" if name == "factors" else "a number"
            raise InputError(f"{name} is {kind} from {least:g} to {most:g}, not {value!r}.")
    return found


def degree(options: MixedOptions, name: str, learnt: float) -> float:
    """``clear_effects`` or ``white_noise``."""
    given = _given(options, name)
    if given.keys() - {None}:
        raise InputError(f"{name} is one number, for all terms.")
    return given.get(None, learnt)


def source_names(design: Design) -> list[str]:
    return [RESIDUAL, *(term.name for term in design.random)]


def _source(design: Design, name: str) -> int:
    return 0 if name == RESIDUAL else 1 + find_random(design.random, name)


def factor_counts(options: MixedOptions, design: Design, learnt: np.ndarray) -> np.ndarray:
    """For the residual and each random term."""
    counts = learnt.copy()
    for name, count in _given(options, "factors").items():
        counts[slice(None) if name is None else _source(design, name)] = count
    return counts


def outlier_scales(options: MixedOptions, learnt: np.ndarray) -> np.ndarray:
    """A factor on each curve's squared scale. Curves that are not named get 1."""
    if "outlier_scale" not in (options.priors or {}):
        return learnt
    scales, rows = np.ones(len(learnt)), [f"row {i + 1}" for i in range(len(learnt))]
    for name, sd in _given(options, "outlier_scale").items():
        if name is not None:
            check_choice("curve", name, rows)
        scales[slice(None) if name is None else rows.index(name)] = sd**2
    return scales


def _settings(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: f"{name}=" + frame[name].map(label).astype(str) for name in columns}, frame.index
    )


def spread_names(design: Design, by_source: np.ndarray) -> dict[str, float]:
    """Each group's sd, under a name such as "residual: sex=f & site=a", from the multiples (n, sources)."""
    found: dict[str, float] = {}
    for source, multiple in zip(source_names(design), by_source.T):
        settings = _settings(design.frame, group_columns(design))
        if np.ptp(multiple) < 1e-9:
            continue
        for name in list(settings):  # the fewest columns that tell the groups apart
            rest = settings.drop(columns=name)
            if len(rest.columns) and len(rest.assign(_=multiple.round(9)).drop_duplicates()) == len(
                rest.drop_duplicates()
            ):
                settings = rest
        each = {
            f"{source}: {' & '.join(row)}": float(np.sqrt(m)) for row, m in zip(settings.to_numpy(), multiple)
        }
        found |= dict(sorted(each.items()))
    return found


def given_spreads(options: MixedOptions, design: Design) -> np.ndarray | None:
    """The multiples (n, sources) that the user fixed, if any. Groups that are not named get 1."""
    if "spread" not in (options.priors or {}):
        return None
    multiples = np.ones((len(design.X), 1 + len(design.random)))
    settings = _settings(design.frame, group_columns(design))
    for name, sd in _given(options, "spread").items():
        if name is None:
            continue
        source, _, group = name.partition(": ")
        wanted = group.split(" & ")
        if not (rows := (settings.isin(wanted).sum(axis=1) == len(wanted)).to_numpy()).any():
            examples = [f"{RESIDUAL}: {setting}" for setting in dict.fromkeys(settings.to_numpy().T.ravel())]
            raise InputError(
                f"The spread {name!r} names no group. Write names such as {listing(examples, 3)}."
            )
        multiples[rows, _source(design, source)] = sd**2
    return multiples
