"""Principal components: the few shapes in which the curves differ most."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesfanova._errors import InputError, check_count, check_probability
from bayesfanova.data.images import surface_of
from bayesfanova.estimates.normal_curves import principal_axes
from bayesfanova.exact.variation.pivots import Pivot, Side
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.discoveries import along
from bayesfanova.runtime.display import as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _weights(study: Study, left: np.ndarray) -> np.ndarray:
    """Each point counts by its share of x. Channels may be in different units, so each counts alike."""
    curves, surface = study.curves, surface_of(study.curves)
    lengths = surface.areas if surface else np.gradient(curves.axis) if len(curves.axis) > 1 else np.ones(1)
    variances = curves.domain.by_channel((left**2).mean(axis=0)) @ lengths
    return (lengths / np.where(variances > 0, variances, np.inf)[:, None]).ravel()


class Components:
    """What `Variation.components` returns. About its fixed effects, curve i is nearly  sum_k score_ik shape_k(x).

    Attributes
    ----------
    shapes : DataArray, shape (component, x)
        In the data's units: what a score of 1 adds to a curve.
    shares : DataFrame
        Each component's ``share`` of the variance, with the interval from ``lower`` to ``upper``.
    scores : DataFrame
        A row for each curve: its design columns, and then its scores, each with an sd of 1.
    """

    def __init__(self, study: Study, count: int, level: float) -> None:
        check_count("The number of components", count)
        check_probability("level", level)
        self._curves, fit = study.curves, study.residual
        left = fit.of(study.values)
        weighted = left * np.sqrt(_weights(study, left))
        axes = principal_axes(weighted)
        if count > len(axes):
            raise InputError(
                f"These curves vary in {len(axes)} shapes only, so they cannot give {count} components."
            )
        sizes = np.linalg.norm(axes, axis=1)
        projections = weighted @ axes.T / sizes
        scores, names = (
            (projections / sizes)[:, :count] * np.sqrt(fit.df),
            [f"PC{k + 1}" for k in range(count)],
        )
        self._shapes, surface = scores.T @ left / fit.df, surface_of(study.curves)
        coords = surface.coords if surface else along(study.curves.grid, study.curves.channels)
        self.shapes = xr.DataArray(
            surface.as_images(self._shapes) if surface else self._shapes,
            {"component": names, **coords},
            ["component", *(surface.coords if surface else ["x"])],
        )
        self.scores = pd.concat([study.curves.design, pd.DataFrame(scores, columns=names)], axis=1)
        self.shares = pd.DataFrame(
            [self._share(study, projections, k, level) for k in range(count)],
            pd.Index(names, name="component"),
            ["share", "lower", "upper"],
        )

    @staticmethod
    def _share(study: Study, projections: np.ndarray, k: int, level: float) -> np.ndarray:
        """Its odds are the ratio of one variance to the sum of the others, and to first order the shapes stay fixed."""
        squares = study.residual.mean_square(projections)
        sources = [
            squares._replace(value=squares.value[[j]], left_out=squares.left_out[:, [j]])
            for j in range(len(squares.value))
        ]
        chosen = np.eye(len(sources))[:, [k]]
        top, bottom = Side(sources, chosen), Side(sources, 1 - chosen)
        quantiles = Pivot(top, bottom, study.robust).between(level)
        return special.expit(np.log(top.value) - np.log(bottom.value) + np.append(0, quantiles))

    def plot(self) -> Figure:
        """Draw the mean curve plus and minus twice each shape, or an image's shapes; returns the Figure."""
        from bayesfanova.plots.images import plot_images
        from bayesfanova.plots.variation import plot_components

        curves = self._curves
        titles = [f"{name}: {share:.0%} of the variance" for name, share in self.shares["share"].items()]
        if surface := surface_of(curves):
            ax = plot_images(surface, dict(zip(titles, self.shapes.values)), curves.y_label, None)
            return cast("Figure", ax.figure)
        mean, shapes = (curves.domain.by_channel(part) for part in (curves.values.mean(axis=0), self._shapes))
        return plot_components(
            curves.axis, mean, dict(zip(titles, shapes)), curves.x_label, curves.channels or [curves.y_label]
        )

    def _repr_html_(self) -> str:
        return as_html([], {"Shares of the variance": self.shares}, ["See .shapes, .scores and .plot()."])

    def __repr__(self) -> str:
        return (
            f"Shares of the variance\n{self.shares.round(3).to_string()}\nSee .shapes, .scores and .plot()."
        )
