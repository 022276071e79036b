"""The two shapes of data: curves on a common grid, and points that belong to no curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_count, listing


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A float copy with NaN for missing values; text, complex numbers and infinities are refused."""
    if isinstance(values, pd.DataFrame | pd.Series):
        values = values.to_numpy(na_value=np.nan) if values.isna().to_numpy().any() else values.to_numpy()
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values, dtype=float
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "For a table that also has label columns, use read_curves."
        ) from None
    if np.isinf(array).any():
        where = tuple(int(i) for i in np.argwhere(np.isinf(array))[0])
        raise InputError(f"{name} has an infinite value at position {where}. Use NaN for a missing point.")
    return np.ascontiguousarray(array)


def _as_design(design: Any, rows: int, unit: str) -> pd.DataFrame:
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
    return frame


def _describe(design: pd.DataFrame, notes: list[str]) -> str:
    parts = [
        f"{name} ({'numeric' if pd.api.types.is_numeric_dtype(column) else 'text'}, {column.nunique()} values"
        + (f", {column.isna().sum()} missing)" if column.isna().any() else ")")
        for name, column in design.items()
    ]
    text = f"Design: {', '.join(parts)}." if parts else "No design columns."
    return f"{text} Read as: {'; '.join(notes)}." if notes else text


class Curves:
    """Curves observed on one grid, with a table that describes each curve.

    Parameters
    ----------
    values : array_like, shape (n, T)
        One row a curve, with NaN at missing points. One curve may be given with shape (T,).
    grid : array_like, shape (T,), optional
        Distinct positions, by default 0, ..., T - 1. Points are put in increasing order.
    design : DataFrame or dict, optional
        One row a curve, in the order of ``values``: the columns that formulas refer to.
    x_label, y_label : str
        Names, with units, for the axes of plots.

    Examples
    --------
    >>> Curves([[1, 2, 3, 4], [2, 3, 5, 4]], design={"group": ["a", "b"]})
    2 curves of 4 points, x from 0 to 3; 0 missing values. Design: group (text, 2 values).
    """

    def __init__(
        self, values: Any, grid: Any = None, design: Any = None, *, x_label: str = "x", y_label: str = "y"
    ) -> None:
        values = np.atleast_2d(as_numbers(values, "values"))
        if values.ndim != 2 or values.size == 0:
            raise InputError(f"values must have shape (curves, points), not {values.shape}.")
        n, length = values.shape
        grid = np.arange(length, dtype=float) if grid is None else as_numbers(grid, "grid")
        if grid.shape != (length,):
            hint = " Curves go in rows: transpose the values." if grid.shape == (n,) else ""
            raise InputError(f"The grid has shape {grid.shape}, but each curve has {length} points.{hint}")
        if not (np.diff(grid) > 0).all():
            if np.isnan(grid).any() or len(np.unique(grid)) < length:
                raise InputError("The grid has missing or repeated positions. Each point needs its own.")
            values, grid = values[:, np.argsort(grid)], np.sort(grid)
        empty = np.flatnonzero(np.isnan(values).all(axis=1))
        if len(empty):
            raise InputError(f"Curve {listing(empty + 1)} (counting from 1) has no values. Remove it.")
        values.flags.writeable = grid.flags.writeable = False
        self.values: np.ndarray = values
        self.grid: np.ndarray = grid
        self.design: pd.DataFrame = _as_design(design, n, "curve")
        self.x_label, self.y_label = x_label, y_label
        self._notes: list[str] = []

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Curves:
        """The curves chosen by a boolean mask, positions or a slice."""
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return self.with_values(self.values[rows], self.design.iloc[rows])

    def with_values(self, values: Any, design: Any = None) -> Curves:
        """Curves on the same grid with other values, such as ``np.log2(curves.values)``, or another design."""
        design = self.design if design is None else design
        return Curves(values, self.grid, design, x_label=self.x_label, y_label=self.y_label)

    def __repr__(self) -> str:
        return (
            f"{len(self)} curves of {len(self.grid)} points, x from {self.grid[0]:g} to {self.grid[-1]:g}; "
            f"{np.isnan(self.values).sum()} missing values. {_describe(self.design, self._notes)}"
        )

    def plot(self, by: str | None = None, *, ax: Any = None) -> Any:
        """Draw the curves, coloured by the design column ``by``; returns the Axes."""
        from bayesfanova.report.curves import plot_data

        return plot_data(self, by, ax)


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
    """

    def __init__(self, x: Any, y: Any, design: Any = None, *, x_label: str = "x", y_label: str = "y") -> None:
        self.x: np.ndarray = as_numbers(x, "x")
        self.y: np.ndarray = as_numbers(y, "y")
        if self.x.ndim != 1 or self.x.shape != self.y.shape or not len(self.x):
            raise InputError(
                f"x and y must be vectors of one length, not of shapes {self.x.shape} and {self.y.shape}."
            )
        missing = np.flatnonzero(np.isnan(self.x) | np.isnan(self.y))
        if len(missing):
            raise InputError(f"Point {listing(missing + 1)} (counting from 1) lacks x or y. Remove it.")
        self.design: pd.DataFrame = _as_design(design, len(self.x), "point")
        self.x_label, self.y_label = x_label, y_label
        self._notes: list[str] = []

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return (
            f"{len(self)} points at {len(np.unique(self.x))} positions, x from {self.x.min():g} "
            f"to {self.x.max():g}. {_describe(self.design, self._notes)}"
        )

    def plot(self, by: str | None = None, *, ax: Any = None) -> Any:
        """Draw the points, coloured by the design column ``by``; returns the Axes."""
        from bayesfanova.report.curves import plot_data

        return plot_data(self, by, ax)

    def _levels(self, bins: Any) -> tuple[np.ndarray, np.ndarray]:
        """The grid, and each point's place on it, for a number of equal bins, their edges, or None."""
        if bins is None:
            return np.unique(self.x, return_inverse=True)
        if np.ndim(bins) == 0:
            check_count("bins", bins, 2)
            bins = np.linspace(self.x.min(), self.x.max(), bins + 1)
        edges = as_numbers(bins, "bins")
        if (
            len(edges) < 3
            or not (np.diff(edges) > 0).all()
            or edges[0] > self.x.min()
            or edges[-1] < self.x.max()
        ):
            raise InputError(
                f"Bin edges must increase and cover x, from {self.x.min():g} to {self.x.max():g}."
            )
        return (edges[1:] + edges[:-1]) / 2, np.searchsorted(edges[1:-1], self.x, side="right")


def is_evenly_spaced(grid: np.ndarray) -> bool:
    """Whether no position is over half a step from an even grid, which is all that rounding can do."""
    even = np.linspace(grid[0], grid[-1], len(grid))
    return bool(np.abs(grid - even).max() <= 0.5 * (even[1] - even[0]))


def fill_gaps(curves: Curves) -> np.ndarray:
    """Starting values at missing points: the median curve plus the curve's interpolated deviation."""
    values, grid = curves.values.copy(), curves.grid
    missing = np.isnan(values)
    if not missing.any():
        return values
    seen = ~missing.all(axis=0)
    typical = np.interp(grid, grid[seen], np.nanmedian(values[:, seen], axis=0))
    for i in np.flatnonzero(missing.any(axis=1)):
        gap = missing[i]
        values[i, gap] = typical[gap] + np.interp(grid[gap], grid[~gap], (values[i] - typical)[~gap])
    return values
