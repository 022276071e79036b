"""The prior for sparse curves. A few points a curve show only smooth modes and white noise."""

from __future__ import annotations

import numpy as np

from bayesfanova.core.problem import constant_of
from bayesfanova.models.mixed import choices
from bayesfanova.models.mixed.first_estimates import even_shares, squared_errors, trends_of
from bayesfanova.models.mixed.prior import (
    BASELINE,
    FactorPrior,
    Kernel,
    Lognormal,
    own_factors,
    resized,
)
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.wavelets.pooling import pooled_resolution

LOADED = 16  # coefficients with loadings, in each channel: the coarsest
LENGTH = 0.2  # of the range of x: the length of the kernel that stands in for the curves' own


def _spectrum(problem: MixedProblem) -> np.ndarray:
    """Each coefficient's variance under an exponential kernel."""
    x, channels = problem.data.axis, np.eye(len(problem.data.stretches))
    kernel = np.kron(channels, np.exp(-np.abs(np.subtract.outer(x, x)) / (LENGTH * np.ptp(x))))
    return problem.transform.forward(problem.transform.forward(kernel).T).diagonal().copy()


def learn(problem: MixedProblem, kernel: Kernel | None = None) -> FactorPrior:
    seen = np.isfinite(problem.data.values)
    even = even_shares(problem)
    n, length = seen.shape
    variance = _spectrum(problem)
    channels = len(problem.data.stretches)
    error = squared_errors(problem, even)[:, 0] / seen.mean()
    spike_scale = error[:, None] * variance
    if constant_of(problem.X)[
        problem.term == 0
    ].any():  # the baseline's coarsest level is as wide as the data
        coarsest = pooled_resolution(problem.tier) == 0
        square = np.nanmean(problem.units.standardise(problem.data.values) ** 2)
        spike_scale[0, coarsest] += BASELINE * square * length / coarsest.sum()
    ends = np.cumsum(np.bincount(problem.tier))
    loaded = np.flatnonzero(problem.tier <= np.abs(np.log(ends / (LOADED * channels))).argmin())
    units = [n, *(len(term.levels) for term in problem.design.random)]
    points = int(np.clip(np.median(seen.sum(axis=1)) - 1, 2, 6))
    counts = np.minimum(np.array(units) // 2, min(points, len(loaded) // 2)).clip(1)
    counts = choices.factor_counts(problem.options, problem.design, counts)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.concatenate([1 + np.arange(K) for K in counts])
    prior = FactorPrior(
        variance,
        error,
        loaded,
        len(owner),
        np.ones(n),
        Lognormal(0.3 * even, 2.0),
        Lognormal(even * own_factors(problem, owner), 1.0),
        Lognormal(rank[:, None] ** -2.0, 2.0),
        c=Lognormal(4.0, 1.0),
        kernel=kernel,
        trends=trends_of(problem),
        spectra=np.tile(variance, (len(counts), 1)),
        owner=owner,
        spike_scale=spike_scale,
        multiplier=np.ones(n),
    )
    return resized(problem, prior)
