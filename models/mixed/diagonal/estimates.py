"""The diagonal models' priors and starting values, from REML variances and empirical Bayes shrinkage."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bayesfanova._compiled import inner, kernel
from bayesfanova.core.problem import Prior
from bayesfanova.estimates.residuals import unexplained
from bayesfanova.models.mixed.diagonal.likelihood import (
    Data,
    Scratch,
    Statistics,
    assemble,
    log_likelihood,
    normal_equations,
    store_residuals,
)
from bayesfanova.models.mixed.problem import VARIANCE_FLOOR, MixedProblem
from bayesfanova.models.mixed.sizes import Variances, rescaling
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.sampling.library import Tensor, pm
from bayesfanova.models.selection import Regression, regression
from bayesfanova.wavelets.pooling import level_mean, pooled_resolution, steadied


@inner
def _restricted(
    data: Data, cell: int, variances: np.ndarray, scratch: Scratch, work: Regression, b: np.ndarray
) -> float:
    """The REML criterion. Leaves the GLS estimates in ``b`` and the factor of X' Sigma^-1 X in ``work.root``."""
    first, end, p, log_det = data.cells[cell], data.cells[cell + 1], b.shape[1], 0.0
    for node in range(first, end):
        normal_equations(data, node, variances, scratch, work)
        for a in range(p):
            b[node, a] = work.score[a]
            for c in range(p):
                work.root[a, c] = work.gram[a * p + c]
        log_det += cholesky(work.root, p)
        forward_solve(work.root, p, b[node])
        back_solve(work.root, p, b[node])
        store_residuals(data, node, node - first, b[node], scratch)
    return log_likelihood(data, end - first, variances, scratch) - log_det / 2


