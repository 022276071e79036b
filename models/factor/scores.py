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


def _draw(
    loadings: np.ndarray,
    precision: np.ndarray,
    score: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Changes (rows, K) in scores. Rows have a precision over the nodes, a ``score`` (K, rows) and a prior."""
    K, rows = len(loadings), score.shape[1]
    gram = np.broadcast_to(lanes.outer(loadings) @ precision.T, (K * K, rows)).reshape(K, K, rows)
    ridge = np.broadcast_to(prior[0], (rows, K)).T
    score = score - prior[1].T
    normal = rng.standard_normal((K, rows))
    return lanes.draw_normal(np.array(gram, order="C"), ridge.copy(), np.ascontiguousarray(score), normal).T


def update_curves(coefficients: Layer, scores: Layer, loadings: np.ndarray, rng: np.random.Generator) -> None:
    """Each curve's own scores, given all random effects."""
    weight, prior = coefficients.error_weight, scores.error_weight
    score = (
        (loadings * weight) @ coefficients.e.T if len(weight) == 1 else loadings @ (weight * coefficients.e).T
    )
    change = _draw(loadings, weight, score, (prior, prior * scores.e), rng)
    scores.e += change
    coefficients.e -= change @ loadings


def update_units(coefficients: Layer, scores: Layer, loadings: np.ndarray, rng: np.random.Generator) -> None:
    """Each unit's scores together with its coefficients' random effects, which can stand in for them."""
    structure = coefficients.structure
    weight = coefficients.error_weight
    for slot, (Zt, squared, sizes) in zip(structure.slots, structure.by_slot):
        if len(weight) == 1:
            seen, pull = sizes * weight, (Zt @ coefficients.e) * weight
        else:
            seen, pull = squared @ weight, Zt @ (weight * coefficients.e)
        prior, prior_pull = (part[slot] for part in coefficients.effect_prior())
        variance = 1 / (seen + prior)
        own = (pull - prior_pull) * variance
        ridge, score_pull = scores.effect_prior()
        change = _draw(
            loadings,
            seen * prior * variance,
            loadings @ (pull - seen * own).T,
            (ridge[slot], score_pull[slot]),
            rng,
        )
        shift = change @ loadings
        own += np.sqrt(variance) * rng.standard_normal(own.shape) - seen * variance * shift
        scores.u[slot] += change
        coefficients.u[slot] += own
        moved = np.zeros(coefficients.u.shape)
        moved[slot] = shift + own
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
