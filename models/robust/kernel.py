"""Steps 1 to 5 of Zhu, Brown and Morris at each coefficient.

The local variances are drawn, used and forgotten within a sweep: the model has them integrated out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear.tails import draw_precisions, log_density
from bayesfanova.models.numerics import adapt, back_solve, cholesky, forward_solve, log_variance_prior
from bayesfanova.models.robust.layout import CellLayout
from bayesfanova.models.selection import Regression, draw_effects, prepare, update_indicators


class Chain(NamedTuple):
    gamma: np.ndarray  # (T, terms)
    b: np.ndarray  # (T, p)
    psi: np.ndarray  # (T, terms): the slabs' local variances
    u: np.ndarray  # (T, m)
    e: np.ndarray  # (T, n): residuals, in the layout's order
    scales: np.ndarray  # (T, 1 + random terms): s, then each q
    df: np.ndarray  # (1 + random terms,)
    log_odds: np.ndarray  # (tiers, terms)
    nu2: np.ndarray  # (tiers, terms)
    step: np.ndarray  # (T, 1 + random terms, 2)
    kept: np.ndarray  # (T, incomplete curves): their precisions, for the missing points


class Scratch(NamedTuple):
    weight: np.ndarray  # (n,)
    precision: np.ndarray  # (m,)
    ZZ: np.ndarray  # (m, widest): Z'WZ, each row within its block
    ZX: np.ndarray  # (m, p + 1): Z'W [X | d]
    Zr: np.ndarray  # (m,): Z'W (d - X b)
    root: np.ndarray  # (widest, widest)
    solved: np.ndarray  # (p + 1, widest)
    variates: np.ndarray  # (max(p, m),)
    by_cell: np.ndarray  # (3, cells): the weights' sums, the weighted values', and a weighted column


@inner
def residuals(layout: CellLayout, d: np.ndarray, b: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(layout.X)):
        mean = 0.0
        for a in range(len(b)):
            mean += layout.X[cell, a] * b[a]
        for at in range(layout.indptr[cell], layout.indptr[cell + 1]):
            mean += layout.values[at] * u[layout.indices[at]]
        for i in range(layout.cells[cell], layout.cells[cell + 1]):
            out[i] = d[i] - mean


@inner
def cross_products(layout: CellLayout, d: np.ndarray, scratch: Scratch, work: Regression) -> None:
    """Step 1: the weighted cross-products of X, Z and d."""
    p, X, gram, ZZ, ZX = len(work.score), layout.X, work.gram, scratch.ZZ, scratch.ZX
    weights, totals, weighted = scratch.by_cell[0], scratch.by_cell[1], scratch.by_cell[2]
    for unit in range(len(ZZ)):
        for a in range(layout.widest):
            ZZ[unit, a] = 0.0
        for a in range(p + 1):
            ZX[unit, a] = 0.0
    for cell in range(len(X)):
        weight, total = 0.0, 0.0
        for i in range(layout.cells[cell], layout.cells[cell + 1]):
            weight += scratch.weight[i]
            total += scratch.weight[i] * d[i]
        weights[cell], totals[cell] = weight, total
        for at in range(layout.indptr[cell], layout.indptr[cell + 1]):
            unit, value = layout.indices[at], layout.values[at]
            ZX[unit, p] += value * total
            for a in range(p):
                ZX[unit, a] += value * weight * X[cell, a]
            for other in range(layout.indptr[cell], layout.indptr[cell + 1]):
                ZZ[unit, layout.place[layout.indices[other]]] += value * weight * layout.values[other]
    for a in range(p):
        column, total = layout.columns[a], 0.0
        for cell in range(len(column)):
            weighted[cell] = weights[cell] * column[cell]
        for cell in range(len(column)):
            total += totals[cell] * column[cell]
        work.score[a] = total
        for c in range(a + 1):
            column, total = layout.columns[c], 0.0
            for cell in range(len(column)):
                total += weighted[cell] * column[cell]
            gram[a * p + c] = total


@inner
def _factor(layout: CellLayout, block: int, scratch: Scratch, term: int, shrink: float) -> float:
    """Factor a block of Z'WZ + Phi^-1, with one term's precisions times ``shrink``; returns the log determinant."""
    first, size = layout.blocks[block], layout.blocks[block + 1] - layout.blocks[block]
    for a in range(size):
        unit = layout.units[first + a]
        for c in range(a + 1):
            scratch.root[a, c] = scratch.ZZ[unit, c]
        scratch.root[a, a] += scratch.precision[unit] * (shrink if layout.term[unit] == term else 1.0)
        scratch.solved[0, a] = scratch.Zr[unit]
    return cholesky(scratch.root, size)


@inner
def _project(scratch: Scratch, b: np.ndarray) -> None:
    for unit in range(len(scratch.Zr)):
        total = scratch.ZX[unit, len(b)]
        for a in range(len(b)):
            total -= scratch.ZX[unit, a] * b[a]
        scratch.Zr[unit] = total


@inner
def marginal_log_likelihood(layout: CellLayout, scratch: Scratch, term: int, jump: float) -> float:
    """With u integrated out and a term's q times exp(jump), up to what does not depend on that."""
    total, shrink = -jump * (layout.terms[term + 1] - layout.terms[term]), math.exp(-jump)
    for block in range(len(layout.blocks) - 1):
        total -= _factor(layout, block, scratch, term, shrink)
        total += forward_solve(
            scratch.root, layout.blocks[block + 1] - layout.blocks[block], scratch.solved[0]
        )
    return total / 2


