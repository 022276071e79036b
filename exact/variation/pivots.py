"""A variance or a ratio of variances at each x: its classical distribution, joined along x.

Every answer is a rising function of  log(top / bottom),  where each side is a weighted sum of mean squares. At one x a
side is a multiple of chi-squared, with Satterthwaite's degrees of freedom, so the ratio has an F distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from bayesfanova.estimates.normal_curves import NormalCurves

SCORES = np.linspace(-6, 6, 121)  # the normal scores at which quantiles are kept
PAIRS = (
    6  # of normal curves behind each draw, which is enough for their products to have the right correlation
)
TINY = 1e-300
MOST_LOG = 100.0


class MeanSquare(NamedTuple):
    """Of one source of variation."""

    value: np.ndarray  # (T,)
    df: float
    left_out: np.ndarray  # (units, T): without each unit in turn
    rows: np.ndarray  # (rows, T): curves that are correlated along x as the source is


class Side(NamedTuple):
    """The sum of ``weights`` (sources, T) times the sources' mean squares."""

    sources: Sequence[MeanSquare]
    weights: np.ndarray

    @property
    def parts(self) -> np.ndarray:
        return self.weights * np.array([source.value for source in self.sources])

    @property
    def value(self) -> np.ndarray:
        return self.parts.sum(axis=0).clip(TINY)

    @property
    def errors(self) -> np.ndarray:
        """(sources, T): what each adds to the sum's relative standard error, over root 2."""
        return self.parts / self.value / np.sqrt([[source.df] for source in self.sources])

    @property
    def df(self) -> np.ndarray:
        most = sum(source.df for source in self.sources)
        return 1 / (self.errors**2).sum(axis=0).clip(1 / most, 1)

    @property
    def left_out(self) -> np.ndarray:
        """(units, T): the change in the log of the sum. One unit may hold nearly all of it."""
        total = sum(weight * source.left_out for weight, source in zip(self.weights, self.sources))
        return np.log(np.clip(total / self.value, 1e-2, None)) * (self.value > TINY)


def _classical(top: Side, bottom: Side | None) -> np.ndarray:
    """Quantiles (SCORES, T) of the true log ratio less its estimate."""
    coarse = SCORES[::5, None]
    below, above = special.ndtr(-coarse), special.ndtr(coarse)
    if bottom is None:
        logs = -np.log(special.chdtri(top.df, above) / top.df)
    else:
        logs = -np.log(special.fdtri(top.df, bottom.df, below))
    return interpolate.PchipInterpolator(coarse[:, 0], logs.clip(-MOST_LOG, MOST_LOG))(SCORES)


def _scores(sides: Sequence[Side], count: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws (count, T), correlated along x as the mean squares of normal curves are.

    Where curves have the correlation r, their squares have r². So has  a·b / |b|,  for independent sets a and b of such
    curves, and that is exactly normal.
    """
    total, squares = np.zeros((count, len(sides[0].value))), np.full(len(sides[0].value), TINY)
    for side in sides:
        for source, error in zip(side.sources, side.errors.clip(-1e6, 1e6) + 1e-12):
            curves = NormalCurves(source.rows)
            for rows in np.array_split(np.arange(count), 1 + total.size // 2**18):
                a, b = curves.draw((2, PAIRS, len(rows)), rng)
                total[rows] += error * ((a * b).sum(axis=0) / np.sqrt((b * b).sum(axis=0)))
            squares += error**2
    return total / np.sqrt(squares)


class Pivot:
    """The error of  log(top / bottom),  or of  log top.  With ``robust``, it is at least the jackknife's.

    ``classical`` replaces the F quantiles, and ``least`` (T,) is a standard error that the jackknife's is raised to.

    Attributes
    ----------
    quantiles : ndarray, shape (SCORES, T)
    excess : ndarray, shape (T,)
        The jackknife's standard error over the classical one.
    """

    def __init__(
        self,
        top: Side,
        bottom: Side | None,
        robust: bool,
        classical: np.ndarray | None = None,
        least: np.ndarray | float = 0.0,
    ) -> None:
        self._sides = [top] if bottom is None else [top, bottom]
        self.quantiles = _classical(top, bottom) if classical is None else classical + 0 * top.value
        changes = top.left_out - (0 if bottom is None else bottom.left_out)
        changes = changes[np.abs(changes).max(axis=1) > 0] if changes.any() else changes
        units, (low, middle, high) = max(len(changes), 2), self.quantiles[[50, 60, 70]]
        self.excess = np.maximum(changes.std(axis=0) * np.sqrt(units - 1), least) / np.maximum(
            (high - low) / 2, 1e-12
        )
        if robust:
            wider = np.maximum(self.excess, 1)
            # The excess is itself an estimate from the units, so its share of the variance has Student's tails.
            tails = np.divide(
                special.stdtrit(units - 1, special.ndtr(SCORES)),
                SCORES,
                np.ones(len(SCORES)),
                where=np.abs(SCORES) > 1e-9,
            )
            tails[60] = tails[61]
            stretch = wider * tails[:, None] ** (1 - wider**-2)
            self.quantiles = (middle + (self.quantiles - middle) * stretch).clip(-MOST_LOG, MOST_LOG)

    def between(self, level: float) -> np.ndarray:
        """(2, T): the ends of an interval."""
        ends = special.ndtri([[(1 - level) / 2], [(1 + level) / 2]])
        return at_scores(self.quantiles, ends + 0 * self.excess)

    def scores(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return _scores(self._sides, count, rng)


def at_scores(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Draws (count, T), between the ``quantiles`` at `SCORES`."""
    return np.transpose([np.interp(z, SCORES, column) for z, column in zip(scores.T, quantiles.T)])
