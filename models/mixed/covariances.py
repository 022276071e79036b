"""The covariance surfaces of a Gaussian mixed model."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, check_choice
from bayesfanova.core.draws import Chosen
from bayesfanova.core.fit import Level
from bayesfanova.data.factors import label
from bayesfanova.models.mixed.components import RESIDUAL, find_random
from bayesfanova.models.mixed.fit import MixedFit
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesfanova.plots.style import Drawn

LONGEST_SURFACE = 8192


class GaussianFit(MixedFit):
    """A fitted `WFMM`. It also has everything that `MixedFit` and `Fit` have."""

    def parts(self, chosen: Chosen, component: int) -> tuple[np.ndarray, np.ndarray]:
        """A covariance, as independent variances (draws, nodes) plus the outer products of curves (draws, K, T)."""
        own = self.variances(chosen)[:, component]
        return own, np.zeros((len(own), 0, len(self.posed.grid)))

    def _surface(self, component: str, stratum: Level | None) -> tuple[int, np.ndarray]:
        """A component's index, and the kept wavelets (nodes, T) in the data's units."""
        problem, length = self.posed, len(self.posed.grid)
        term = None if component == RESIDUAL else find_random(problem.design.random, component)
        choices = {part.stratum: c for c, part in enumerate(problem.components.parts) if part.term == term}
        if None not in choices or stratum is not None:
            check_choice(f"stratum of {component}:", label(stratum), [name for name in choices if name])
        if length > LONGEST_SURFACE:
            raise InputError(
                f"A covariance surface of {length} x {length} points is too large; the limit is {LONGEST_SURFACE}."
            )
        return choices[None if stratum is None else label(stratum)], problem.to_curves(
            np.eye(len(problem.nodes)), 0.0
        )

    def covariance(
        self, component: str = RESIDUAL, *, stratum: Level | None = None, correlation: bool = False
    ) -> xr.DataArray:
        """The posterior mean covariance of a curve's error, or of a random term's effect, as a DataArray (x, x2).

        Parameters
        ----------
        component : str
            "residual" or a random term.
        stratum : optional
            The level, where the variance differs by stratum.
        correlation : bool
            Scale the surface to a unit diagonal.
        """
        (c, wavelets), grid = self._surface(component, stratum), self.posed.grid
        own, modes = self.parts(self.draws.some(2**20 // len(grid)), c)
        stacked = modes.reshape(-1, len(grid))
        surface = (wavelets.T * own.mean(axis=0)) @ wavelets + stacked.T @ stacked / len(own)
        if correlation:
            surface /= np.sqrt(np.outer(surface.diagonal(), surface.diagonal()))
        return xr.DataArray(
            surface, {"x": grid, "x2": grid}, ("x", "x2"), self.posed.components.parts[c].name
        )

    def variance_function(
        self, component: str = RESIDUAL, *, stratum: Level | None = None
    ) -> FunctionPosterior:
        """The posterior of the diagonal of `covariance`."""
        (c, wavelets), data = self._surface(component, stratum), self.posed.data
        squares, chunks = wavelets**2, self.draws.chunks(len(data.grid))
        drawn = (self.parts(chunk, c) for chunk in chunks)
        parts = [own @ squares + (modes**2).sum(axis=1) for own, modes in drawn]
        f = self.function(lambda: np.concatenate(parts), f"variance of {self.posed.components.parts[c].name}")
        f.labels = data.x_label, "variance" if data.channels else f"variance of {data.y_label}"
        return f

    def variance_shares(self) -> dict[str, FunctionPosterior]:
        """By name, the share of a curve's variance at each x that the residual and each random term hold.

        A slope counts by its covariate's mean square, and strata by their numbers of curves.
        """
        problem, totals = self.posed, dict[str, np.ndarray]()
        for part in problem.components.parts:
            name = RESIDUAL if part.term is None else problem.design.random[part.term].name
            variance = self.variance_function(name, stratum=part.stratum).draws.values
            totals[name] = totals.get(name, 0) + variance * (part.Z**2).sum() * part.diagonal
        whole, labels = sum(totals.values()), (problem.data.x_label, "share of variance")
        return {
            name: FunctionPosterior(
                partial(np.divide, total, whole),
                problem.grid,
                name=f"share of {name}",
                labels=labels,
                channels=self.channels,
            )
            for name, total in totals.items()
        }

    def plot_covariance(self, component: str = RESIDUAL, *, stratum: Level | None = None) -> Figure:
        """Draw the variance function beside the correlation surface; returns the Figure."""
        from bayesfanova.plots.wavelet import plot_covariance

        if self.channels:
            raise InputError("With several channels, use variance_function(...).plot() and covariance(...).")
        f = self.variance_function(component, stratum=stratum)
        return plot_covariance(
            f.outline(0.95), self.covariance(component, stratum=stratum, correlation=True), f.labels, f.name
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, some = self.posed, self.draws.some(100)
        rng, totals = self.draws.rng(8), np.zeros((len(problem.components.parts), len(problem.grid)))
        batches = np.array_split(some, min(1 + len(problem.grid) // 4096, len(some)))  # to bound the memory
        for c, batch in product(range(len(totals)), batches):
            own, modes = self.parts(batch, c)
            sd = np.sqrt(own)
            # Random signs take the trace, exactly if the scale is constant, and without a T x T matrix.
            curves = problem.to_curves(sd * rng.choice([-1, 1], sd.shape), 0.0)
            totals[c] += ((curves**2).sum(axis=0) + (modes**2).sum(axis=(0, 1))) / len(some)
        names = [part.name for part in problem.components.parts]
        sd = np.sqrt(totals.reshape(len(names), -1, len(problem.data.axis)).mean(axis=2))
        columns = [f"sd in {name}" for name in self.channels] or ["sd"]
        return {"Variance components, averaged over x": pd.DataFrame(sd, names, columns)}

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        if len(self.posed.grid) <= 2048 and not self.posed.components.factors and not self.channels:
            for part in self.posed.components.parts:
                yield f"Covariance of {part.name}", self.plot_covariance(part.name)
