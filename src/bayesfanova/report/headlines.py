"""What a finding must say of a whole variable, where one contrast of it would mislead."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfanova.answers import contrasts
from bayesfanova.answers.findings import Contrast, located, place
from bayesfanova.assumptions.formula import bend_in
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.design.concurrent import CurvePredictor
from bayesfanova.design.design import INTERCEPT
from bayesfanova.design.predictors import Step
from bayesfanova.posterior.discoveries import runs
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.runtime.display import and_list, plain

STRONG = 20.0  # the Bayes factor from which a term's evidence is strong
MOST_VALUES = 5  # of a covariate, at which a sentence gives the mean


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
        terms = [t for t, variables in enumerate(self._terms) if variables == names]
        return contrasts.joint_effect(self._fit, terms) if terms and contrasts.can_test(self._fit) else None

    def _regions(self, names: frozenset[str], channel: str | None) -> pd.DataFrame:
        regions = effect.regions(level=self._level) if (effect := self._effect(names)) else pd.DataFrame()
        return regions[regions["channel"] == channel] if channel and len(regions) else regions

    def _columns(self, names: frozenset[str]) -> int:
        return sum(self._terms[t] == names for t in self._design.term_of_column)

    def _shape(self, contrast: Contrast, effect: TermEffect) -> str:
        """The mean at several values of a covariate, at the x where it clearly changes most.

        A delta or a margin is then set against the two of those values whose means differ most.
        """
        name, f, channel = contrast.variable, contrast.f, contrast.channel
        values = self._design.numeric[name].round_values(min(effect.df + 1, MOST_VALUES))
        curves = (self._fit.mean_curve({name: float(value)}).channel(channel) for value in values)
        means, statistic = np.array([curve.flat.mean.values for curve in curves]), effect.statistic
        statistic = (statistic[statistic["channel"].values == channel] if channel else statistic).values
        statistic = f.surface.flattened(statistic) if f.surface else statistic
        clear = statistic >= min(effect.threshold(self._level), statistic.max())
        at = int(np.argmax(np.ptp(means, axis=0) * clear))
        digits = 1 - int(np.floor(np.log10(np.ptp(means[:, at]) or 1)))
        shown = [f"{round(mean, digits) + 0.0:.{max(digits, 0)}f}" for mean in means[:, at]]
        settings = and_list(plain(value, 12) for value in values)
        text = f"At {place(f, at)} the mean is {and_list(shown)} where {name} is {settings}."
        text += self._course(contrast, values.tolist(), at)
        if contrast.rule.delta is None and contrast.rule.margin is None:
            return text
        low, high = values[np.argsort(means[:, at])[[0, -1]]].tolist()
        f = self._fit.difference([Step(name, high, low)]).channel(channel)
        widest = replace(contrast, first=plain(high, 12), second=plain(low, 12), f=f, step=None)
        return f"{text} {widest.finding('There is no clear difference', f'In {name},')}"

    def _course(self, contrast: Contrast, values: list[float], at: int) -> str:
        """Over which of these values the mean clearly rises or falls at one point, and whether it bends anywhere."""
        fit, name = self._fit, contrast.variable
        steps = [Step(name, high, low) for low, high in pairwise(values)]
        family = ContrastFamily({str(step): fit.difference([step]) for step in steps})
        bands = (
            f.channel(contrast.channel).flat.band(self._level, simultaneous=True) for f in family.values()
        )
        signs = [int(lower[at] > 0) - int(upper[at] < 0) for lower, upper in bands]
        parts = [
            f"{'rises' if signs[run.start] > 0 else 'falls'} from {plain(values[run.start], 12)} to "
            f"{plain(values[run.stop], 12)}"
            for run in runs(np.array(signs), 0)
        ]
        course = f" There it clearly {and_list(parts)}." if parts else ""
        slopes = [
            fit.difference_weights([step]) / (high - low)
            for step, (low, high) in zip(steps, pairwise(values))
        ]
        if fit.discrete or len(slopes) < 2:  # on the scale of a probability, nothing is straight
            return course
        bends = [fit.combination(weights, name) for weights in linalg.orth(np.diff(slopes, axis=0).T, 1e-9).T]
        bent = len(TermEffect(name, bends, lambda: family, {}).regions(level=self._level)) if bends else 0
        # A slight bend over much of x can be clear in all, though it is clear at no one place.
        if not bent and not contrast.channel:
            smooth = (self._design.terms[t] for t in self._design.penalised if self._terms[t] == {name})
            bent = any(fit.log_bayes_factors().get(term, 0) >= np.log(STRONG) for term in smooth)
        return course + (
            " A straight line would not do." if bent else " It shows no clear bend, so a line may do."
        )

    def _straightness(self, contrast: Contrast) -> str:
        """For a covariate that the formula gives a straight line."""
        name, data = contrast.variable, self._fit.problem.data
        if (
            contrast.regions.empty
            or contrast.of_curve
            or name not in self._design.terms
            or self._fit.discrete
        ):
            return ""
        ends = self._design.numeric[name].round_values(2)
        if (
            not isinstance(data, Curves)
            or self._design.frame[name].nunique() < 3
            or self._columns(frozenset([name])) > 1
        ):
            return ""
        if any(isinstance(other, CurvePredictor) for other in self._design.numeric.values()):
            return ""
        if bend_in(self._design, data, name) is not None:
            return " But the effect is curved, so a straight line does not do."
        return (
            f" No plain bend was found from {plain(ends[0], 12)} to {plain(ends[1], 12)}, so a line may do."
        )

    def finding(self, contrast: Contrast) -> str:
        """The contrast's own, after whatever must be said of its variable first."""
        if contrast.variable == INTERCEPT:
            return contrast.finding()
        names = self._variables.get(contrast.variable, frozenset([contrast.variable]))
        first = (names, contrast.channel) not in self._begun  # one sentence on the whole variable is enough
        self._begun.add((names, contrast.channel))
        curved = self._effect(names) if contrast.step is not None and self._columns(names) > 1 else None
        if curved and (lead := self._matters(contrast, names) or self._evidence(contrast, names)):
            return f"{lead} {self._shape(contrast, curved)}"
        silent = first and contrast.regions.empty
        if (silent or contrast.rule.margin is not None) and (found := self._depends(contrast, names)):
            lead, averaged = found[0], f"Averaged over {found[1]},"
            return f"{lead} {contrast.finding(f'{averaged} there is no clear difference', averaged)}"
        if silent and (lead := self._matters(contrast, names)):
            return f"{lead} {contrast.finding('But there is no clear difference')}"
        if silent and contrast.rule.delta is None and (lead := self._evidence(contrast, names)):
            return f"{lead} {contrast.finding('But no single place shows a difference')}"
        return contrast.finding() + (self._straightness(contrast) if contrast.step else "")

    def _matters(self, contrast: Contrast, names: frozenset[str]) -> str:
        if self._columns(names) < 2 or not len(regions := self._regions(names, contrast.channel)):
            return ""
        return (
            f"{contrast.subject}{',' if contrast.channel else ''} matters at {located(regions, contrast.f)}."
        )

    def _depends(self, contrast: Contrast, names: frozenset[str]) -> tuple[str, str] | None:
        """A sentence on an interaction that has regions, and the other variables in it."""
        for wider in dict.fromkeys(term for term in self._terms if term > names):
            if len(regions := self._regions(wider, contrast.channel)):
                others = and_list(sorted(wider - names))
                return (
                    f"{contrast.subject}: its effect depends on {others}, at {located(regions, contrast.f)}.",
                    others,
                )
        return None

    def _evidence(self, contrast: Contrast, names: frozenset[str]) -> str:
        factors, terms = self._fit.log_bayes_factors(), zip(self._design.terms, self._terms)
        strongest = max((factors.get(term, 0) for term, variables in terms if variables == names), default=0)
        # With several channels, the evidence may be for another channel's regions.
        if strongest < np.log(STRONG) or (contrast.channel and len(self._regions(names, None))):
            return ""
        where = " in some channel" if contrast.channel else ""
        return f"{contrast.subject}: the evidence for an effect{where} is strong (log Bayes factor {strongest:.1f})."
