"""A fitted flexible GP."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError
from bayesfanova.core.fit import At, Level
from bayesfanova.models.factor.fit import GaussianFactorFit
from bayesfanova.models.process.between import AnywhereFit
from bayesfanova.models.sampling.fit import intervals_with_rhat
from bayesfanova.posterior import arviz
from bayesfanova.posterior.measures import measure_number


class FlexibleFit(AnywhereFit, GaussianFactorFit):
    """A fitted `GPANOVA`. It also has everything that a `WFMM`'s fit has."""

    def expected_distance(
        self,
        kind: str,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        start: float | None = None,
        end: float | None = None,
        window: float | None = None,
    ) -> pd.DataFrame:
        """The posterior ``mean`` of d1, d2 or d3 for each window's ``start``, and for d1 its ``sd``.

        The arguments are those of `contrast` and of `FunctionPosterior.measure`.
        """
        if not self.difference(variable, first, second, at).any():
            raise InputError("Name two different levels.")
        drawn = self.contrast(variable, first, second, at=at).measure(kind, start, end, window=window)
        starts = [self.posed.grid[0] if start is None else start] if window is None else drawn["start"].values
        pooled = drawn.values.reshape(len(self.draws), -1)
        table = pd.DataFrame({"mean": pooled.mean(axis=0)}, pd.Index(starts, name="start"))
        return table.assign(sd=pooled.std(axis=0)) if measure_number(kind) == "1" else table

    def derived(self) -> dict[str, xr.Variable]:
        """The paper's names: each group's mean curve and their average, here in the data's units."""
        factors, shape = self.posed.design.factors, (*self.draws.shape, len(self.posed.grid))
        cells = [dict(zip(factors, levels)) for levels in product(*(f.levels for f in factors.values()))]

        def atoms() -> np.ndarray:
            return np.stack([self.mean_curve(cell).draws.values for cell in cells], axis=2)

        return super().derived() | {
            "mu": arviz.lazy(("chain", "draw", "x"), shape, lambda: self.mean_curve().draws.values),
            "atoms": arviz.lazy(("chain", "draw", "atom", "x"), (*shape[:2], len(cells), shape[2]), atoms),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, own = self.posed, np.flatnonzero(~self.layout.baseline)
        if not len(own):
            return super().tables()
        reach = np.bincount(problem.term, (problem.X**2).mean(axis=0))
        units = {"length": np.ptp(problem.grid), "sigma2": reach * self.prior.error * problem.units.size**2}
        parts = [
            intervals_with_rhat(
                (self.draws.dataset[name].values * unit)[..., own],
                [f"{name}[{problem.indicators[t]}]" for t in own],
            )
            for name, unit in units.items()
        ]
        return {"Hyperparameters": pd.concat(parts)} | super().tables()
