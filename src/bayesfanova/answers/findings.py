"""One contrast in plain words: where it differs from zero, and by how much."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova._errors import check_probability
from bayesfanova.data.domain import Surface
from bayesfanova.design.predictors import Step
from bayesfanova.design.terms import INTERCEPT
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.margins import Margin, margins_of
from bayesfanova.runtime.display import plain, position


@dataclass(frozen=True)
class Rule:
    """How regions are flagged: the arguments of `FunctionPosterior.regions`, and the margin of `equivalence`."""

    level: float = 0.95
    delta: float | None = None
    fdr: float = 0.1
    margin: Margin | None = None

    def __post_init__(self) -> None:
        check_probability("level", self.level)

    def __str__(self) -> str:
        band = f"where the simultaneous {100 * self.level:g}% band excludes zero"
        if self.delta is None:
            return band
        return f"by more than {self.delta:g}, at a {100 * self.fdr:g}% false discovery rate, and only {band}"


def signed(*values: float) -> list[str]:
    """The ends of an interval and what lies between, in enough digits to tell them apart."""
    return [plain(value, 3, (max(values) - min(values)) / 5, sign=True) for value in values]


def stretches(regions: pd.DataFrame, grid: np.ndarray, surface: Surface | None = None) -> str:
    """The three longest, and a count of the rest."""
    if surface:
        return surface.describe(regions)
    if "channel" in regions:
        each = regions.groupby("channel", sort=False)
        return "; ".join(f"{name} at {stretches(part.drop(columns='channel'), grid)}" for name, part in each)
    longest = regions.nlargest(3, "points").sort_values("start")[["start", "end"]].to_numpy()
    spans = [" to ".join(position(x, grid) for x in dict.fromkeys(ends)) for ends in longest]
    more = f" and {len(regions) - 3} shorter stretch{'es' if len(regions) > 4 else ''}"
    return ", ".join(spans) + more * (len(regions) > 3)


def place(f: FunctionPosterior, at: int) -> str:
    """The point or pixel with this index, in words."""
    return f.surface.place(at) if f.surface else f"{f.labels[0]} = {position(f.grid[at], f.grid)}"


def located(regions: pd.DataFrame, f: FunctionPosterior) -> str:
    """The `stretches` of one channel, with the names of the axes."""
    places = stretches(regions.drop(columns="channel", errors="ignore"), f.grid, f.surface)
    return places if f.surface else f"{f.labels[0]} = {places}"


def by_sign(regions: pd.DataFrame, f: FunctionPosterior, words: tuple[str, str]) -> str:
    """Where the regions are positive and where negative, after a word for each."""
    return "; ".join(
        f"{word} at {located(regions[regions['sign'] == sign], f)}"
        for sign, word in zip((1, -1), words)
        if (regions["sign"] == sign).any()
    )


@dataclass(frozen=True)
class Contrast:
    variable: str
    first: str
    second: str
    f: FunctionPosterior
    rule: Rule
    step: float | None = None  # first - second, for a covariate
    channel: str | None = None
    of_curve: bool = False  # whether the covariate is a curve, so that only its slope means anything
    crossed: tuple[Step, ...] = ()  # of an interaction

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        names = pd.DataFrame(
            {"variable": self.variable, "first": self.first, "second": self.second}, table.index
        )
        table = pd.concat([names, table], axis=1)
        table = table if self.channel is None else table.assign(channel=self.channel)
        return table if self.step is None else table.assign(slope=table["mean"] / self.step)

    @cached_property
    def regions(self) -> pd.DataFrame:
        return self.labelled(self.f.regions(self.rule.delta, self.rule.fdr, level=self.rule.level))

    @cached_property
    def equivalence(self) -> pd.DataFrame:
        assert self.rule.margin is not None
        return self.labelled(self.f.equivalence(self.rule.margin, level=self.rule.level))

    def _equivalence(self) -> str:
        """Where the difference is too small to matter."""
        assert self.rule.margin is not None
        f, within = self.f, f"within ±{margins_of(self.rule.margin, [self.f.channel_name])[0]:g}"
        if self.equivalence.empty:
            return f"The two are nowhere shown to be equivalent {within}."
        whole = self.equivalence["points"].sum() == len(f.grid)
        where = "everywhere" if whole else f"at {located(self.equivalence, f)}"
        return f"The two are equivalent {within} {where}."

    def _size(self) -> str:
        """The largest difference, with its place and its interval."""
        f, level = self.f, self.rule.level
        mean = f.flat.mean.values
        at = int(np.argmax(np.abs(mean) * f.flagged(self.rule.delta, self.rule.fdr, level)))
        peak, lower, upper = (float(part[at]) for part in (mean, *f.flat.band(level, simultaneous=True)))
        where = f.surface.place(at) if f.surface else position(f.grid[at], f.grid)
        unit = None if f.labels[1].startswith("log2 ") else re.search(r"\s[(\[]([^()]+)[)\]]$", f.labels[1])

        def size(per: float, where: str) -> str:
            mean, least, most = signed(peak / per, lower / per, upper / per)
            return f"{mean}{f' {unit[1]}' if unit else ''}{where} ({100 * level:g}% band {least} to {most})"

        clear = "clear " if abs(peak) < np.abs(mean).max() else ""  # a larger one may be less certain
        if self.of_curve:
            return (
                f"The steepest {clear}slope is {size(1, f' for each unit of {self.variable}, at {where}')}."
            )
        text = f"The largest {clear}difference is {size(1, f', at {where}')}."
        return (
            text
            if self.step is None
            else f"{text} That is {size(self.step, f' for each unit of {self.variable}')}."
        )

    @property
    def subject(self) -> str:
        name = "The mean curve" if self.variable == INTERCEPT else self.variable
        return name if self.channel is None else f"{name}, in {self.channel}"

    @property
    def title(self) -> str:
        against = (
            f" against {self.second}" if self.variable == INTERCEPT else f": {self.first} − {self.second}"
        )
        return self.subject + (": slope" if self.of_curve else against)

    def _allowed(self) -> str:
        """How large a difference the simultaneous band leaves open."""
        lower, upper = (part.values for part in self.f.flat.band(self.rule.level, simultaneous=True))
        text = "The {:g}% band still allows a {} from {} to {}.".format(
            100 * self.rule.level,
            "slope" if self.of_curve else "difference",
            *signed(lower.min(), upper.max()),
        )
        if self.step is None or self.of_curve:
            return text
        return "{} The slope lies between {} and {} for each unit.".format(
            text, *signed(lower.min() / self.step, upper.max() / self.step)
        )

    def finding(self, none: str = "", some: str = "") -> str:
        """``none`` may open the sentence where there is no region, and ``some`` where there is one."""
        text = (
            self._difference(some or f"{self.subject}:") if len(self.regions) else self._no_difference(none)
        )
        return text if self.rule.margin is None else f"{text} {self._equivalence()}"

    def _no_difference(self, opening: str) -> str:
        pair = (
            f"from {self.second}" if self.variable == INTERCEPT else f"between {self.first} and {self.second}"
        )
        size = "" if self.rule.delta is None else f" of more than {self.rule.delta:g}"
        if self.of_curve:
            return f"{self.subject}: no clear slope{size}. {self._allowed()}"
        return f"{opening or f'{self.subject}: no clear difference'}{size} {pair}. {self._allowed()}"

    def _difference(self, opening: str) -> str:
        regions, f, is_mean = self.regions, self.f, self.variable == INTERCEPT
        words = ("rises", "falls") if self.step else (f"above {self.second}", f"below {self.second}")
        parts = by_sign(regions, f, words)
        if self.step:
            change = "rises" if self.of_curve else f"goes from {self.second} to {self.first}"
            return f"{opening} as {self.variable} {change}, the mean {parts}. {self._size()}"
        subject = self.subject + ("," if self.channel else "") if is_mean else f"{opening} {self.first}"
        return f"{subject} is {parts}. {self._size()}"
