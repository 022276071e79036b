"""Nguyen and Gelfand's equation (3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesfanova.core.draws import Run
from bayesfanova.core.problem import Options, Specification, Units, curves_only, read_design, units_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points, at_own_times, fill_gaps
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.gp.fit import GPFit
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.model import CurveModel
from bayesfanova.models.process.prior import CurvePrior
from bayesfanova.models.process.problem import CurveOptions, CurveProblem, ProcessPrior, cells_of
from bayesfanova.models.process.spectrum import NAMES
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.sampling.sweeper import Sweeper
from bayesfanova.models.scattered import sweep as scattered
from bayesfanova.models.scattered.fit import ScatteredFit
from bayesfanova.models.scattered.model import scattered_gp
from bayesfanova.models.scattered.problem import ScatteredProblem, knots_of


def gp_anova(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """y_ui ~ N(theta_u, tau2_u B), with a Gaussian process theta_u for each group."""
    u = problem.group
    with pm.Model(coords=problem.coords) as model:
        h = problem.variables(prior)
        K, B = covariances(problem, h)
        theta = atom_variables(problem, h, K, B)
        curves_about(problem, theta[u], h["tau2"][u], B)
    return model


class GPANOVA(CurveModel[GPFit]):
    """Functional ANOVA with a Gaussian process for each group's mean curve (Nguyen and Gelfand, eq. 3).

    With K the kernel at ``length``, and B = I + ratio K' for the kernel K' at ``deviation_length``::

        y_ui ~ N(theta_u, tau2_u B)
        theta_u ~ N(mu, sigma2 K),  mu ~ N(0, mean_sigma2 K + mean_noise B)

    Parameters
    ----------
    formula : str
        One or two factors. Each combination of their levels is a group u.
    curves : Curves
        Up to 1,000 grid points, evenly spaced or not. Missing points are sampled. Curves at their own positions
        are taken as they are, however many, and results are given at 61 knots.
    kernel : {"matern32", "matern52", "matern12", "squared_exponential"}
    deviation : bool
        Give each curve a smooth deviation of its own. False is the paper's white noise, B = I, whose
        bands are far too narrow for most real curves.
    priors : dict, optional
        For any hyperparameter named above, in the data's units: a number to fix it, ``("lognormal", median,
        sd)``, ``("gamma", shape, rate)`` or ``("invgamma", shape, scale)``. The paper's ``omega`` fixes the
        length at 1 / sqrt(2 omega). The defaults are lognormal and scaled from the data.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.models.GPANOVA("period", bf.load_example("elnino")).fit(random_seed=1)
    >>> fit.contrast("period", "1990-2010", "1950-1969", x=[1.5, 6.5]).draws.shape
    (4, 1000, 2)
    """

    family, fit_type = FAMILIES["gp"], GPFit

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Given | None = None,
    ) -> None:
        own_times = (isinstance(curves, Curves) and at_own_times(curves)) or None
        options = CurveOptions(kernel=kernel, deviation=deviation, priors=priors, own_times=own_times)
        super().__init__(formula, curves, options)

    @classmethod
    def pose(
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> CurveProblem:
        assert isinstance(options, CurveOptions)
        if not options.own_times:
            return super().pose(formula, data, options, units)
        curves = curves_only(cls.family, data)
        formula, design = read_design(cls.family, formula, curves)
        units = units or units_of(fill_gaps(curves))
        y, cells = units.standardise(curves.values[np.isfinite(curves.values)]), cells_of(cls.family, design)
        none = find_gaps(np.zeros((1, 1)))
        return ScatteredProblem(
            formula, curves, design, options, units, y, knots_of(curves), cells, NAMES, (), none
        )

    def learn(self) -> CurvePrior:
        return (
            scattered.learn(self.problem) if isinstance(self.problem, ScatteredProblem) else super().learn()
        )

    def sweeper(self, observed: np.ndarray | None = None) -> Sweeper:
        if not isinstance(self.problem, ScatteredProblem):
            return super().sweeper(observed)
        if observed is None:
            return scattered.ScatteredSweeper(self.problem, self.prior)
        problem = replace(self.problem, y=observed)
        return scattered.ScatteredSweeper(problem, scattered.at_mode(problem, self.prior))

    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> GPFit:
        return (ScatteredFit if self.problem.options.own_times else GPFit)(self, run, groups)

    def describe(self) -> list[str]:
        knots = (
            "Each curve is taken at its own positions. Mean curves are linear between "
            f"{len(self.problem.grid)} knots."
        )
        return super().describe() + [knots] * bool(self.problem.options.own_times)

    def build(self) -> pm.Model:
        if isinstance(self.problem, ScatteredProblem):
            return scattered_gp(self.problem, self.prior)
        return gp_anova(self.problem, self.prior)
