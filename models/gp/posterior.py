"""What the default GP adds to the factor model's posterior."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.models.mixed.factor_posterior import FactorPosterior
from bayesfanova.models.process.between import interpolated
from bayesfanova.posterior import arviz
from bayesfanova.posterior.convergence import intervals_with_rhat


class GPPosterior(FactorPosterior):
    off_grid = interpolated

    def derived(self) -> dict[str, xr.Variable]:
        """The paper's names: each group's mean curve and their average, here in the data's units."""
        factors, shape = self.problem.design.factors, (*self.draws.shape, len(self.problem.grid))
        cells = [dict(zip(factors, levels)) for levels in product(*(f.levels for f in factors.values()))]

        def atoms() -> np.ndarray:
            return np.stack([self.mean_curve(cell).draws.values for cell in cells], axis=2)

        return super().derived() | {
            "mu": arviz.lazy(("chain", "draw", "x"), shape, lambda: self.mean_curve().draws.values),
            "atoms": arviz.lazy(("chain", "draw", "atom", "x"), (*shape[:2], len(cells), shape[2]), atoms),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, terms = self.problem, np.flatnonzero(~self.layout.baseline)
        if not len(terms):
            return super().tables()
        mean_square = np.bincount(problem.term, (problem.X**2).mean(axis=0))
        units = {
            "length": np.ptp(problem.grid),
            "sigma2": mean_square * self.prior.error * problem.units.size**2,
        }
        parts = [
            intervals_with_rhat(
                (self.draws.dataset[name].values * unit)[..., terms],
                [f"{name}[{problem.indicators[t]}]" for t in terms],
            )
            for name, unit in units.items()
        ]
        return {"Hyperparameters": pd.concat(parts)} | super().tables()
