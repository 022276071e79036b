"""The correlation at each x of two channels, or of the curves with a number."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError, unknown
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import column, matching
from bayesfanova.exact.variation.pivots import SCORES, Pivot, Side
from bayesfanova.exact.variation.sources import Residual, indicators
from bayesfanova.exact.variation.study import LEAST_DF, Study
from bayesfanova.posterior.function import FunctionPosterior


def _variable(curves: Curves, name: str) -> Curves | np.ndarray:
    """A channel, or a design column (n, 1)."""
    if name in curves.design and name not in curves.channels:
        values = column(curves.design, name)
        if values.dtype.kind not in "iufb":
            raise InputError(
                f"{name!r} is text, and a correlation needs numbers. To compare its levels, fit a model."
            )
        return values.to_numpy(float)[:, None]
    if matching(curves.channels or [curves.y_label], name):
        return curves.channel(name) if curves.channels else curves
    raise unknown("channel or column", name, [*curves.channels, *curves.design.select_dtypes("number")])


def correlation(study: Study, first: str, second: str | None, within: bool) -> FunctionPosterior:
    """For standardised a and b,  atanh r = log(var(a + b) / var(a - b)) / 2,  whose error is Fisher's."""
    curves, subject = study.curves, study.subject
    pair = [_variable(curves, first), curves if second is None else _variable(curves, second)]
    like = next((part for part in pair if isinstance(part, Curves)), None)
    if like is None or first == second or (second is None and isinstance(pair[0], Curves)):
        raise InputError("Name two different channels, or a column of numbers to set beside the curves.")
    if within and subject is None:
        raise InputError("A correlation within subjects needs a term such as (1|subject).")
    sides = np.broadcast_arrays(*(part.values if isinstance(part, Curves) else part for part in pair))
    values, fit, kind = np.hstack(sides) - np.median(np.hstack(sides), axis=0), study.residual, ""
    if subject:
        fit = Residual(study.X, [study.unit], study.unit, study.units)
        kind = f", {'within' if within else 'between'} the levels of {subject.name}"
    if subject and not within:  # each subject's mean, less the effects of whatever varies within subjects
        means = indicators(study.unit).T / np.bincount(study.unit)[:, None]
        values = means @ (values - study.X @ fit.effects(values))
        fit = Residual(means @ fit.absorbed, [], np.arange(study.units), study.units)
    if fit.df < LEAST_DF:
        raise InputError(f"There are too few curves or subjects for a correlation{kind}.")
    standardised = []
    for name, left in zip((first, second or "The curves"), np.hsplit(fit.of(values), 2)):
        if not (size := np.linalg.norm(left, axis=0)).any():
            raise InputError(f"{name} does not vary{kind}, once the formula's terms are taken out.")
        standardised.append(left / np.where(size > 0, size, 1))
    a, b = standardised
    top, bottom = (Side([fit.mean_square(values)], np.ones((1, 1))) for values in (a + b, a - b))
    fisher = np.arctanh((a * b).sum(axis=0).clip(-1 + 1e-15, 1 - 1e-15))
    pivot = Pivot(top, bottom, study.robust, 2 * SCORES[:, None] / np.sqrt(fit.df - 2))
    name = f"correlation of {first} with {second or 'the curves'}{kind}"
    f = study.function(pivot, lambda logs: np.tanh(fisher + logs / 2), (name, "correlation"), (-1, 1), like)
    f.is_difference = True
    return f
