"""Functional ANOVA with Gaussian processes."""

from __future__ import annotations

from typing import Self, cast

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.assumptions import residual_share
from bayesfanova.core.engine import prior_table
from bayesfanova.core.fit import Fit
from bayesfanova.core.problem import Options, Prior, Problem, Specification, Units, curves_only, read_design
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import at_own_times, mostly_missing
from bayesfanova.data.matrices import Matrices
from bayesfanova.models.factor.form import sweeper_for
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.prior import FactorPrior, Kernel, Lognormal
from bayesfanova.models.gp.paper import PaperGPEngine
from bayesfanova.models.gp.posterior import GPPosterior
from bayesfanova.models.gp.prior import LENGTH, FlexibleOptions, learn
from bayesfanova.models.mixed import sparsity
from bayesfanova.models.mixed.components import Strata, build_components
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.options import Sizes
from bayesfanova.models.mixed.problem import NOISE_FREE, MixedProblem
from bayesfanova.models.process.laws import Given
from bayesfanova.models.process.problem import CurveOptions, chosen_variant, papers_settings
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.model import SampledModel


def _too_small(formula: Specification, curves: Curves) -> bool:
    """Whether the data cannot show their own covariance at every point, and the paper's model takes the formula."""
    design = read_design(FAMILIES["gp"], formula, curves)[1]
    if design.covariates or design.random or len(design.factors) > 2:
        return False
    components = build_components(curves.design, design.random, None, None)
    sparse = mostly_missing(curves) and not sparsity.obstacle(curves, design, components, False)
    return (
        residual_share(curves, design.X) < NOISE_FREE
        or len(curves.axis) < 4
        or len(curves) <= len(design.columns) + 1
        or bool(np.isnan(curves.values).all(axis=0).any() and not sparse)
    )


class GPEngine(MixedEngine):
    """Of the default GP. Data and options that need the paper's model are handed to `PaperGPEngine`."""

    family = FAMILIES["gp"]
    saved_types = (*PaperGPEngine.saved_types, FlexibleOptions, FactorPrior, Kernel, Lognormal)
    prior: FactorPrior

    @classmethod
    def pose(  # type: ignore[override]
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> Problem:
        if isinstance(options, FlexibleOptions):
            plain = options.variant == "auto" and not (
                options.priors or options.strata or options.selection != "term"
            )
            if not (plain and _too_small(formula, curves_only(cls.family, data))):
                return super().pose(formula, data, options, units)
            options = CurveOptions(kernel=options.kernel, deviation=True, priors=None)
        return PaperGPEngine.pose(formula, data, options, units)

    @classmethod
    def of(cls, problem: Problem, prior: Prior | None = None) -> Self:
        return (
            super().of(problem, prior)
            if isinstance(problem, MixedProblem)
            else cast(Self, PaperGPEngine.of(problem, prior))
        )

    @property
    def form(self) -> Form:
        return Form(learn, factor_wfmm, sweeper_for(self.problem), GPPosterior)

    @property
    def priors(self) -> pd.DataFrame:
        """The priors' typical sizes in the data's units, by the names that ``priors=`` takes."""
        assert self.prior.kernel is not None
        length = float(self.prior.kernel.length.median * np.ptp(self.problem.grid))
        return pd.concat(
            [
                super().priors,
                prior_table({LENGTH: ("how far an effect's smooth part reaches", length)}),
            ]
        )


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
        needs = papers_settings(deviation, priors) + ["curves at their own positions"] * bool(own_times)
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
