"""The factor model's prior, and the few things that it takes from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfanova.core.problem import Prior
from bayesfanova.core.residuals import unexplained
from bayesfanova.models.factor import lanes
from bayesfanova.models.factor.layer import Layer
from bayesfanova.models.factor.structure import Structure, structure_of
from bayesfanova.models.mixed.problem import VARIANCE_FLOOR, MixedProblem
from bayesfanova.models.mixed.sizes import Variances, rescaling
from bayesfanova.models.mixed.taming import tamed_residuals
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.scales import Pooled
from bayesfanova.wavelets.pooling import pooled_level, steadied

MOST_FACTORS = 8
MOST_LOADED = 256  # coefficients with loadings, which bounds the size of a draw
FLAT = 1e4  # the baseline's prior variance, over that of a curve
SCORE_DF = 4.0  # of the scores, where errors have Student's tails


@dataclass(frozen=True)
class Lognormal:
    """log v ~ N(log median, sd²)."""

    median: float | np.ndarray
    sd: float

    def centre(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.log(self.median), shape).copy()

    def scattered(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Starting values."""
        return np.exp(self.centre(shape) + rng.normal(size=shape) / 2)

    def pooled(self, v: np.ndarray, row: np.ndarray, level: np.ndarray) -> Pooled:
        """A chain's variances under this prior."""
        return Pooled(v, row, level, self.centre(v.shape), self.sd)

    def variable(self, name: str, *dims: str) -> Tensor:
        return pm.LogNormal(name, np.log(self.median), self.sd, dims=dims)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A Matérn kernel in a basis of waves, where it is diagonal. Lengths are shares of the range of x."""

    frequency: np.ndarray  # (nodes,), angular
    smoothness: float  # Matérn's nu
    length: Lognormal
    sigma2: Lognormal  # the variance at each x, over a squared standard error

    def spectrum(self, length: np.ndarray | Tensor) -> np.ndarray | Tensor:
        """The coefficients' variances (terms, nodes), with a mean of 1."""
        density = (1 + (self.frequency * length[:, None]) ** 2 / (2 * self.smoothness)) ** -(
            self.smoothness + 0.5
        )
        return (density + 1e-14) / density.mean(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class FactorPrior(Prior):
    """docs/methods/factors.md has the model in these terms."""

    variance: np.ndarray  # (nodes,): each coefficient's total variance v, which scales its priors
    error: np.ndarray  # (indicators,): a column's squared standard error at unit variance
    loaded: np.ndarray  # the coefficients with loadings
    factors: int
    wild: np.ndarray  # (n,): a factor on each curve's squared scale, which is 1 for all but wild ones
    share: Lognormal  # (components, 1): the part of v that a level's independent variances hold
    psi: Lognormal  # (components, 1): the variances of a factor's scores
    kappa: Lognormal  # the loadings' variance, over v
    tau: Lognormal = Lognormal(4.0, 1.5)  # the slab's variance
    c: Lognormal = Lognormal(4.0, 1.0)  # the spike's
    g: Lognormal = Lognormal(20.0, 1.0)  # that of an effect's scores
    sparsity: float = 1.0  # pi ~ Beta(1, sparsity * the level's size)
    variance_sd: float = 1.5  # of log s and log q about their level's share
    slope_sd: float = 1.0  # of a random slope's regression on its intercept
    kernel: Kernel | None = None  # for a GP, whose slab is smooth and not sparse


@dataclass(frozen=True, eq=False)
class Layout:
    """What the builder, the sweep and the fit all read off a problem and its prior."""

    problem: MixedProblem
    prior: FactorPrior

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.problem)

    @cached_property
    def level(self) -> np.ndarray:
        return pooled_level(self.problem.tier)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the levels."""
        return np.bincount(self.level)

    @cached_property
    def by_level(self) -> np.ndarray:
        """(nodes, levels): sums over each level."""
        return 1.0 * (self.level[:, None] == np.arange(len(self.sizes)))

    @cached_property
    def width(self) -> np.ndarray:
        """(indicators, 1): how many columns each has."""
        return np.diff(self.problem.bounds)[:, None]

    @cached_property
    def by_term(self) -> np.ndarray:
        """(indicators, p): sums over each one's columns."""
        return 1.0 * (self.problem.term == np.arange(len(self.width))[:, None])

    @cached_property
    def baseline(self) -> np.ndarray:
        """(indicators, 1): whether it is the intercept, which is always on and all but flat."""
        first = (self.problem.X[:, self.problem.term == 0] == 1).all()
        return (np.arange(len(self.prior.error))[:, None] == 0) & first

    @cached_property
    def slab_unit(self) -> np.ndarray:
        """(indicators, nodes): at this variance, a level that is all on adds one squared standard error at each x."""
        tier = self.problem.tier
        return len(tier) * np.where(self.baseline, FLAT, self.prior.error[:, None] / np.bincount(tier)[tier])

    @cached_property
    def spike_unit(self) -> np.ndarray:
        return self.prior.error[:, None] * self.prior.variance

    @cached_property
    def all_loaded(self) -> bool:
        return len(self.prior.loaded) == len(self.level)

    def at_loaded(self, values: np.ndarray) -> np.ndarray:
        """From (..., nodes) to the nodes with loadings."""
        return values if self.all_loaded else values.take(self.prior.loaded, axis=-1)

    def at_all(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `at_loaded`, with zeros elsewhere."""
        if self.all_loaded:
            return values
        result = np.zeros((*values.shape[:-1], len(self.level)))
        result[..., self.prior.loaded] = values
        return result

    @property
    def score_df(self) -> float:
        return 0.0 if self.problem.options.fixed_df == 0 else SCORE_DF

    def typical_variances(self) -> Variances:
        prior, total = self.prior, self.prior.variance.sum()
        if prior.kernel is None:
            slab = prior.tau.median / (1 + prior.sparsity * self.sizes[self.level]) * self.slab_unit
        else:
            slab = prior.kernel.sigma2.median * prior.error[:, None]
        slab = np.where(self.baseline, self.slab_unit, slab)
        effect = slab.sum(axis=1) + prior.error * total * (prior.c.median + prior.g.median)
        return Variances(effect, total * np.ravel(np.add(prior.share.median, prior.psi.median)))


def _squared_errors(structure: Structure, shares: np.ndarray) -> np.ndarray:
    """Of each column's GLS estimate, when the components have these variances."""
    n, p = structure.X.shape
    layer = Layer(
        structure, shares, np.zeros((len(structure.pairs), 1)), np.zeros((structure.m, 1)), np.zeros((n, 1))
    )
    return lanes.invert(layer.eliminate(structure.X, layer.e).gram, np.zeros((p, 1)))[..., 0].diagonal()


def _for_noise(prior: FactorPrior) -> FactorPrior:
    """In white noise an effect has no modes to resemble, so the slab takes over from the spike and the scores.

    The variances' geometric mean over their mean is 1 for white noise, and under 0.4 for the real curves tried.
    """
    flatness = np.exp(np.log(prior.variance).mean()) / prior.variance.mean()
    white = float(np.interp(flatness, [0.6, 0.9], [0, 1]))
    c, g = (replace(law, median=law.median * 0.05**white) for law in (prior.c, prior.g))
    return replace(prior, c=c, g=g, sparsity=0.1**white)


def learn(problem: MixedProblem, kernel: Kernel | None = None) -> FactorPrior:
    (n, p), structure, wild = problem.X.shape, structure_of(problem), problem.wild
    if problem.options.robust:
        residual = tamed_residuals(problem.d, problem.X, wild)
    else:
        residual = unexplained(problem.d, problem.X)
    squares = np.maximum((residual**2).sum(axis=0) / (n - p), VARIANCE_FLOOR)
    variance = steadied(squares, n - p, pooled_level(problem.tier))
    even = 1 / (len(structure.terms) * np.array([[part.size] for part in problem.components.parts]))
    error = np.bincount(problem.term, _squared_errors(structure, even)) / np.bincount(problem.term)
    loaded = np.sort(np.argsort(-variance, kind="stable")[:MOST_LOADED])
    # Where a group is missing, the other curves alone must determine the loadings.
    seen = np.isfinite(problem.data.values[:, problem.blind]).sum(axis=0)
    dof = int(np.median(seen) if len(seen) else n) - p
    factors = max(1, min(MOST_FACTORS, dof // 2, len(variance) // 2))
    prior = FactorPrior(
        variance,
        error,
        loaded,
        factors,
        wild,
        Lognormal(0.3 * even, 2.0),
        Lognormal(even, 1.0),
        Lognormal(1 / factors, 2.0),
        kernel=kernel,
    )
    prior = _for_noise(prior)
    wanted = rescaling(problem, Layout(problem, prior).typical_variances())
    even *= wanted.components[:, None]
    return replace(
        prior, error=error * wanted.effect, share=Lognormal(0.3 * even, 2.0), psi=Lognormal(even, 1.0)
    )
