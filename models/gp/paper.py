"""Nguyen and Gelfand's GP, with one stationary kernel: on a grid, or at each curve's own positions."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.problem import Options, Specification, Units, curves_only, read_design, units_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import fill_gaps
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.process import prior as stationary
from bayesfanova.models.process.curve_posterior import CurvePosterior
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.engine import CurveEngine
from bayesfanova.models.process.problem import CurveOptions, CurveProblem, ProcessPrior, cells_of
from bayesfanova.models.process.spectrum import NAMES
from bayesfanova.models.process.sweep import CurveSweeper
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.library import pm
from bayesfanova.models.scattered import sweep as scattered
from bayesfanova.models.scattered.model import scattered_gp
from bayesfanova.models.scattered.posterior import ScatteredPosterior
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


class PaperGPEngine(CurveEngine):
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
            return Form(scattered.learn, scattered_gp, scattered.ScatteredSweeper, ScatteredPosterior)
        return Form(stationary.learn, gp_anova, CurveSweeper, CurvePosterior)

    def describe(self) -> list[str]:
        knots = (
            "Each curve is taken at its own positions. Mean curves are linear between "
            f"{len(self.problem.grid)} knots."
        )
        return super().describe() + [knots] * bool(self.problem.options.own_times)