@kernel
def _reml(
    data: Data,
    variances: np.ndarray,
    floor: np.ndarray,
    scratch: Scratch,
    work: Regression,
    b: np.ndarray,
    V: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Newton steps on one log variance at a time, by finite differences."""
    h, p = 0.02, b.shape[1]
    for cell in range(len(variances)):
        v = variances[cell]
        value = _restricted(data, cell, v, scratch, work, b)
        for _ in range(60):
            before = value
            for c in range(len(v)):
                here = v[c]
                v[c] = here * math.exp(h)
                up = _restricted(data, cell, v, scratch, work, b)
                v[c] = here * math.exp(-h)
                down = _restricted(data, cell, v, scratch, work, b)
                slope = (up - down) / (2 * h)
                curvature[cell, c] = (2 * value - up - down) / h**2
                step = slope / max(curvature[cell, c], abs(slope) / 2, 1e-12)
                for _ in range(4):
                    v[c] = max(here * math.exp(step), floor[cell, c])
                    trial = _restricted(data, cell, v, scratch, work, b)
                    if trial >= value:
                        value = trial
                        break
                    v[c], step = here, step / 3
            if not value - before > 1e-6:
                break
        _restricted(data, cell, v, scratch, work, b)
        for a in range(p):
            for c in range(p):
                work.vector[c] = 1.0 * (a == c)
            variance = forward_solve(work.root, p, work.vector)
            for node in range(data.cells[cell], data.cells[cell + 1]):
                V[node, a] = variance


def reml(data: Data, scratch: Scratch, start: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...]:
    """Variances and the curvature in their logs (cells, components); GLS estimates and their variances (T, p)."""
    variances, curvature = np.maximum(start, floor, order="C"), np.zeros(start.shape)
    b, V = np.zeros((2, len(data.y), data.X.shape[1]))
    _reml(data, variances, np.ascontiguousarray(floor), scratch, regression(b.shape[1]), b, V, curvature)
    return variances, np.nan_to_num(curvature).clip(0), b, V


FEWEST_TO_SHRINK = 8  # coarser levels hold too few coefficients to estimate pi and Upsilon from


def empirical_bayes(zeta2: np.ndarray, width: np.ndarray, tier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """pi and Upsilon (terms, nodes) from squared scores summed over each term's ``width`` columns (section 4.4).

    The paper's iteration can end at pi = 0 or Upsilon = 0, which would give bands of no width. So pi counts
    two more nodes, one of them on, and a slab is at least as wide as its standard error.
    """
    pi = np.ones(zeta2.shape)
    upsilon = 100 * (1 + zeta2 / width[:, None])
    width = width[:, None]
    for level in np.flatnonzero(np.bincount(tier) >= FEWEST_TO_SHRINK):
        z2 = zeta2[:, tier == level]
        p, u = np.full(width.shape, 0.5), np.maximum(z2.mean(axis=1, keepdims=True) / width, 1)
        for _ in range(500):
            on = expit(logit(p) - width / 2 * np.log1p(u) + z2 / 2 * u / (1 + u))
            count, previous = on.sum(axis=1, keepdims=True), p
            u = np.maximum((on * z2).sum(axis=1, keepdims=True) / (width * count + 1e-300) - 1, 1)
            p = (count + 1) / (z2.shape[1] + 2)
            if np.abs(p / previous - 1).max() < 1e-5:
                break
        pi[:, tier == level], upsilon[:, tier == level] = p, u
    return pi, upsilon


@dataclass(frozen=True, eq=False)
class VariancePrior(Prior):
    """The priors of s and q, with starting values and proposal scales. Nodes, or cells of them, come last."""

    s_guess: np.ndarray  # (strata, cells): s ~ InvGamma(1, s_guess), which is worth two observations
    q_scale: np.ndarray  # (random components, cells): the variance of the half-normal root of q
    guess: np.ndarray  # (components, cells)
    step: np.ndarray  # (components, cells)
    reml: np.ndarray  # (components, cells)
    gls: np.ndarray  # (p, nodes)

    @property
    def for_kernels(self) -> np.ndarray:
        """The (a, b, c) of `log_variance_prior`, shape (cells, components, 3)."""
        residual = np.stack(np.broadcast_arrays(-1.0, 0.0, self.s_guess.T), axis=-1)
        random = np.stack(np.broadcast_arrays(0.5, 0.5 / self.q_scale.T, 0.0), axis=-1)
        return np.ascontiguousarray(np.concatenate([residual, random], axis=1))

    def totals(self, cells: np.ndarray) -> np.ndarray:
        return np.vstack([self.s_guess, self.q_scale]) @ np.diff(cells)

    def variables(self, cell: str) -> list[Tensor]:
        """Inside a PyMC model: s, and q if there are random effects."""
        s = pm.InverseGamma("s", alpha=1, beta=self.s_guess, dims=("stratum", cell))
        if not len(self.q_scale):
            return [s]
        return [s, pm.Gamma("q", alpha=0.5, beta=0.5 / self.q_scale, dims=("random", cell))]


def _moderated(
    s: np.ndarray, curvature: np.ndarray, total: np.ndarray, dof: int, tier: np.ndarray
) -> np.ndarray:
    """REML's s (cells, strata), kept from collapsing where it rests on few degrees of freedom.

    It is at least what one observation of the size typical of its level would add to it.
    """
    level = pooled_resolution(tier)
    share = np.column_stack([level_mean(part / total, level) for part in s.T])
    return np.maximum(s, share * steadied(total, dof, level)[:, None] / (1 + 2 * curvature))


def estimate(
    problem: MixedProblem, d: np.ndarray, cells: np.ndarray, given: Mapping[str, np.ndarray]
) -> tuple[VariancePrior, np.ndarray, np.ndarray]:
    """From coefficients ``d`` (n, T): the variances' prior, and pi and tau (indicators, nodes)."""
    X, blocks, bounds, tier = problem.X, problem.blocks, problem.bounds, problem.tier
    strata, residual = blocks.strata, unexplained(d, X)
    total = (
        np.add.reduceat(np.einsum("it,it->t", residual, residual), cells[:-1])
        / np.diff(cells)
        / (len(X) - X.shape[1])
    )
    size = np.array([part.size for part in blocks.components])
    start = np.maximum(total, VARIANCE_FLOOR)[:, None] / size
    data, scratch = assemble(Statistics(blocks, X), d, np.full(len(blocks.correlated), 0.3), cells)
    variances, curvature, b, V = reml(
        data, scratch, start / (1 + len(size) - strata), np.maximum(1e-9 * start, VARIANCE_FLOOR / size)
    )
    s = _moderated(
        variances[:, :strata], curvature[:, :strata], start[:, 0], len(X) - X.shape[1], tier[cells[:-1]]
    )
    q_scale = 2 * (variances + (s * size[:strata]).mean(axis=1, keepdims=True) / size)[:, strata:]
    guess = np.hstack([s, np.maximum(variances[:, strata:], q_scale / 50)])

    width = np.diff(bounds)
    error = np.add.reduceat(V, bounds[:-1], axis=1).T / width[:, None]
    pi, upsilon = empirical_bayes(np.add.reduceat(b**2, bounds[:-1], axis=1).T / error, width, tier)
    pi = given["pi"][:, tier] if "pi" in given else pi
    tau = (given["upsilon"][:, tier] if "upsilon" in given else upsilon) * error
    scales = np.vstack([guess.T[:strata], q_scale.T])
    factors = rescaling(problem, Variances((pi * tau).sum(axis=1), scales @ np.diff(cells)))
    s_guess, q_scale = np.split(scales * factors.components[:, None], [strata])
    prior = VariancePrior(s_guess, q_scale, guess.T, 2.4 / np.sqrt(curvature.T + 1), variances.T, b.T)
    return prior, pi, tau * factors.effect[:, None]
