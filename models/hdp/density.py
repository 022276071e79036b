"""The parts of the flexible HDP's PyMC model that would not fit on its builder's screen."""

from __future__ import annotations

import numpy as np

from bayesfanova.models.hdp.prior import MixturePrior
from bayesfanova.models.process.problem import CurveProblem
from bayesfanova.models.sampling.library import Tensor, pm, pt


def precision_variable(prior: MixturePrior) -> Tensor:
    """L with L L' = Omega^-1, for Omega ~ InverseWishart(dof, diag(psi)), by Bartlett's decomposition."""
    D = len(prior.size)
    psi = pm.Exponential("psi", prior.psi_rate, dims="mode")
    root = pt.diag(pt.sqrt(pm.ChiSquared("bartlett_diagonal", prior.dof - np.arange(D), dims="mode")))
    if D > 1:
        root = pt.set_subtensor(root[np.tril_indices(D, -1)], pm.Normal("bartlett_lower", dims="pair"))
    return root / pt.sqrt(psi)[:, None]


def rotated_curves(problem: CurveProblem, mean: Tensor, root: Tensor, sd: Tensor) -> Tensor:
    """Row i is mean_i plus independent normals of sizes sd_i, of which the first D are then mixed by root^-1."""
    D = root.type.shape[0]

    def simulate(mean: Tensor, root: Tensor, sd: Tensor, size: Tensor) -> Tensor:
        white = pm.Normal.dist(0, sd, size=problem.y.shape)
        return mean + pt.concatenate([white[:, :D] @ pt.linalg.inv(root), white[:, D:]], axis=1)

    def logp(value: Tensor, mean: Tensor, root: Tensor, sd: Tensor) -> Tensor:
        white = pt.concatenate([(value - mean)[:, :D] @ root, (value - mean)[:, D:]], axis=1)
        return pm.logp(pm.Normal.dist(0, sd), white).sum() + len(problem.y) * pt.log(pt.diag(root)).sum()

    return pm.CustomDist(
        "y",
        mean - problem.gaps.variable(len(problem.y)),
        root,
        sd,
        dist=simulate,
        logp=logp,
        signature="(n,m),(d,d),(n,m)->(n,m)",
        observed=problem.y,
        dims=("curve", "coordinate"),
    )
