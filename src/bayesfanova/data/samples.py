"""Curves at their own positions, and the steps that bring them to one grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count, listing, worded
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.factors import curve_named, label
from bayesfanova.data.warnings import about_raw
from bayesfanova.runtime.limits import require_memory

LONG_GAP = 3  # typical steps, beyond which nothing is interpolated


def _interpolated(grid: np.ndarray, x: np.ndarray, y: np.ndarray, longest: float) -> np.ndarray:
    """Linearly, with NaN outside the values and in gaps beyond ``longest``."""
    x, y, result = x[np.isfinite(y)], y[np.isfinite(y)], np.full(len(grid), np.nan)
    if not len(x):
        return result
    slack = 1e-9 * np.ptp(grid)
    before = np.searchsorted(x, grid + slack, "right") - 1
    after = np.searchsorted(x, grid - slack)
    inside = (before >= 0) & (after < len(x))
    inside[inside] = x[after[inside]] - x[before[inside]] <= longest + slack
    return np.where(inside, np.interp(grid, x, y), result)


def _binned(
    grid: np.ndarray, edges: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's count, and its least-squares line at the grid, or its mean where that would extrapolate far."""
    inside = (x >= edges[0]) & (x <= edges[-1])
    place, y = np.searchsorted(edges[1:-1], x[inside], "right"), y[inside]
    counts, offset = np.bincount(place, minlength=len(grid)), x[inside] - grid[place]
    dx, mean, dxx, dxy = (
        np.bincount(place, part, len(grid)) / counts.clip(1) for part in (offset, y, offset**2, offset * y)
    )
    spread = dxx - dx**2
    near = (counts >= 3) & (dx**2 < 3 * spread)
    return counts, mean - dx * np.divide(dxy - dx * mean, spread, out=np.zeros(len(grid)), where=near)


