"""The two models behind `GPANOVA`: the paper's stationary one, and the flexible one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.model import prior_table
from bayesfanova.core.problem import Options, Specification, Units, curves_only, read_design, units_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import fill_gaps
from bayesfanova.models.factor.form import Factored, sweeper_for
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.prior import FactorPrior, Layout
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.gp import prior as flexible
from bayesfanova.models.gp.fit import FlexibleFit
from bayesfanova.models.gp.stationary_fit import GPFit
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.process import prior as stationary
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.model import CurveModel
from bayesfanova.models.process.problem import CurveOptions, CurveProblem, ProcessPrior, cells_of
from bayesfanova.models.process.spectrum import NAMES
from bayesfanova.models.process.sweep import CurveSweeper
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.library import pm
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


class StationaryGP(CurveModel[GPFit]):
    """Nguyen and Gelfand's equation (3), on a grid or at each curve's own positions."""

    family = FAMILIES["gp"]

    @classmethod
    def pose(
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> CurveProblem:
        assert isinstance(options, CurveOptions)
        if not options.own_times:
            return super().pose(formula, data, options, units)
        curves = curves_only(cls.family, data)
        formula, design = read_design(cls.family, formula, curves)
        if design.random or options.kernel == "periodic":
            raise InputError(
                "Random effects and the periodic kernel need a common grid. Name one when reading."
            )
        units = units or units_of(fill_gaps(curves))
        y, cells = units.standardise(curves.values[np.isfinite(curves.values)]), cells_of(cls.family, design)
        none = find_gaps(np.zeros((1, 1)))
        return ScatteredProblem(
            formula, curves, design, options, units, y, knots_of(curves), cells, NAMES, (), none
        )

    @property
    def form(self) -> Form:
        if self.problem.options.own_times:
            return Form(scattered.learn, scattered_gp, scattered.ScatteredSweeper, ScatteredFit)
        return Form(stationary.learn, gp_anova, CurveSweeper, GPFit)

    def describe(self) -> list[str]:
        knots = (
            "Each curve is taken at its own positions. Mean curves are linear between "
            f"{len(self.problem.grid)} knots."
        )
        return super().describe() + [knots] * bool(self.problem.options.own_times)


class FlexibleGP(Factored[FlexibleFit]):
    family = FAMILIES["gp"]
    prior: FactorPrior

    @property
    def form(self) -> Form:
        return Form(flexible.learn, factor_wfmm, sweeper_for(self.problem), FlexibleFit)

    def typical_variances(self) -> Variances:
        return Layout(self.problem, self.prior).typical_variances()

    @property
    def priors(self) -> pd.DataFrame:
        """The priors' typical sizes in the data's units, by the names that ``priors=`` takes."""
        assert self.prior.kernel is not None
        length = float(self.prior.kernel.length.median * np.ptp(self.problem.grid))
        return pd.concat(
            [
                super().priors,
                prior_table({flexible.LENGTH: ("how far an effect's smooth part reaches", length)}),
            ]
        )
