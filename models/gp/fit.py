"""What the four process fits share: group means as mixtures of atoms, at the grid or at new x."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfanova._errors import InputError
from bayesfanova.data.curves import as_numbers
from bayesfanova.models._sampling import SampledFit
from bayesfanova.models.gp.base import LONGEST
from bayesfanova.posterior import _arviz
from bayesfanova.posterior.function import FunctionPosterior


def extend(covariance: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw zero-mean processes at the later points of ``covariance``, given their ``known`` values at the first."""
    m = known.shape[-1]
    gain = linalg.cho_solve(linalg.cho_factor(covariance[:m, :m]), covariance[:m, m:])
    values, vectors = np.linalg.eigh(covariance[m:, m:] - covariance[m:, :m] @ gain)
    return (
        known @ gain
        + rng.standard_normal((*known.shape[:-1], len(values))) * np.sqrt(values.clip(0)) @ vectors.T
    )


class ProcessFit(SampledFit):
    """A fitted GP or Dirichlet-process model. It also has everything that `Fit` has."""

    _rhat_limit: ClassVar[float] = 1.02

    @property
    def _grid(self) -> np.ndarray:
        return self.model._grid

    @cached_property
    def _pi(self) -> np.ndarray:
        """Each group's weights on the atoms, shape (pooled draws, groups, K)."""
        raise NotImplementedError

    def _logs(self, draw: int) -> np.ndarray:
        return self.model._hyper.pack({name: self._flat(name)[draw] for name in self.model._hyper.sampled})

    def _hyperparameter(self, name: str) -> np.ndarray:
        """Pooled draws in standardised units, whether it is sampled or fixed."""
        return (
            self._flat(name)
            if name in self._posterior
            else np.full(len(self._pi), self.model._prior["laws"][name][1])
        )

    def _weights(self, at: Mapping[str, Any] | None) -> np.ndarray:
        design, cells = self.model._design, self.model._cells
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
                f"{weights.sum():.0f} have "
                "data. Name levels of both factors that occur together, or use WFMM with an additive formula."
            )
        return weights / wanted

    def _groups_of(self, curves: Any) -> np.ndarray:
        rows = (curves.design.iloc[i] for i in range(len(curves)))
        return np.array(
            [self._weights({name: row[name] for name in self.model._design.factors}).argmax() for row in rows]
        )

    def _comparisons(self) -> Any:
        for variable, first, second in super()._comparisons():
            try:
                self._weights({variable: first}), self._weights({variable: second})
            except InputError:
                continue
            yield variable, first, second

    def _doubts(self) -> list[str]:
        cells = np.prod([len(factor.levels) for factor in self.model._design.factors.values()])
        note = (
            "Some combinations of levels have no data, so the main effects that would average over them "
            "are left out."
        )
        return super()._doubts() + [note] * bool(cells > len(self.model._cells.levels))

    def _mean_at(
        self, draw: int, x: np.ndarray, geometry: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """mu at the grid and at ``x``."""
        raise NotImplementedError

    def _on_grid(self, weights: np.ndarray) -> np.ndarray:
        """Pooled draws of a combination of the groups' mean curves, in standardised units."""
        return np.array([mix @ atoms for mix, atoms in zip(weights @ self._pi, self._flat("atoms"))])

    def _combination(self, weights: np.ndarray, name: str, x: Any = None) -> FunctionPosterior:
        prior, grid = self.model._prior, self._grid
        if x is not None:
            grid = np.atleast_1d(as_numbers(x, "x"))
            if (
                grid.ndim != 1
                or not 0 < len(grid) <= 2 * LONGEST
                or not np.isfinite(grid).all()
                or (np.diff(grid) <= 0).any()
            ):
                raise InputError(f"x must be increasing positions, at most {2 * LONGEST} of them.")

        def draws() -> np.ndarray:
            if x is None:
                values = self._on_grid(weights)
            else:
                mix, atoms, both = weights @ self._pi, self._flat("atoms"), np.append(self._grid, grid)
                geometry, values = self.model._geometry_at(both), np.empty((len(mix), len(grid)))
                spread = np.interp(both, self._grid, prior.get("spread", np.ones(len(self._grid))))
                for draw in self._all_draws("Predicting"):
                    rng = self._rng(1, draw)
                    old, new = self._mean_at(draw, grid, geometry, rng)
                    covariance = (
                        self._hyperparameter("sigma2")[draw]
                        * geometry.K(self._logs(draw))
                        * np.outer(spread, spread)
                    )
                    values[draw] = mix[draw] @ (new + extend(covariance, atoms[draw] - old, rng))
            return self._by_chain(prior["scale"] * values + prior["centre"] * np.round(weights.sum(), 12))

        return self._function(draws, name, grid=grid)

    def mean_curve(self, at: Mapping[str, Any] | None = None, *, x: Any = None) -> FunctionPosterior:
        """As `Fit.mean_curve`, and at the new positions ``x`` if they are given."""
        return self._combination(self._weights(at), super().mean_curve(at).name, x)

    def contrast(
        self, variable: str, first: Any, second: Any, *, at: Mapping[str, Any] | None = None, x: Any = None
    ) -> FunctionPosterior:
        """As `Fit.contrast`, and at the new positions ``x`` if they are given."""
        f = self._combination(
            self._difference(variable, first, second, at),
            super().contrast(variable, first, second, at=at).name,
            x,
        )
        f._is_difference = True
        return f

    def _tables(self) -> dict[str, pd.DataFrame]:
        model, rows = self.model, dict[str, np.ndarray]()
        for name in (name for name in model._names + model._top_names if name in self._posterior):
            draws = self._posterior[name].values.reshape(*self._shape, -1) * model._unit(
                name, model._prior["scale"]
            )
            labels = (
                [f"{name}[{level}]" for level in model._cells.levels]
                if "group" in self._posterior[name].dims
                else [name]
            )
            rows |= dict(
                zip(
                    labels,
                    np.column_stack(
                        [
                            *np.quantile(draws, [0.5, 0.025, 0.975], axis=(0, 1)),
                            _arviz.diagnostic("rhat", draws),
                        ]
                    ),
                )
            )
        return (
            {
                "Hyperparameters": pd.DataFrame.from_dict(
                    rows, orient="index", columns=["median", "2.5%", "97.5%", "r_hat"]
                )
            }
            if rows
            else {}
        )
