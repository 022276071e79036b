"""Whether the curves of one level vary more than those of another."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesfanova._errors import InputError
from bayesfanova.core.steps import At, named
from bayesfanova.data.factors import label
from bayesfanova.design.predictors import Step
from bayesfanova.exact.variation.pivots import TINY, Pivot, Side
from bayesfanova.exact.variation.sources import Residual
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.function import FunctionPosterior

SPLITS = 400


def _by_unit(study: Study, levels: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's mean residual and mean square in each level, (2, units, T). Both are 0 where it has no curves."""
    means, squares = np.zeros((2, 2, study.units, study.values.shape[1]))
    for j, rows in enumerate(levels):
        unit = study.unit[rows]
        left = Residual(study.X[rows], [], unit, study.units).of(study.values[rows])
        np.add.at(means[j], unit, left / np.bincount(unit)[unit, None])
        np.add.at(squares[j], unit, left**2 / np.bincount(unit)[unit, None])
    return means, squares


def _shared(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """(T,): the correlation between a subject's curves in the two levels. It is 0 for separate groups."""
    size = np.sqrt(squares.sum(axis=1)).prod(axis=0)
    return means.prod(axis=0).sum(axis=0) / np.where(size > 0, size, 1)


def _exchanged(squares: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """(T,): the sd of the log ratio if the levels' curves are exchanged, once its ``typical`` value is taken out.

    A level may lack the far values that skewed curves have, and then its own jackknife cannot know of them.
    """
    has, rng = squares.any(axis=2), np.random.default_rng(0)
    squares = squares * np.exp(np.multiply.outer([-0.5, 0.5], typical))[:, None]
    both, single = has.all(axis=0), has.sum(axis=0) == 1
    # Sorted, so that neither the order of the units nor that of the levels matters.
    gaps = np.sort(np.ptp(squares[:, both], axis=0), axis=0)
    pool, fewer = np.sort(squares.sum(axis=0)[single], axis=0), has[:, single].sum(axis=1).min()
    part = rng.permuted(np.tile(np.arange(len(pool)) < fewer, (SPLITS, 1)), axis=1) @ pool
    part += squares[:, both].min(axis=0).sum(axis=0) + rng.integers(2, size=(SPLITS, len(gaps))) @ gaps
    total = squares.sum(axis=(0, 1)).clip(TINY)
    return special.logit((part / total).clip(1e-9, 1 - 1e-9)).std(axis=0)


def sd_ratio(study: Study, step: Step, at: At) -> FunctionPosterior:
    """The pivot is F. Where the levels share their subjects, it is narrowed as in Pitman and Morgan's test."""
    if label(step.first) == label(step.second):
        raise InputError("Name two different levels.")
    levels = [study.rows({**(at or {}), step.variable: level}) for level in (step.first, step.second)]
    top, bottom = map(study.total, levels)
    means, squares = _by_unit(study, levels)
    classical, shared = None, _shared(means, squares)
    if shared.any():
        fewer = [  # estimating the correlation costs a degree of freedom
            Side([source._replace(df=max(source.df - 1, 1)) for source in side.sources], side.weights)
            for side in (top, bottom)
        ]
        apart = Pivot(fewer[0], fewer[1], False).quantiles
        classical = 2 * np.arcsinh(np.sinh(apart / 2) * np.sqrt((1 - shared**2).clip(1e-12)))
    estimate = np.log(top.value) - np.log(bottom.value)
    typical = np.median(study.curves.domain.by_channel(estimate), axis=1)
    least = _exchanged(squares, typical.repeat(len(estimate) // len(typical)))
    name = ", ".join(
        [f"sd of {step.variable} = {label(step.first)} over that of {label(step.second)}", *named(at)]
    )
    f = study.function(
        Pivot(top, bottom, study.robust, classical, least),
        lambda logs: np.exp((estimate + logs) / 2),
        (name, "ratio of sds"),
        (0, np.inf),
    )
    f.is_difference, f.null = True, 1.0
    return f
