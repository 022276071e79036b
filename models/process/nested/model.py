"""Nguyen and Gelfand's equation (9)."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError
from bayesfanova.core.problem import Options, Specification, Standardisation, read_design, units_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points, bin_points
from bayesfanova.data.grids import spread_out
from bayesfanova.models.process.engine import ProcessEngine
from bayesfanova.models.process.fit import HDPFit
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.nested.prior import (
    NAMES,
    NestedOptions,
    NestedPrior,
    NestedProblem,
    common_trend,
)
from bayesfanova.models.process.preparation import LONGEST
from bayesfanova.models.process.problem import TRUNCATION, cells_of
from bayesfanova.models.process.sticks import beta_variable, dirichlet_weights
from bayesfanova.models.sampling.library import pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.quantities import process_quantities
from bayesfanova.models.sampling.sweeper import State

MOST_UNBINNED, DEFAULT_BINS = 50, 25


def nested_hdp_anova(problem: NestedProblem, prior: NestedPrior) -> pm.Model:
    """y_ui(x) ~ N(atoms[z_ui](x), tau2_u w(x)²), with z_ui(x) ~ omega_ux ~ DP(alpha_local_u, pi_u)."""
    u, x, w = problem.group, problem.place, prior.spread
    with pm.Model(coords=problem.coords | {"point": range(len(u))}) as model:
        h = problem.variables(prior)
        K = problem.correlation(h["length"])
        atoms = pm.MvNormal("atoms", prior.mean, cov=h["sigma2"] * K * np.outer(w, w), dims=("atom", "x"))
        pi = dirichlet_weights("log_weight", h["alpha"] * beta_variable(h["gamma"]), ("group", "atom"))
        omega = dirichlet_weights(
            "log_local", (h["alpha_local"][:, None] * pi)[:, None], ("group", "x", "atom")
        )
        z = pm.Categorical("z", omega[u, x], dims="point")
        noise = pm.LogNormal("noise", 0, prior.noise_sd, dims=("group", "x"))[u, x] if prior.noise_sd else 1
        pm.Normal("y", atoms[z, x], pt.sqrt(h["tau2"][u] * noise) * w[x], observed=problem.y, dims="point")
    return model


class NestedEngine(ProcessEngine):
    family = FAMILIES["nested-hdp"]
    concentrations = ("gamma", "alpha")
    problem: NestedProblem
    prior: NestedPrior

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> NestedProblem:
        assert isinstance(options, NestedOptions)
        if isinstance(data, Curves):
            row, column = np.nonzero(np.isfinite(data.values))
            points = Points(data.grid[column], data.values[row, column])
        elif isinstance(data, Points):
            row, points = np.arange(len(data)), data
        else:
            raise InputError(
                f"NestedHDPANOVA needs Points or Curves, not {type(data).__name__}: use read_points or read_curves."
            )
        formula, design = read_design(cls.family, formula, data)
        bins = options.bins
        if bins is None and len(np.unique(points.x)) > MOST_UNBINNED:
            bins = DEFAULT_BINS
        (grid, place), units = bin_points(points, bins), units or units_of(points.y)
        if len(grid) > LONGEST:
            raise InputError(
                f"{len(grid)} bins are too many, as an atom costs their cube. The limit is {LONGEST}."
            )
        y = units.standardise(points.y)
        cells = cells_of(cls.family, design)
        offset = np.zeros(len(points))
        if options.trend and bins is not None and np.ptp(points.x):
            trend = common_trend(points.x, y, cells.codes[row])
            offset = trend(points.x) - trend(grid.clip(points.x.min(), points.x.max()))[place]
        return NestedProblem(
            formula,
            data,
            design,
            options,
            units,
            y=y - offset,
            positions=grid,
            cells=cells,
            names=NAMES,
            concentrations=cls.concentrations,
            points=points,
            row=row,
            place=place,
            binned=bins is not None,
            offset=offset,
        )

    @property
    def default_thin(self) -> int:
        return 10 if self.prior.noise_sd else 6  # a noise for each cell gives the posterior more modes

    def shortened(self) -> Self:
        problem, points = self.problem, self.problem.points
        rows = np.lexsort([problem.y, problem.place, problem.group])[
            spread_out(len(points), 20 * problem.groups)
        ]
        few = Points(points.x[rows], points.y[rows], problem.data.design.iloc[problem.row[rows]])
        spread = "local" if self.prior.noise_sd else "common"
        return self.varied(few, replace(problem.options, bins=min(4, len(problem.grid)), spread=spread))

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        return process_quantities(
            state, state["atoms"][state["z"], self.problem.place], observed, (*self.prior.laws, "noise")
        )

    def describe(self) -> list[str]:
        w = self.prior.spread
        binned = f"x is put in {len(w)} bins, and results are given at their centres."
        local = (
            f"Atoms and noise are scaled by the spread at each x, which varies {w.max() / w.min():.0f}-fold."
        )
        return super().describe() + ([binned] if self.problem.binned else []) + ([local] if np.ptp(w) else [])

    def fit_type(self) -> type[HDPFit]:
        return HDPFit


class NestedHDPANOVA(SampledModel[HDPFit]):
    """The nested HDP, in which every point chooses its own atom (eq. 9).

    ::

        y_ui(x) ~ N(atoms[z_ui](x), tau2_u w(x)²),  z_ui(x) ~ omega_ux,  omega_ux ~ DP(alpha_local_u, pi_u)
        pi_u ~ DP(alpha, beta),  beta ~ GEM(gamma),  atoms_k ~ N(mu, sigma2 w K w)

    mu is fixed at the trend that all groups share. A group's mean curve is the expected value of a
    point, sum_k omega_uxk atoms_k(x). At new x, and in ``mean_functional``, pi_u takes the place of omega_ux.

    Parameters
    ----------
    formula : str
        One or two factors.
    data : Points or Curves
        Curves are taken apart into their points.
    bins : int or array_like, optional
        A number of equal bins of x, or their edges. By default x is left alone if it has at most 50
        values, and put in 25 bins otherwise.
    spread : {"auto", "local", "common"}
        "common" is the paper's w = 1. "local" makes w(x) proportional to the points' standard deviation at x,
        gives each group a lognormal factor on its noise at each x, and keeps ``alpha_local`` near the paper's 1.
        "auto" is "local" when that deviation varies more than eightfold.
    kernel, truncation
        As for `HDPANOVA`.
    priors : dict, optional
        As for `GPANOVA`, for ``length``, ``sigma2``, ``tau2``, ``gamma``, ``alpha`` and ``alpha_local``.
    """

    def __init__(
        self,
        formula: str,
        data: Points | Curves,
        *,
        bins: ArrayLike | None = None,
        spread: str = "auto",
        kernel: str = "matern32",
        priors: Given | None = None,
        truncation: int = TRUNCATION,
    ) -> None:
        options = NestedOptions(
            bins=bins, spread=spread, kernel=kernel, priors=priors, truncation=truncation, trend=True
        )
        super().__init__(NestedEngine, formula, data, options)
