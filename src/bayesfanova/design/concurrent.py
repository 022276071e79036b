"""A curve as a covariate: at each x, its value there stands in the design.

The design table holds one number for each of its curves, which stands in wherever only the design's structure matters.
Both are centred, so "at the covariate's mean" is "on its mean curve".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import matching
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula, parse
from bayesfanova.design.predictors import Level, Numeric
from bayesfanova.design.syntax import read_random_term, read_term, write


@dataclass(frozen=True, eq=False)
class CurvePredictor(Numeric):
    @property
    def levels(self) -> list[Level]:
        """Its mean curve, and one unit more."""
        return [0.0, 1.0]

    @property
    def all_levels(self) -> list[Level]:
        return self.levels

    reported = Numeric.comparisons

    @property
    def makes_groups(self) -> bool:
        return False

    def describe(self) -> str:
        return f"{self.name}: a curve, whose value at each x is the covariate there"

    def warnings(self) -> Iterator[str]:
        return iter(())


def curve_covariates(formula: object, data: object) -> list[str]:
    """The names in the formula that are channels of the data."""
    if not isinstance(data, Curves) or not data.channels or not isinstance(formula, str | Formula):
        return []
    names = (parse(formula) if isinstance(formula, str) else formula).columns
    return [name for name in names if name not in data.design and matching(data.channels, name)]


def _check_use(formula: Formula, names: list[str]) -> None:
    for term in [*map(read_term, formula.fixed), *(read_random_term(text)[0] for text in formula.random)]:
        used = [
            node for node in term if any(part.kind == "name" and part.text in names for part in node.walk())
        ]
        if len(used) > 1 or any(node.kind != "name" for node in used):
            raise InputError(
                f"A curve enters a formula as it is, and one to a term, so {':'.join(map(write, term))} cannot be "
                "fitted. Transform the curves first."
            )


def split(formula: str | Formula, curves: Curves) -> tuple[Curves, dict[str, np.ndarray]]:
    """The response, and each covariate's curves (n, T) less their mean, repeated for each channel of the response."""
    if not (names := curve_covariates(formula, curves)):
        return curves, {}
    _check_use(parse(formula) if isinstance(formula, str) else formula, names)
    given = {name: curves.channel(name) for name in names}
    others = [name for name in curves.channels if name not in [each.y_label for each in given.values()]]
    if not others:
        raise InputError("Every channel is a covariate, so none is left as the response. Write 'knee ~ hip'.")
    centred = {name: each.values - np.nanmean(each.values, axis=0) for name, each in given.items()}
    return curves.channel(*others), {name: np.tile(values, len(others)) for name, values in centred.items()}


def with_stand_ins(curves: Curves, covariates: Mapping[str, np.ndarray]) -> Curves:
    """The weights are uneven, so that curves that differ anywhere have different stand-ins."""
    weights = np.sqrt(np.linspace(1, 2, len(curves.grid))) / len(curves.grid)
    means = {name: np.nan_to_num(values) @ weights for name, values in covariates.items()}
    return curves.with_values(curves.values, curves.design.assign(**means)) if covariates else curves


def mark(design: Design, covariates: Mapping[str, np.ndarray]) -> None:
    for name in covariates.keys() & design.numeric.keys():
        design.numeric[name] = CurvePredictor(name, design.frame[name])


def at_each_x(
    rows: Callable[[pd.DataFrame], np.ndarray], frame: pd.DataFrame, covariates: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The ``rows`` (T, n, p), with each covariate at its stand-in's spread; and what undoes that in B (T, p)."""
    zero = frame.assign(**dict.fromkeys(covariates, 0.0))
    X, scale = rows(zero)[None], np.ones((1, 1))
    for name, values in covariates.items():
        size, sd = frame[name].std(), np.nanstd(values, axis=0)
        sd = np.where(sd > 1e-12 * sd.max(), sd, np.inf)
        change = rows(zero.assign(**{name: size})) - rows(zero)
        X = X + np.nan_to_num(values / sd).T[..., None] * change
        scale = scale * np.where(np.abs(change).max(axis=0) > 1e-12, size / sd[:, None], 1)
    return X, scale
