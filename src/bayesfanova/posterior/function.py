"""The posterior of one function on a grid: bands, regions, integrals and distances."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from bayesfanova._errors import InputError, check_choice, check_probability
from bayesfanova.data.curves import as_numbers
from bayesfanova.data.domain import Surface, same_pixels
from bayesfanova.data.factors import channel_index, matching
from bayesfanova.data.grids import summit
from bayesfanova.data.selection import within
from bayesfanova.posterior import arviz, bands, discoveries, landmarks
from bayesfanova.posterior.discoveries import along, with_assumption, with_channels
from bayesfanova.posterior.margins import Margin, margins_of
from bayesfanova.posterior.measures import MEASURES, measure_number, window_weights
from bayesfanova.runtime import spill
from bayesfanova.runtime.display import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_OPERATORS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.power: "pow",
}
_RISING = np.sqrt, np.log, np.log2, np.log10, np.exp


def rule_name(delta: float | None, fdr: float, null: float = 0.0) -> str:
    """For a legend."""
    return f"band excludes {null:g}" if delta is None else f"beyond ±{delta:g} at {100 * fdr:g}% FDR"


def _bracketed(name: str) -> str:
    return f"({name})" if " " in name else name


class FunctionPosterior:
    """Posterior draws of a function f on a grid, in the data's units. Fits and `from_draws` create these.

    Sums, differences, products, quotients and powers, with numbers or with each other, act draw by draw. So do
    ``np.sqrt``, ``np.exp``, ``np.log``, ``np.log2`` and ``np.log10``.

    Attributes
    ----------
    grid : ndarray, shape (T,)
    name : str
    channels : tuple of str
        If there are several, they lie side by side, bands hold over all of them, and `channel` takes one out.
    """

    def __init__(
        self,
        draws: Callable[[], np.ndarray],
        grid: np.ndarray,
        *,
        mean: np.ndarray | None = None,
        name: str = "f",
        labels: tuple[str, str] = ("x", "y"),
        is_difference: bool = False,
        joint: Callable[[], np.ndarray] | None = None,
        channels: tuple[str, ...] = (),
        surface: Surface | None = None,
        skewed: bool = False,
    ) -> None:
        # Draws are made on first use: an exact mean needs none.
        self._make, self.exact_mean, self.labels = draws, mean, labels
        self.grid, self.name = grid, name
        self.is_difference = is_difference  # whether zero is a value of interest
        self.joint, self.channels, self._bands = joint, channels, dict[float, np.ndarray]()
        self.surface, self.skewed = surface, skewed
        self.limits = -np.inf, np.inf  # of its possible values
        self.null = 0.0  # what its regions are set against, which is 1 for a ratio
        self.known: bands.QuantileScale | None = None  # its quantiles, where they need no draws
        self.channel_name = labels[1]  # by which a margin is looked up, if there are not several

    @property
    def flat(self) -> FunctionPosterior:
        """With its values in one dimension, as those of a curve already are."""
        return self

    def derived(
        self, draws: Callable[[], np.ndarray], name: str, mean: np.ndarray | None = None
    ) -> FunctionPosterior:
        """Another function in the same places and units, from flat draws."""
        return type(self)(
            draws,
            self.grid,
            mean=mean,
            name=name,
            labels=self.labels,
            is_difference=self.is_difference,
            channels=self.channels,
            surface=self.surface,
            skewed=self.skewed,
        )

    def among(self, joint: Callable[[], np.ndarray] | None) -> FunctionPosterior:
        """A copy with no draws yet, whose simultaneous bands follow ``joint``, a family's `largest_deviation`."""
        copy = self.derived(self._make, self.name, self.exact_mean)
        copy.joint, copy.limits, copy.null, copy.known = joint, self.limits, self.null, self.known
        return copy

    def channel(self, name: str | None) -> FunctionPosterior:
        """One channel, whose simultaneous band still holds over all of them. None leaves f as it is."""
        if name is None or (not self.channels and matching(self.labels[1:], name)):
            return self
        index = channel_index(self.channels, name)
        part = np.arange(len(self.grid)).reshape(len(self.channels), -1)[index]
        f = FunctionPosterior(
            lambda: self.draws.values[..., part],
            self.grid[part],
            mean=self.mean.values[part],
            name=f"{self.name}, in {self.channels[index]}",
            labels=(
                self.labels[0],
                self.channels[index]
                if self.labels[1] == "y"
                else f"{self.channels[index]}: {self.labels[1]}",
            ),
            is_difference=self.is_difference,
            joint=lambda: self.largest_deviation,
            skewed=self.skewed,
        )
        f.channel_name, f.limits, f.null = self.channels[index], self.limits, self.null
        f.known = self.known and self.known._replace(quantiles=self.known.quantiles[:, part])
        return f

    def _require_one_curve(self) -> None:
        if self.channels:
            raise InputError(f"This needs one channel, such as .channel({self.channels[0]!r}).")

    def as_difference(self) -> FunctionPosterior:
        copy = self.among(None)
        copy.is_difference = True
        return copy

    def outline(self, level: float) -> np.ndarray:
        """The mean and the pointwise band (3, T). The draws are not kept, as those of long curves are large."""
        brief = self.among(None).flat
        return np.array([brief.mean, *brief.band(level)])

    @classmethod
    def from_draws(
        cls,
        draws: ArrayLike,
        grid: ArrayLike | None = None,
        *,
        name: str = "f",
        labels: tuple[str, str] = ("x", "y"),
    ) -> FunctionPosterior:
        """Wrap the draws of a model of your own.

        Parameters
        ----------
        draws : array_like, shape (chain, draw, T)
        grid : array_like, shape (T,), optional
            Increasing positions, by default 0, ..., T - 1.
        name : str
        labels : tuple of str
            Of the x and y axes.
        """
        values = as_numbers(draws, "draws")
        if values.ndim != 3 or not values.size or np.isnan(values).any():
            raise InputError(
                f"draws must have shape (chain, draw, x) and no missing values; it has {values.shape}."
            )
        x = as_numbers(range(values.shape[2]) if grid is None else grid, "grid")
        if x.shape != values.shape[2:] or not (np.diff(x) > 0).all():
            raise InputError(f"The grid must be {values.shape[2]} increasing positions.")
        return cls(lambda: values, x, name=name, labels=labels)

    def _on_grid(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, dims="x", coords=along(self.grid, self.channels), name=self.name)

    @cached_property
    def draws(self) -> xr.DataArray:
        """DataArray (chain, draw, x)."""
        values = self._make()
        coords = {
            "chain": np.arange(values.shape[0]),
            "draw": np.arange(values.shape[1]),
            **along(self.grid, self.channels),
        }
        return xr.DataArray(values, dims=("chain", "draw", "x"), coords=coords, name=self.name)

    def _blocks(self) -> Iterator[np.ndarray]:
        """Pooled draws, a few columns at a time, so that long curves need no second copy."""
        flat = self.draws.values.reshape(-1, len(self.grid))
        for start in range(0, len(self.grid), 512):
            yield flat[:, start : start + 512]
            spill.release()

    def _pointwise(self, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate([statistic(block) for block in self._blocks()], axis=-1)

    @cached_property
    def mean(self) -> xr.DataArray:
        """DataArray (x): exact for an exact fit and linear combinations, else the mean of the draws."""
        return self._on_grid(
            self._pointwise(lambda f: f.mean(axis=0)) if self.exact_mean is None else self.exact_mean
        )

    @cached_property
    def sd(self) -> xr.DataArray:
        """DataArray (x): the standard deviation of the draws."""
        return self._on_grid(self._pointwise(lambda f: f.std(axis=0)))

    @cached_property
    def _scale(self) -> bands.MomentScale | bands.QuantileScale:
        if self.known:
            return self.known
        if self.skewed:
            return bands.QuantileScale(self._pointwise(bands.knot_quantiles))
        return bands.MomentScale(self.mean.values, self.sd.values)

    @cached_property
    def largest_deviation(self) -> np.ndarray:
        """max_x |f(x) - mean(x)| / sd(x) for each draw."""
        if self.joint is not None:
            return self.joint()
        largest, start = np.zeros(self.draws.shape[0] * self.draws.shape[1]), 0
        for block in self._blocks():
            scores = self._scale.scores(block, slice(start, start + block.shape[1]))
            largest = np.maximum(largest, np.abs(scores).max(axis=1))
            start += block.shape[1]
        return largest

    def band(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[xr.DataArray, xr.DataArray]:
        """Lower and upper limits, each a DataArray (x), of a credible band.

        Parameters
        ----------
        level : float
            Posterior probability.
        simultaneous : bool
            False gives equal-tailed intervals at each x. True gives mean ± c sd, with c such that this
            share of whole draws lies inside, widened to the pointwise band wherever that is wider. The band of a
            probability or a rate stops at its possible values, and that of a rate follows its skewness.
        """
        check_probability("level", level)
        if self.known:
            ends = special.ndtri([(1 - level) / 2, (1 + level) / 2])
            self._bands[level] = np.array([self.known.values(end) for end in ends])
        elif level not in self._bands:
            self._bands[level] = self._pointwise(
                lambda f: np.quantile(f, [(1 - level) / 2, (1 + level) / 2], axis=0)
            )
        lower, upper = self._bands[level].copy()
        if simultaneous:
            c = float(np.quantile(self.largest_deviation, level, method="higher"))
            lower = np.minimum(lower, self._scale.values(-c)).clip(*self.limits)
            upper = np.maximum(upper, self._scale.values(c)).clip(*self.limits)
        return self._on_grid(lower), self._on_grid(upper)

    def band_scores(self) -> xr.DataArray:
        """At each x, the smallest alpha at which the simultaneous 1 - alpha band excludes zero.

        The resolution is one over the number of draws.
        """
        null, largest = self.null, np.sort(self.largest_deviation)
        z = np.abs(self._scale.score_of(null))
        tails = self._pointwise(lambda f: 2 * np.minimum((f <= null).mean(axis=0), (f >= null).mean(axis=0)))
        return self._on_grid(
            np.clip(np.maximum(1 - np.searchsorted(largest, z) / len(largest), tails), 1 / len(largest), 1)
        )

    def probability(self, delta: float = 0.0, *, direction: str = "either") -> xr.DataArray:
        """P(|f(x)| > delta) at each x; with ``direction`` "above" P(f > delta), "below" P(f < -delta).

        For "either" with delta = 0, which would be 1 everywhere, this is the probability of the likelier sign.
        """
        check_choice("direction", direction, ("either", "above", "below"))
        if not delta >= 0:
            raise InputError(
                f"delta is the size of a difference and cannot be {delta}. Use direction='below'."
            )
        above, below = self._pointwise(
            lambda f: np.array([(f > self.null + delta).mean(axis=0), (f < self.null - delta).mean(axis=0)])
        )
        either = above + below if delta > 0 else np.maximum(above, below)
        return self._on_grid({"above": above, "below": below, "either": either}[direction])

    def _intervals(self, signs: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
        mean, rows, runs = self.mean.values, [], discoveries.runs(signs, len(self.channels))
        for run in runs:
            peak = run.start + int(np.argmax(np.abs(mean[run] - self.null)))
            ends = self.grid[run.start], self.grid[run.stop - 1]
            rows.append(
                (
                    *ends,
                    int(signs[peak]),
                    run.stop - run.start,
                    mean[run].mean(),
                    mean[peak],
                    self.grid[peak],
                    probability[run].min(),
                )
            )
        names = ["start", "end", "sign", "points", "mean", "peak", "peak_at", "probability"]
        table = pd.DataFrame(rows, columns=names, dtype=float).astype({"sign": int, "points": int})
        return with_channels(table, runs, len(self.grid), self.channels)

    def flagged_regions(self, flagged: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
        return self._intervals(flagged * np.where(self.flat.mean.values < self.null, -1, 1), probability)

    def regions(
        self, delta: float | None = None, fdr: float = 0.1, *, level: float = 0.95, floor: float = 0.5
    ) -> pd.DataFrame:
        """Intervals on which f differs from zero, one a row. A ratio of sds is set against 1 instead.

        They widen as the sample grows, so a region's start is no estimate of where an effect begins. `onset` is.

        Parameters
        ----------
        delta : float, optional
            The smallest size that matters. Without it, points are flagged where the simultaneous band excludes zero.
            With it, those points are taken in order of P(|f| > delta) while the mean of 1 - P stays within ``fdr``.
        fdr : float
            Bayesian false discovery rate, used with ``delta``.
        level : float
            Of the band.
        floor : float
            With ``delta``, no point of lower probability is flagged, however much of the rate is left. 0 gives the
            papers' rule, in which the band plays no part, with a warning of what its rate assumes.

        Returns
        -------
        DataFrame
            ``start``, ``end``, ``sign``, ``points``; the posterior ``mean`` over the interval, its ``peak`` and
            ``peak_at``; and the lowest pointwise ``probability`` in it.
        """
        probability = self.flat.probability(delta or 0.0).values
        table = self.flagged_regions(self.flagged(delta, fdr, level, floor), probability)
        return table if delta is None else with_assumption(table, floor)

    def _excludes_zero(self, level: float) -> np.ndarray:
        lower, upper = self.flat.band(level, simultaneous=True)
        return (lower.values > self.null) | (upper.values < self.null)

    def priority(self, delta: float, level: float, floor: float) -> np.ndarray:
        """P(|f| > delta) at the points that `regions` may flag, and 0 at the others."""
        probability = self.flat.probability(delta).values
        return probability * self._excludes_zero(level) if floor else probability

    def flagged(self, delta: float | None, fdr: float, level: float, floor: float = 0.5) -> np.ndarray:
        """Whether each value lies in one of the `regions`."""
        if delta is None:
            return self._excludes_zero(level)
        return discoveries.flag(self.priority(delta, level, floor), fdr, floor)

    def error_rates(
        self, delta: float, fdr: float = 0.1, *, floor: float = 0.5, level: float = 0.95
    ) -> pd.Series:
        """The model's own estimates for the `regions` with these arguments.

        Returns
        -------
        Series
            ``threshold``, ``fdr``, ``fnr``, ``sensitivity``, ``specificity``, ``auc`` and ``auc10``, the area
            up to 10% false positives. A rate whose denominator is empty is NaN.
        """
        p = self.flat.probability(delta).values
        flagged = self.flagged(delta, fdr, level, floor)
        areas = {"auc": discoveries.auc(p, p), "auc10": discoveries.auc(p, p, 0.1)}
        threshold = p[flagged].min() if flagged.any() else np.nan
        return with_assumption(
            pd.Series({"threshold": threshold, **discoveries.error_rates(p, flagged), **areas}), floor
        )

    def roc(self, delta: float) -> pd.DataFrame:
        """The model's estimate of the ROC curve for |f| > delta: threshold, specificity, sensitivity."""
        p = self.flat.probability(delta).values
        thresholds, false, true = discoveries.roc(p, p)
        return pd.DataFrame({"threshold": thresholds, "specificity": 1 - false, "sensitivity": true})

    def _margins(self, margin: Margin) -> list[float]:
        return margins_of(margin, self.channels or [self.channel_name])

    def equivalent(self, margin: Margin, level: float) -> np.ndarray:
        """Whether each value lies in one of the intervals of `equivalence`."""
        lower, upper = self.flat.band(level, simultaneous=True)
        sizes = self._margins(margin)
        furthest = np.maximum(self.null - lower.values, upper.values - self.null)
        return furthest <= np.repeat(sizes, len(self.grid) // len(sizes))

    def equivalence(self, delta: Margin, *, level: float = 0.95) -> pd.DataFrame:
        """Intervals on which f is too small to matter: its simultaneous band lies within ±delta there.

        Parameters
        ----------
        delta : float or dict
            The margin in the data's units, or one for each channel, such as ``{"hip": 2, "knee": 5}``.
        level : float
            Of the band.

        Returns
        -------
        DataFrame
            As `regions`, without ``sign``. The ``probability`` is that of lying within the margin.
        """
        sizes = self._margins(delta)
        beyond = [
            self.flat.probability(size).values.reshape(len(sizes), -1)[c] for c, size in enumerate(sizes)
        ]
        return self._intervals(1 * self.equivalent(delta, level), 1 - np.concatenate(beyond)).drop(
            columns="sign"
        )

    def _integrate(
        self, values: xr.DataArray, start: float | None, end: float | None, window: float | None
    ) -> xr.DataArray:
        self._require_one_curve()
        weights = window_weights(self.grid, start, end, window)
        first = self.draws.isel(x=0, drop=True)
        coords = {**first.coords, **weights.coords}
        return xr.DataArray(
            values.values @ weights.values.T, dims=(*first.dims, *weights.dims[:-1]), coords=coords
        )

    def integral(
        self, start: float | None = None, end: float | None = None, *, window: float | None = None
    ) -> xr.DataArray:
        """Draws (chain, draw) of the integral of f over [start, end], by the trapezoid rule.

        With ``window``, over [s, s + window] for s along the grid, in a further dimension ``start``.
        """
        return self._integrate(self.draws, start, end, window)

    def measure(
        self, kind: str, start: float | None = None, end: float | None = None, *, window: float | None = None
    ) -> xr.DataArray:
        """Draws of Nguyen and Gelfand's m1 = ∫ f², m2 = ∫ 1(f ≥ 0) or m3 = ∫ max(f, 0).

        Of a contrast these are the distances d1, d2, d3, and ``kind`` takes either name. The other
        arguments and the shape are those of `integral`.
        """
        self._require_one_curve()
        return self._integrate(MEASURES[measure_number(kind)](self.draws), start, end, window).rename(kind)

    def peak(
        self, start: float | None = None, end: float | None = None, *, lowest: bool = False
    ) -> xr.Dataset:
        """Draws (chain, draw) of the ``height`` and ``position`` of the maximum over [start, end], or the minimum.

        Subtract two from one fit for their difference.
        """
        self._require_one_curve()
        inside, sign = within(self.grid, start, end)[0], -1 if lowest else 1
        first = self.draws.isel(x=0, drop=True)
        values = sign * self.draws.values[..., inside].reshape(first.size, -1)
        height, position = (part.reshape(first.shape) for part in summit(self.grid[inside], values))
        return xr.Dataset({"height": first.copy(data=sign * height), "position": first.copy(data=position)})

    def onset(
        self,
        *,
        size: float | None = None,
        fraction: float | None = None,
        direction: str | None = None,
        window: float | None = None,
        start: float | None = None,
        end: float | None = None,
    ) -> xr.DataArray:
        """Draws (chain, draw) of the first x at which f reaches a size, or a fraction of its own peak.

        Subtract two from one fit for their difference.

        Parameters
        ----------
        size : float, optional
            In the data's units. A negative one asks when f first falls to it.
        fraction : float, optional
            Instead of ``size``: such as 0.5, for the time to half of each draw's peak.
        direction : {"above", "below"}, optional
            Whether f must rise or fall. By default it is the side on which the mean of f goes furthest.
        window : float, optional
            First average f over this width of x. Use it on rough curves, whose noise makes a peak too high.
        start, end : float, optional
            Look only here. A draw that has already arrived at the start has its onset there.

        Returns
        -------
        DataArray
            NaN where a draw never arrives. ``attrs["probability"]`` is the share that do.

        Examples
        --------
        >>> f = FunctionPosterior.from_draws([[[0, 0, 2, 4], [0, 0, 0, 0.5]]])
        >>> f.onset(size=1).values.tolist(), f.onset(size=1).probability
        ([[1.5, nan]], 0.5)
        """
        self._require_one_curve()
        inside, first = within(self.grid, start, end)[0], self.draws.isel(x=0, drop=True)
        values = self.draws.values[..., inside].reshape(first.size, -1)
        values = values if window is None else landmarks.running_mean(self.grid[inside], values, window)
        found = landmarks.onsets(self.grid[inside], values, size, fraction, direction).reshape(first.shape)
        return (
            first.copy(data=found).rename("onset").assign_attrs(probability=float(np.isfinite(found).mean()))
        )

    def derivative(self, window: float | None = None) -> FunctionPosterior:
        """The posterior of df/dx, whose `regions` say where f rises and where it falls.

        Parameters
        ----------
        window : float, optional
            Take the mean slope over this width of x about each point, which steadies a rough curve. By default it is
            the slope between each point's two neighbours.
        """
        if not self.channels:  # images are refused, and channels are not
            self._require_one_curve()
        x = np.split(self.grid, len(self.channels) or 1)[0]

        def slopes(values: np.ndarray) -> np.ndarray:
            return landmarks.slopes(x, values.reshape(*values.shape[:-1], -1, len(x)), window).reshape(
                values.shape
            )

        return FunctionPosterior(
            lambda: slopes(self.draws.values),
            self.grid,
            mean=None if self.exact_mean is None else slopes(self.exact_mean),
            name=f"derivative of {self.name}",
            labels=(self.labels[0], f"{self.labels[1]} for each unit of {self.labels[0]}"),
            is_difference=True,
            channels=self.channels,
        )

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and bulk and tail effective sample sizes at each x."""
        draws = self.flat.draws.values
        sizes = {
            f"ess_{method}": arviz.diagnostic("ess", draws, method=method) for method in ("bulk", "tail")
        }
        return pd.DataFrame(
            {"r_hat": arviz.diagnostic("rhat", draws), **sizes}, index=pd.Index(self.grid, name="x")
        )

    def plot(
        self,
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        ax: Axes | None = None,
        margin: Margin | None = None,
        **line: Any,
    ) -> Axes:
        """Draw the mean and both bands; for a difference, also mark its `regions`. Returns the Axes.

        Parameters
        ----------
        level, delta, fdr
            As for `regions`.
        margin : float or dict, optional
            Also shade the intervals of `equivalence`.
        ax : Axes, optional
            Several functions can be drawn on one, and then take their colours in turn from Matplotlib's cycle.
        **line
            For the mean's line, such as ``color``, ``linestyle`` and ``label``. The bands take its colour.
        """
        from bayesfanova.plots.curves import Equivalence, Marks, plot_function
        from bayesfanova.plots.style import for_channels

        sizes = {} if margin is None else dict(zip(self.channels or [""], self._margins(margin)))
        if self.channels:
            return for_channels(
                self.channels,
                lambda name, panel: self.channel(name).plot(
                    level, delta=delta, fdr=fdr, ax=panel, margin=sizes.get(name), **line
                ),
                ax,
            )
        marks = None
        if self.is_difference or delta is not None or sizes:
            spans = self.regions(delta, fdr, level=level)[["start", "end"]].to_numpy()
            marks = Marks(spans, rule_name(delta, fdr, self.null), delta or 0.0, null=self.null)
            if sizes:
                within = self.equivalence(sizes[""], level=level)[["start", "end"]].to_numpy()
                marks = marks._replace(equivalence=Equivalence(within, sizes[""]))
        curves = np.array([self.mean, *self.band(level), *self.band(level, simultaneous=True)])
        return plot_function(self.grid, curves, level, (*self.labels, self.name), marks, ax, line)

    def plot_measures(self, window: float, level: float = 0.95) -> Figure:
        """Draw the three `measure` values, with intervals, for a window that slides along x; returns the Figure."""
        from bayesfanova.plots.curves import plot_measures

        check_probability("level", level)
        measures = [self.measure("md"[self.is_difference] + number, window=window) for number in "123"]
        return plot_measures(measures, window, level, self.labels)

    def _combine(
        self,
        other: FunctionPosterior | ArrayLike,
        operation: Callable[[np.ndarray, np.ndarray], np.ndarray],
        template: str,
        linear: bool,
    ) -> FunctionPosterior:
        if isinstance(other, FunctionPosterior):
            if not np.array_equal(self.grid, other.grid) or not same_pixels(self.surface, other.surface):
                raise InputError("The two functions lie on different grids.")
            linear = template in ("{} + {}", "{} - {}")
            their_mean = other.exact_mean
            their_name = _bracketed(other.name)
        elif isinstance(other, Real) or np.shape(other) == self.grid.shape:
            their_mean = np.asarray(other, dtype=float)
            their_name = "array" if their_mean.ndim else f"{their_mean:g}"
        else:
            return NotImplemented

        def draws() -> np.ndarray:
            theirs = (
                other.flat.draws.values
                if isinstance(other, FunctionPosterior)
                else np.asarray(other, dtype=float)
            )
            if theirs.ndim == 3 and theirs.shape != self.flat.draws.shape:
                raise InputError(
                    f"The functions have draws of shapes {self.flat.draws.shape} and {theirs.shape}; use one fit."
                )
            return operation(self.flat.draws.values, theirs)

        mean = None
        if linear and self.exact_mean is not None and their_mean is not None:
            mean = operation(self.exact_mean, their_mean)
        result = self.derived(draws, template.format(_bracketed(self.name), their_name), mean)
        result.is_difference |= " - " in template
        if (
            self.null and their_mean is not None and np.ndim(their_mean) == 0
        ):  # 100 * (ratio - 1) is set against 0
            result.null = float(operation(np.array(self.null), their_mean))
        return result

    def __add__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, operator.add, "{} + {}", True)

    def __sub__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, operator.sub, "{} - {}", True)

    def __mul__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, operator.mul, "{} × {}", True)

    def __truediv__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, operator.truediv, "{} / {}", True)

    def __rsub__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, lambda a, b: b - a, "{1} - {0}", True)

    def __rtruediv__(self, other: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        return self._combine(other, lambda a, b: b / a, "{1} / {0}", False)

    def __neg__(self) -> FunctionPosterior:
        return self._combine(-1, operator.mul, "-{}", True)

    __radd__, __rmul__ = __add__, __mul__

    def _transformed(
        self, function: Callable[[np.ndarray], np.ndarray], template: str, rising: bool
    ) -> FunctionPosterior:
        """The band follows the result's skewness. A ``rising`` function carries known quantiles over."""
        with np.errstate(all="ignore"):
            values, ends = function(self.flat.draws.values), function(np.array([*self.limits, self.null]))
        name = template.format(_bracketed(self.name))
        if count := int((~np.isfinite(values)).any(axis=(0, 1)).sum()):
            raise InputError(
                f"{name} has no finite value for some draws, at {count} of {len(self.grid)} points. The draws go "
                f"down to {plain(self.flat.draws.values.min())}."
            )
        result = self.derived(lambda: values, name)
        result.skewed, result.labels = True, (self.labels[0], template.format(_bracketed(self.labels[1])))
        result.is_difference &= bool(rising and np.isfinite(ends[2]))
        result.null = float(ends[2]) if result.is_difference else 0.0
        if not rising:
            result.limits = (0.0 if values.min() >= 0 else -np.inf), np.inf
            return result
        lowest = 0.0 if function is np.sqrt else -np.inf
        result.limits = (lowest if np.isnan(ends[0]) else ends[0]), ends[1]
        if self.known and self.exact_mean is not None and self.known.quantiles.min() > 0:
            result.known = self.known._replace(quantiles=function(self.known.quantiles))
            result.exact_mean, result.joint = function(self.exact_mean), lambda: self.largest_deviation
        return result

    def __pow__(self, exponent: FunctionPosterior | ArrayLike) -> FunctionPosterior:
        if not isinstance(exponent, Real):
            return self._combine(exponent, operator.pow, "{} ^ {}", False)
        power = float(exponent)
        return self._transformed(lambda f: f**power, f"{{}} ^ {power:g}", power > 0 and self.limits[0] >= 0)

    def __rpow__(self, base: ArrayLike) -> FunctionPosterior:
        result = self._combine(base, lambda a, b: b**a, "{1} ^ {0}", False)
        if result is not NotImplemented:
            result.skewed, result.is_difference = True, False
        return result

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: object) -> Any:
        if method != "__call__" or options or function not in (*_OPERATORS, *_RISING):
            return NotImplemented
        if function in _RISING:
            return self._transformed(function, f"{function.__name__} {{}}", True)
        side, other = ("", inputs[1]) if inputs[0] is self else ("r", inputs[0])
        other = other.item() if isinstance(other, np.ndarray) and not other.ndim else other
        return getattr(self, f"__{side}{_OPERATORS[function]}__")(other)

    def __getstate__(self) -> dict[str, object]:
        """A copy holds the draws themselves, and not the fit that makes them."""
        values = self.flat.draws.values if "draws" in vars(self.flat) else self._make()
        joint = None if self.joint is None else partial(np.asarray, self.joint())
        return vars(self) | {"_make": partial(np.asarray, values), "joint": joint}

    def __repr__(self) -> str:
        return (
            f"Posterior of {self.name} at {len(self.grid)} points; its mean runs from "
            f"{plain(self.flat.mean.values.min())} to {plain(self.flat.mean.values.max())}."
        )
