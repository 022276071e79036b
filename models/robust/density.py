"""The slabs' density."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from bayesfanova.models.sampling.library import Tensor, pm, pt


def group_laplace(nu2: Tensor, selector: np.ndarray, length: int) -> Tensor:
    """Slabs with density proportional to exp(-nu |b|) for each term's block: the Laplace, for one column."""
    member = 1.0 * (selector == np.arange(selector[-1] + 1)[:, None])
    width = member.sum(axis=1, keepdims=True)

    def simulate(nu2: Tensor, size: Tensor) -> Tensor:
        psi = pm.Gamma.dist((width + 1) / 2, nu2 / 2, size=(len(width), length))
        return pm.Normal.dist(0, pt.sqrt(psi)[selector], size=(len(selector), length))

    def logp(value: Tensor, nu2: Tensor) -> Tensor:
        constant = -width * np.log(2) - (width - 1) / 2 * np.log(np.pi) - gammaln((width + 1) / 2)
        return pt.sum(constant + width / 2 * pt.log(nu2) - pt.sqrt(nu2 * (member @ value**2)))

    return pm.CustomDist(
        "slab",
        nu2,
        dist=simulate,
        logp=logp,
        support_point=lambda rv, size, nu2: (nu2**-0.5)[selector],
        signature="(l,t)->(p,t)",
        dims=("column", "node"),
    )
