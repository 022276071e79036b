"""The factor model's prior, scaled by `first_estimates`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesfanova.core.problem import Prior
from bayesfanova.models.linear.blocks import connected
from bayesfanova.models.linear.rotation import Rotation, by_spread
from bayesfanova.models.linear.structure import Structure
from bayesfanova.models.mixed import choices
from bayesfanova.models.mixed.first_estimates import (
    even_shares,
    factor_counts,
    loaded_nodes,
    multipliers,
    parts_of,
    sources,
    spectra_of,
    squared_errors,
    straightness,
    trends_of,
)
from bayesfanova.models.mixed.problem import VARIANCE_FLOOR, MixedProblem
from bayesfanova.models.mixed.sizes import Variances, rescaling
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.scales import Pooled
from bayesfanova.runtime.ramps import ramp
from bayesfanova.wavelets.pooling import pooled_resolution, steadied

FLAT = 1e4  # the baseline's prior variance over that of a curve, in fits saved in formats up to 5
BASELINE = 2.0  # its prior variance, over the curves' mean square about their mean curve
ALL_BUT_ZERO = 1e-8  # the relative variance of scores on the factors of another term
CLEAR = 5.0  # standard errors, beyond which an effect gains nothing from shrinkage
CLEAR_SD = 0.3  # of log g, for such effects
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

    def pooled(self, v: np.ndarray, row: np.ndarray, resolution: np.ndarray) -> Pooled:
        """A chain's variances under this prior."""
        return Pooled(v, row, resolution, self.centre(v.shape), self.sd)

    def variable(self, name: str, *dims: str) -> Tensor:
        return pm.LogNormal(name, np.log(self.median), self.sd, dims=dims)


GP_TRENDS = Lognormal(100.0, 1.0)  # w for a GP, which otherwise finds broad effects less often than the WFMM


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
    outlier_scale: np.ndarray  # (n,): a factor on each curve's squared scale; 1 for all but outliers
    share: Lognormal  # (components, 1): the part of v that a level's independent variances hold
    psi: Lognormal  # (components, 1): the variances of a factor's scores
    kappa: Lognormal  # the loadings' variance, over v
    tau: Lognormal = Lognormal(4.0, 1.5)  # the slab's variance
    c: Lognormal = Lognormal(8.0, 1.0)  # the spike's
    g: Lognormal = Lognormal(20.0, 1.0)  # that of an effect's scores
    sparsity: float = 1.0  # pi ~ Beta(1, sparsity * the level's size)
    variance_sd: float = 1.5  # of log s and log q about their level's share
    slope_sd: float = 1.0  # of a random slope's regression on its intercept
    kernel: Kernel | None = None  # for a GP, whose slab is smooth and not sparse
    w: Lognormal = Lognormal(40.0, 1.0)  # the variance of an effect's part along each trend
    _: KW_ONLY
    trends: np.ndarray  # (Q, nodes)
    spectra: np.ndarray  # (1 + random terms, nodes): v for the residual and for each term
    owner: np.ndarray  # (factors,): the row of ``spectra`` that each belongs to
    spike_scale: np.ndarray  # (indicators, nodes): a coefficient's squared standard error
    multiplier: np.ndarray  # (n,): the part of ``outlier_scale`` that is the spread of the curve's group
    baseline_variance: np.ndarray | None = None  # (nodes,): the intercept's
    unit_multiplier: np.ndarray | None = None  # (m,): the spread of each random effect's group, if any differ

    @property
    def white_noise(self) -> float:
        """From 0 to 1, how far `_for_noise` took it."""
        return abs(float(np.log10(self.sparsity)))

    @property
    def clear_effects(self) -> float:
        """Likewise for `_for_clear_effects`."""
        return abs(float(np.log(self.g.sd) / np.log(CLEAR_SD)))


