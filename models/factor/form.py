"""The factor covariance as a form of the mixed models, and the class that chooses it."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from bayesfanova.models.factor.fit import GaussianFactorFit, HeavyFactorFit
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.prior import FactorPrior, Layout, learn
from bayesfanova.models.factor.sweep import FactorSweeper
from bayesfanova.models.mixed.model import MixedModel
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.model import SampledT


class FactorOrDiagonal(MixedModel[SampledT]):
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
