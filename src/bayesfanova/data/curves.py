"""The two shapes of data: curves on a common grid, and points that belong to no curve."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count, listing, worded
from bayesfanova.data import selection
from bayesfanova.data.factors import Factor, plain_numbers
from bayesfanova.data.times import elapsed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DesignTable: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]


def as_numbers(values: object, name: str) -> np.ndarray:
    """A float copy with NaN for missing values; text, dates, complex numbers and infinities are refused."""
    try:
        raw = np.asarray(values)
        if raw.dtype.kind in "cmM":
            raise TypeError("they are complex" if raw.dtype.kind == "c" else "they are times")
        if raw.dtype == object:
            raw = np.where(pd.isna(raw), np.nan, raw)
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        advice = worded(" For a table that also has label columns, use read_curves.", "")
        raise InputError(f"{name} must be a rectangular array of real numbers ({error}).{advice}") from None
    if isinstance(values, np.ma.MaskedArray):
        array[np.ma.getmaskarray(values)] = np.nan
    if np.isinf(array).any():
        where = tuple(int(i) for i in np.argwhere(np.isinf(array))[0])
        raise InputError(f"{name} has an infinite value at position {where}. Use NaN for a missing point.")
    return np.ascontiguousarray(array)


def _as_positions(values: ArrayLike, name: str, label: str) -> tuple[np.ndarray, str, list[str]]:
    """The positions as numbers, with the axis label and the notes that state the unit of times."""
    if times := elapsed(values):
        return times.positions, times.label(label), [times.note]
    return as_numbers(values, name), label, []


def _as_design(design: DesignTable | None, rows: int, unit: str) -> pd.DataFrame:
    if design is None:
        return pd.DataFrame(index=pd.RangeIndex(rows))
    try:
        frame = pd.DataFrame(design).reset_index(drop=True).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(f"design must be a table or a dict of equally long columns ({error}).") from None
    if len(frame) != rows:
        raise InputError(
            f"design has {len(frame)} rows, but there are {rows} {unit}s. Give one row for each {unit}."
        )
    if frame.columns.has_duplicates:
        raise InputError(
            f"The design repeats the column {listing(frame.columns[frame.columns.duplicated()])}."
        )
    for name, values in frame.items():
        frame[name] = plain_numbers(values)
    return frame


def _describe(design: pd.DataFrame, notes: list[str]) -> str:
    parts = []
    for name, column in design.items():
        kind = "numeric" if column.dtype.kind in "iuf" else "text"
        missing = f", {column.isna().sum()} missing" if column.hasnans else ""
        parts.append(f"{name} ({kind}, {column.nunique()} values{missing})")
    text = f"Design: {', '.join(parts)}." if parts else "No design columns."
    return f"{text} Read as: {'; '.join(notes)}." if notes else text


class Curves:
    """Curves observed on one grid, with a table that describes each curve.

    Parameters
    ----------
    values : array_like, shape (n, T)
        One row a curve, with NaN at missing points. One curve may be given with shape (T,).
    grid : array_like, shape (T,), optional
        Distinct positions, by default 0, ..., T - 1. Points are put in increasing order. Dates and durations
        become numbers, in a unit that is added to ``x_label``.
    design : DataFrame or dict, optional
        One row a curve, in the order of ``values``: the columns that formulas refer to.
    x_label, y_label : str
        Names, with units, for the axes of plots.
    notes : iterable of str
        How the data were read, which printing shows.

    Examples
    --------
    >>> Curves([[1, 2, 3, 4], [2, 3, 5, 4]], design={"group": ["a", "b"]})
    2 curves of 4 points, x from 0 to 3; 0 missing values. Design: group (text, 2 values).
    """

    def __init__(
        self,
        values: ArrayLike,
        grid: ArrayLike | None = None,
        design: DesignTable | None = None,
        *,
        x_label: str = "x",
        y_label: str = "y",
        notes: Iterable[str] = (),
    ) -> None:
        values = np.atleast_2d(as_numbers(values, "values"))
        if values.ndim != 2 or values.size == 0:
            raise InputError(f"values must have shape (curves, points), not {values.shape}.")
        n, length = values.shape
        grid, x_label, time_notes = _as_positions(
            np.arange(length) if grid is None else grid, "grid", x_label
        )
        if grid.shape != (length,):
            hint = " Curves go in rows: transpose the values." if grid.shape == (n,) else ""
            raise InputError(f"The grid has shape {grid.shape}, but each curve has {length} points.{hint}")
        if not (np.diff(grid) > 0).all():
            if np.isnan(grid).any() or len(np.unique(grid)) < length:
                raise InputError("The grid has missing or repeated positions. Each point needs its own.")
            values = values[:, np.argsort(grid)]
            grid = np.sort(grid)
        empty = np.flatnonzero(np.isnan(values).all(axis=1))
        if len(empty):
            raise InputError(f"Curve {listing(empty + 1)} (counting from 1) has no values. Remove it.")
        values.flags.writeable = grid.flags.writeable = False
        self.values: np.ndarray = values
        self.grid: np.ndarray = grid
        self.design: pd.DataFrame = _as_design(design, n, "curve")
        self.x_label = x_label
        self.y_label = y_label
        self.notes = [*notes, *time_notes]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray | pd.Series) -> Curves:
        """The curves chosen by a boolean mask, positions or a slice."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return self.with_values(self.values[chosen], self.design.iloc[chosen])

    def with_values(self, values: ArrayLike, design: DesignTable | None = None) -> Curves:
        """Curves on the same grid with other values, such as ``np.log2(curves.values)``, or another design."""
        design = self.design if design is None else design
        return Curves(values, self.grid, design, x_label=self.x_label, y_label=self.y_label, notes=self.notes)

    def changed(self, note: str, values: ArrayLike, grid: ArrayLike | None = None) -> Curves:
        """With other values, and a ``note`` that records the step."""
        labels, grid = {"x_label": self.x_label, "y_label": self.y_label}, self.grid if grid is None else grid
        return Curves(values, grid, self.design, **labels, notes=[*self.notes, note])

    def _kept(self, rows: np.ndarray, note: str) -> Curves:
        chosen = self[rows]
        return chosen.changed(note, chosen.values) if note else self

    def between(self, start: float | None = None, end: float | None = None) -> Curves:
        """The part of each curve from ``start`` to ``end``. Choose it before you look at the results.

        Curves with no value there are left out, and counted in the notes.
        """
        inside, note = selection.within(self.grid, start, end)
        seen = np.isfinite(self.values[:, inside]).any(axis=1)
        if not seen.any():
            raise InputError("No curve has a value in that stretch.")
        note += f", and left out {(~seen).sum()} curves with no value there" * (not seen.all())
        return self[seen].changed(note, self.values[seen][:, inside], self.grid[inside])

    def where(self, *conditions: str) -> Curves:
        """The curves that meet all the conditions, such as "group = a", "site = x, y", "sex != f" or "age >= 60"."""
        return self._kept(*selection.meeting(self.design, conditions))

    def dropna(self, *columns: str) -> Curves:
        """Without the curves that lack a value in these design columns, or in any. The notes count them."""
        return self._kept(*selection.complete(self.design, columns))

    def __repr__(self) -> str:
        return (
            f"{len(self)} curves of {len(self.grid)} points, x from {self.grid[0]:g} to {self.grid[-1]:g}; "
            f"{np.isnan(self.values).sum()} missing values. {_describe(self.design, self.notes)}"
        )

    def plot(self, by: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the curves, coloured by the design column ``by``; returns the Axes."""
        return _plot(self, by, ax)


class Points:
    """Observations y at positions x that belong to no curve.

    Parameters
    ----------
    x, y : array_like, shape (n,)
        Positions and values, none of them missing.
    design : DataFrame or dict, optional
        One row a point.
    x_label, y_label : str
        Names, with units, for the axes of plots.
    notes : iterable of str
        How the data were read, which printing shows.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        design: DesignTable | None = None,
        *,
        x_label: str = "x",
        y_label: str = "y",
        notes: Iterable[str] = (),
    ) -> None:
        self.x, x_label, time_notes = _as_positions(x, "x", x_label)
        self.y: np.ndarray = as_numbers(y, "y")
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not len(self.x):
            raise InputError(
                f"x and y must be vectors of one length, not of shapes {self.x.shape} and {self.y.shape}."
            )
        missing = np.flatnonzero(np.isnan(self.x) | np.isnan(self.y))
        if len(missing):
            raise InputError(f"Point {listing(missing + 1)} (counting from 1) lacks x or y. Remove it.")
        self.design: pd.DataFrame = _as_design(design, len(self.x), "point")
        self.x_label = x_label
        self.y_label = y_label
        self.notes = [*notes, *time_notes]

    def __len__(self) -> int:
        return len(self.x)

    def _kept(self, rows: np.ndarray, note: str) -> Points:
        labels, notes = {"x_label": self.x_label, "y_label": self.y_label}, [*self.notes, note]
        return Points(self.x[rows], self.y[rows], self.design[rows], **labels, notes=notes) if note else self

    def between(self, start: float | None = None, end: float | None = None) -> Points:
        """As `Curves.between`."""
        return self._kept(*selection.within(self.x, start, end))

    def where(self, *conditions: str) -> Points:
        """As `Curves.where`."""
        return self._kept(*selection.meeting(self.design, conditions))

    def dropna(self, *columns: str) -> Points:
        """As `Curves.dropna`."""
        return self._kept(*selection.complete(self.design, columns))

    def __repr__(self) -> str:
        return (
            f"{len(self)} points at {len(np.unique(self.x))} positions, x from {self.x.min():g} "
            f"to {self.x.max():g}. {_describe(self.design, self.notes)}"
        )

    def plot(self, by: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the points, coloured by the design column ``by``; returns the Axes."""
        return _plot(self, by, ax)


def _plot(data: Curves | Points, by: str | None, ax: Axes | None) -> Axes:
    from bayesfanova.plots.curves import plot_data

    x, y = (data.grid, data.values) if isinstance(data, Curves) else (data.x, data.y)
    factor = Factor("", ("",), np.zeros(len(data), int)) if by is None else Factor.read(data.design, by)
    return plot_data(x, y, (data.x_label, data.y_label), by, factor.levels, factor.codes, ax)


def bin_points(points: Points, bins: int | ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and each point's place on it, for a number of equal bins, their edges, or None."""
    if bins is None:
        return np.unique(points.x, return_inverse=True)
    low, high = points.x.min(), points.x.max()
    edges = as_numbers(bins, "bins")
    if np.ndim(bins) == 0:
        check_count("bins", bins, 2)
        edges = np.linspace(low, high, int(edges.item()) + 1)
    increasing = edges.ndim == 1 and len(edges) > 2 and (np.diff(edges) > 0).all()
    if not increasing or edges[0] > low or edges[-1] < high:
        raise InputError(f"Bin edges must increase and cover x, from {low:g} to {high:g}.")
    return (edges[1:] + edges[:-1]) / 2, np.searchsorted(edges[1:-1], points.x, side="right")


def is_evenly_spaced(grid: np.ndarray) -> bool:
    """Whether no position is over half a step from an even grid, which is all that rounding can do."""
    even = np.linspace(grid[0], grid[-1], len(grid))
    return bool(np.abs(grid - even).max() <= 0.5 * (even[1] - even[0]))


def fill_gaps(curves: Curves) -> np.ndarray:
    """Starting values at missing points: the median curve plus the curve's interpolated deviation."""
    values = curves.values.copy()
    grid = curves.grid
    missing = np.isnan(values)
    if not missing.any():
        return values
    seen = ~missing.all(axis=0)
    typical = np.interp(grid, grid[seen], np.nanmedian(values[:, seen], axis=0))
    for i in np.flatnonzero(missing.any(axis=1)):
        gap = missing[i]
        values[i, gap] = typical[gap] + np.interp(grid[gap], grid[~gap], (values[i] - typical)[~gap])
    return values
