"""A fitted nested HDP."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp, softmax

from bayesfanova.data.curves import Curves
from bayesfanova.models.gp.clusters import HierarchicalFit


class NestedHDPFit(HierarchicalFit):
    """A fitted `NestedHDPANOVA`. It also has everything that `HierarchicalFit` has."""

    @property
    def _item_group(self) -> np.ndarray:
        return self.model._group

    def local_cluster_counts(self) -> xr.DataArray:
        """Draws (chain, draw, group, x) of the number of atoms that a group uses at each x."""
        model, m = self.model, len(self._grid)
        counts = self._occupied(model._group * m + model._place, len(model._cells.levels) * m).sum(axis=2)
        return self._labelled(counts.reshape(len(counts), -1, m), ("group", "x")).rename("local clusters")

    def plot_local_counts(self) -> Any:
        """Draw `local_cluster_counts` along x for each group; returns the Figure."""
        from bayesfanova.report.clusters import plot_local_counts

        return plot_local_counts(self)

    def _on_grid(self, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self._flat("log_local"), self._flat("atoms"))
        return np.array(
            [weights @ (softmax(local, axis=-1) * atoms.T).sum(axis=-1) for local, atoms in pairs]
        )

    def _noise_variance(self, draw: int, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        return (
            np.exp(self._logs(draw)[self.model._hyper.slices["tau2"]])[group]
            * self.model._prior["spread"][place] ** 2
        )

    def _mean_at(
        self, draw: int, x: np.ndarray, geometry: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.model._prior["mean"], np.interp(x, self._grid, self.model._prior["mean"])

    def _observed(self) -> xr.Dataset:
        data = self.model.data
        if isinstance(data, Curves):  # "x" is the model's grid, which may be binned
            return super()._observed()
        return xr.Dataset(
            {"y": ("curve", data.y), "x": ("curve", data.x)}, coords={"curve": np.arange(len(data))}
        )

    def _point_densities(self, draw: int, y: np.ndarray, group: np.ndarray, place: np.ndarray) -> np.ndarray:
        tau2 = self._noise_variance(draw, group, place)
        fit = log_softmax(self._flat("log_local")[draw], axis=-1)[group, place] - (
            y[:, None] - self._flat("atoms")[draw].T[place]
        ) ** 2 / (2 * tau2[:, None])
        return logsumexp(fit, axis=1) - np.log(2 * np.pi * tau2 * self.model._prior["scale"] ** 2) / 2

    def _log_likelihood(self) -> np.ndarray:
        model = self.model
        return np.array(
            [
                np.bincount(model._row, self._point_densities(draw, model._y, model._group, model._place))
                for draw in self._all_draws("Computing log-likelihoods")
            ]
        )

    def _held_out(self, curves: Curves) -> np.ndarray:
        model, (n, length) = self.model, curves.values.shape
        group = self._groups_of(curves)
        place = np.abs(curves.grid[:, None] - self._grid).argmin(axis=1)
        place[np.searchsorted(curves.grid, model._points.x)] = model._place
        y = (curves.values.ravel() - model._prior["centre"]) / model._prior["scale"]
        # Points are averaged one at a time: each x has its own weights, and a product over x would be too noisy.
        draws, total = self._some_draws(1000), np.full(len(y), -np.inf)
        for draw in draws:
            total = np.logaddexp(
                total, self._point_densities(draw, y, np.repeat(group, length), np.tile(place, n))
            )
        return (total - np.log(len(draws))).reshape(n, -1).sum(axis=1)

    def _replicates(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        model = self.model
        for draw in self._some_draws(count):
            sd = np.sqrt(self._noise_variance(draw, model._group, model._place))
            y = model._prior["centre"] + model._prior["scale"] * rng.normal(
                self._flat("atoms")[draw][self._flat("z")[draw], model._place], sd
            )
            if isinstance(model.data, Curves):
                values = model.data.values.copy()
                values[np.isfinite(values)] = y
                y = values
            yield y