@dataclass(frozen=True, eq=False)
class Samples:
    """Point i belongs to curve ``row[i]``, and has the values ``y[i]``, one for each channel, at ``x[i]``."""

    row: np.ndarray
    x: np.ndarray
    y: np.ndarray  # (points, channels)
    design: pd.DataFrame
    x_label: str
    names: tuple[str, ...]  # of the channels
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, curves: Curves) -> Samples:
        n, length = len(curves), len(curves.axis)
        y = curves.values.reshape(n, -1, length).transpose(0, 2, 1).reshape(n * length, -1)
        row, x = np.repeat(np.arange(n), length), np.tile(curves.axis, n)
        return cls(
            row,
            x,
            y,
            curves.design,
            curves.x_label,
            curves.channels or (curves.y_label,),
            tuple(curves.notes),
        )

    @classmethod
    def of_trials(cls, trials: Sequence[ArrayLike], names: Sequence[str] = ()) -> Samples:
        """From arrays (T_i,) or (T_i, channels) of unequal lengths, at the positions 0, 1, ..."""
        each = [as_numbers(trial, "A trial") for trial in trials]
        width = max(trial[:1].size for trial in each)
        each = [trial.reshape(len(trial), -1) if trial.size else np.zeros((0, width)) for trial in each]
        if len({trial.shape[1] for trial in each}) > 1:
            raise InputError("The trials differ in their number of channels.")
        count, sizes = each[0].shape[1], list(map(len, each))
        names = names if len(names) == count else ["y" + str(c + 1) * (count > 1) for c in range(count)]
        row = np.repeat(np.arange(len(each)), sizes)
        x = np.concatenate([np.arange(float(size)) for size in sizes])
        return cls(row, x, np.vstack(each), pd.DataFrame(index=range(len(each))), "x", tuple(names))

    def kept(self, rows: np.ndarray, note: str) -> Samples:
        """The curves in the mask ``rows``."""
        points, design = rows[self.row], self.design[rows].reset_index(drop=True)
        row = (np.cumsum(rows) - 1)[self.row[points]]
        return replace(
            self, row=row, x=self.x[points], y=self.y[points], design=design, notes=(*self.notes, note)
        )

    def without_empty(self) -> Samples:
        seen = np.bincount(self.row, np.isfinite(self.y).any(axis=1), len(self.design)) > 0
        return (
            self
            if seen.all() or not seen.any()
            else self.kept(seen, f"left out {(~seen).sum()} curves with no values")
        )

    def _each(self) -> Iterator[np.ndarray]:
        """Each curve's points that have a value, in the order of x."""
        order = np.lexsort([self.x, self.row])
        order = order[np.isfinite(self.y[order]).any(axis=1)]
        return iter(np.split(order, np.searchsorted(self.row[order], np.arange(1, len(self.design)))))

    def curves(self, values: np.ndarray, grid: np.ndarray, *notes: str) -> Curves:
        several = len(self.names) > 1
        return Curves(
            values if several else values[..., 0],
            grid,
            self.design,
            x_label=self.x_label,
            y_label="y" if several else self.names[0],
            notes=[*self.notes, *notes],
            channels=self.names * several,
        )

    def as_they_are(self) -> Curves:
        """On all the positions that occur, with NaN where a curve lacks one."""
        column, grid = pd.factorize(self.x, sort=True)
        shape = len(self.design), len(grid), len(self.names)
        advice = f"Name a grid with {worded('grid= or normalise=', '--grid or --normalise')}."
        require_memory(
            24.0 * np.prod(shape, dtype=float), f"{shape[0]} curves at {shape[1]} distinct positions", advice
        )
        values = np.full(shape, np.nan)
        values[self.row, column] = self.y
        return self.curves(values, grid)

    def without_codes(self, missing: float | Sequence[float]) -> Samples:
        """With the codes for a missing value taken out, of the design too."""
        codes, design = as_numbers(missing, "missing").ravel(), self.design
        coded = np.isclose(self.y[..., None], codes, rtol=1e-7, atol=0).any(axis=-1)
        about = design.isin([*codes, *map(label, codes)])
        note = f"{coded.sum()} values of {', '.join(map(label, codes))} taken as missing"
        if about.any(axis=None):
            note += f", and {about.sum(axis=None)} in {listing(design.columns[about.any()])}"
        return replace(
            self, y=np.where(coded, np.nan, self.y), design=design.mask(about), notes=(*self.notes, note)
        )

    def warnings(self) -> list[str]:
        """About codes and wraps, which cannot be seen once values are interpolated."""
        each = list(self._each())
        x = np.zeros((len(each), max(map(len, each))))
        y = np.full((len(each), max(map(len, each)), len(self.names)), np.nan)
        for row, points in enumerate(each):
            x[row, : len(points)], y[row, : len(points)] = self.x[points], self.y[points]
        return list(
            dict.fromkeys(warning for c in range(len(self.names)) for warning in about_raw(y[..., c], x))
        )

    def unwrapped(self, period: float, channels: Sequence[int]) -> Samples:
        """With no jumps of a whole period within a curve."""
        y = self.y.copy()
        for points in self._each():
            for channel in channels:
                seen = points[np.isfinite(y[points, channel])]
                y[seen, channel] = np.unwrap(y[seen, channel], period=period)
        return replace(self, y=y)

    def normalised(self, count: int) -> Curves:
        """Each curve from 0 to 100% of its own duration, which joins the design."""
        check_count("normalise", count, 2)
        grid, rows, durations = np.linspace(0, 100, count), [], []
        for row, points in enumerate(self._each()):
            if len(points) < 2:
                raise InputError(
                    f"There are under two values in {curve_named(self.design, row)}, so it has no duration."
                )
            durations.append(np.ptp(self.x[points]))
            share = 100 * (self.x[points] - self.x[points[0]]) / durations[-1]
            longest = max(LONG_GAP * float(np.median(np.diff(share))), grid[1])
            rows.append([_interpolated(grid, share, y, longest) for y in self.y[points].T])
        name = "trial_duration" if "duration" in self.design else "duration"
        note = (
            f"interpolated to {count} points from 0 to 100% of each curve's {name}, which runs from "
            f"{min(durations):.4g} to {max(durations):.4g} in {self.x_label}"
        )
        normalised = replace(self, design=self.design.assign(**{name: durations}), x_label="% of duration")
        return normalised.curves(np.transpose(rows, (0, 2, 1)), grid, note)

    def on_grid(self, positions: ArrayLike) -> Curves:
        """Interpolated, but averaged where three or more values are nearest to one point of the grid."""
        grid = as_numbers(positions, "grid")
        if np.ndim(positions) == 0:
            check_count("grid", positions, 2)
            grid = np.linspace(self.x.min(), self.x.max(), int(grid.item()))
        if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
            raise InputError("grid is a number of points, or two or more increasing positions.")
        require_memory(
            24.0 * len(self.design) * len(grid) * len(self.names), "This grid", "Take fewer points."
        )
        middles, each = (grid[1:] + grid[:-1]) / 2, list(self._each())
        edges = np.concatenate([[2 * grid[0] - middles[0]], middles, [2 * grid[-1] - middles[-1]]])
        steps = np.concatenate([np.diff(self.x[points]) for points in each])
        longest = max(
            LONG_GAP * float(np.median(steps)) if len(steps) else 0, 2 * float(np.median(np.diff(grid)))
        )
        values, binned = np.empty((len(each), len(grid), len(self.names))), 0
        for row, points in enumerate(each):
            for channel, y in enumerate(self.y[points].T):
                x, y = self.x[points][np.isfinite(y)], y[np.isfinite(y)]
                line = _interpolated(grid, x, y, longest)
                counts, binned_value = _binned(grid, edges, x, y)
                averaged = (counts >= 3) | ((counts > 0) & np.isnan(line))
                values[row, :, channel] = np.where(averaged, binned_value, line)
                binned += int(averaged.sum())
        kept, known = np.isfinite(values).any(axis=(1, 2)), np.isfinite(values).sum()
        if not kept.any():
            raise InputError(
                f"No value lies on the grid. The data run from {self.x.min():g} to {self.x.max():g}."
            )
        notes = [
            f"put on a grid of {len(grid)} points, with {known - binned} values interpolated, {binned} binned, and "
            f"{values[kept].size - known} left missing outside a curve's range or in gaps over {longest:.3g}"
        ]
        if outside := ((self.x < edges[0]) | (self.x > edges[-1])).sum():
            notes.append(
                f"{outside} points lie beyond the grid, and {(~kept).sum()} curves with none on it are left out"
            )
        curves = replace(self, design=self.design[kept]).curves(values[kept], grid, *notes)
        curves.regridded = True
        return curves

    def cut(self, events: Sequence[np.ndarray]) -> Samples:
        """Cycles from each of a curve's ``events`` to the next, each starting at 0."""
        parents, numbers, xs, ys = [], [], [], []
        for row, (points, times) in enumerate(zip(self._each(), map(np.unique, events))):
            x = self.x[points]
            if len(x):  # files store the times of events less precisely than those of frames
                times = np.where(np.isclose(times, inside := times.clip(x[0], x[-1]), 1e-6, 0), inside, times)
            if len(times) < 2 or not len(x) or not x[0] <= times[0] < times[-1] <= x[-1]:
                raise InputError(
                    f"To be cut, {curve_named(self.design, row)} needs two or more events within its own "
                    f"positions, and has {listing(times) or 'none'}."
                )
            longest = LONG_GAP * float(np.median(np.diff(x)))
            for number, (start, end) in enumerate(zip(times, times[1:]), 1):
                first, last = np.searchsorted(x, start, "right"), np.searchsorted(x, end)
                positions = np.concatenate([[start], x[first:last], [end]])
                near = slice(first - 1, last + 1)
                ys.append(
                    np.transpose(
                        [_interpolated(positions, x[near], y, longest) for y in self.y[points[near]].T]
                    )
                )
                xs.append(positions - start)
                parents.append(row)
                numbers.append(number)
        if "cycle" in self.design:
            raise InputError(
                "The cycles are numbered in a column 'cycle', and the design has one already. Rename it."
            )
        design = self.design.iloc[parents].reset_index(drop=True).assign(cycle=numbers)
        note = f"cut into {len(design)} cycles, without what lies before a first event or after a last"
        rows = np.repeat(np.arange(len(xs)), [len(x) for x in xs])
        return replace(
            self, row=rows, x=np.concatenate(xs), y=np.vstack(ys), design=design, notes=(*self.notes, note)
        )
