"""Images, and the flat form in which the models take them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError
from bayesfanova._look import Look
from bayesfanova.data import selection
from bayesfanova.data.curves import Curves, DesignTable, as_design, as_numbers, describe_design
from bayesfanova.data.domain import Surface
from bayesfanova.data.factors import Factor
from bayesfanova.data.warnings import about_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PIXELS = 2**18
FEWEST_PIXELS = 4


def _axis(given: ArrayLike | None, length: int, name: str) -> np.ndarray:
    axis = as_numbers(np.arange(length) if given is None else given, name)
    if axis.shape != (length,) or np.isnan(axis).any() or len(np.unique(axis)) < length:
        raise InputError(f"The images have {length} {name}, so {name} needs {length} distinct positions.")
    return axis


def as_mask(mask: ArrayLike, shape: tuple[int, ...], name: str = "mask") -> np.ndarray:
    given = np.asarray(mask)
    if given.shape != shape or not np.isin(given, (0, 1)).all():
        raise InputError(
            f"{name} must have shape {shape}, with True at the pixels to take and False elsewhere. It has shape "
            f"{given.shape}."
        )
    return given.astype(bool)


def _varying(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The default mask, and a note of what it leaves out."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    mask = low < high if len(values) > 1 else np.isfinite(low)
    return mask, [
        f"masked {(~mask).sum()} of the {mask.size} pixels, which never vary"
    ] if not mask.all() else []


def _is_transposed(values: np.ndarray, mask: np.ndarray) -> bool:
    """A choice of the pixels' order that transposing the images reverses, and that their units and order do not."""
    inside = values[:, mask]
    spread = np.nan_to_num(np.fmax.reduce(inside) - np.fmin.reduce(inside))
    row, column = (index - index.min() for index in np.nonzero(mask))
    return bool(spread @ (row - column) < 0)


class Images:
    """Images of one size, with a table that describes each image.

    Parameters
    ----------
    values : array_like, shape (n, rows, columns)
        With NaN at missing pixels.
    design : DataFrame or dict, optional
        One row an image: the columns that formulas refer to.
    mask : array_like of bool, shape (rows, columns), optional
        True at the pixels to analyse, in any shape. By default, those that vary between the images.
    rows, columns : array_like, optional
        Positions along the two axes, by default 0, 1, 2, ... They are put in increasing order.
    row_label, column_label, y_label : str
        Names, with units, of the two axes and of the values.
    notes : iterable of str
        How the data were read, which printing shows.

    Examples
    --------
    >>> Images([[[0, 1, 2], [0, 3, 4]], [[0, 2, 1], [0, 5, 7]]]).mask.tolist()
    [[False, True, True], [False, True, True]]
    """

    def __init__(
        self,
        values: ArrayLike,
        design: DesignTable | None = None,
        mask: ArrayLike | None = None,
        *,
        rows: ArrayLike | None = None,
        columns: ArrayLike | None = None,
        row_label: str = "row",
        column_label: str = "column",
        y_label: str = "y",
        notes: Iterable[str] = (),
    ) -> None:
        if isinstance(values, list | tuple):
            check_sizes({f"image {i + 1}": np.shape(image) for i, image in enumerate(values)})
        shape = np.shape(values)
        if len(shape) != 3 or not shape[0] or min(shape[1:]) < 2:
            raise InputError(f"values must have shape (images, rows, columns), not {shape}.")
        if len({row_label, column_label, "chain", "draw", "curve"}) < 5:
            raise InputError("The two axes need distinct names, other than 'chain', 'draw' and 'curve'.")
        if mask is None:
            array = as_numbers(values, "values")
            inside, masked = _varying(array)
        else:
            inside, masked, raw = as_mask(mask, shape[1:]), [], np.asanyarray(values)
            if raw.dtype.kind == "f":  # a logarithm or a ratio may be infinite outside the mask
                raw = raw.copy()
                raw[np.isinf(raw) & ~inside] = np.nan
            array = as_numbers(raw, "values")
        axes = _axis(rows, shape[1], "rows"), _axis(columns, shape[2], "columns")
        order = np.ix_(*map(np.argsort, axes))
        self.values: np.ndarray = array[:, *order]
        self.mask: np.ndarray = inside[order]
        self.rows, self.columns = map(np.sort, axes)
        self.values.flags.writeable = self.mask.flags.writeable = False
        self.design: pd.DataFrame = as_design(design, len(array), "image")
        self.row_label, self.column_label, self.y_label = row_label, column_label, y_label
        self.notes = [*notes, *masked]
        if self.mask.sum() < FEWEST_PIXELS:
            cause = "vary between the images" if mask is None else "lie inside the mask"
            raise InputError(f"Only {self.mask.sum()} pixels {cause}, and images need {FEWEST_PIXELS}.")

    def __len__(self) -> int:
        return len(self.values)

    def with_values(self, values: ArrayLike, design: DesignTable | None = None) -> Images:
        """Images with the same axes and mask, and other values, such as ``np.sqrt(images.values)``."""
        return Images(
            values,
            self.design if design is None else design,
            self.mask,
            rows=self.rows,
            columns=self.columns,
            row_label=self.row_label,
            column_label=self.column_label,
            y_label=self.y_label,
            notes=self.notes,
        )

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray | pd.Series) -> Images:
        """The images chosen by a boolean mask, positions or a slice."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return self.with_values(self.values[chosen], self.design.iloc[chosen])

    def where(self, *conditions: str) -> Images:
        """As `Curves.where`."""
        rows, note = selection.meeting(self.design, conditions)
        chosen = self[rows]
        chosen.notes += [note] if note else []
        return chosen

    def plot(self, by: str | None = None) -> Figure:
        """Draw the mean image, or that of each level of the design column ``by``; returns the Figure."""
        figure = Pixels.of(self).plot(by).figure
        return cast("Figure", figure)

    def __repr__(self) -> str:
        missing = np.isnan(self.values[:, self.mask]).sum()
        return (
            f"{len(self)} images of {len(self.rows)} x {len(self.columns)} pixels ({self.row_label} by "
            f"{self.column_label}), {self.mask.sum()} inside the mask; {missing} missing values. "
            f"{describe_design(self.design, self.notes)}"
        )


def check_sizes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse images of unequal size, by their names."""
    counts = Counter(shapes.values())
    if len(counts) > 1:
        usual, count = counts.most_common(1)[0]
        odd = [f"{name} is {' x '.join(map(str, shape))}" for name, shape in shapes.items() if shape != usual]
        more = f", and {len(odd) - 6} more differ" if len(odd) > 6 else ""
        raise InputError(
            f"The images differ in size: {count} are {' x '.join(map(str, usual))}, but {', '.join(odd[:6])}{more}. "
            "Register them to one size first."
        )