@dataclass(frozen=True, eq=False)
class FactorLayout:
    """What the builder, the sweep and the fit all read off a problem and its prior."""

    problem: MixedProblem
    prior: FactorPrior

    @cached_property
    def structure(self) -> Structure:
        return self.problem.structure

    @cached_property
    def resolution(self) -> np.ndarray:
        return pooled_resolution(self.problem.tier)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the levels."""
        return np.bincount(self.resolution)

    @cached_property
    def by_resolution(self) -> np.ndarray:
        """(nodes, levels): sums over each level."""
        return 1.0 * (self.resolution[:, None] == np.arange(len(self.sizes)))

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
        """(indicators, 1): whether it is an intercept, which is always on. Sparse curves smooth theirs."""
        first = (self.problem.X[:, self.problem.term == 0] == 1).all()
        return (np.arange(len(self.prior.error))[:, None] == 0) & first & (not self.problem.options.sparse)

    @cached_property
    def slab_scale(self) -> np.ndarray:
        """(indicators, nodes): at this variance, a level that is all on adds one squared standard error at each x."""
        tier = self.problem.tier
        unit = len(tier) * np.where(self.baseline, FLAT, self.prior.error[:, None] / np.bincount(tier)[tier])
        baseline = self.prior.baseline_variance
        return unit if baseline is None else np.where(self.baseline, baseline, unit)

    @cached_property
    def component_scale(self) -> np.ndarray:
        """(components, nodes): the v that scales the prior of each one's independent variances."""
        source = sources(self.problem)
        if self.problem.options.sparse:  # white noise
            return np.ones((len(source), len(self.resolution)))
        return self.prior.spectra[source]

    @cached_property
    def loading_scale(self) -> np.ndarray:
        """(factors, loaded): the v that scales the prior of the loadings."""
        return self.at_loaded(self.prior.spectra[self.prior.owner])

    @cached_property
    def row_scale(self) -> np.ndarray:
        """(n + m,): a factor on the variances of each curve's error, and then of each random effect."""
        units = self.prior.unit_multiplier
        return np.append(self.prior.outlier_scale, np.ones(self.structure.m) if units is None else units)

    @cached_property
    def by_source(self) -> np.ndarray:
        """(n, 1 + random terms): the multiple that each curve's group has, in its error and in each of its units."""
        structure, columns = self.structure, [self.prior.multiplier]
        for first, term in zip(structure.terms, self.problem.design.random):
            width = len(term.levels) // len(term.group.levels) if term.group else 1
            columns.append(self.row_scale[structure.n + first + width * term.unit_of_curve])
        return np.transpose(columns)

    @cached_property
    def rotation(self) -> Rotation | None:
        """The problem's, with classes for the groups' spreads. There is none if those differ within units."""
        problem, multiple = self.problem, self.by_source
        if problem.rotation is None or (multiple == 1).all():
            return problem.rotation
        if any(np.ptp(multiple[curves], axis=0).any() for curves in connected(problem.components.parts)):
            return None
        return by_spread(problem.rotation, multiple[:, sources(problem)])

    @cached_property
    def trends(self) -> np.ndarray:
        """F (Q, nodes), which like the loadings is zero at the other nodes."""
        return self.at_all(self.at_loaded(self.prior.trends))

    @cached_property
    def all_loaded(self) -> bool:
        return len(self.prior.loaded) == len(self.resolution)

    def at_loaded(self, values: np.ndarray) -> np.ndarray:
        """From (..., nodes) to the nodes with loadings."""
        return values if self.all_loaded else values.take(self.prior.loaded, axis=-1)

    def at_all(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `at_loaded`, with zeros elsewhere."""
        if self.all_loaded:
            return values
        result = np.zeros((*values.shape[:-1], len(self.resolution)))
        result[..., self.prior.loaded] = values
        return result

    @property
    def score_df(self) -> float:
        return 0.0 if self.problem.options.noise.df == 0 else SCORE_DF

    def typical_variances(self) -> Variances:
        prior, total = self.prior, self.prior.variance.sum()
        if prior.kernel is None:
            slab = prior.tau.median / (1 + prior.sparsity * self.sizes[self.resolution]) * self.slab_scale
        else:
            slab = prior.kernel.sigma2.median * prior.error[:, None]
        slab = np.where(self.baseline, self.slab_scale, slab)
        effect = (slab + prior.c.median * prior.spike_scale).sum(
            axis=1
        ) + prior.error * total * prior.g.median
        effect += prior.error * prior.w.median * (self.trends**2).sum()
        shares = np.ravel(prior.share.median) + np.max(prior.psi.median, axis=1)
        return Variances(effect, self.component_scale.sum(axis=1) * shares)


def own_factors(problem: MixedProblem, owner: np.ndarray) -> np.ndarray:
    """(components, factors): 1 where a factor is the component's own, and all but 0 elsewhere."""
    return np.where(sources(problem)[:, None] == owner, 1, ALL_BUT_ZERO)


def _for_noise(problem: MixedProblem, prior: FactorPrior) -> FactorPrior:
    """In white noise an effect has no modes to resemble, so the slab takes over from the spike and the scores.

    The variances' geometric mean over their mean is 1 for white noise, and under 0.4 for the real curves tried.
    """
    flatness = np.exp(np.log(prior.variance).mean()) / prior.variance.mean()
    white = choices.degree(problem.options, "white_noise", float(np.interp(flatness, [0.6, 0.9], [0, 1])))
    c, g, w = (
        replace(law, median=law.median * left**white)
        for law, left in ((prior.c, 0.025), (prior.g, 0.05), (prior.w, 0.05))
    )
    return replace(prior, c=c, g=g, w=w, sparsity=0.1**white)


def _for_clear_effects(problem: MixedProblem, prior: FactorPrior) -> FactorPrior:
    """Keep the factors from being spent on an effect far above its noise, which each chain would do in its own way.

    The spike widens in each level that such an effect fills, and g is all but fixed. So it is with random terms,
    whose units are often too few to hold their factors in place.
    """
    resolution, unit = pooled_resolution(problem.tier), prior.spike_scale
    estimate = problem.options.noise.effects(problem.d, problem.X, prior.outlier_scale)
    squares = problem.term_means(estimate**2) / CLEAR**2
    squares *= ~FactorLayout(problem, prior).baseline
    typical = np.transpose(
        [np.median((squares / unit)[:, resolution == j], axis=1) for j in range(resolution.max() + 1)]
    )
    clear = (
        1.0 if problem.design.random else float(ramp((squares.sum(axis=1) / unit.sum(axis=1)).max(), 0.5, 1))
    )
    clear = choices.degree(problem.options, "clear_effects", clear)
    g = Lognormal(prior.g.median / 2**clear, prior.g.sd * CLEAR_SD**clear)
    return replace(prior, spike_scale=unit * np.maximum(typical, 1)[:, resolution], g=g)


def _with_baseline(problem: MixedProblem, prior: FactorPrior) -> FactorPrior:
    """The curves are centred, so their baseline is within their own spread of zero, effects and all."""
    estimate = problem.options.noise.effects(problem.d, problem.X, prior.outlier_scale)
    fitted = ((problem.X @ estimate) ** 2).mean(axis=0)
    squares = prior.variance + fitted + estimate[0] ** 2 + prior.spike_scale[0]
    # Half is spread evenly, so that no shape is ruled out.
    return replace(prior, baseline_variance=BASELINE * (squares + squares.mean()))


def learn(problem: MixedProblem, kernel: Kernel | None = None, own_spreads: bool = True) -> FactorPrior:
    """With ``own_spreads``, groups that clearly differ in spread get multiples of the covariance."""
    (n, p), even, source = problem.X.shape, even_shares(problem), sources(problem)
    residual = problem.options.noise.residuals(problem.d, problem.X, problem.outlier_scale)
    row_scale = multipliers(problem, residual) if own_spreads else np.ones(n + problem.structure.m)
    multiplier, unit_multiplier = np.split(row_scale, [n])
    parts, dof = parts_of(problem, residual, row_scale)
    # What the errors and the random terms together give each curve, if they have even shares.
    design = sparse.hstack([sparse.eye_array(n), problem.Z]) ** 2 * even[problem.structure.component, 0]
    residual = residual / np.sqrt(design @ row_scale / design.sum(axis=1))[:, None]
    squares = np.maximum((residual**2).sum(axis=0) / (n - p), VARIANCE_FLOOR)
    variance, trends = steadied(squares, n - p, pooled_resolution(problem.tier)), trends_of(problem)
    spectra, loaded = spectra_of(problem, parts, dof, variance), loaded_nodes(variance, trends)
    if len(problem.unestimable):
        # Where a group is missing, the other curves alone must determine the loadings.
        seen = np.isfinite(problem.data.values[:, problem.unestimable]).sum(axis=0)
        dof = np.minimum(dof, int(np.median(seen)) - p)
    counts = factor_counts(problem, parts, dof, loaded)
    owner = np.repeat(np.arange(len(counts)), counts)
    prior = FactorPrior(
        variance=variance,
        error=squared_errors(problem, even, row_scale)[:, 0],
        loaded=loaded,
        factors=len(owner),
        outlier_scale=problem.outlier_scale * multiplier,
        share=Lognormal(0.3 * even, 2.0),
        psi=Lognormal(even * own_factors(problem, owner), 1.0),
        kappa=Lognormal(1 / counts[owner, None], 2.0),
        kernel=kernel,
        w=FactorPrior.w if kernel is None else GP_TRENDS,
        trends=trends,
        spectra=spectra,
        owner=owner,
        spike_scale=squared_errors(problem, even * spectra[source], row_scale),
        multiplier=multiplier,
        unit_multiplier=None if (unit_multiplier == 1).all() else unit_multiplier,
    )
    prior, bends = (
        _for_clear_effects(problem, _for_noise(problem, prior)),
        straightness(problem, residual, row_scale),
    )
    prior = replace(prior, error=prior.error * bends, spike_scale=prior.spike_scale * bends[:, None])
    return resized(problem, _with_baseline(problem, prior))


def resized(problem: MixedProblem, prior: FactorPrior) -> FactorPrior:
    """To the sizes that the user asked for."""
    layout = FactorLayout(problem, prior)
    effect, components = rescaling(problem, layout.typical_variances())
    share, psi = (replace(law, median=law.median * components[:, None]) for law in (prior.share, prior.psi))
    return replace(
        prior,
        error=prior.error * effect,
        spike_scale=layout.prior.spike_scale * effect[:, None],
        share=share,
        psi=psi,
        baseline_variance=None if prior.baseline_variance is None else prior.baseline_variance * effect[0],
    )
