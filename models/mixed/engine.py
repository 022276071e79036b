"""The engine that the WFMM, the robust WFMM and the default GP share."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bayesfanova.core.problem import Options, Specification, Units, curves_only
from bayesfanova.core.residuals import unexplained
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.parts import at_few_points, in_miniature
from bayesfanova.models.factor.prior import MOST_LOADED, FactorPrior, Layout
from bayesfanova.models.mixed import sizes
from bayesfanova.models.mixed.doubts import mixed_doubts
from bayesfanova.models.mixed.fit import GaussianFit, MixedFit
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.posing import pose
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.models.mixed.problem import Compression, MixedProblem
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.quantities import wavelet_quantities
from bayesfanova.models.sampling.sweeper import State


class MixedEngine(SampledEngine[MixedPosterior]):
    problem: MixedProblem

    @classmethod
    def pose(
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> MixedProblem:
        assert isinstance(options, MixedOptions)
        problem = pose(cls.family, formula, curves_only(cls.family, data), options, units)
        sizes.wanted(problem)
        return problem

    def typical_variances(self) -> sizes.Variances:
        assert isinstance(self.prior, FactorPrior)
        return Layout(self.problem, self.prior).typical_variances()

    def fit_type(self) -> type[MixedFit]:
        return GaussianFit

    @property
    def priors(self) -> pd.DataFrame:
        """The priors' typical sizes in the data's units, by the names that ``priors=`` takes."""
        return sizes.table(self.problem, self.typical_variances())

    @property
    def default_thin(self) -> int:
        if not self.problem.options.factored:
            return 2
        if len(self.problem.blind) and not self.problem.options.sparse:
            return 5
        # Factors change hands slowly between several kinds of unit, and between units and many fixed effects.
        random, columns = self.problem.design.random, len(self.problem.term)
        if len({term.group_columns or term.name for term in random}) > 1:
            return 3
        return 2 if len(random) > 1 or (random and columns > 4) else 1

    def miniature(self) -> Self:
        options = self.problem.options
        small = self.varied(
            in_miniature(self.problem.data, 8), replace(options.for_any_grid(), compress=options.compress)
        )
        if not isinstance(small.prior, FactorPrior) or len(self.problem.nodes) <= MOST_LOADED:
            return small
        # A long grid has coefficients without loadings, so then its miniature has too.
        return small.of(small.problem, replace(small.prior, loaded=small.prior.loaded[:-3]))

    def shortened(self) -> Self:
        whole = len(self.problem.grid) <= 16
        return self.varied(
            at_few_points(self.problem.data, 16), None if whole else self.problem.options.for_any_grid()
        )

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        gamma = state.get("gamma", np.ones((len(self.problem.indicators), 1)))
        B, own = state["B"] if "B" in state else gamma[self.problem.term] * state["slab"], {}
        if self.problem.options.factored:
            # The effects' scores move the curves' along the design.
            scores = state["scores"] / np.sqrt(state["psi"][0])
            explained = scores - unexplained(scores, self.problem.X)
            own["scores along the design"] = float(np.log1p(explained**2).sum())
            own["factor variance"] = float(np.log(state["psi"] @ state["loadings"] ** 2).mean())
        return wavelet_quantities(state, gamma, B, self.problem.X, observed) | own

    @property
    def spread_columns(self) -> list[str]:
        return [factor.name for factor in self.problem.components.factors.values()]

    def _spread_ratio(self) -> float:
        """The sd of the group that varies most, over that of the one that varies least."""
        if not self.problem.options.factored:
            return 1.0
        assert isinstance(self.prior, FactorPrior)
        multiplier = self.prior.multiplier
        return 1.0 if multiplier is None else float(np.sqrt(multiplier.max() / multiplier.min()))

    def find_doubts(self) -> list[str]:
        return super().find_doubts() + mixed_doubts(self.problem, self._spread_ratio() > 1)

    def describe(self) -> list[str]:
        lines, units, options = super().describe(), self.problem.units, self.problem.options
        if options.sparse:
            lines.append("Covariance: a few smooth factors and white noise, since most points are missing.")
        elif options.factored:
            lines.append(
                "Covariance: a few smooth factors beside independent coefficients, with a scale at each x."
            )
            if (ratio := self._spread_ratio()) > 1:
                lines.append(
                    f"The groups differ in spread, so each has its own sd; the largest is {ratio:.2f} times the least."
                )
        elif options.covariance == "auto":
            lines.append(
                f"Covariance: independent coefficients, since {options.diagonal_only[0]} needs them."
            )
        if isinstance(units, Compression):
            kept = f"{len(units.nodes)} of {len(self.problem.grid)} coefficients"
            lines.append(
                f"Compression keeps {kept}, with {100 * units.energy:.3f}% of the energy between curves."
            )
        return lines
