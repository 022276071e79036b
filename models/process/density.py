"""The parts of a PyMC model that the three models of whole curves share."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesfanova.models.process.problem import CurveProblem
from bayesfanova.models.sampling.library import Tensor, pm, pt


def covariances(problem: CurveProblem, h: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """K, the atoms' correlation, and B = I + ratio K', that of a curve's noise and its own deviation."""
    B = pt.eye(len(problem.grid))
    if problem.options.deviation:
        B += h["ratio"] * problem.correlation(h["deviation_length"], jitter=0)
    return problem.correlation(h["length"]), B


def atom_variables(problem: CurveProblem, h: Mapping[str, Tensor], K: Tensor, B: Tensor) -> Tensor:
    """atoms_k ~ N(mu, sigma2 K), about mu ~ N(0, mean_sigma2 K + mean_noise B)."""
    mu = pm.MvNormal(
        "mu", np.zeros(len(problem.grid)), cov=h["mean_sigma2"] * K + h["mean_noise"] * B, dims="x"
    )
    return pm.MvNormal("atoms", mu, cov=h["sigma2"] * K, dims=("atom", "x"))


def curves_about(problem: CurveProblem, mean: Tensor, tau2: Tensor, B: Tensor) -> Tensor:
    """Row i is N(mean_i, tau2_i B), with one factorisation for all."""
    n, m = problem.y.shape

    def simulate(mean: Tensor, tau2: Tensor, root: Tensor, size: Tensor) -> Tensor:
        return mean + pm.Normal.dist(0, pt.sqrt(tau2)[:, None], size=(n, m)) @ root.T

    def logp(value: Tensor, mean: Tensor, tau2: Tensor, root: Tensor) -> Tensor:
        white = pt.linalg.solve_triangular(root, (value - mean).T, lower=True)
        return -0.5 * pt.sum(pt.sum(white**2, axis=0) / tau2 + m * pt.log(2 * np.pi * tau2)) - n * pt.sum(
            pt.log(pt.diag(root))
        )

    return pm.CustomDist(
        "y",
        mean - problem.gaps.variable(n),
        tau2,
        pt.linalg.cholesky(B),
        dist=simulate,
        logp=logp,
        signature="(n,m),(n),(m,m)->(n,m)",
        observed=problem.y,
        dims=("curve", "x"),
    )
