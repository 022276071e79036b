"""Whether the curves of one level vary more than those of another."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.steps import At, named
from bayesfanova.data.factors import label
from bayesfanova.design.predictors import Step
from bayesfanova.exact.variation.pivots import Pivot, Side
from bayesfanova.exact.variation.sources import Residual
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.function import FunctionPosterior


def _shared(study: Study, levels: list[np.ndarray]) -> np.ndarray:
    """(T,): the correlation between a subject's curves in the two levels. It is 0 for separate groups."""
    means, squares = np.zeros((2, 2, study.units, study.values.shape[1]))
    for j, rows in enumerate(levels):
        unit = study.unit[rows]
        left = Residual(study.X[rows], [], unit, study.units).of(study.values[rows])
        np.add.at(means[j], unit, left / np.bincount(unit)[unit, None])
        np.add.at(squares[j], unit, left**2 / np.bincount(unit)[unit, None])
    size = np.sqrt(squares.sum(axis=1)).prod(axis=0)
    return means.prod(axis=0).sum(axis=0) / np.where(size > 0, size, 1)


def sd_ratio(study: Study, step: Step, at: At) -> FunctionPosterior:
    """The pivot is F. Where the levels share their subjects, it is narrowed as in Pitman and Morgan's test."""
    if label(step.first) == label(step.second):
        raise InputError("Name two different levels.")
    levels = [study.rows({**(at or {}), step.variable: level}) for level in (step.first, step.second)]
    top, bottom = map(study.total, levels)
    classical, shared = None, _shared(study, levels)
    if shared.any():
        fewer = [  # estimating the correlation costs a degree of freedom
            Side([source._replace(df=max(source.df - 1, 1)) for source in side.sources], side.weights)
            for side in (top, bottom)
        ]
        apart = Pivot(fewer[0], fewer[1], False).quantiles
        classical = 2 * np.arcsinh(np.sinh(apart / 2) * np.sqrt((1 - shared**2).clip(1e-12)))
    estimate = np.log(top.value) - np.log(bottom.value)
    name = ", ".join(
        [f"sd of {step.variable} = {label(step.first)} over that of {label(step.second)}", *named(at)]
    )
    f = study.function(
        Pivot(top, bottom, study.robust, classical),
        lambda logs: np.exp((estimate + logs) / 2),
        (name, "ratio of sds"),
        (0, np.inf),
    )
    f.is_difference, f.null = True, 1.0
    return f
