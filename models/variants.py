"""The one place in which a family's variant is chosen, from the data, the design and the options."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.assumptions.residuals import residual_share
from bayesfanova.core.problem import Options, Specification, curves_only, read_design
from bayesfanova.core.registry import Family
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import mostly_missing
from bayesfanova.design.design import Design
from bayesfanova.exact.grove import prior as grove_prior
from bayesfanova.models.gp import prior as gp_prior
from bayesfanova.models.gp.model import GPEngine, PaperGPEngine, gp_anova, paper_gp
from bayesfanova.models.gp.posterior import GPPosterior
from bayesfanova.models.grove.model import SampledGroveEngine, SampledGrovePosterior, markov_grove
from bayesfanova.models.grove.sweep import GroveSweeper
from bayesfanova.models.latent import prior as latent_prior
from bayesfanova.models.latent.model import LatentEngine, latent_wfmm
from bayesfanova.models.latent.posterior import LatentPosterior
from bayesfanova.models.latent.sweep import LatentSweeper
from bayesfanova.models.linear.components import build_components
from bayesfanova.models.mixed.covariances import sparse_obstacle
from bayesfanova.models.mixed.engine import learn_factors
from bayesfanova.models.mixed.factor_posterior import FactorPosterior, RobustFactorPosterior
from bayesfanova.models.mixed.gibbs.condensed import CondensedSweeper
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.gibbs.rotated import RotatedSweeper
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import NOISE_FREE
from bayesfanova.models.mixed.sparse.sweep import SparseSweeper
from bayesfanova.models.process import prior as process_prior
from bayesfanova.models.process.curve_posterior import CurvePosterior
from bayesfanova.models.process.hdp import prior as hdp_prior
from bayesfanova.models.process.hdp.model import HDPEngine, hdp_anova, paper_hdp
from bayesfanova.models.process.hdp.posterior import MixturePosterior
from bayesfanova.models.process.hdp.sweep import MixtureSweeper
from bayesfanova.models.process.nested import prior as nested_prior
from bayesfanova.models.process.nested.model import NestedEngine, nested_hdp_anova
from bayesfanova.models.process.nested.posterior import NestedPosterior
from bayesfanova.models.process.nested.sweep import NestedSweeper
from bayesfanova.models.process.own_times import sweep as scattered
from bayesfanova.models.process.own_times.model import scattered_gp
from bayesfanova.models.process.own_times.posterior import ScatteredPosterior
from bayesfanova.models.process.problem import CurveOptions
from bayesfanova.models.process.sdp import SDPEngine, sdp_anova
from bayesfanova.models.process.sweep import CurveSweeper
from bayesfanova.models.robust import prior as robust_prior
from bayesfanova.models.robust.model import RobustEngine, paper_robust_wfmm, robust_wfmm
from bayesfanova.models.robust.posterior import DiagonalRobustPosterior
from bayesfanova.models.robust.sweep import RobustSweeper
from bayesfanova.models.sampling.engine import Variant
from bayesfanova.models.wfmm import prior as wfmm_prior
from bayesfanova.models.wfmm.model import WFMMEngine, paper_wfmm, wfmm
from bayesfanova.models.wfmm.posterior import DiagonalPosterior
from bayesfanova.models.wfmm.sweep import WFMMSweeper

# The last three sample one posterior, each faster than the next where it suits.
_FACTORS = (SparseSweeper, RotatedSweeper, CondensedSweeper, FactorSweeper)
_CURVES = (CurveSweeper,)
_VARIANTS = {
    "wfmm": [
        Variant("factor", WFMMEngine, learn_factors, wfmm, _FACTORS, FactorPosterior),
        Variant("diagonal", WFMMEngine, wfmm_prior.learn, paper_wfmm, [WFMMSweeper], DiagonalPosterior),
    ],
    "robust": [
        Variant("factor", RobustEngine, learn_factors, robust_wfmm, _FACTORS, RobustFactorPosterior),
        Variant(
            "diagonal",
            RobustEngine,
            robust_prior.learn,
            paper_robust_wfmm,
            [RobustSweeper],
            DiagonalRobustPosterior,
        ),
    ],
    "gp": [
        Variant("factor", GPEngine, gp_prior.learn, gp_anova, _FACTORS, GPPosterior),
        Variant("paper", PaperGPEngine, process_prior.learn, paper_gp, _CURVES, CurvePosterior),
        Variant(
            "own times",
            PaperGPEngine,
            scattered.learn,
            scattered_gp,
            [scattered.ScatteredSweeper],
            ScatteredPosterior,
        ),
    ],
    "hdp": [
        Variant("flexible", HDPEngine, hdp_prior.learn, hdp_anova, [MixtureSweeper], MixturePosterior),
        Variant("paper", HDPEngine, process_prior.learn, paper_hdp, _CURVES, CurvePosterior),
    ],
    "sdp": [Variant("flexible", SDPEngine, process_prior.learn, sdp_anova, _CURVES, CurvePosterior)],
    "nested-hdp": [
        Variant("paper", NestedEngine, nested_prior.learn, nested_hdp_anova, [NestedSweeper], NestedPosterior)
    ],
    "grove": [
        Variant(
            "paper",
            SampledGroveEngine,
            grove_prior.learn,
            markov_grove,
            [GroveSweeper],
            SampledGrovePosterior,
        )
    ],
    "latent-wfmm": [
        Variant("factor", LatentEngine, latent_prior.learn, latent_wfmm, [LatentSweeper], LatentPosterior)
    ],
}
_PAPER = "Priors: the paper's, with one smoothness for all x. A narrow effect can be smoothed away."
_REASONS = {
    "factor": "Covariance: a few smooth factors beside independent coefficients, with a scale at each x.",
    "sparse": "Covariance: a few smooth factors and white noise, since most points are missing.",
    "paper": _PAPER,
    "own times": _PAPER
    + "\nEach curve is taken at its own positions. Mean curves are linear between {points} knots.",
}


def _too_small_for_factors(curves: Curves, design: Design, sparse: bool) -> bool:
    """Whether the data cannot show their own covariance at every point, and the paper's GP takes the formula."""
    if design.numeric or design.random or len(design.factors) > 2:
        return False
    return (
        residual_share(curves, design.X) < NOISE_FREE
        or len(curves.axis) < 4
        or len(curves) <= len(design.columns) + 1
        or bool(np.isnan(curves.values).all(axis=0).any() and not sparse)
    )


