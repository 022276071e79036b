"""Functional ANOVA with Gaussian processes: the default with factors, then Nguyen and Gelfand's as published."""

from __future__ import annotations

from typing import Self, cast

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.api.fit import Fit
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import (
    Options,
    Specification,
    Standardisation,
    curves_only,
    read_design,
    units_of,
)
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import at_own_times, fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.gp.prior import LENGTH, FlexibleOptions
from bayesfanova.models.linear.components import Strata
from bayesfanova.models.mixed import variables
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.gibbs.slabs import smooth_variance
from bayesfanova.models.mixed.options import Sizes
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.process.density import atom_variables, covariances, curves_about
from bayesfanova.models.process.engine import CurveEngine
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.own_times.model import ScatteredProblem, knots_of
from bayesfanova.models.process.problem import (
    CurveOptions,
    CurveProblem,
    ProcessPrior,
    cells_of,
    chosen_variant,
    papers_settings,
)
from bayesfanova.models.process.spectrum import NAMES
from bayesfanova.models.sampling.library import pm, pt
from bayesfanova.models.sampling.model import SampledModel


def gp_anova(problem: MixedProblem, prior: FactorPrior) -> pm.Model:
    """The default: the default WFMM in a basis of waves, with a Gaussian process in place of each sparse slab."""
    layout = FactorLayout(problem, prior)
    assert prior.kernel is not None
    with pm.Model(coords=variables.coords(layout)) as model:
        Lambda, psi, v = variables.covariance(layout)

        # Each term has a Matérn kernel of its own, which is diagonal in this basis.
        sigma2 = prior.kernel.sigma2.variable("sigma2", "term")
        length = prior.kernel.length.variable("length", "term")
        always_on = pt.ones((len(layout.baseline), 1))
        B = variables.fixed_effects(layout, always_on, smooth_variance(layout, sigma2, length), Lambda)

        scores = variables.normal_scores(layout, psi) + variables.random_effects(
            layout, "unit_scores", "factor", psi
        )
        mean = problem.X @ B + scores @ Lambda + variables.random_effects(layout, "u", "node", v)
        mean -= problem.gaps.variable(len(problem.d))  # missing points
        pm.Normal(
            "d", mean, pt.sqrt(variables.by_curve(layout, v)), observed=problem.d, dims=("curve", "node")
        )
    return model


def paper_gp(problem: CurveProblem, prior: ProcessPrior) -> pm.Model:
    """Nguyen and Gelfand's:  y_ui ~ N(theta_u, tau2_u B), with a Gaussian process theta_u for each group."""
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
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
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
        y = units.standardise(curves.values[np.isfinite(curves.values)])
        cells = cells_of(cls.family, design)
        none = find_gaps(np.zeros((1, 1)))
        return ScatteredProblem(
            formula, curves, design, options, units, y, knots_of(curves), cells, NAMES, (), none
        )


class GPEngine(MixedEngine):
    """Of the default GP."""

    family = FAMILIES["gp"]
    prior: FactorPrior

    @property
    def priors(self) -> pd.DataFrame:
        """The priors' typical sizes in the data's units, by the names that ``priors=`` takes."""
        length = prior_table({LENGTH: ("how far an effect's smooth part reaches", self._length)})
        return pd.concat([super().priors, length])

    @property
    def _length(self) -> float:
        assert self.prior.kernel is not None
        return float(self.prior.kernel.length.median * np.ptp(self.problem.grid))

    def with_sizes(self, factor: float) -> dict[str, Self]:
        return super().with_sizes(factor) | {LENGTH: self.with_priors(LENGTH, factor * self._length)}


class GPANOVA(SampledModel[Fit]):
    """Functional ANOVA with Gaussian processes, after Nguyen and Gelfand's equation (3).

    By default the curves are scaled by their own spread at each x, and vary along a few learnt modes as in the
    `WFMM`. Each term's effect has a kernel of its own and a rough part, which lets local effects through::

        y_i = x_i' B + z_i' U + e_i,   B_t ~ GP(0, sigma2_t K(length_t)) + rough

    The paper's model has one stationary kernel K, and B = I + ratio K' for K' at ``deviation_length``::

        y_ui ~ N(theta_u, tau2_u B),   theta_u ~ N(mu, sigma2 K),   mu ~ N(0, mean_sigma2 K + mean_noise B)

    Parameters
    ----------
    formula : str or Matrices
        As for `WFMM`. The paper's model takes one or two factors, whose combinations are its groups u.
    curves : Curves
        On a grid of any length, evenly spaced or not. Missing points are sampled. Curves at their own positions
        are taken as they are by the paper's model, which gives results at 61 knots.
    variant : {"auto", "flexible", "paper"}
        "auto" is "flexible", unless the data or another argument need the paper's model.
    kernel : {"matern32", "matern52", "matern12", "squared_exponential", "periodic"}
        "periodic" is Matérn 3/2 on a cycle of the grid's range plus one step.
    selection : {"term", "column"}
        A variance and a length for each term, or for each column. ``"0 + group"`` with "column" gives each group
        its own, about the mean of all curves.
    strata : str or dict, optional
        As for `WFMM`.
    deviation : bool
        False is the paper's white noise, B = I, whose bands are far too narrow for most real curves.
    priors : dict, optional
        In the data's units: the sizes that `WFMM` takes, and a typical ``effect_length``. Or, for any of the paper's
        hyperparameters: a number to fix it, ``("lognormal", median, sd)``, ``("gamma", shape, rate)`` or
        ``("invgamma", shape, scale)``. Its ``omega`` fixes the length at 1 / sqrt(2 omega).

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.models.GPANOVA("period", bf.load_example("elnino")).fit(random_seed=1)
    >>> fit.contrast("period", "1990-2010", "1950-1969", x=[1.5, 6.5]).draws.shape
    (4, 1000, 2)
    """

    def __init__(
        self,
        formula: str | Matrices,
        curves: Curves,
        *,
        variant: str = "auto",
        kernel: str = "matern32",
        selection: str = "term",
        strata: Strata = None,
        deviation: bool = True,
        priors: Given | Sizes | None = None,
    ) -> None:
        own_times = (isinstance(curves, Curves) and at_own_times(curves)) or None
        needs = papers_settings(deviation, priors) + (["curves at their own positions"] if own_times else [])
        options: Options
        if chosen_variant(variant, needs) == "flexible":
            sizes = cast(Sizes | None, priors)
            options = FlexibleOptions(
                variant=variant, kernel=kernel, selection=selection, strata=strata, priors=sizes
            )
        elif strata is not None or selection != "term":
            raise InputError(
                f"strata and selection are not in the paper's model, which {(needs or ['variant'])[0]} asks for."
            )
        else:
            options = CurveOptions(
                kernel=kernel, deviation=deviation, priors=cast(Given | None, priors), own_times=own_times
            )
        super().__init__(GPEngine, formula, curves, options)
