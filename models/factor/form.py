"""Which prior and which sampler a factor model takes."""

from __future__ import annotations

from bayesfanova.models.factor import prior
from bayesfanova.models.factor.chain import FactorChain
from bayesfanova.models.factor.prior import FactorPrior, Kernel
from bayesfanova.models.factor.rotated import RotatedSweeper
from bayesfanova.models.factor.sparse import prior as sparse_prior
from bayesfanova.models.factor.sparse.sweep import SparseSweeper
from bayesfanova.models.factor.sweep import FactorSweeper
from bayesfanova.models.mixed.problem import MixedProblem


def sweeper_for(problem: MixedProblem) -> type[FactorChain]:
    if problem.options.sparse:
        return SparseSweeper
    # Both sample one posterior. The first is several times as fast.
    return RotatedSweeper if problem.rotation is not None else FactorSweeper


def learn_factors(problem: MixedProblem, kernel: Kernel | None = None) -> FactorPrior:
    return (sparse_prior if problem.options.sparse else prior).learn(problem, kernel)