@inner
def integrate_out(layout: CellLayout, scratch: Scratch, work: Regression) -> None:
    """Turn X'WX and X'Wd into X' Sigma^-1 X and X' Sigma^-1 d."""
    p, solved = len(work.score), scratch.solved
    for block in range(len(layout.blocks) - 1):
        first, size = layout.blocks[block], layout.blocks[block + 1] - layout.blocks[block]
        _factor(layout, block, scratch, -1, 1.0)
        for a in range(p + 1):
            for k in range(size):
                solved[a, k] = scratch.ZX[layout.units[first + k], a]
            forward_solve(scratch.root, size, solved[a])
        for k in range(size):
            for a in range(p):
                work.score[a] -= solved[a, k] * solved[p, k]
                for c in range(a + 1):
                    work.gram[a * p + c] -= solved[a, k] * solved[c, k]
    for a in range(p):
        for c in range(a):
            work.gram[c * p + a] = work.gram[a * p + c]


@inner
def draw_random_effects(layout: CellLayout, scratch: Scratch, b: np.ndarray, u: np.ndarray) -> None:
    """Step 3, given standard normal variates."""
    _project(scratch, b)
    for block in range(len(layout.blocks) - 1):
        first = layout.blocks[block]
        size = layout.blocks[block + 1] - layout.blocks[block]
        vector = scratch.solved[0]
        _factor(layout, block, scratch, -1, 1.0)
        forward_solve(scratch.root, size, vector)
        for k in range(size):
            vector[k] += scratch.variates[first + k]
        back_solve(scratch.root, size, vector)
        for k in range(size):
            u[layout.units[first + k]] = vector[k]


@inner
def scale_log_ratio(values: np.ndarray, scale: float, df: float, prior: np.ndarray, jump: float) -> float:
    """Step 5's Metropolis ratio for multiplying a scale by exp(jump)."""
    new = scale * math.exp(jump)
    fit = log_density(values, new, df) - log_density(values, scale, df)
    return fit + log_variance_prior(prior, new, jump) - log_variance_prior(prior, scale, 0.0)


@kernel
def sweep(
    layout: CellLayout,
    d: np.ndarray,
    tier: np.ndarray,
    bounds: np.ndarray,
    priors: np.ndarray,
    incomplete: np.ndarray,
    chain: Chain,
    scratch: Scratch,
    work: Regression,
    rate: float,
    rng: np.random.Generator,
) -> None:
    variates = scratch.variates
    for node in range(len(d)):
        b = chain.b[node]
        u = chain.u[node]
        gamma = chain.gamma[node]
        scales = chain.scales[node]
        step = chain.step[node]
        for c in range(len(scales)):
            first, end = layout.terms[max(c - 1, 0)], layout.terms[c]
            values, out = (
                (u[first:end], scratch.precision[first:end]) if c else (chain.e[node], scratch.weight)
            )
            jump = step[c, 0] * rng.standard_normal()
            accepted = (
                scale_log_ratio(values, scales[c], chain.df[c], priors[node, c], jump)
                > -rng.standard_exponential()
            )
            scales[c] *= math.exp(jump) if accepted else 1.0
            step[c, 0] = adapt(step[c, 0], accepted, rate)
            draw_precisions(values, scales[c], chain.df[c], rng, out)
        for k in range(len(incomplete)):
            chain.kept[node, k] = scratch.weight[incomplete[k]]
        cross_products(layout, d[node], scratch, work)

        # A small q keeps u small, and a small u keeps q small. So q also moves with u integrated out.
        _project(scratch, b)
        for c in range(1, len(scales)):
            jump = step[c, 1] * rng.standard_normal()
            new = scales[c] * math.exp(jump)
            ratio = marginal_log_likelihood(layout, scratch, c - 1, jump) - marginal_log_likelihood(
                layout, scratch, c - 1, 0.0
            )
            ratio += log_variance_prior(priors[node, c], new, jump) - log_variance_prior(
                priors[node, c], scales[c], 0.0
            )
            accepted = ratio > -rng.standard_exponential()
            if accepted:
                for unit in range(layout.terms[c - 1], layout.terms[c]):
                    scratch.precision[unit] *= scales[c] / new
                scales[c] = new
            step[c, 1] = adapt(step[c, 1], accepted, rate)

        for t in range(len(gamma)):
            nu2 = chain.nu2[tier[node], t]
            if gamma[t]:
                variates[0] = 0.0
                for a in range(bounds[t], bounds[t + 1]):
                    variates[0] += b[a] * b[a]
                variates[0] = math.sqrt(variates[0])
                draw_precisions(variates[:1], 2 / nu2, 0.0, rng, work.vector)
                chain.psi[node, t] = 1 / work.vector[0]
            else:
                chain.psi[node, t] = 2 * rng.standard_gamma((bounds[t + 1] - bounds[t] + 1) / 2) / nu2
            for a in range(bounds[t], bounds[t + 1]):
                work.sd[a] = math.sqrt(chain.psi[node, t])
        integrate_out(layout, scratch, work)
        prepare(work, bounds, gamma)
        for t in range(len(gamma)):
            variates[t] = rng.logistic(0.0, 1.0)
        update_indicators(work, bounds, chain.log_odds[tier[node]], gamma, variates)
        for a in range(len(b)):
            variates[a] = rng.standard_normal()
        draw_effects(work, bounds, gamma, variates, b)
        for unit in range(len(u)):
            variates[unit] = rng.standard_normal()
        draw_random_effects(layout, scratch, b, u)
        residuals(layout, d[node], b, u, chain.e[node])
