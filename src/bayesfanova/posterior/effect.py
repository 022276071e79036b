"""Where a whole term of the formula matters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.discoveries import along, with_channels
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_VALUES = 2**26  # of draws held at once


class TermEffect:
    """What `Fit.effect` returns: the Bayesian counterpart of an F curve.

    At each x the term is a vector f of ``df`` contrasts, with posterior mean m and covariance C. The statistic is
    m' C^-1 m / df, and its threshold is the quantile of max_x (f - m)' C^-1 (f - m) / df. Where the statistic
    is larger, no effect at all lies outside the simultaneous credible region.

    Attributes
    ----------
    name : str
    df : int
    grid : ndarray, shape (T,)
    """

    def __init__(
        self,
        name: str,
        basis: Sequence[FunctionPosterior],
        contrasts: Callable[[], ContrastFamily],
        simple: Mapping[str, Callable[[], ContrastFamily]],
    ) -> None:
        self.name, self.df, self.grid = name, len(basis), basis[0].grid
        self.channels, self.surface = basis[0].channels, basis[0].surface
        self._basis, self._contrasts, self._simple = basis, contrasts, simple

    @cached_property
    def contrasts(self) -> ContrastFamily:
        """The term's differences, held jointly; for an interaction, differences of differences."""
        return self._contrasts()

    def simple_effects(self, variable: str | None = None) -> ContrastFamily:
        """For an interaction: the contrasts of one variable, by default the first, at each level of the others."""
        if len(self._simple) < 2:
            raise InputError(f"{self.name!r} is no interaction, so it has no simple effects. Use .contrasts.")
        check_choice(f"variable of {self.name!r}:", variable or next(iter(self._simple)), self._simple)
        return self._simple[variable or next(iter(self._simple))]()

    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Means (T, df), and departures from them (T, draws, df)."""
        means, departures = [], []
        for f in (member.among(None).flat for member in self._basis):
            pooled = f.draws.values.reshape(-1, len(self.grid))
            step = min(-(-pooled.size * self.df // MOST_VALUES), max(len(pooled) // 1000, 1))
            means.append(f.mean.values)
            departures.append((pooled[::step] - means[-1]).T)
        return np.stack(means, axis=-1), np.stack(departures, axis=-1)

    @cached_property
    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of zero at each x, and the largest of each draw."""
        means, departures = self._draws()
        size = np.sqrt((departures**2).mean(axis=(1, 2)))
        observed = np.where(means.any(axis=1), np.inf, 0.0)
        largest = np.zeros(departures.shape[1])
        for x in np.flatnonzero(size):
            scaled = departures[x] / size[x]
            values, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            whiten = vectors[:, values > 1e-10] / np.sqrt(self.df * values[values > 1e-10])
            observed[x] = ((means[x] / size[x] @ whiten) ** 2).sum()
            largest = np.maximum(largest, ((scaled @ whiten) ** 2).sum(axis=1))
        return observed, np.sort(largest)

    @property
    def statistic(self) -> xr.DataArray:
        """DataArray (x), or (rows, columns)."""
        if surface := self.surface:
            return xr.DataArray(
                surface.as_images(self._distances[0]), surface.coords, list(surface.coords), self.name
            )
        return xr.DataArray(self._distances[0], along(self.grid, self.channels), "x", self.name)

    def threshold(self, level: float = 0.95) -> float:
        """What the statistic must exceed, allowing for all x."""
        check_probability("level", level)
        return float(np.quantile(self._distances[1], level, method="higher"))

    def regions(self, *, level: float = 0.95) -> pd.DataFrame:
        """Intervals on which the term matters, one a row.

        Returns
        -------
        DataFrame
            ``start``, ``end``, ``points``; the statistic's ``peak`` and ``peak_at``; and ``band_score``, the smallest
            1 - level at which the peak would count. For images, places are given as by `SurfacePosterior`.
        """
        (observed, largest), rows = self._distances, []
        if self.surface:
            table = self.surface.extents(self.surface.regions(observed > self.threshold(level)), observed)
            beyond = len(largest) - np.searchsorted(largest, table["peak"])
            return table.assign(band_score=np.maximum(beyond, 1) / len(largest))
        runs = discoveries.runs(observed > self.threshold(level), len(self.channels))
        for run in runs:
            peak = run.start + int(np.argmax(observed[run]))
            score = max((largest >= observed[peak]).mean(), 1 / len(largest))
            ends = self.grid[run.start], self.grid[run.stop - 1]
            rows.append((*ends, run.stop - run.start, observed[peak], self.grid[peak], score))
        names = ["start", "end", "points", "peak", "peak_at", "band_score"]
        table = pd.DataFrame(rows, columns=names, dtype=float).astype({"points": int})
        return with_channels(table, runs, len(self.grid), self.channels)

    def plot(self, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
        """Draw the statistic against its threshold; returns the Axes."""
        from bayesfanova.plots.curves import plot_statistic
        from bayesfanova.plots.images import plot_outlined
        from bayesfanova.plots.style import for_channels

        if self.surface:
            values = self.statistic.values
            labels = (f"Where {self.name} matters", "F-like statistic", "above threshold")
            return plot_outlined(self.surface, values, values > self.threshold(level), labels, ax)

        def one(name: str, panel: Axes | None) -> Axes:
            statistic = self.statistic[self.statistic["channel"].values == name] if name else self.statistic
            title = f"Where {self.name} matters{f' in {name}' if name else ''}"
            return plot_statistic(
                statistic, self.threshold(level), level, (self._basis[0].labels[0], title), panel
            )

        return for_channels(self.channels, one, ax) if self.channels else one("", ax)

    def __repr__(self) -> str:
        regions = self.regions()
        shown = f"\n{regions.to_string(index=False)}" if len(regions) else " no clear effect at any x."
        return f"Effect of {self.name}, with {self.df} degree{'s' if self.df > 1 else ''} of freedom:{shown}"
