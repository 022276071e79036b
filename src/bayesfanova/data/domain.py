"""Where a function's values lie: along an axis, or on the pixels of an image."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import ndimage

from bayesfanova._errors import InputError
from bayesfanova.data.grids import as_numbers
from bayesfanova.runtime.display import position

BOUNDS = ["row_start", "row_end", "column_start", "column_end"]


@dataclass(frozen=True, eq=False)
class Domain:
    """The positions ``axis``, in each of the ``channels``. A function's values are one flat array over all of them."""

    axis: np.ndarray
    channels: tuple[str, ...] = ()

    @cached_property
    def grid(self) -> np.ndarray:
        """Each value's position."""
        grid = np.tile(self.axis, len(self.channels) or 1)
        grid.flags.writeable = False
        return grid

    @property
    def stretches(self) -> list[slice]:
        """Each channel's values."""
        return [slice(start, start + len(self.axis)) for start in range(0, len(self.grid), len(self.axis))]

    def by_channel(self, values: np.ndarray) -> np.ndarray:
        """From (..., values) to (..., channels, positions)."""
        return values.reshape(*values.shape[:-1], -1, len(self.axis))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Less each channel's mean over its positions."""
        each = self.by_channel(values)
        return (each - each.mean(axis=-1, keepdims=True)).reshape(values.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface(Domain):
    """The pixels of an image that lie inside ``mask``. They are numbered, and those numbers are the ``axis``.

    They run along the rows, or along the columns if ``transposed``. An image and its transpose then have the same
    flat values, and so the same results.
    """

    rows: np.ndarray
    columns: np.ndarray
    labels: tuple[str, str]
    mask: np.ndarray
    transposed: bool

    @cached_property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value's row and column."""
        major, minor = np.nonzero(self.mask.T if self.transposed else self.mask)
        return (minor, major) if self.transposed else (major, minor)

    @cached_property
    def lattice(self) -> np.ndarray:
        """(2, values): the pixels in the order of numbering, and counted from the corner of the mask."""
        index = np.array(self.pixels[:: -1 if self.transposed else 1])
        return index - index.min(axis=1, keepdims=True)

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value's position along the rows' axis, and along the columns'."""
        return self.rows[self.pixels[0]], self.columns[self.pixels[1]]

    @cached_property
    def areas(self) -> np.ndarray:
        """Of each pixel, in the axes' units."""
        return np.gradient(self.rows)[self.pixels[0]] * np.gradient(self.columns)[self.pixels[1]]

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """For xarray, whose files allow no slash in a name."""
        return {
            label.replace("/", " per "): axis for label, axis in zip(self.labels, (self.rows, self.columns))
        }

    def flattened(self, images: np.ndarray) -> np.ndarray:
        """From (..., rows, columns) to (..., values)."""
        return np.ascontiguousarray(images[..., *self.pixels])

    def as_images(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `flattened`, with NaN outside the mask."""
        images = np.full((*values.shape[:-1], *self.mask.shape), np.nan)
        images[..., *self.pixels] = values
        return images

    def regions(self, signs: np.ndarray) -> list[np.ndarray]:
        """The values in each region of one sign, the largest first. Pixels that touch at a corner are connected."""
        image, found = self.as_images(signs), []
        for sign in (1, -1):
            numbers = self.flattened(ndimage.label(image == sign, np.ones((3, 3)))[0])
            found += [index for (index,) in ndimage.value_indices(numbers, ignore_value=0).values()]
        return sorted(found, key=lambda region: (-len(region), region.min()))

    def extents(self, regions: list[np.ndarray], heights: np.ndarray) -> pd.DataFrame:
        """A row for each region: its size, its bounds, and the peak of the ``heights`` in it."""
        (row, column), table = self.positions, []
        for region in regions:
            peak = region[np.argmax(np.abs(heights[region]))]
            bounds = row[region].min(), row[region].max(), column[region].min(), column[region].max()
            table.append(
                (len(region), self.areas[region].sum(), *bounds, heights[peak], row[peak], column[peak])
            )
        names = ["points", "area", *BOUNDS, "peak", "peak_row", "peak_column"]
        return pd.DataFrame(table, columns=names, dtype=float).astype({"points": int})

    def _span(self, rows: Sequence[float], columns: Sequence[float]) -> str:
        return ", ".join(
            f"{label} = {' to '.join(position(x, axis) for x in dict.fromkeys(ends))}"
            for label, axis, ends in zip(self.labels, (self.rows, self.columns), (rows, columns))
        )

    def place(self, value: int) -> str:
        """Where one of the values lies, in words."""
        row, column = self.positions
        return self._span([row[value]], [column[value]])

    def describe(self, extents: pd.DataFrame) -> str:
        """The two largest regions in words, and a count of the rest."""
        texts = [
            f"{self._span([extent.row_start, extent.row_end], [extent.column_start, extent.column_end])} "
            f"({extent.points} pixel{'s' if extent.points > 1 else ''})"
            for extent in extents.nlargest(2, "points").itertuples()
        ]
        more = len(extents) - 2
        return " and ".join(texts + ([f"{more} smaller region{'s' if more > 1 else ''}"] if more > 0 else []))


def same_pixels(first: Surface | None, second: Surface | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first.positions, second.positions)


def function_values(
    given: ArrayLike | Callable[..., ArrayLike], grid: np.ndarray, surface: Surface | None, name: str
) -> np.ndarray:
    """One number, or flat values: from a number, an array, or a function of the positions."""
    if callable(given):
        positions = surface.positions if surface else (grid,)
        try:
            given = given(*positions)
        except InputError:
            raise
        except (TypeError, ValueError):  # a function of single numbers
            given = np.array(list(map(cast(Callable[..., float], given), *positions)))
    values = as_numbers(given, name)
    if surface and values.shape == surface.mask.shape:
        values = surface.flattened(values)
    if (values.size != 1 and values.shape != grid.shape) or np.isnan(values).any():
        wanted = (
            f"an array of shape {surface.mask.shape}"
            if surface
            else f"one for each of the {len(grid)} points"
        )
        raise InputError(
            f"{name} must be one number, or {wanted}; it has shape {values.shape}, with "
            f"{np.isnan(values).sum()} missing."
        )
    return values.reshape(()) if values.size == 1 else values
