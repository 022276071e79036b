"""Curves of counts, with the number of trials or the exposure behind each count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._look import Look
from bayesfanova.data.curves import Curves, DesignTable
from bayesfanova.data.factors import Factor, curve_named
from bayesfanova.data.warnings import about_design
from bayesfanova.runtime.display import position

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Counts(Curves):
    """``sizes`` (n, T) holds the trials or exposures, and stays with its curves when some are chosen."""

    def __init__(self, curves: Curves, sizes: np.ndarray) -> None:
        super().__init__(
            curves.values,
            curves.axis,
            curves.design,
            x_label=curves.x_label,
            y_label=curves.y_label,
            notes=curves.notes,
            channels=curves.channels,
        )
        self.announced, self.regridded, self.stem = curves.announced, curves.regridded, curves.stem
        self.sizes = np.array(np.broadcast_to(sizes, curves.values.shape), float)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray | pd.Series) -> Counts:
        return Counts(super().__getitem__(rows), self.sizes[np.atleast_1d(np.arange(len(self))[rows])])

    def _like(self, values: ArrayLike, grid: ArrayLike, design: DesignTable, notes: list[str]) -> Curves:
        curves = super()._like(values, grid, design, notes)
        return Counts(curves, self.sizes) if curves.values.shape == self.sizes.shape else curves

    def warnings(self) -> list[str]:
        """Runs of zeros and copies of curves are ordinary among counts."""
        return about_design(self.design)

    def pooled(self) -> np.ndarray:
        """(T,): the observed share or rate over all curves, and NaN where none was seen."""
        sizes = np.where(np.isfinite(self.values), self.sizes, 0).sum(axis=0)
        return np.nansum(self.values, axis=0) / np.where(sizes > 0, sizes, np.nan)

    def draw(self, by: str | None, ax: Axes | None, look: Look) -> Axes:
        if np.nanmax(self.values) > 1:
            return per_unit(self).draw(by, ax, look)
        # Lines between 0 and 1 would hide each other, so each group is drawn as its share of ones.
        codes = np.zeros(len(self), int) if by is None else Factor.read(self.design, by).codes
        groups, first = np.unique(codes, return_index=True)
        shares = [self[codes == code].pooled() for code in groups]
        return Curves(
            shares, self.axis, self.design.iloc[first], x_label=self.x_label, y_label="observed share"
        ).draw(by, ax, look)


def per_unit(curves: Curves) -> Curves:
    """Counts as shares of their trials, or as rates; and other curves as they are."""
    if not isinstance(curves, Counts):
        return curves
    values = curves.values / np.where(curves.sizes > 0, curves.sizes, np.nan)
    return Curves(values, curves.axis, curves.design, x_label=curves.x_label, y_label=curves.y_label)


def cell(curves: Curves, wrong: np.ndarray) -> str:
    """The first of the ``wrong`` (n, T) cells, in words."""
    row, point = np.argwhere(wrong)[0]
    more = f" (and {wrong.sum() - 1} more)" if wrong.sum() > 1 else ""
    return (
        f"{curves.values[row, point]:g} at {curves.x_label} = {position(curves.grid[point], curves.axis)} in row "
        f"{row + 1}, {curve_named(curves.design, row)}{more}"
    )


def _are_counts(values: np.ndarray) -> bool:
    """Whether they are whole numbers, with none below zero."""
    seen = values[np.isfinite(values)]
    return bool(seen.size and seen.min() >= 0 and not (seen % 1).any())


def counts_near_zero(values: np.ndarray) -> bool:
    """Whether curves (n, T) are counts, which at some x lie no further from zero than from each other."""
    return _are_counts(values) and bool((2 * np.fmin.reduce(values) < np.fmax.reduce(values)).any())


def suited_family(values: np.ndarray) -> str:
    """The name "bernoulli" for zeros and ones, "poisson" for small counts, and otherwise nothing."""
    seen = values[np.isfinite(values)]
    if not _are_counts(seen) or seen.min() != 0 or seen.max() == 0:
        return ""
    return (
        "bernoulli" if seen.max() == 1 else "poisson" if seen.mean() < 5 and (seen == 0).mean() > 0.05 else ""
    )
