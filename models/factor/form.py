"""The factor covariance as a form of the mixed models, and the class that chooses it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from bayesfanova.models.factor import prior
from bayesfanova.models.factor.chain import FactorChain
from bayesfanova.models.factor.fit import GaussianFactorFit, HeavyFactorFit
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.prior import MOST_LOADED, FactorPrior, Kernel, Layout
from bayesfanova.models.factor.rotated import RotatedSweeper
from bayesfanova.models.factor.sparse import prior as sparse_prior
from bayesfanova.models.factor.sparse.sweep import SparseSweeper
from bayesfanova.models.factor.sweep import FactorSweeper
from bayesfanova.models.mixed.model import MixedModel
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.model import SampledT


def sweeper_for(problem: MixedProblem) -> type[FactorChain]:
    if problem.options.sparse:
        return SparseSweeper
    # Both sample one posterior. The first is several times as fast.
    return RotatedSweeper if problem.rotation is not None else FactorSweeper


def learn(problem: MixedProblem, kernel: Kernel | None = None) -> FactorPrior:
    return (sparse_prior if problem.options.sparse else prior).learn(problem, kernel)


class Factored(MixedModel[SampledT]):
    """A mixed model that has factors, or may have."""

    def _spread_ratio(self) -> float:
        if not self.problem.options.factored:
            return 1.0
        assert isinstance(self.prior, FactorPrior)
        multiplier = self.prior.multiplier
        return 1.0 if multiplier is None else float(np.sqrt(multiplier.max() / multiplier.min()))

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
        return Form(learn, factor_wfmm, sweeper_for(self.problem), fit) if options.factored else self.diagonal

    def typical_variances(self) -> Variances:
        if isinstance(self.prior, FactorPrior):
            return Layout(self.problem, self.prior).typical_variances()
        return self.diagonal_variances()
