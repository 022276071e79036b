"""A column of the design as a formula uses it: the comparisons that it offers, and how it is described.

A new kind of term is a `Covariate` with columns of its own. If it is to be compared or described otherwise than a
number is, its ``predictor`` gives another subclass of `Numeric`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import listing
from bayesfanova.data.factors import Factor, label
from bayesfanova.design import warnings
from bayesfanova.runtime.display import plain

Level = str | float
MOST_LEVELS = 12  # beyond this, summaries set each level against the first and not against every other


class Step(NamedTuple):
    """From the ``second`` level or value of a variable to the ``first``."""

    variable: str
    first: Level
    second: Level

    def __str__(self) -> str:
        return f"{label(self.first)} − {label(self.second)}"


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    name: str

    @property
    @abstractmethod
    def levels(self) -> list[Level]:
        """The settings that a summary compares."""

    @property
    def all_levels(self) -> list[Level]:
        """The settings that a family of contrasts compares."""
        return self.levels

    @property
    @abstractmethod
    def makes_groups(self) -> bool:
        """Whether its curves fall into a few groups, which could each have a spread of their own."""

    @abstractmethod
    def describe(self) -> str: ...

    def warnings(self) -> Iterator[str]:
        return iter(())

    def steps(self, every_pair: bool = True) -> list[Step]:
        """Between its `levels`: every pair, or each against the first."""
        steps = [Step(self.name, first, second) for second, first in combinations(self.levels, 2)]
        return steps if every_pair else steps[: len(self.levels) - 1]

    def comparisons(self) -> list[Step]:
        """The steps that stand for it, in diagnostics and exports."""
        return self.steps(len(self.levels) <= MOST_LEVELS)

    def reported(self) -> list[Step]:
        """The steps that a summary reports."""
        return self.comparisons()


@dataclass(frozen=True, eq=False)
class Categorical(Predictor):
    factor: Factor

    @property
    def levels(self) -> list[Level]:
        return list(self.factor.levels)

    @property
    def makes_groups(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{self.name}: factor with {len(self.levels)} levels ({listing(self.levels)})"


@dataclass(frozen=True, eq=False)
class Numeric(Predictor):
    values: pd.Series

    @property
    def levels(self) -> list[Level]:
        """Two values, one standard deviation apart as far as its range allows."""
        values = self.values.astype(float)
        if values.nunique() <= 2:
            return np.unique(values).tolist()
        return self._ends(2 - int(np.floor(np.log10(values.std()))))

    def _ends(self, digits: int) -> list[Level]:
        values = self.values.astype(float)
        ends = [round(values.mean() + sign * values.std() / 2, digits) for sign in (-1, 1)]
        return np.clip(ends, values.min(), values.max()).tolist()

    def reported(self) -> list[Step]:
        """In round numbers."""
        if self.values.nunique() <= 2:
            return self.comparisons()
        low, high = self._ends(-int(np.floor(np.log10(self.values.std() / 3))))
        return [Step(self.name, high, low)]

    def round_values(self, count: int) -> np.ndarray:
        """So many that span its range, in as few digits as keep them apart."""
        seen = np.unique(self.values.astype(float))
        if len(seen) <= count:
            return seen
        digits = -int(np.floor(np.log10(np.ptp(seen) / 10) + 1e-9))
        low, high = np.ceil(seen[0] * 10.0**digits - 1e-9), np.floor(seen[-1] * 10.0**digits + 1e-9)
        return np.round(np.linspace(low, high, count).round() / 10.0**digits, max(digits, 0))

    @property
    def all_levels(self) -> list[Level]:
        """With few values, such as doses, all of them."""
        return (
            np.unique(self.values.astype(float)).tolist()
            if self.values.nunique() <= MOST_LEVELS
            else self.levels
        )

    @property
    def makes_groups(self) -> bool:
        return 1 < self.values.nunique() <= max(min(MOST_LEVELS, len(self.values) // 2), 2)

    def describe(self) -> str:
        text, seen = f"{self.name}: covariate with mean {plain(self.values.mean())}", np.unique(self.values)
        if len(seen) == 2:
            text += f"; its two values, {listing(map(label, seen))}, are set against each other"
        return text

    def warnings(self) -> Iterator[str]:
        return warnings.about_covariate(self.name, self.values)
