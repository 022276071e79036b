"""What stands behind a fit of the paper's GP or of a Dirichlet model: group means as mixtures of atoms."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_softmax

from bayesfanova._errors import InputError, worded
from bayesfanova.core.draws import Coords, draws_dataset
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.steps import At
from bayesfanova.data.curves import Curves
from bayesfanova.design.predictors import Step
from bayesfanova.models.process.between import extend, interpolated
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.laws import BY_GROUP, Hyperparameters
from bayesfanova.models.process.problem import ProcessPrior, ProcessProblem
from bayesfanova.posterior.convergence import intervals_with_rhat
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Stream


class ProcessPosterior(Posterior):
    problem: ProcessProblem
    prior: ProcessPrior

    items: ClassVar[str] = "curves"  # what takes an atom in the HDP

    @cached_property
    def log_pi(self) -> np.ndarray:
        """Of the HDP's `pi`."""
        return log_softmax(self.draws["log_weight"], axis=-1)

    @cached_property
    def pi(self) -> np.ndarray:
        """Each group's weights on the atoms, shape (pooled draws, groups, K)."""
        if "log_weight" in self.draws:
            return np.exp(self.log_pi)
        whole = np.eye(self.problem.count)  # in the SDP and the GP a group has one atom
        return (
            whole[self.draws["z"]]
            if "z" in self.draws
            else np.broadcast_to(whole, (len(self.draws), *whole.shape))
        )

    @property
    def item_group(self) -> np.ndarray:
        """The group of each thing that takes an atom: a group in the SDP, and a curve or a point in the HDP."""
        return self.problem.cells.codes if "log_weight" in self.draws else np.arange(self.problem.groups)

    @abstractmethod
    def mean_at(
        self, draw: int, x: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """mu at the grid and at ``x``."""

    @property
    def spread(self) -> np.ndarray:
        """The relative size of the atoms along the grid."""
        return np.ones(len(self.problem.grid))

    @cached_property
    def hyper(self) -> Hyperparameters:
        return self.problem.hyper(self.prior)

    def logs(self, draw: int) -> np.ndarray:
        return self.hyper.pack({name: self.draws[name][draw] for name in self.hyper.sampled})

    def hyperparameter(self, name: str) -> np.ndarray:
        """Pooled draws in standardised units, whether it is sampled or fixed."""
        return self.draws[name] if name in self.draws else np.full(len(self.pi), self.prior.laws[name].a)

    def atom_values(
        self, draw: int, chosen: np.ndarray | slice, group: np.ndarray | None = None
    ) -> np.ndarray:
        """Some atoms in standard units, as the curves of ``group`` have them."""
        return self.draws["atoms"][draw][chosen]

    def noise_sd(self, draw: int) -> np.ndarray:
        """In the data's units, shape (parts, groups, T): a value about its atom is an even mixture of normals."""
        return np.sqrt(self.noise_variance(draw))[None] * self.problem.units.size

    def noise_variance(self, draw: int) -> np.ndarray:
        """Of one value about its atom, shape (groups, T)."""
        logs, geometry = self.logs(draw), self.problem.geometry
        variance = (
            1 + np.exp(logs[self.hyper.slices["ratio"]]) * geometry.deviation
            if "ratio" in self.hyper.slices
            else 1
        )
        return np.outer(np.exp(logs[self.hyper.slices["tau2"]]) * variance, np.ones(len(self.problem.grid)))

    def weights(self, at: At) -> np.ndarray:
        design, cells = self.problem.design, self.problem.cells
        chosen, wanted = np.ones(len(cells.codes), bool), 1
        setting = design.setting(at)
        for factor in design.factors.values():
            if factor.name in setting:
                chosen &= factor.codes == factor.index(setting[factor.name].iloc[0])
            else:
                wanted *= len(factor.levels)
        weights = 1.0 * (np.bincount(cells.codes, chosen) > 0)
        if weights.sum() < wanted:
            raise InputError(
                f"The mean at {dict(at or {})} needs {wanted} combinations of levels, and only "
                f"{weights.sum():.0f} have data. Name levels of both factors that occur together, or use a "
                "wavelet model with an additive formula."
            )
        return weights / wanted

    def groups_of(self, curves: Curves) -> np.ndarray:
        rows = (curves.design.iloc[i] for i in range(len(curves)))
        return np.array(
            [self.weights({name: row[name] for name in self.problem.design.factors}).argmax() for row in rows]
        )

    def comparisons(self) -> Iterator[Step]:
        for step in super().comparisons():
            try:
                self.difference_weights([step])
            except InputError:
                continue
            yield step

    @property
    def has_overall_mean(self) -> bool:
        return bool(
            self.problem.groups
            == np.prod([len(factor.levels) for factor in self.problem.design.factors.values()])
        )

    def warnings(self) -> list[str]:
        note = (
            "Some combinations of levels have no data, so the main effects that would average over them "
            "are left out."
        )
        found = super().warnings() + ([note] if not self.has_overall_mean else [])
        # The last atom stands for all that an endless stick would go on to break.
        if (
            "z" in self.draws
            and (share := (self.draws["z"] == self.problem.count - 1).any(axis=1).mean()) > 0.05
        ):
            found.append(
                f"{self.engine.family.title}: the truncation binds: the last of {self.problem.count} atoms is in "
                f"use in {share:.0%} of draws. Raise {worded('truncation', '--truncation')}."
            )
        return found

    def labelled(
        self, values: np.ndarray, dims: tuple[str, ...] = (), coords: Coords | None = None
    ) -> xr.DataArray:
        known = {"group": self.problem.cells.levels, "x": self.problem.grid, **(coords or {})}
        return draws_dataset({"value": (dims, self.draws.by_chain(values))}, known)["value"]

    def occupied(self, key: np.ndarray, keys: int) -> np.ndarray:
        """Whether each atom has an item with each key, shape (pooled draws, keys, K)."""
        occupied = np.zeros((len(self.pi), keys, self.problem.count), bool)
        for used, z in zip(occupied, self.draws["z"]):
            used[key, z] = True
        return occupied

    def local_counts(self) -> np.ndarray:
        """How many atoms each group uses at each x, shape (pooled draws, groups, T)."""
        raise InputError(
            "A curve has one atom at every x, so use cluster_counts. Only points choose theirs locally."
        )

    def monitored(self) -> dict[str, np.ndarray]:
        if "z" not in self.draws:
            return super().monitored()
        counts = self.occupied(0 * self.item_group, 1).sum(axis=2)
        return super().monitored() | {"number of clusters": self.draws.by_chain(counts)}

    def mean_of_G(self, weights: np.ndarray) -> np.ndarray:
        """Pooled draws of a combination of the groups' means of the atoms, in standardised units."""
        return np.array([mix @ atoms for mix, atoms in zip(weights @ self.pi, self.draws["atoms"])])

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        """Pooled draws of a combination of the groups' mean curves, in standardised units."""
        return self.mean_of_G(weights)

    def off_grid(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        if np.ndim(self.problem.units.centre):  # the common curve is known only on the grid
            return interpolated(self, weights, x)
        mix = weights @ self.pi
        atoms = self.draws["atoms"]
        both = np.append(self.problem.grid, x)
        geometry = self.problem.geometry_at(both)
        spread = np.interp(both, self.problem.grid, self.spread)

        def at(draw: int) -> np.ndarray:
            rng = self.draws.rng(Stream.LATENT, draw)
            old, new = self.mean_at(draw, x, geometry, rng)
            covariance = (
                self.hyperparameter("sigma2")[draw] * geometry.K(self.logs(draw)) * np.outer(spread, spread)
            )
            return mix[draw] @ (new + extend(covariance, atoms[draw] - old, rng))

        return self.problem.units.restore(
            np.array(self.draws.map(at, "Predicting")), float(np.round(weights.sum(), 12))
        )

    def combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        level = float(np.round(weights.sum(), 12))
        return self.function(lambda: self.problem.units.restore(self.on_grid(weights), level), name)

    def rows_of(self, curves: Curves) -> np.ndarray:
        return np.eye(self.problem.groups)[self.groups_of(curves)]

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, parts = self.problem, []
        for name in (name for name in problem.names + problem.concentrations if name in self.draws):
            draws = self.draws[name].reshape(*self.draws.shape, -1) * problem.unit(name)
            labels = [f"{name}[{level}]" for level in problem.cells.levels] if name in BY_GROUP else [name]
            parts.append(intervals_with_rhat(draws, labels))
        return {"Hyperparameters": pd.concat(parts)} if parts else {}
