"""Curves with their fixed terms and their subjects, and how an answer about them becomes a posterior curve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.steps import At, named
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.design.design import Design
from bayesfanova.estimates.residuals import far_from_normal, groupings
from bayesfanova.exact.variation.pivots import SCORES, Pivot, Side, at_scores
from bayesfanova.exact.variation.sources import Residual, Sources, cells, is_within
from bayesfanova.posterior.bands import QuantileScale
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.surface import function_on
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.seeds import Stream

LEAST_DF = 3


class Study:
    """``unit`` numbers each curve's subject, or the curves themselves if the formula has no random term."""

    def __init__(self, design: Design, curves: Curves, robust: bool, draws: int, seed: int) -> None:
        self.design, self.curves, self.robust, self.draws, self.seed = design, curves, robust, draws, seed
        for term in design.random:
            if term.term and term.term.variables:
                raise InputError(
                    f"Variation takes random intercepts, such as (1|subject), and not ({term.name})."
                )
        self.groupings = list(groupings(design).values())
        self.subject = next(iter(self.groupings), None)
        self.unit = self.subject.codes if self.subject else np.arange(len(curves))
        self.units = int(self.unit.max()) + 1
        for inner in self.groupings[1:]:
            if self.subject and is_within(self.subject, inner.codes):
                raise InputError(
                    f"{self.subject.name!r} and {inner.name!r} are crossed. Keep the subjects as the random term, and "
                    f"make sessions, raters or devices a factor, as in 'C({self.subject.name}) + (1|{inner.name})'."
                )
        self.X = np.column_stack([design.X, np.ones(len(curves))])
        self.values = curves.values - np.median(curves.values, axis=0)
        self.residual = Residual(self.X, [], self.unit, self.units)
        if self.residual.df < LEAST_DF or self.units < 3:
            raise InputError(
                f"{len(curves)} curves of {self.units} subjects, with {design.X.shape[1]} fixed effects, are too few "
                "to show how curves vary."
            )
        if not self.residual.of(self.values).any():
            raise InputError("The curves do not vary once the fixed terms are taken out.")
        require_memory(32.0 * draws * len(curves.grid), f"{draws} draws", "Ask for fewer draws.")

    @property
    def repeated_factors(self) -> list[Factor]:
        """Those that vary within subjects."""
        return [factor for factor in self.design.factors.values() if is_within(factor, self.unit)]

    def rows(self, at: At) -> np.ndarray:
        """Which curves have these levels."""
        chosen = np.ones(len(self.unit), bool)
        for name, level in (at or {}).items():
            factor = Factor.read(self.curves.design, name)
            chosen &= factor.codes == factor.index(level)
        if not chosen.any() or Residual(self.X[chosen], [], self.unit[chosen], self.units).df < 2:
            raise InputError(
                f"Only {chosen.sum()} curves have {', '.join(named(at))}, which is too few for an sd."
            )
        return chosen

    def sources(self, rows: np.ndarray) -> Sources:
        """Of the subjects, the formula's inner groupings, and each subject's conditions."""
        codes = [grouping.codes for grouping in self.groupings]
        if names := [factor.name for factor in self.repeated_factors]:
            codes.append(cells(self.unit, Factor.crossing(self.curves.design, sorted(names)).codes))
        return Sources(
            self.values[rows], self.X[rows], [each[rows] for each in codes], self.unit[rows], self.units
        )

    def total(self, rows: np.ndarray) -> Side:
        """The variance of one curve about its fixed effects."""
        sources = self.sources(rows)
        return sources.variance(np.ones(len(sources.weights)))

    def function(
        self,
        pivot: Pivot,
        value: Callable[[np.ndarray], np.ndarray],
        labels: tuple[str, str],
        limits: tuple[float, float],
        like: Curves | None = None,
    ) -> FunctionPosterior:
        """The answer that is ``value`` of the pivot. ``labels`` are its name and that of its axis."""
        quantiles = np.maximum.accumulate(value(pivot.quantiles).clip(*limits))
        scores = cache(lambda: pivot.scores(self.draws, np.random.default_rng([self.seed, Stream.VARIATION])))
        estimate = value(0 * pivot.quantiles[:1])[0].clip(*limits)
        f = function_on(like or self.curves, lambda: at_scores(quantiles, scores()), *labels, estimate)
        f.known, f.limits, f.skewed = QuantileScale(quantiles, SCORES), limits, True
        f.joint = cache(lambda: np.abs(scores()).max(axis=1))
        return f

    def sd(self, variance: Side, name: str) -> FunctionPosterior:
        def value(logs: np.ndarray) -> np.ndarray:
            return np.sqrt(variance.parts.sum(axis=0).clip(0) * np.exp(logs))

        pivot = Pivot(variance, None, self.robust)
        return self.function(pivot, value, (name, self.curves.y_label), (0, np.inf))

    def warnings(self) -> list[str]:
        """Whether the residuals are far from normal at some x, where a few more curves could change every answer."""
        if not (count := far_from_normal(self.residual.of(self.values), self.units)):
            return []
        advice = "" if self.robust else " robust=False takes them to be normal, so leave it out."
        return [
            f"The curves are far from normal at {count} of {len(self.curves.grid)} points: they are skewed there, or a "
            "few lie far out. Bands for how they vary may be too narrow. Look for faulty curves, or transform the "
            f"values.{advice}"
        ]
