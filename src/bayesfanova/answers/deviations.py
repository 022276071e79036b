"""New curves against the range in which a fit expects those of a new subject."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_probability, listing, worded
from bayesfanova.answers import new_curves, tails
from bayesfanova.answers.findings import stretches
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import UNIT_NAMES, Factor, column, label
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.discoveries import with_channels
from bayesfanova.runtime.display import as_html, plain, position
from bayesfanova.runtime.progress import collect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MOST_PANELS = 24


class NormalRange(NamedTuple):
    """Of a new subject's curve. The first four have shape (T,)."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    largest: np.ndarray  # for each draw, its largest distance from the mean in sd


@dataclass(repr=False)
class Deviations:
    """What `Fit.deviations` returns. It prints a sentence for each curve.

    Attributes
    ----------
    curves : Curves
        The new curves, after any averaging.
    names : list
        What the column ``curve`` calls them: their row numbers from 0, or with ``by`` their labels.
    ranges : list
        For each, the ``mean``, ``sd``, ``lower`` and ``upper`` of its normal range, each of shape (T,).
    level : float
    titles : list of str
        The names, with what the design says of each curve.
    widening : float
        How many times as wide as the model's own a range is, at most, because the fitted curves have heavy tails.
    """

    curves: Curves
    names: list[int] | list[str]
    ranges: list[NormalRange]
    level: float
    titles: list[str]
    widening: float = 1.0

    @cached_property
    def z(self) -> np.ndarray:
        """Shape (curves, T): each value's distance from its expected one, in sd of a new subject."""
        pairs = zip(self.curves.values, self.ranges)
        return np.array(
            [(y - normal.mean) / np.where(normal.sd > 0, normal.sd, np.nan) for y, normal in pairs]
        )

    def _regions(self, i: int) -> pd.DataFrame:
        y, normal, x = self.curves.values[i], self.ranges[i], self.curves.grid
        signs, difference, rows = 1 * (y > normal.upper) - (y < normal.lower), y - normal.mean, []
        runs = discoveries.runs(signs, len(self.curves.channels))
        for run in runs:
            peak = run.start + int(np.abs(difference[run]).argmax())
            where = x[run.start], x[run.stop - 1], signs[peak], run.stop - run.start
            rows.append((*where, difference[run].mean(), difference[peak], x[peak], self.z[i, peak]))
        names = ["start", "end", "sign", "points", "mean", "peak", "peak_at", "z"]
        table = pd.DataFrame(rows, columns=names, dtype=float).astype({"sign": int, "points": int})
        table = with_channels(table, runs, len(x), self.curves.channels)
        table.insert(0, "curve", pd.Series([self.names[i]] * len(table), dtype=type(self.names[i])))
        return table

    def regions(self) -> pd.DataFrame:
        """The intervals on which a curve lies outside its normal range, one a row.

        Returns
        -------
        DataFrame
            ``curve``, ``start``, ``end``, ``sign`` and ``points``; the curve's ``mean`` distance from the expected one
            there; and the largest distance, ``peak``, with its place ``peak_at`` and its size in sd, ``z``.
        """
        return pd.concat(map(self._regions, range(len(self.names))), ignore_index=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By curve: whether it is ``outside``, its ``largest_z``, and the ``chance`` of that in a new subject."""
        largest = np.nan_to_num(np.abs(self.z)).max(axis=1)
        columns = {
            "outside": [
                ((y < normal.lower) | (y > normal.upper)).any()
                for y, normal in zip(self.curves.values, self.ranges)
            ],
            "largest_z": largest,
            "chance": [
                (1 + (normal.largest >= z).sum()) / (1 + len(normal.largest))
                for z, normal in zip(largest, self.ranges)
            ],
        }
        return pd.DataFrame(columns, pd.Index(self.names, name="curve"))

    @property
    def findings(self) -> list[str]:
        """A count, and then a sentence for each curve that lies outside."""
        outside = np.flatnonzero(self.table["outside"])
        count = (
            f"New curves outside the normal range: {len(outside)} of {len(self.names)}. "
            f"That range holds the whole curve of {100 * self.level:g}% of subjects like those fitted."
        )
        if self.widening > 1.005:
            count += (
                f" It is {self.widening:.2f} times as wide as the model's, since some of them stray that far."
            )
        return [count, *map(self._finding, outside.tolist())]

    def _finding(self, i: int) -> str:
        """Channels have units of their own, so the one that is furthest out is chosen by its distance in sd."""
        regions, x, parts = self._regions(i), self.curves.grid, []
        regions = regions if "channel" in regions else regions.assign(channel="")
        for name, part in regions.groupby("channel", sort=False):
            for sign, side in (
                part.drop(columns="channel").sort_values("sign", ascending=False).groupby("sign", sort=False)
            ):
                where = f" in {name}" if name else ""
                parts.append(
                    f"{'above' if sign > 0 else 'below'}{where} at {self.curves.x_label} = {stretches(side, x)}"
                )
        furthest = regions[
            regions["channel"] == regions["channel"][regions["z"].abs().fillna(np.inf).idxmax()]
        ]
        peak = furthest.loc[furthest["peak"].abs().idxmax()]
        channel = f" in {peak['channel']}" if peak["channel"] else ""
        return (
            f"Curve {self.titles[i]} is {'; '.join(parts)}. It is {plain(peak['peak'], 3, sign=True)} from the "
            f"expected curve{channel} at {position(peak['peak_at'], x)}, which is {abs(peak['z']):.1f} sd."
        )

    def plot(self) -> Figure:
        """Draw each curve over its normal range, and return the Figure. Of many curves, the most unusual are shown."""
        from bayesfanova.plots.curves import RangePanel, plot_ranges

        curves, count = self.curves, max(MOST_PANELS // len(self.curves.stretches), 1)
        panels = [
            RangePanel(
                f"curve {self.titles[i]}",
                name,
                curves.values[i, part],
                np.array(self.ranges[i][:4])[[0, 2, 3], part],
            )
            for i in np.sort(np.argsort(self.table["chance"].to_numpy(), kind="stable")[:count])
            for name, part in zip(curves.channels or [curves.y_label], curves.stretches)
        ]
        return plot_ranges(curves.axis, curves.x_label, panels, self.level)

    def _repr_html_(self) -> str:
        return as_html(self.findings, {"": self.table})

    def __repr__(self) -> str:
        return "\n".join(self.findings)


def _settings(model: Engine[Posterior], new: pd.DataFrame) -> pd.DataFrame:
    """The columns on which a new subject's curves depend. Its label is not among them, so that it stays new."""
    design = model.problem.design
    factors = [name for name, variable in design.variables.items() if isinstance(variable, Factor)]
    needed = sorted({*factors, *design.predictors, *new_curves.slope_columns(design), *model.spread_columns})
    if lacking := [name for name in needed if name not in new]:
        raise InputError(
            f"The normal range depends on {listing(lacking)}, which the new curves' design lacks."
        )
    return pd.DataFrame({name: column(new, name) for name in needed}, new.index)


def _averaged(
    new: Curves, settings: pd.DataFrame, by: str, factors: list[str]
) -> tuple[Curves, list[str], np.ndarray]:
    """Over the curves that share ``by`` and all factors; with their labels, and how many they were."""
    varying = [
        name
        for name in factors
        if name != by and settings[name].groupby(column(new.design, by)).nunique().max() > 1
    ]
    cells = Factor.crossing(new.design, [by, *varying])
    rules = {name: "first" if name in factors else "mean" for name in settings}
    frame = (
        settings.groupby(cells.codes).agg(rules) if rules else pd.DataFrame(index=range(len(cells.levels)))
    )
    values = pd.DataFrame(new.values).groupby(cells.codes).mean().to_numpy()
    return new.with_values(values, frame), list(cells.levels), np.bincount(cells.codes)


def prepared(
    model: Engine[Posterior], new: Curves, trials: float | str, by: str | None
) -> tuple[Curves, list[int] | list[str], np.ndarray]:
    """The curves to judge, with only the design that matters; their names; and how many trials each is the mean of."""
    problem = model.problem
    if not isinstance(new, Curves):
        raise InputError(f"Give the new curves as Curves, with their design, not as {type(new).__name__}.")
    if not isinstance(problem.data, Curves) or not np.array_equal(problem.data.grid, problem.grid):
        raise InputError("A normal range needs a fit of whole curves on a common grid.")
    new = new_curves.like_fitted(new, problem.data)
    settings = _settings(model, new.design)
    problem.design.rows(settings)  # refuses a level that was not fitted
    given = column(new.design, trials) if isinstance(trials, str) else pd.Series([trials] * len(new))
    counts = pd.to_numeric(given, "coerce").to_numpy(float)
    if not (counts >= 1).all():
        raise InputError("trials is how many trials each new curve is the mean of, so it is at least 1.")
    names: list[int] | list[str] = list(range(len(new)))
    if by is None:
        new = new.with_values(new.values, settings)
    elif np.ptp(counts):
        raise InputError("Curves that are the means of different numbers of trials cannot be averaged again.")
    else:
        numeric = new_curves.slope_columns(problem.design)
        new, names, sizes = _averaged(new, settings, by, [name for name in settings if name not in numeric])
        counts = counts[0] * sizes
    if counts.max() > 1 and not problem.design.random:
        raise InputError(
            "The fit has no random term, so it cannot tell how much a mean of several trials varies. Fit single "
            f"trials with (1|subject); or fit such means, and leave out "
            f"{worded('trials and by', '--new-trials and --new-by')}."
        )
    return new, names, counts


def _titles(design: pd.DataFrame) -> list[str]:
    """Row numbers, each with its label in the column that best tells the curves apart."""
    labels = {
        name: values for name, values in design.items() if values.dtype.kind != "f" and not values.hasnans
    }
    if not labels:
        return [str(row) for row in design.index]
    best = max(labels, key=lambda name: (bool(UNIT_NAMES.fullmatch(str(name))), labels[name].nunique()))
    return [f"{row} ({best} {label(value)})" for row, value in labels[best].items()]


def deviations(fit: Posterior, new: Curves, level: float, trials: float | str, by: str | None) -> Deviations:
    check_probability("level", level)
    judged, names, counts = prepared(fit.engine, new, trials, by)
    titles = _titles(new.design) if by is None else list(map(str, names))
    settings = judged.design
    keys = [(*map(label, row), count) for row, count in zip(settings.to_numpy(object), counts)]

    data, factors = fit.problem.data, [1.0]
    assert isinstance(data, Curves)
    distances = cache(lambda averaged: tails.largest_distances(data, fit.problem.design, averaged))

    def normal_range(key: tuple[object, ...]) -> NormalRange:
        i = keys.index(key)
        draws = fit.new_mean(settings.iloc[[i]], counts[i], new_curves.stream(fit.draws, "range", *key))
        f = fit.function(lambda: draws, "")
        factors.append(wider := tails.widening(distances(bool(counts[i] > 1)), f.largest_deviation, level))
        mean = f.mean.values
        lower, upper = (mean + wider * (end.values - mean) for end in f.band(level, simultaneous=True))
        return NormalRange(mean, f.sd.values, lower, upper, wider * f.largest_deviation)

    distinct = list(dict.fromkeys(keys))
    ranges = dict(zip(distinct, collect(map(normal_range, distinct), len(distinct), "Finding normal ranges")))
    return Deviations(judged, names, [ranges[key] for key in keys], level, titles, max(factors))