def _by_the_data(family: Family, formula: Specification, curves: Curves, options: MixedOptions) -> Options:
    """The options of a mixed model, with what they leave open settled."""
    design = read_design(family, formula, curves)[1]
    sparse = options.sparse
    if options.may_turn_sparse and mostly_missing(curves):
        components = build_components(curves.design, design.random, options.strata, options.correlation)
        sparse |= not sparse_obstacle(curves, design, components, options.noise)
    if isinstance(options, gp_prior.FlexibleOptions) and options.variant == "auto":
        plain = not (options.priors or options.strata or options.selection != "term")
        if plain and _too_small_for_factors(curves, design, sparse):
            return CurveOptions(kernel=options.kernel, deviation=True, priors=None)
    if sparse:
        return replace(options, covariance="sparse")
    has_residuals = len(curves) > len(design.columns) and np.isfinite(curves.values).any(axis=0).all()
    if options.factored and has_residuals and residual_share(curves, design.X) < NOISE_FREE:
        if options.covariance != "auto":
            raise InputError(
                "The curves do not vary within their groups, so they have no covariance to learn."
            )
        return replace(options, covariance="diagonal")
    return options


def choose_variant(
    family: Family, formula: Specification, data: Curves | Points, options: Options, settled: bool = False
) -> Variant:
    """Its name, its reason and its parts. Options that are ``settled``, as a saved fit's are, decide alone."""
    if isinstance(options, MixedOptions) and not settled and family.kind != "latent-wfmm":
        options = _by_the_data(family, formula, curves_only(family, data), options)
    name = ""
    if isinstance(options, MixedOptions):
        name = "sparse" if options.sparse else "factor" if options.factored else "diagonal"
    elif isinstance(options, CurveOptions):
        name = "own times" if options.own_times else options.variant
    reason = _REASONS.get(name, "")
    if isinstance(options, MixedOptions) and options.covariance == "auto" and options.diagonal_only:
        reason = f"Covariance: independent coefficients, since {options.diagonal_only[0]} needs them."
    # A variant without parts of its own, such as the sparse one, has those of the family's first.
    known = _VARIANTS[family.kind]
    parts = next((variant for variant in known if variant.name == name), known[0])
    return parts._replace(name=name or parts.name, reason=reason, options=options)