class Pixels(Curves):
    """Images as the models take them: each is one row, with a value for each pixel inside the mask."""

    domain: Surface

    def __init__(
        self,
        values: ArrayLike,
        surface: Surface,
        design: DesignTable | None,
        y_label: str,
        notes: Iterable[str],
    ) -> None:
        super().__init__(values, surface.axis, design, x_label="pixel", y_label=y_label, notes=notes)
        self.domain = surface

    @classmethod
    def of(cls, images: Images, transposed: bool | None = None) -> Pixels:
        """A saved fit says whether its pixels were ``transposed``."""
        surface = Surface(
            np.arange(images.mask.sum(), dtype=float),
            rows=images.rows,
            columns=images.columns,
            labels=(images.row_label, images.column_label),
            mask=images.mask,
            transposed=_is_transposed(images.values, images.mask) if transposed is None else transposed,
        )
        return cls(surface.flattened(images.values), surface, images.design, images.y_label, images.notes)

    @property
    def images(self) -> Images:
        """With NaN outside the mask."""
        surface = self.domain
        return Images(
            surface.as_images(self.values),
            self.design,
            surface.mask,
            rows=surface.rows,
            columns=surface.columns,
            row_label=surface.labels[0],
            column_label=surface.labels[1],
            y_label=self.y_label,
            notes=self.notes,
        )

    def check_fittable(self) -> None:
        if len(self.grid) > MOST_PIXELS:
            raise InputError(
                f"The mask holds {len(self.grid):,} pixels, and the limit is {MOST_PIXELS:,} (512 x 512). Use a "
                "smaller mask, or average blocks of pixels."
            )
        if len(empty := np.flatnonzero(np.isnan(self.values).all(axis=0))):
            raise InputError(
                f"No image has a value at {len(empty)} pixels inside the mask, such as "
                f"{self.domain.place(empty[0])}. Leave them out of it."
            )

    def _like(self, values: ArrayLike, grid: ArrayLike, design: DesignTable, notes: list[str]) -> Pixels:
        return Pixels(values, self.domain, design, self.y_label, notes)

    def warnings(self) -> list[str]:
        return about_design(self.design)

    def draw(self, by: str | None, ax: Axes | None, look: Look) -> Axes:
        from bayesfanova.plots.images import plot_images

        groups = {"mean image": np.ones(len(self), bool)}
        if by is not None:
            factor = Factor.read(self.design, by)
            groups = {f"{by} = {level}": factor.codes == code for code, level in enumerate(factor.levels)}
        means = {name: pd.DataFrame(self.values[rows]).mean().to_numpy() for name, rows in groups.items()}
        images = {name: self.domain.as_images(mean) for name, mean in means.items()}
        return plot_images(self.domain, images, self.y_label, ax)

    def __repr__(self) -> str:
        return repr(self.images)


def surface_of(data: object) -> Surface | None:
    return data.domain if isinstance(data, Pixels) else None
