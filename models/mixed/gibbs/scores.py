"""Gibbs updates of the factor scores given the loadings, and two generalised Gibbs moves (Liu and Sabatti).

On smooth curves the data fix the product of scores and loadings almost exactly, so drawing each given the other
barely moves them. `shear` and `stretch` change both together, in the directions that leave the product alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear import batched
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.linear.structure import Slot
from bayesfanova.models.scales import log_prior_change


def _draw(
    loadings: np.ndarray,
    precision: np.ndarray,
    rhs: np.ndarray,
    ridge: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """Changes (rows, K) in scores, from their ``rhs`` and standard normals, each (K, rows).

    The data have a ``precision`` (rows, nodes) and the prior a ``ridge`` (rows, K); one row can stand for all.
    """
    if len(precision) == 1:
        root = batched.inverse_root((loadings * precision) @ loadings.T + np.diag(ridge[0]))
        return (root @ rhs + normal).T @ root
    gram, diagonal = np.empty((len(rhs), *rhs.shape)), np.empty(rhs.shape)
    gram[:], diagonal[:] = batched.grams(loadings.T, precision.T), ridge.T
    return batched.draw_normal(gram, diagonal, rhs, normal).T


def update_curves(
    coefficients: LinearMixedModel, scores: LinearMixedModel, loadings: np.ndarray, normal: np.ndarray
) -> None:
    """Each curve's own scores, given all random effects. ``normal`` is (K, curves)."""
    weight, errors, prior = coefficients.error_weight, coefficients.e, scores.error_weight
    rhs = (loadings * weight) @ errors.T if len(weight) == 1 else loadings @ (weight * errors).T
    rhs -= (prior * scores.e).T
    change = _draw(loadings, weight, rhs, prior, normal)
    scores.e += change
    batched.subtract_matmul(errors, change, loadings)


@kernel
def _weigh_units(
    slot: Slot,
    errors: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    prior: np.ndarray,
    prior_gradient: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a shift of each unit's curves: the share that its random effect takes back, the precision and the score."""
    shape = len(slot.units), errors.shape[1]
    taken, precision, rhs = np.zeros(shape), np.empty(shape), np.zeros(shape)
    for j in range(len(slot.units)):
        seen = taken[j]
        gradient = rhs[j]
        unit_prior = prior[slot.units[j]]
        own_gradient = prior_gradient[slot.units[j]]
        for a in range(slot.bounds[j], slot.bounds[j + 1]):
            value, w, row = slot.values[a], weight[source[slot.curves[a]]], errors[slot.curves[a]]
            for t in range(len(row)):
                seen[t] += value * value * w[t]
                gradient[t] += value * w[t] * row[t]
        for t in range(len(seen)):
            share = seen[t] / (seen[t] + unit_prior[t])
            seen[t], precision[j, t] = share, share * unit_prior[t]
            gradient[t] -= share * (gradient[t] - own_gradient[t])
    return taken, precision, rhs


@inner
def _shift_units(slot: Slot, taken: np.ndarray, shift: np.ndarray, u: np.ndarray, errors: np.ndarray) -> None:
    for j in range(len(slot.units)):
        effect, left = u[slot.units[j]], shift[j]
        for t in range(len(effect)):
            effect[t] -= taken[j, t] * left[t]
            left[t] -= taken[j, t] * left[t]
        for a in range(slot.bounds[j], slot.bounds[j + 1]):
            value, row = slot.values[a], errors[slot.curves[a]]
            for t in range(len(row)):
                row[t] -= value * left[t]


def update_units(
    slots: Sequence[Slot],
    coefficients: LinearMixedModel,
    scores: LinearMixedModel,
    loadings: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Each unit's scores, with its coefficients' random effects integrated out, as they can stand in for them.

    Those keep their distance from their conditional mean, which spares a draw of them.
    """
    for slot in slots:
        taken, precision, gradient = _weigh_units(
            slot, coefficients.e, coefficients.weight, coefficients.source, *coefficients.effect_prior()
        )
        ridge, score_gradient = (part.take(slot.units, axis=0) for part in scores.effect_prior())
        rhs = loadings @ gradient.T
        rhs -= score_gradient.T
        change = _draw(loadings, precision, rhs, ridge, rng.standard_normal(rhs.shape))
        scores.u[slot.units] += change
        _shift_units(slot, taken, change @ loadings, coefficients.u, coefficients.e)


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
            precision, rhs = 0.0, 0.0
            for i in range(rows):
                precision += weight[k, i] * given[i] * given[i]
                rhs -= weight[k, i] * given[i] * taken[i]
            for t in range(loadings.shape[1]):
                precision += loading_weight[other, t] * loadings[k, t] * loadings[k, t]
                rhs += loading_weight[other, t] * loadings[k, t] * loadings[other, t]
            c = rhs / precision + normal[k, other] / math.sqrt(precision)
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
