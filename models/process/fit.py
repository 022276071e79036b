"""What the four process fits share: group means as mixtures of atoms, at the grid or at new x."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.contrasts import Step
from bayesfanova.core.fit import At
from bayesfanova.data.curves import Curves
from bayesfanova.models.process.between import AnywhereFit, extend
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.laws import BY_GROUP, Hyperparameters
from bayesfanova.models.process.problem import ProcessPrior, ProcessProblem
from bayesfanova.models.sampling.fit import intervals_with_rhat
from bayesfanova.posterior.function import FunctionPosterior


class ProcessFit(AnywhereFit):
    """A fitted GP or Dirichlet-process model. It also has everything that `Fit` has."""

    posed: ProcessProblem
    prior: ProcessPrior

    @cached_property
    @abstractmethod
    def pi(self) -> np.ndarray:
        """Each group's weights on the atoms, shape (pooled draws, groups, K)."""

    @abstractmethod
    def mean_at(
        self, draw: int, x: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """mu at the grid and at ``x``."""

    @property
    def spread(self) -> np.ndarray:
        """The relative size of the atoms along the grid."""
        return np.ones(len(self.posed.grid))

    @cached_property
    def hyper(self) -> Hyperparameters:
        return self.posed.hyper(self.prior)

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
        return np.sqrt(self.noise_variance(draw))[None] * self.posed.units.size

    def noise_variance(self, draw: int) -> np.ndarray:
        """Of one value about its atom, shape (groups, T)."""
        logs, geometry = self.logs(draw), self.posed.geometry
        own = (
            1 + np.exp(logs[self.hyper.slices["ratio"]]) * geometry.deviation
            if "ratio" in self.hyper.slices
            else 1
        )
        return np.outer(np.exp(logs[self.hyper.slices["tau2"]]) * own, np.ones(len(self.posed.grid)))

    def weights(self, at: At) -> np.ndarray:
        design, cells = self.posed.design, self.posed.cells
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
            [self.weights({name: row[name] for name in self.posed.design.factors}).argmax() for row in rows]
        )

    def comparisons(self) -> Iterator[Step]:
        for step in super().comparisons():
            try:
                self.difference(*step, None)
            except InputError:
                continue
            yield step

    @property
    def has_overall_mean(self) -> bool:
        return bool(
            self.posed.groups
            == np.prod([len(factor.levels) for factor in self.posed.design.factors.values()])
        )

    def doubts(self) -> list[str]:
        note = (
            "Some combinations of levels have no data, so the main effects that would average over them "
            "are left out."
        )
        return super().doubts() + [note] * (not self.has_overall_mean)

    def on_grid(self, weights: np.ndarray) -> np.ndarray:
        """Pooled draws of a combination of the groups' mean curves, in standardised units."""
        return np.array([mix @ atoms for mix, atoms in zip(weights @ self.pi, self.draws["atoms"])])

    def off_grid(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        if np.ndim(self.posed.units.centre):  # the common curve is known only on the grid
            return super().off_grid(weights, x)
        mix, atoms, both = weights @ self.pi, self.draws["atoms"], np.append(self.posed.grid, x)
        geometry, spread = self.posed.geometry_at(both), np.interp(both, self.posed.grid, self.spread)

        def at(draw: int) -> np.ndarray:
            rng = self.draws.rng(1, draw)
            old, new = self.mean_at(draw, x, geometry, rng)
            covariance = (
                self.hyperparameter("sigma2")[draw] * geometry.K(self.logs(draw)) * np.outer(spread, spread)
            )
            return mix[draw] @ (new + extend(covariance, atoms[draw] - old, rng))

        return self.posed.units.restore(
            np.array(self.draws.map(at, "Predicting")), float(np.round(weights.sum(), 12))
        )

    def combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        level = float(np.round(weights.sum(), 12))
        return self.function(lambda: self.posed.units.restore(self.on_grid(weights), level), name)

    def rows_of(self, curves: Curves) -> np.ndarray:
        return np.eye(self.posed.groups)[self.groups_of(curves)]

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, parts = self.posed, []
        for name in (name for name in problem.names + problem.concentrations if name in self.draws):
            draws = self.draws[name].reshape(*self.draws.shape, -1) * problem.unit(name)
            labels = [f"{name}[{level}]" for level in problem.cells.levels] if name in BY_GROUP else [name]
            parts.append(intervals_with_rhat(draws, labels))
        return {"Hyperparameters": pd.concat(parts)} if parts else {}
