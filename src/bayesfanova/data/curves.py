"""The two shapes of data: curves on a common grid, and points that belong to no curve."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count, listing, worded
from bayesfanova._look import ByLevel, Look
from bayesfanova.data import selection
from bayesfanova.data.domain import Domain
from bayesfanova.data.factors import Factor, channel_index, curve_named, plain_numbers
from bayesfanova.data.foreign import as_pandas, refuse_nested
from bayesfanova.data.grids import as_numbers
from bayesfanova.data.measures import in_brief
from bayesfanova.data.registration import Landmarks, find_warps, warped
from bayesfanova.data.times import as_positions
from bayesfanova.data.warnings import about_design, about_values
from bayesfanova.runtime.display import as_html, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


__all__ = ["Curves", "DesignTable", "Points", "as_numbers", "bin_points", "detached"]
MOST_DESCRIBED = 16  # design columns
Data = TypeVar("Data")
DesignTable: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]


def as_design(design: DesignTable | None, rows: int, unit: str) -> pd.DataFrame:
    if design is None:
        return pd.DataFrame(index=pd.RangeIndex(rows))
    try:
        frame = pd.DataFrame(as_pandas(design)).reset_index(drop=True).rename(columns=str)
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
        refuse_nested(name, values)
        frame[name] = plain_numbers(values)
    return frame


def describe_design(design: pd.DataFrame, notes: list[str]) -> str:
    parts = []
    for name, (first, *others) in in_brief(design).items():
        if others:
            parts.append(f"{name} ({1 + len(others)} numeric columns)")
            continue
        column = design[first]
        kind = "numeric" if column.dtype.kind in "iuf" else "text"
        missing = f", {column.isna().sum()} missing" if column.hasnans else ""
        parts.append(f"{name} ({kind}, {column.nunique()} values{missing})")
    if len(parts) > MOST_DESCRIBED:
        parts[MOST_DESCRIBED - 1 :] = [f"and {len(parts) - MOST_DESCRIBED + 1} more"]
    text = f"Design: {', '.join(parts)}." if parts else "No design columns."
    return f"{text} Read as: {'; '.join(notes)}." if notes else text


def _by_channel(values: np.ndarray, channels: tuple[str, ...]) -> np.ndarray:
    """(n, channels, T), from (n, T, channels) or from the channels side by side."""
    count = max(len(channels), 1)
    if len(set(channels)) < len(channels) or len(channels) == 1:
        raise InputError(f"channels needs two or more distinct names, not {listing(channels)}.")
    if channels and values.size and values.ndim == 3 and values.shape[2] == count:
        return values.transpose(0, 2, 1)
    if values.ndim != 2 or values.size == 0 or values.shape[1] % count:
        shape = f"(curves, points, {count})" if channels else "(curves, points)"
        raise InputError(f"values must have shape {shape}, not {values.shape}.")
    return values.reshape(len(values), count, -1)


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
        How the data were read and what was done to them, which printing shows.
    channels : sequence of str
        For several channels, their names; ``values`` then has shape (n, T, channels). The attributes ``values``
        and ``grid`` hold the channels side by side, ``axis`` is the grid of one, and `channel` takes one out.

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
        channels: Sequence[str] = (),
    ) -> None:
        values = _by_channel(np.atleast_2d(as_numbers(values, "values")), tuple(channels))
        n, _, length = values.shape
        grid, x_label, time_notes = as_positions(np.arange(length) if grid is None else grid, "grid", x_label)
        if grid.shape != (length,):
            hint = " Curves go in rows: transpose the values." if grid.shape == (n,) else ""
            raise InputError(f"The grid has shape {grid.shape}, but each curve has {length} points.{hint}")
        if not (np.diff(grid) > 0).all():
            if np.isnan(grid).any() or len(np.unique(grid)) < length:
                raise InputError("The grid has missing or repeated positions. Each point needs its own.")
            values = values[..., np.argsort(grid)]
            grid = np.sort(grid)
        self.domain = Domain(grid, tuple(channels))
        values = np.ascontiguousarray(values.reshape(n, -1))
        self.design: pd.DataFrame = as_design(design, n, "curve")
        if len(empty := np.flatnonzero(np.isnan(values).all(axis=1))):
            name = curve_named(self.design, empty[0])
            more = f", nor have {len(empty) - 1} more" if len(empty) > 1 else ""
            advice = worded("", ", as with --where or --drop-missing")
            raise InputError(f"{name[0].upper()}{name[1:]} has no values{more}. Remove it{advice}.")
        values.flags.writeable = grid.flags.writeable = False
        self.values: np.ndarray = values
        self.x_label = x_label
        self.y_label = y_label
        self.notes = [*notes, *time_notes]
        self.announced: list[str] = []  # the warnings that a reader has given
        self.regridded = False  # whether the user chose the grid
        # A full turn of each channel of angles. A lone channel is named "".
        self.periods: dict[str, float] = {}
        self.stem = ""  # of the numbered columns that a wide table held them in
        self.as_read = (
            False  # whether nothing was done to those, so that other columns can stand in their place
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def axis(self) -> np.ndarray:
        """The positions of one channel."""
        return self.domain.axis

    @property
    def grid(self) -> np.ndarray:
        """The position of each column of ``values``."""
        return self.domain.grid

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, if there are several."""
        return self.domain.channels

    @property
    def stretches(self) -> list[slice]:
        """Each channel's columns of ``values``."""
        return self.domain.stretches

    def channel(self, *names: str) -> Curves:
        """One channel alone, or some of them."""
        chosen = [channel_index(self.channels, name) for name in names]
        values = np.hstack([self.values[:, self.stretches[c]] for c in chosen])
        kept = [self.channels[c] for c in chosen]
        y_label, channels = (kept[0], []) if len(kept) == 1 else (self.y_label, kept)
        curves = Curves(
            values,
            self.axis,
            self.design,
            x_label=self.x_label,
            y_label=y_label,
            notes=self.notes,
            channels=channels,
        )
        curves.regridded = self.regridded
        curves.periods = {
            name if channels else "": self.periods[name] for name in kept if name in self.periods
        }
        return curves

    def warnings(self) -> list[str]:
        """Signs that the values mislead: codes for missing values, angles that wrap, copies and unequal lengths."""
        found = {warning: warning for warning in about_design(self.design)}
        for name, part in zip(self.channels or [""], self.stretches):
            for warning in about_values(self.values[:, part], self.axis, not self.regridded):
                found.setdefault(warning, f"In {name}: {warning}" if name else warning)
        return list(found.values())

    doubts = warnings  # its name in earlier releases

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray | pd.Series) -> Curves:
        """The curves chosen by a boolean mask, positions or a slice."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        curves = self.with_values(self.values[chosen], self.design.iloc[chosen])
        curves.as_read, curves.periods = self.as_read, self.periods
        return curves

    def with_values(self, values: ArrayLike, design: DesignTable | None = None) -> Curves:
        """Curves on the same grid with other values, such as ``np.log2(curves.values)``, or another design."""
        curves = self._like(values, self.axis, self.design if design is None else design, self.notes)
        if self.periods and not np.array_equal(curves.values, self.values, equal_nan=True):
            curves.periods = {}  # they may be in other units, or no angles at all
        return curves

    def changed(self, note: str, values: ArrayLike, grid: ArrayLike | None = None) -> Curves:
        """With other values, and a ``note`` that records the step."""
        return self._like(values, self.axis if grid is None else grid, self.design, [*self.notes, note])

    def _like(self, values: ArrayLike, grid: ArrayLike, design: DesignTable, notes: list[str]) -> Curves:
        curves = Curves(
            values,
            grid,
            design,
            x_label=self.x_label,
            y_label=self.y_label,
            notes=notes,
            channels=self.channels,
        )
        curves.announced, curves.regridded, curves.stem = self.announced, self.regridded, self.stem
        curves.periods = self.periods
        return curves

    def kept(self, rows: np.ndarray, note: str) -> Curves:
        chosen = self[rows]
        chosen.notes.append(note)
        return chosen if note else self

    def between(self, start: float | None = None, end: float | None = None) -> Curves:
        """The part of each curve from ``start`` to ``end``. Choose it before you look at the results.

        Curves with no value there are left out, and counted in the notes.
        """
        kept, note = selection.within(self.axis, start, end)
        inside = np.resize(kept, len(self.grid))
        seen = np.isfinite(self.values[:, inside]).any(axis=1)
        if not seen.any():
            raise InputError("No curve has a value in that stretch.")
        note += f", and left out {(~seen).sum()} curves with no value there" if not seen.all() else ""
        return self[seen].changed(note, self.values[seen][:, inside], self.axis[kept])

    def relative_to(self, start: float | None, end: float | None, *, percent: bool = False) -> Curves:
        """Each curve less its own baseline b, which is its mean from ``start`` to ``end``, in each channel.

        With ``percent``, it is the change 100 (y - b) / b, and every baseline must be positive.

        Examples
        --------
        >>> Curves([[2, 2, 3, 5]], grid=[-2, -1, 0, 1]).relative_to(-2, -1, percent=True).values
        array([[  0.,   0.,  50., 150.]])
        """
        window, values = selection.within(self.axis, start, end, 1)[0], self.domain.by_channel(self.values)
        seen = np.isfinite(values[..., window]).sum(axis=2, keepdims=True)
        baseline = np.nansum(values[..., window], axis=2, keepdims=True) / np.where(seen, seen, np.nan)
        span = f"from {self.axis[window][0]:g} to {self.axis[window][-1]:g}"
        faults = {
            f"has no value {span}": (seen == 0) & np.isfinite(values).any(axis=2, keepdims=True),
            "has a baseline of zero or less, so a percentage of it means nothing": percent & (baseline <= 0),
        }
        for fault, wrong in faults.items():
            if len(rows := np.flatnonzero(wrong.any(axis=(1, 2)))):
                name, more = (
                    curve_named(self.design, rows[0]),
                    f", as do {len(rows) - 1} more" if len(rows) > 1 else "",
                )
                raise InputError(
                    f"{name[0].upper()}{name[1:]} {fault}{more}. Leave it out, or choose another baseline."
                )
        change = 100 * (values - baseline) / baseline if percent else values - baseline
        note = f"taken as the {'percent change' if percent else 'change'} from each curve's mean {span}"
        curves = self.changed(note, change.reshape(len(self), -1))
        curves.y_label, curves.periods = "% change from baseline" if percent else self.y_label, {}
        return curves

    def where(self, *conditions: str) -> Curves:
        """The curves that meet all the conditions, such as "group = a", "site = x, y", "sex != f" or "age >= 60"."""
        return self.kept(*selection.meeting(self.design, conditions))

    def dropna(self, *columns: str) -> Curves:
        """Without the curves that lack a value in these design columns, or in any. The notes count them."""
        return self.kept(*selection.complete(self.design, columns))

    def register(
        self, landmarks: Landmarks = None, *, channel: str | None = None, stiffness: float = 0.01
    ) -> Registration:
        """Align the curves in x. Returns ``(aligned, warps)``, both Curves, so that size and timing can each be tested.

        Parameters
        ----------
        landmarks : str, sequence of str, or array_like of shape (n, k), optional
            "peak", "trough", design columns of positions, or the positions themselves. Without landmarks the
            warping is elastic, which needs the ``[register]`` extra.
        channel : str, optional
            The channel to align by. The others follow its warps.
        stiffness : float
            The penalty on elastic warping. Raise it for noisy curves.
        """
        if np.isnan(self.values).any() or len(self) < 2 or len(self.axis) < 4:
            raise InputError("Registration needs two or more complete curves, of at least 4 points.")
        if self.channels and channel is None:
            raise InputError(
                f"Name the channel to align by, such as channel={self.channels[0]!r}. All follow its warps."
            )
        guide = self if channel is None else self.channel(channel)
        warps, note = find_warps(self.axis, guide.values, self.design, landmarks, stiffness)
        aligned = warped(self.axis, self.domain.by_channel(self.values), warps).reshape(len(self), -1)
        notes, label = [*self.notes, f"the warps of curves {note}"], f"own {self.x_label}"
        warping = Curves(warps, self.axis, self.design, x_label=self.x_label, y_label=label, notes=notes)
        return Registration(self.changed(note, aligned), warping)

    def _repr_html_(self) -> str:
        ends = np.unique([0, 1 % len(self.grid), len(self.grid) - 1])
        values = pd.DataFrame(self.values[:5, ends], columns=[f"at {x:g}" for x in self.grid[ends]])
        return as_html([repr(self)], {"": pd.concat([self.design.head(), values], axis=1)})

    def __repr__(self) -> str:
        channels = f" in the channels {listing(self.channels)}" if self.channels else ""
        return (
            f"{len(self)} curves of {len(self.axis)} points{channels}, x from {plain(self.grid[0], 6)} to "
            f"{plain(self.grid[-1], 6)}; "
            f"{np.isnan(self.values).sum()} missing values. {describe_design(self.design, self.notes)}"
        )

    def plot(
        self,
        by: str | None = None,
        *,
        ax: Axes | None = None,
        colors: ByLevel = None,
        order: Sequence[object] | None = None,
        labels: ByLevel = None,
        linestyles: ByLevel = None,
    ) -> Axes:
        """Draw the curves, coloured by the design column ``by``; returns the Axes, or the first channel's.

        The other arguments are as for `Fit.plot`.
        """
        return self.draw(by, ax, Look(colors, order, labels, linestyles))

    def draw(self, by: str | None, ax: Axes | None, look: Look) -> Axes:
        from bayesfanova.plots.style import for_channels

        if self.channels:
            return for_channels(
                self.channels, lambda name, panel: self.channel(name).draw(by, panel, look), ax
            )
        return _plot(self, by, ax, look)


class Registration(NamedTuple):
    """What `Curves.register` returns, with aligned_i(x) = y_i(warp_i(x)). A warp above x means a late curve."""

    aligned: Curves
    warps: Curves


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
        self.x, x_label, time_notes = as_positions(x, "x", x_label)
        self.y: np.ndarray = as_numbers(y, "y")
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not len(self.x):
            raise InputError(
                f"x and y must be vectors of one length, not of shapes {self.x.shape} and {self.y.shape}."
            )
        missing = np.flatnonzero(np.isnan(self.x) | np.isnan(self.y))
        if len(missing):
            raise InputError(f"Point {listing(missing + 1)} (counting from 1) lacks x or y. Remove it.")
        self.design: pd.DataFrame = as_design(design, len(self.x), "point")
        self.x_label = x_label
        self.y_label = y_label
        self.notes = [*notes, *time_notes]

    def __len__(self) -> int:
        return len(self.x)

    def kept(self, rows: np.ndarray, note: str) -> Points:
        labels, notes = {"x_label": self.x_label, "y_label": self.y_label}, [*self.notes, note]
        return Points(self.x[rows], self.y[rows], self.design[rows], **labels, notes=notes) if note else self

    def between(self, start: float | None = None, end: float | None = None) -> Points:
        """As `Curves.between`."""
        return self.kept(*selection.within(self.x, start, end))

    def where(self, *conditions: str) -> Points:
        """As `Curves.where`."""
        return self.kept(*selection.meeting(self.design, conditions))

    def dropna(self, *columns: str) -> Points:
        """As `Curves.dropna`."""
        return self.kept(*selection.complete(self.design, columns))

    def __repr__(self) -> str:
        return (
            f"{len(self)} points at {len(np.unique(self.x))} positions, x from {self.x.min():g} "
            f"to {self.x.max():g}. {describe_design(self.design, self.notes)}"
        )

    def plot(self, by: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the points, coloured by the design column ``by``; returns the Axes."""
        return _plot(self, by, ax, Look())


def detached(data: Data) -> Data:
    """A copy that edits of the original cannot reach. Arrays that cannot be edited are shared."""
    if not isinstance(data, Curves | Points):
        return data
    fixed = [
        item for item in vars(data).values() if isinstance(item, np.ndarray) and not item.flags.writeable
    ]
    shared = [*fixed, data.domain] if isinstance(data, Curves) else fixed
    return cast(Data, deepcopy(data, {id(item): item for item in shared}))


def _plot(data: Curves | Points, by: str | None, ax: Axes | None, look: Look) -> Axes:
    from bayesfanova.plots.curves import plot_data

    x, y = (data.grid, data.values) if isinstance(data, Curves) else (data.x, data.y)
    factor = Factor("", ("",), np.zeros(len(data), int)) if by is None else Factor.read(data.design, by)
    return plot_data(x, y, (data.x_label, data.y_label), by, factor.levels, factor.codes, ax, look)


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
