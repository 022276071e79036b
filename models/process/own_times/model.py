"""The GP at each curve's own positions, as a PyMC model."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bayesfanova.models.process.density import atom_variables, covariances
from bayesfanova.models.process.laws import correlation
from bayesfanova.models.process.own_times.problem import ScatteredProblem
from bayesfanova.models.process.problem import ProcessPrior
from bayesfanova.models.sampling.library import pm, pt


def scattered_gp(problem: ScatteredProblem, prior: ProcessPrior) -> pm.Model:
    """y_i ~ N(A_i theta_u, tau2_u B_i), where A_i interpolates the knots and B_i is B at curve i's positions."""
    curve, column = np.nonzero(np.isfinite(problem.data.values))
    x, u = problem.data.grid[column], problem.group[curve]
    right = np.searchsorted(problem.grid, x).clip(1, len(problem.grid) - 1)
    share = (x - problem.grid[right - 1]) / np.diff(problem.grid)[right - 1]
    with pm.Model(
        coords={
            "x": problem.grid,
            "group": problem.cells.levels,
            "atom": range(problem.groups),
            "point": range(len(x)),
        }
    ) as model:
        h = problem.variables(prior)
        theta = atom_variables(problem, h, *covariances(problem, h))
        mean = (1 - share) * theta[u, right - 1] + share * theta[u, right]
        s, B = problem.scaled(x), pt.eye(len(x))
        if problem.options.deviation:
            member = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), curve)))
            i, j = (member @ member.T).nonzero()  # the pairs of points on one curve
            K = correlation(problem.options.kernel, np.abs(s[i] - s[j]), h["deviation_length"], pt.exp)
            B = pt.inc_subtensor(B[i, j], h["ratio"] * K)
        pm.MvNormal("y", mean, h["tau2"][u][:, None] * B, observed=problem.y, dims="point")
    return model
