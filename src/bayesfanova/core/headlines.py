"""What a finding must say of a whole variable, where one contrast of it would mislead."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from bayesfanova.core import contrasts
from bayesfanova.core.posterior import Posterior
from bayesfanova.design.design import INTERCEPT
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.report.summary import UNPLACED, Contrast, Headline, located
from bayesfanova.runtime.display import and_list, plain, position

STRONG = 20.0  # the Bayes factor from which a term's evidence is strong
MOST_VALUES = 5  # of a covariate, at which a sentence gives the mean


def round_values(values: pd.Series, count: int) -> np.ndarray:
    """So many that span the covariate's range, in as few digits as keep them apart."""
    seen = np.unique(values.astype(float))
    if len(seen) <= count:
        return seen
    digits = -int(np.floor(np.log10(np.ptp(seen) / 10) + 1e-9))
    low, high = np.ceil(seen[0] * 10.0**digits - 1e-9), np.floor(seen[-1] * 10.0**digits + 1e-9)
    return np.round(np.linspace(low, high, count).round() / 10.0**digits, max(digits, 0))


class Headlines:
    """For the contrasts of one summary. Each whole effect is computed once, and only if it is needed."""

    def __init__(self, fit: Posterior, level: float) -> None:
        self._fit, self._design, self._level = fit, fit.problem.design, level
        self._terms = [frozenset(self._design.term_variables(t)) for t in range(len(self._design.terms))]
        each = map(self._design.term_variables, range(len(self._terms)))
        self._variables = {":".join(names): frozenset(names) for names in each}
        self._begun: set[tuple[frozenset[str], str | None]] = set()
        self._effect = cache(self._whole)

    def _whole(self, names: frozenset[str]) -> TermEffect | None:
        """Of all the terms in just these variables, so that age + I(age^2) counts as poly(age, 2) does."""
        terms = [t for t, own in enumerate(self._terms) if own == names]
        return contrasts.joint_effect(self._fit, terms) if terms and contrasts.can_test(self._fit) else None

    def _regions(self, names: frozenset[str], channel: str | None) -> pd.DataFrame:
        regions = effect.regions(level=self._level) if (effect := self._effect(names)) else pd.DataFrame()
        return regions[regions["channel"] == channel] if channel and len(regions) else regions

    def _columns(self, names: frozenset[str]) -> int:
        return sum(self._terms[t] == names for t in self._design.term_of_column)

    def _shape(self, contrast: Contrast, effect: TermEffect) -> str:
        """The mean at several values of a covariate, at the x where it clearly changes most."""
        name, f, channel = contrast.variable, contrast.f, contrast.channel
        values = round_values(self._design.frame[name], min(effect.df + 1, MOST_VALUES))
        curves = (self._fit.mean_curve({name: float(value)}).channel(channel) for value in values)
        means, statistic = np.array([curve.flat.mean.values for curve in curves]), effect.statistic
        statistic = (statistic[statistic["channel"].values == channel] if channel else statistic).values
        statistic = f.surface.flattened(statistic) if f.surface else statistic
        clear = statistic >= min(effect.threshold(self._level), statistic.max())
        at = int(np.argmax(np.ptp(means, axis=0) * clear))
        digits = 1 - int(np.floor(np.log10(np.ptp(means[:, at]) or 1)))
        shown = [f"{round(mean, digits) + 0.0:.{max(digits, 0)}f}" for mean in means[:, at]]
        where = f.surface.place(at) if f.surface else f"{f.labels[0]} = {position(f.grid[at], f.grid)}"
        return f"At {where} the mean is {and_list(shown)} where {name} is {and_list(plain(v, 12) for v in values)}."

    def of(self, contrast: Contrast) -> Headline | None:
        """None where the contrast can speak for itself."""
        if contrast.variable == INTERCEPT:
            return None
        names = self._variables.get(contrast.variable, frozenset([contrast.variable]))
        curved = contrast.step is not None and self._columns(names) > 1
        # One sentence on the whole variable is enough, and it is the first.
        first = (names, contrast.channel) not in self._begun
        self._begun.add((names, contrast.channel))
        silent = first and contrast.regions.empty and contrast.rule.delta is None
        if not (curved or silent):
            return None
        return (
            self._by_regions(contrast, names, curved)
            or self._by_interaction(contrast, names)
            or self._by_evidence(contrast, names, curved)
        )

    def _with_shape(self, text: str, contrast: Contrast, names: frozenset[str]) -> Headline:
        effect = self._effect(names)
        return Headline(f"{text} {self._shape(contrast, effect)}", "") if effect else Headline(text, UNPLACED)

    def _by_regions(self, contrast: Contrast, names: frozenset[str], curved: bool) -> Headline | None:
        if self._columns(names) < 2 or not len(regions := self._regions(names, contrast.channel)):
            return None
        text = (
            f"{contrast.subject}{',' if contrast.channel else ''} matters at {located(regions, contrast.f)}."
        )
        return (
            self._with_shape(text, contrast, names)
            if curved
            else Headline(text, "But there is no clear difference")
        )

    def _by_interaction(self, contrast: Contrast, names: frozenset[str]) -> Headline | None:
        for wider in dict.fromkeys(term for term in self._terms if term > names and contrast.regions.empty):
            if len(regions := self._regions(wider, contrast.channel)):
                others = and_list(sorted(wider - names))
                text = (
                    f"{contrast.subject}: its effect depends on {others}, at {located(regions, contrast.f)}."
                )
                return Headline(text, f"Averaged over {others}, there is no clear difference")
        return None

    def _by_evidence(self, contrast: Contrast, names: frozenset[str], curved: bool) -> Headline | None:
        factors, terms = self._fit.log_bayes_factors(), zip(self._design.terms, self._terms)
        strongest = max((factors.get(term, 0) for term, variables in terms if variables == names), default=0)
        # With several channels, the evidence may be for another channel's regions.
        if (
            len(contrast.regions)
            or strongest < np.log(STRONG)
            or (contrast.channel and len(self._regions(names, None)))
        ):
            return None
        where = " in some channel" if contrast.channel else ""
        text = f"{contrast.subject}: the evidence for an effect{where} is strong (log Bayes factor {strongest:.1f})."
        return self._with_shape(text, contrast, names) if curved else Headline(text, UNPLACED)
