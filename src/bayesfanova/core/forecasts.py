"""What a fit predicts of new curves: their densities, and moments at each x, so that models can be compared there."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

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


def alike_rows(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """(new, old): the rows of the design that are the same; or all, for a new row that has few such."""
    key = np.unique(np.vstack([new, old]).round(10), axis=0, return_inverse=True)[1].ravel()
    alike = key[: len(new), None] == key[len(new) :]
    alike[alike.sum(axis=1) < 3] = True
    return alike
