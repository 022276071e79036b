"""How curves vary, in sentences and as a report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova.answers.findings import by_sign, place
from bayesfanova.design.predictors import MOST_LEVELS
from bayesfanova.estimates.normal_curves import principal_axes
from bayesfanova.exact.variation.components import Components
from bayesfanova.exact.variation.correlation import correlation
from bayesfanova.exact.variation.ratio import sd_ratio
from bayesfanova.exact.variation.reliability import Reliability
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.display import and_list, plain

if TYPE_CHECKING:
    from bayesfanova.plots.style import Drawn

FILES = "report.html", "summary.json", "variation.csv", "scores.csv"
MOST_CHANNELS = 4  # all of whose pairs are correlated unasked


class Questions(TypedDict, total=False):
    correlate: Sequence[str]
    within: bool
    trials: int
    agreement: bool
    session: str | None
    components: int


class Finding(NamedTuple):
    topic: str
    sentence: str
    curves: Sequence[FunctionPosterior] = ()
    draw: Callable[[], Drawn] | None = None


def description(study: Study) -> list[str]:
    intervals = "allow for heavy tails" if study.robust else "are the classical ones"
    return [
        f"Variation: {study.design.formula.text}",
        str(study.curves),
        *(f"  {line}" for line in study.design.describe()),
        f"The intervals {intervals}. Seed: {study.seed}",
    ]


def _channels(f: FunctionPosterior) -> list[FunctionPosterior]:
    return [f.channel(name) for name in f.channels or [None]]


def _opening(f: FunctionPosterior) -> str:
    return f"The {f.name}{',' if ',' in f.name.replace('ICC(', '(').split(')')[-1] else ''}"


class Findings:
    """Every answer that a study allows."""

    def __init__(self, study: Study, level: float, questions: Questions) -> None:
        check_probability("level", level)
        for name in questions:
            check_choice("argument", name, Questions.__annotations__)
        self._study, self._level, self._questions = study, level, questions
        most = len(principal_axes(study.residual.of(study.values)))
        self._components = Components(study, questions.get("components", min(3, most)), level)
        self._found = [*self._reliability(), *self._spreads(), *self._correlations(), self._shapes()]

    def _value(self, f: FunctionPosterior, at: int) -> str:
        parts = (f.flat.mean, *f.flat.band(self._level, simultaneous=True))
        small = f.limits == (-1, 1)
        mean, lower, upper = (f"{part[at]:.2f}" if small else plain(float(part[at]), 3) for part in parts)
        return f"{mean} ({lower} to {upper}) at {place(f, at)}"

    def _range(self, f: FunctionPosterior) -> str:
        mean = f.flat.mean.values
        return f"{_opening(f)} runs from {self._value(f, int(mean.argmin()))} to {self._value(f, int(mean.argmax()))}."

    def _regions(self, f: FunctionPosterior, words: tuple[str, str]) -> str:
        regions, mean = f.regions(level=self._level), f.flat.mean.values
        if regions.empty:
            lower, upper = f.flat.band(self._level, simultaneous=True)
            return (
                f"{_opening(f)} is nowhere clearly {words[0]} or {words[1]}. The band still allows "
                f"{float(lower.min()):.2f} to {float(upper.max()):.2f}."
            )
        size = np.abs(np.log(mean) if f.null else mean) * f.flagged(None, 0, self._level)
        return (
            f"{_opening(f)} is {by_sign(regions, f, words)}. It reaches {self._value(f, int(size.argmax()))}."
        )

    def _each(
        self, topic: str, f: FunctionPosterior, words: tuple[str, str] | None = None
    ) -> Iterator[Finding]:
        for part in _channels(f):
            sentence = self._regions(part, words) if words else self._range(part)
            yield Finding(topic, sentence, [part], partial(part.plot, self._level))

    def _spreads(self) -> Iterator[Finding]:
        study = self._study
        yield from self._each("Variability", study.sd(study.total(study.rows(None)), "sd of the curves"))
        for name, factor in study.design.factors.items():
            for step in (
                study.design.predictors[name].steps() if len(factor.levels) <= MOST_LEVELS // 2 else []
            ):
                try:
                    yield from self._each("Variability", sd_ratio(study, step, None), ("above 1", "below 1"))
                except InputError as error:
                    yield Finding("Variability", str(error))
            if len(factor.levels) > MOST_LEVELS // 2:
                yield Finding("Variability", f"{name} has too many levels to compare all their sds here.")

    def _reliability(self) -> Iterator[Finding]:
        given = self._questions
        if self._study.subject is None and not given.keys() & {"trials", "agreement", "session"}:
            return
        found = Reliability(
            self._study, given.get("trials", 1), given.get("agreement", True), given.get("session")
        )
        yield Finding("Reliability", f"{found.form} is {found.description}.")
        curves = [found.icc, found.sem, found.mdc]
        with suppress(InputError):  # such as more than two sessions
            curves += [*found.limits, found.bias]
        for name in found.icc.channels or [None]:
            parts = [f.channel(name) for f in curves]
            sentence = " ".join(map(self._range, parts[:5]))
            yield Finding("Reliability", sentence, parts, partial(found.plot, self._level, channel=name))

    def _correlations(self) -> Iterator[Finding]:
        channels, names = self._study.curves.channels, self._questions.get("correlate", ())
        pairs: list[tuple[str, str | None]] = [
            (name, None) for name in ([names] if isinstance(names, str) else names)
        ]
        pairs += combinations(channels, 2) if len(channels) <= MOST_CHANNELS else []
        for pair in pairs:
            f = correlation(self._study, *pair, self._questions.get("within", False))
            yield from self._each("Correlation", f, ("positive", "negative"))

    def _shapes(self) -> Finding:
        each = (
            f"{row.share:.0%} ({row.lower:.0%} to {row.upper:.0%})"
            for row in self._components.shares.itertuples()
        )
        sentence = f"The leading principal components hold {and_list(each)} of the variance."
        return Finding("Principal components", sentence, (), self._components.plot)

    def summary(self, warnings: list[str]) -> Summary:
        regions = [
            f.regions(level=self._level).assign(answer=f.name)
            for finding in self._found
            for f in finding.curves
            if f.is_difference
        ]
        return Summary(
            description(self._study),
            f"with simultaneous {100 * self._level:g}% bands",
            [finding.sentence for finding in self._found],
            pd.concat(regions, ignore_index=True) if regions else pd.DataFrame(),
            {},
            warnings,
            heading="How the curves vary",
        )

    def report(self, warnings: list[str], folder: Path, overwrite: bool) -> Summary:
        from bayesfanova.report import brief

        summary, curves = self.summary(warnings), [f for finding in self._found for f in finding.curves]
        tables = {
            "variation.csv": pd.concat(
                [brief.curve_table(f, self._level) for f in curves], ignore_index=True
            ),
            "scores.csv": self._components.scores,
        }
        method = (
            "At each x, the fixed terms were taken out by least squares, and variances were estimated by analysis of "
            "variance. Intervals came from the chi-squared, F and Fisher's z distributions, and were joined along x."
        )
        method += (
            " They were widened wherever the jackknife showed more uncertainty." if self._study.robust else ""
        )
        sections = [brief.Section(finding.topic, finding.sentence, finding.draw) for finding in self._found]
        brief.write(summary, sections, method, tables, folder, overwrite)
        return summary
