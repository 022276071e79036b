"""Moves of the factors' scores.

On smooth curves the data fix the product of scores and loadings almost exactly, so drawing each given the other
goes nowhere. `shear` moves both along the directions that leave the product alone.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import kernel
from bayesfanova.models.factor import lanes
from bayesfanova.models.factor.layer import Layer
from bayesfanova.models.scales import log_prior_change


def _draw(
    modes: np.ndarray, precision: np.ndarray, score: np.ndarray, ridge: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Changes (rows, K) in scores, from their ``score`` (K, rows).

    The data have a ``precision`` (rows, nodes) and the prior a ``ridge`` (rows, K); one row can stand for all.
    """
    K, rows = score.shape
    gram, diagonal = np.empty((K, K, rows)), np.empty((K, rows))
    if len(precision) == 1:
        gram[:] = ((modes * precision) @ modes.T)[:, :, None]
    else:
        np.matmul(lanes.outer(modes), precision.T, out=gram.reshape(K * K, rows))
    diagonal[:] = ridge.T
    return lanes.draw_normal(gram, diagonal, np.ascontiguousarray(score), rng.standard_normal((K, rows))).T


def update_curves(
    coefficients: Layer, scores: Layer, loadings: np.ndarray, loaded: slice, rng: np.random.Generator
) -> None:
    """Each curve's own scores, given all random effects. No node beyond ``loaded`` has loadings."""
    modes = loadings[:, loaded]
    weight = coefficients.error_weight[:, loaded]
    errors = coefficients.e[:, loaded]
    score = (modes * weight) @ errors.T if len(weight) == 1 else modes @ (weight * errors).T
    prior = scores.error_weight
    change = _draw(modes, weight, score - (prior * scores.e).T, prior, rng)
    scores.e += change
    coefficients.e[:, loaded] -= change @ modes


def update_units(
    coefficients: Layer, scores: Layer, loadings: np.ndarray, loaded: slice, rng: np.random.Generator
) -> None:
    """Each unit's scores, with its coefficients' random effects integrated out, as they can stand in for them.

    Those keep their distance from their conditional mean, which spares a draw of them.
    """
    structure, weight, modes = coefficients.structure, coefficients.error_weight, loadings[:, loaded]
    for slot, (Zt, squared, sizes) in zip(structure.slots, structure.by_slot):
        if len(weight) == 1:
            seen, pull = sizes * weight[:, loaded], (Zt @ coefficients.e)[:, loaded] * weight[:, loaded]
        else:
            seen, pull = (squared @ weight)[:, loaded], (Zt @ (weight * coefficients.e))[:, loaded]
        prior, prior_pull = (part[slot, loaded] for part in coefficients.effect_prior())
        ridge, score_pull = (part[slot] for part in scores.effect_prior())
        taken = seen / (seen + prior)  # the share of a shift that the random effects take back
        score = modes @ (pull - taken * (pull - prior_pull)).T - score_pull.T
        change = _draw(modes, prior * taken, score, ridge, rng)
        scores.u[slot] += change
        shift, moved = change @ modes, np.zeros(coefficients.u.shape)
        coefficients.u[slot, loaded] -= taken * shift
        moved[slot, loaded] = shift - taken * shift
        structure.subtract_effects(coefficients.e, moved)


@kernel
def shear(
    values: np.ndarray,
    weight: np.ndarray,
    links: np.ndarray,
    beta: np.ndarray,
    loadings: np.ndarray,
    loading_weight: np.ndarray,
    normal: np.ndarray,
) -> None:
    """For each pair of factors, add c times one's scores to the other's and take as much from the loadings.

    The likelihood stays, and the priors make c normal. ``values`` and their prior precisions ``weight`` have
    shape (K, rows), with the random effects first.
    """
    K, rows = values.shape
    given, taken = np.empty(rows), np.empty(rows)
    for k in range(K):
        for other in range(K):
            if other == k:
                continue
            for i in range(rows):
                given[i], taken[i] = values[other, i], values[k, i]
            for link in range(len(links)):
                given[links[link, 0]] -= beta[links[link, 2], k] * values[other, links[link, 1]]
                taken[links[link, 0]] -= beta[links[link, 2], k] * values[k, links[link, 1]]
            precision, score = 0.0, 0.0
            for i in range(rows):
                precision += weight[k, i] * given[i] * given[i]
                score -= weight[k, i] * given[i] * taken[i]
            for t in range(loadings.shape[1]):
                precision += loading_weight[other, t] * loadings[k, t] * loadings[k, t]
                score += loading_weight[other, t] * loadings[k, t] * loadings[other, t]
            c = score / precision + normal[k, other] / math.sqrt(precision)
            for i in range(rows):
                values[k, i] += c * values[other, i]
            for t in range(loadings.shape[1]):
                loadings[other, t] -= c * loadings[k, t]


@kernel
def stretch(
    values: np.ndarray,
    fixed_weight: np.ndarray,
    loadings: np.ndarray,
    psi: tuple[np.ndarray, np.ndarray, float],
    kappa: tuple[np.ndarray, np.ndarray, float],
    jump: np.ndarray,
    threshold: np.ndarray,
) -> None:
    """Propose each factor's scores times exp(jump / 2), and its loadings over that. Both their variances follow.

    ``values`` (K, rows) end with the effects' scores, whose precisions ``fixed_weight`` stay. ``psi`` and
    ``kappa`` come with their priors' centres and sd. A log ratio must exceed ``threshold``.
    """
    first = values.shape[1] - len(fixed_weight)
    for k in range(len(values)):
        factor, ratio = math.exp(jump[k]), 0.0
        for a in range(len(fixed_weight)):
            square = values[k, first + a] * values[k, first + a]
            ratio += (jump[k] - (factor - 1) * square * fixed_weight[a, k]) / 2
        for c in range(len(psi[0])):
            ratio += log_prior_change(psi[0][c, k], psi[1][c, k], psi[2], jump[k])
        for j in range(kappa[0].shape[1]):
            ratio += log_prior_change(kappa[0][k, j], kappa[1][k, j], kappa[2], -jump[k])
        if ratio > threshold[k]:
            for c in range(len(psi[0])):
                psi[0][c, k] *= factor
            for j in range(kappa[0].shape[1]):
                kappa[0][k, j] /= factor
            for i in range(values.shape[1]):
                values[k, i] *= math.sqrt(factor)
            for t in range(loadings.shape[1]):
                loadings[k, t] /= math.sqrt(factor)
