"""The prior of the latent curves.

The effects have the factor model's prior. Each sd of the covariance is uniform up to a cap, because long runs of equal
values would otherwise drive it towards infinity, and the chains would disagree.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova.models.latent.problem import LatentProblem
from bayesfanova.models.mixed import prior as factor_prior
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior, Lognormal, own_factors

CAP = 1.0  # on the link's scale: the sd that one level of one part of the covariance can add at each point
BASELINE_SD = 4.0, 1.0  # likewise for the intercept, in the coarsest level and in each other
# A negative binomial curve's shape stands for its finest noise, so the cap on its finer levels is lower by this factor.
DISPERSED_CAP = 0.25
# Single binary curves are often all 0 or all 1, so the cap on the coarsest level of their own factors is higher by this
# factor. That of the units' factors is not: units are often too few to hold their variance below it.
SMOOTH_CAP = 4.0
STEEPER = 3.0  # the variance of effects on the log odds of single curves, over that of effects on shares


def learn(problem: LatentProblem) -> FactorPrior:
    """In it ``spectra`` holds the caps, and the laws ``share``, ``kappa`` and ``psi`` only their fixed multiples."""
    prior = factor_prior.learn(problem, own_spreads=False)
    resolution = FactorLayout(problem, prior).resolution
    unit = len(resolution) / np.bincount(resolution)[resolution] / problem.units.size**2
    sizes = np.array([[part.size] for part in problem.components.parts])
    wider = STEEPER if problem.response.bounded else 1.0
    return replace(
        prior,
        error=wider * prior.error,
        spike_scale=wider * prior.spike_scale,
        loaded=np.arange(len(resolution)),
        spectra=np.tile(CAP**2 * unit, (len(prior.spectra), 1)),
        share=Lognormal(1 / sizes, 0.0),
        psi=Lognormal(own_factors(problem, prior.owner) / sizes, 0.0),
        kappa=Lognormal(1 / np.bincount(prior.owner)[prior.owner, None], 0.0),
        baseline_variance=np.where(resolution == 0, *BASELINE_SD) ** 2 * unit,
    )


def largest_variances(layout: FactorLayout) -> tuple[np.ndarray, np.ndarray]:
    """Of the components' coefficients (components, nodes), and of the loadings (factors, nodes)."""
    assert isinstance(problem := layout.problem, LatentProblem)
    largest, coarsest = layout.prior.share.median * layout.component_scale, layout.resolution == 0
    if problem.response.dispersed:
        largest[: layout.structure.strata, ~coarsest] *= DISPERSED_CAP**2
    smooth = (layout.prior.owner == 0)[:, None] & coarsest & problem.response.bounded
    return largest, layout.prior.kappa.median * layout.loading_scale * np.where(smooth, SMOOTH_CAP**2, 1)
