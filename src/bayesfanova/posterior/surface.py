"""The posterior of a function on the pixels of an image."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves
from bayesfanova.data.domain import Surface
from bayesfanova.data.images import as_mask, surface_of
from bayesfanova.posterior.function import FunctionPosterior, rule_name
from bayesfanova.posterior.margins import Margin

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Bounds = tuple[float, float] | None


class SurfacePosterior(FunctionPosterior):
    """What a fit of `Images` gives in place of a `FunctionPosterior`, whose methods it has.

    ``mean``, ``sd``, ``probability`` and ``band_scores`` have shape (rows, columns), with NaN outside the mask.
    ``regions`` and ``equivalence`` have a row for each connected region: its ``sign``, ``points`` and ``area``; its
    bounds, from ``row_start`` to ``column_end``; its ``peak``, at ``peak_row`` and ``peak_column``; its ``mean``; and
    the lowest ``probability`` in it.
    """

    surface: Surface

    @cached_property
    def flat(self) -> FunctionPosterior:
        f = FunctionPosterior(
            self._make, self.grid, mean=self.exact_mean, joint=self.joint, skewed=self.skewed
        )
        f.limits, f.null, f.known = self.limits, self.null, self.known
        return f

    def _as_images(self, values: ArrayLike, **leading: ArrayLike) -> xr.DataArray:
        coords = {**leading, **self.surface.coords}
        return xr.DataArray(self.surface.as_images(np.asarray(values)), coords, list(coords), self.name)

    def _require_one_curve(self) -> None:
        raise InputError("This is for curves. A surface has average, integral, peak and regions.")

    @cached_property
    def draws(self) -> xr.DataArray:
        """DataArray (chain, draw, rows, columns)."""
        flat = self.flat.draws
        return self._as_images(flat, chain=flat["chain"].values, draw=flat["draw"].values)

    @cached_property
    def mean(self) -> xr.DataArray:
        return self._as_images(self.flat.mean)

    @cached_property
    def sd(self) -> xr.DataArray:
        return self._as_images(self.flat.sd)

    @cached_property
    def largest_deviation(self) -> np.ndarray:
        return self.flat.largest_deviation

    def band(self, level: float = 0.95, *, simultaneous: bool = False) -> xr.DataArray:
        """As `FunctionPosterior.band`, in one DataArray (2, rows, columns) that unpacks into lower and upper."""
        return self._as_images(self.flat.band(level, simultaneous=simultaneous), limit=["lower", "upper"])

    def band_scores(self) -> xr.DataArray:
        return self._as_images(self.flat.band_scores())

    def probability(self, delta: float = 0.0, *, direction: str = "either") -> xr.DataArray:
        return self._as_images(self.flat.probability(delta, direction=direction))

    def _intervals(self, signs: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
        regions, mean, areas = self.surface.regions(signs), self.flat.mean.values, self.surface.areas
        table = self.surface.extents(regions, mean - self.null)
        table["peak"] += self.null
        table.insert(0, "sign", np.array([signs[region[0]] for region in regions], int))
        return table.assign(
            mean=np.array([np.average(mean[region], weights=areas[region]) for region in regions]),
            probability=np.array([probability[region].min() for region in regions]),
        )

    def _inside(self, area: ArrayLike | None, rows: Bounds, columns: Bounds) -> np.ndarray:
        inside = np.ones(len(self.grid), bool)
        if area is not None:
            inside = self.surface.flattened(as_mask(area, self.surface.mask.shape, "area"))
        for bounds, position in zip((rows, columns), self.surface.positions):
            if bounds is not None:
                inside &= (bounds[0] <= position) & (position <= bounds[1])
        if not inside.any():
            raise InputError("That area holds no pixel that is inside the mask.")
        return inside

    def _by_draw(self, values: np.ndarray) -> xr.DataArray:
        return self.flat.draws.isel(x=0, drop=True).copy(data=values).rename(self.name)

    def integral(  # type: ignore[override]
        self, area: ArrayLike | None = None, *, rows: Bounds = None, columns: Bounds = None
    ) -> xr.DataArray:
        """Draws (chain, draw) of the sum of f times each pixel's area, such as a force from a pressure.

        Parameters
        ----------
        area : array_like of bool, shape (rows, columns), optional
            The pixels to take. By default the whole mask.
        rows, columns : tuple of float, optional
            The first and last positions to take along each axis.
        """
        return self._by_draw(
            self.flat.draws.values @ (self.surface.areas * self._inside(area, rows, columns))
        )

    def average(
        self, area: ArrayLike | None = None, *, rows: Bounds = None, columns: Bounds = None
    ) -> xr.DataArray:
        """Draws (chain, draw) of the mean of f over an area, which is given as for `integral`."""
        size = self.surface.areas[self._inside(area, rows, columns)].sum()
        return self.integral(area, rows=rows, columns=columns) / size

    def peak(  # type: ignore[override]
        self,
        area: ArrayLike | None = None,
        *,
        rows: Bounds = None,
        columns: Bounds = None,
        lowest: bool = False,
    ) -> xr.Dataset:
        """Draws (chain, draw) of the ``height``, ``row`` and ``column`` of the highest pixel, or of the lowest.

        The area is given as for `integral`.
        """
        inside, draws = np.flatnonzero(self._inside(area, rows, columns)), self.flat.draws.values
        pick = np.argmin if lowest else np.argmax
        top = inside[np.array([[pick(draw[inside]) for draw in chain] for chain in draws])]
        height, (row, column) = np.take_along_axis(draws, top[..., None], 2)[..., 0], self.surface.positions
        found = {"height": height, "row": row[top], "column": column[top]}
        return xr.Dataset({name: self._by_draw(values) for name, values in found.items()})

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and effective sample sizes at each pixel."""
        index = pd.MultiIndex.from_arrays(self.surface.positions, names=self.surface.labels)
        return super().diagnostics().set_axis(index)

    def plot(
        self,
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        ax: Axes | None = None,
        margin: Margin | None = None,
        **mesh: Any,
    ) -> Axes:
        """Draw the mean; for a difference, on a scale centred at zero and with its `regions` outlined.

        With a ``margin``, the pixels of `equivalence` are dotted.

        Further arguments, such as ``cmap`` and ``clim``, are set on the image.
        """
        from bayesfanova.plots.images import dot_pixels, plot_difference, plot_images

        if not self.is_difference and delta is None and margin is None:
            ax = plot_images(self.surface, {self.name: self.mean.values}, self.labels[1], ax)
        else:
            flagged = self.surface.as_images(self.flagged(delta, fdr, level))
            labels = (self.name, self.labels[1], rule_name(delta, fdr, self.null))
            ax = plot_difference(self.surface, self.mean.values, flagged, labels, ax, self.null)
            if margin is not None:
                within = self.surface.as_images(self.equivalent(margin, level))
                dot_pixels(self.surface, within == 1, f"within ±{self._margins(margin)[0]:g}", ax)
        ax.collections[0].set(**mesh)
        return ax

    def _combine(
        self,
        other: FunctionPosterior | ArrayLike,
        operation: Callable[[np.ndarray, np.ndarray], np.ndarray],
        template: str,
        linear: bool,
    ) -> FunctionPosterior:
        if not isinstance(other, FunctionPosterior) and np.shape(other) == self.surface.mask.shape:
            other = self.surface.flattened(np.asarray(other))
        return super()._combine(other, operation, template, linear)


def function_on(
    data: Curves, draws: Callable[[], np.ndarray], name: str, y_label: str, mean: np.ndarray | None = None
) -> FunctionPosterior:
    """In the places of the data, from a function that makes independent draws (draws, T)."""
    surface = surface_of(data)
    return (SurfacePosterior if surface else FunctionPosterior)(
        lambda: draws()[None],
        data.grid,
        mean=mean,
        name=name,
        labels=(data.x_label, y_label),
        channels=data.channels,
        surface=surface,
    )
