"""The factor covariance as a form of the mixed models, and the class that chooses it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

from bayesfanova.models.factor.fit import GaussianFactorFit, HeavyFactorFit
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.prior import MOST_LOADED, FactorPrior, Layout, learn
from bayesfanova.models.factor.sweep import FactorSweeper
from bayesfanova.models.mixed.model import MixedModel
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.model import SampledT


class Factored(MixedModel[SampledT]):
    """A mixed model that has factors, or may have."""

    def miniature(self) -> Self:
        """A long grid has coefficients without loadings, so then its miniature has too."""
        small = super().miniature()
        if not isinstance(small.prior, FactorPrior) or len(self.problem.nodes) <= MOST_LOADED:
            return small
        return small.of(small.problem, replace(small.prior, loaded=small.prior.loaded[:-3]))


class FactorOrDiagonal(Factored[SampledT]):
    diagonal: ClassVar[Form]  # the paper's model

    @abstractmethod
    def diagonal_variances(self) -> Variances: ...

    @property
    def form(self) -> Form:
        options = self.problem.options
        fit = HeavyFactorFit if options.robust else GaussianFactorFit
        return Form(learn, factor_wfmm, FactorSweeper, fit) if options.factored else self.diagonal

    def typical_variances(self) -> Variances:
        if isinstance(self.prior, FactorPrior):
            return Layout(self.problem, self.prior).typical_variances()
        return self.diagonal_variances()
