"""What a fit predicts of new curves: their densities, and moments at each x, so that models can be compared there."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves

if TYPE_CHECKING:
    from bayesfanova.core.fit import Fit

DRAWS = 200


def averaged(log_densities: np.ndarray) -> np.ndarray:
    """The log of the mean density over the draws, which lie along the first axis."""
    return logsumexp(log_densities, axis=0) - np.log(len(log_densities))


def by_unit(log_densities: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """From (draws, curves) to (draws, units), for curves that are independent given a draw."""
    return np.array([np.bincount(unit, row) for row in log_densities])


class Forecast(NamedTuple):
    """Each has shape (curves, T), in the data's units."""

    mean: np.ndarray
    uncertainty: np.ndarray  # the variance of that mean
    noise: np.ndarray  # and of a curve about it

    def without(self, values: np.ndarray) -> Forecast:
        """For curves that the fit has seen: with each value taken out of its own mean, as for normal laws."""
        leverage = np.minimum(self.uncertainty / np.maximum(self.noise, 1e-300), 0.9)
        mean = (self.mean - leverage * values) / (1 - leverage)
        return Forecast(mean, self.uncertainty / (1 - leverage), self.noise)

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        variance = self.uncertainty + self.noise
        variance = np.maximum(variance, 1e-8 * variance.mean())
        return -((values - self.mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def moments(arrays: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Their mean and variance, one array at a time."""
    mean, squares, count = np.zeros(1), np.zeros(1), 0
    for count, values in enumerate(arrays, 1):
        step = values - mean
        mean = mean + step / count
        squares = squares + step * (values - mean)
    return mean, squares / max(count - 1, 1)


def pooled_variance(sizes: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """From mean absolute errors (n, T), which heavy tails leave finite, over the rows that are ``alike`` (rows, n)."""
    return np.pi / 2 * (alike @ sizes / alike.sum(axis=1, keepdims=True)) ** 2


def _basic_functions(fit: Fit, count: int, draws: np.ndarray) -> np.ndarray:
    """(draws, count, T), on the data's grid."""
    assert isinstance(data := fit.posed.data, Curves)
    each = (fit.combination(weights, "").draws.values for weights in np.eye(count))
    basics = np.stack([values.reshape(len(fit.draws), -1)[draws] for values in each], axis=1)
    if len(fit.posed.grid) != len(data.grid):
        basics = np.apply_along_axis(lambda values: np.interp(data.grid, fit.posed.grid, values), 2, basics)
    return basics


def _alike(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """(new, old): the rows of the design that are the same; or all, for a new row that has few such."""
    key = np.unique(np.vstack([new, old]).round(10), axis=0, return_inverse=True)[1].ravel()
    alike = key[: len(new), None] == key[len(new) :]
    alike[alike.sum(axis=1) < 3] = True
    return alike


def from_replicates(fit: Fit, curves: Curves) -> Forecast:
    """For a model with no random effects. A curve varies as the replicates of those with its design do, or of all."""
    assert isinstance(data := fit.posed.data, Curves)
    new, old, draws, rng = fit.rows_of(curves), fit.rows_of(data), fit.draws.some(DRAWS), fit.draws.rng(3)
    basics = _basic_functions(fit, new.shape[1], draws)
    errors = (fit.replicate(draw, rng) - old @ B for draw, B in zip(draws, basics))
    sizes = moments(np.nan_to_num(np.abs(error)) for error in errors)[0]
    return Forecast(*moments(new @ B for B in basics), pooled_variance(sizes, _alike(new, old)))


def curve_from_replicates(fit: Fit, row: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Likewise, a draw (draws, T) of one new curve for each draw of the fit."""
    assert isinstance(data := fit.posed.data, Curves)
    new, old = fit.rows_of(data.with_values(np.zeros((1, len(data.grid))), row)), fit.rows_of(data)
    basics = _basic_functions(fit, new.shape[1], np.arange(len(fit.draws)))
    like = rng.choice(np.flatnonzero(_alike(new, old)[0]), len(basics))
    curves = np.array(fit.draws.map(lambda draw: fit.replicate(draw, rng)[like[draw]], "Predicting"))
    if np.isnan(curves).any():
        raise InputError(
            "This model predicts each curve only at its own positions, so it has no normal range."
        )
    return curves + np.einsum("dp,dpt->dt", new - old[like], basics)
