"""The Gibbs update of the units' scores where random slopes are correlated with their intercepts.

On the intercept's factors a slope has no scores of its own, only beta times the intercept's. So neither those scores
nor beta can move unless the slope's scores move along. Here they do, with all of a unit's u integrated out.

An effect's *innovation* is what is left of it after its regressions on the unit's earlier effects.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import kernel
from bayesfanova.models.linear import batched
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.linear.structure import Structure


class Block(NamedTuple):
    """The d correlated effects that each of J units has, and the K factors that their terms own."""

    columns: np.ndarray  # (d, J) of Z
    factors: np.ndarray  # (K,)
    owned: tuple[np.ndarray, np.ndarray]  # the effect and the factor of each score that is free
    links: np.ndarray  # (pairs, 3): an effect, an earlier one that it regresses on, and their pair
    Zt: sparse.csr_array  # (d J, n)
    squares: sparse.csr_array  # (d d J, n): each curve's part of Z'Z

    def unlinking(self, beta: np.ndarray) -> np.ndarray:
        """(d, d, batch): from a unit's effects to their innovations."""
        matrix = np.eye(len(self.columns))[:, :, None].repeat(beta.shape[1], axis=2)
        matrix[self.links[:, 0], self.links[:, 1]] = -beta[self.links[:, 2]]
        return matrix


def blocks_of(structure: Structure, owner: np.ndarray) -> list[Block]:
    """There are none in older formats, where all terms share their factors and so no score is tied."""
    links, found = structure.links, []
    term = np.searchsorted(structure.terms, np.arange(structure.m), "right") - 1
    root = term.copy()
    np.minimum.at(root, links[:, 0], term[links[:, 1]])
    for first in np.unique(root[links[:, 0]]) if owner.any() else ():
        columns = np.array([slot.units for slot in structure.slots if root[slot.units[0]] == first])
        heads, parts = columns[:, 0], [structure.Z[:, units].T for units in columns]
        factors, own = np.flatnonzero(np.isin(owner - 1, term[heads])), links[np.isin(links[:, 0], heads)]
        effect, factor = np.array(np.nonzero(term[heads, None] == owner[factors] - 1))
        own[:, :2] = np.searchsorted(heads, own[:, :2])
        squares = sparse.vstack([a * b for a in parts for b in parts], format="csr")
        found.append(
            Block(columns, factors, (effect, factor), own, sparse.vstack(parts, format="csr"), squares)
        )
    return found


def _weigh(block: Block, nodes: LinearMixedModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a shift of each unit's effects: the share that u takes back and the precision (d, d, J T), and the score."""
    (d, _), weight, columns = block.columns.shape, nodes.error_weight, block.columns
    seen = (block.squares @ np.broadcast_to(weight, nodes.e.shape)).reshape(d, d, -1)
    unlinking = block.unlinking(nodes.beta)
    prior = np.einsum(
        "cabt,cjt->abjt", unlinking[:, :, None] * unlinking[:, None], nodes.effect_weight[columns]
    )
    prior, gradient = prior.reshape(seen.shape), (block.Zt @ (weight * nodes.e)).reshape(d, -1)
    taken = np.einsum("abi,bci->aci", batched.invert(seen + prior, np.zeros(gradient.shape)), seen)
    gradient -= np.einsum("abi,ai->bi", taken, gradient - nodes.effect_prior()[1][columns].reshape(d, -1))
    return taken, np.einsum("abi,bci->aci", prior, taken), gradient


@kernel
def _between(
    gram: np.ndarray, effects: np.ndarray, factors: np.ndarray, weights: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """The precision (F, F, J) of F directions, each of which moves one ``factor``'s d scores by its ``weights``.

    ``gram`` (pairs of d, pairs of K, J) is that of the scores, at the places ``effects`` and ``factors``.
    """
    F, d = weights.shape
    result = np.zeros((F, F, gram.shape[2]))
    for f in range(F):
        for a in range(d):
            if weights[f, a] == 0:
                continue
            for g in range(f, F):  # `draw_normal` and `inverse_root` read one triangle
                for b in range(d):
                    if weights[g, b] != 0:
                        part = gram[effects[a, b], factors[factor[f], factor[g]]]
                        batched.add_multiple(result[f, g], weights[f, a] * weights[g, b], part)
    return result


def update(
    block: Block,
    nodes: LinearMixedModel,
    scores: LinearMixedModel,
    loadings: np.ndarray,
    slope_sd: float,
    rng: np.random.Generator,
) -> None:
    """Each unit's free scores, and then each regression beta ~ N(0, slope_sd²): normal.

    u keeps its distance from its conditional mean, which spares a draw of it.
    """
    (d, J), (effect, factor), shapes = block.columns.shape, block.owned, loadings[block.factors]
    (K, T), where = shapes.shape, (block.columns[:, :, None], block.factors)
    taken, precision, gradient = _weigh(block, nodes)
    effects, start = batched.pairs(d), scores.u[where]
    gram = batched.products(shapes) @ precision[effects.first, effects.second].reshape(-1, J, T).mT
    places, change = (effects.place, batched.pairs(K).place), np.zeros((d, J, K))

    def shift() -> np.ndarray:
        return (change @ shapes).reshape(d, -1)

    def score() -> np.ndarray:
        """(d, J, K): the log likelihood's gradient in the scores, after their ``change`` so far."""
        return (gradient - batched.apply(precision, shift())).reshape(d, J, T) @ shapes.T

    # From the innovations to the scores, (K, d, d). Each beta is drawn before those that its own direction involves.
    reach = np.linalg.inv(block.unlinking(scores.beta[:, block.factors]).transpose(2, 0, 1))
    weights, free = reach[factor, :, effect], (block.columns[effect], block.factors[factor, None])
    ridge, innovations = scores.effect_weight[free], scores.structure.innovations(scores.u, scores.beta)[free]
    side = np.einsum("fa,ajf->fj", weights, score()[:, :, factor], order="C") - ridge * innovations
    inner, steps = _between(gram, *places, weights, factor), np.zeros((K, d, J))
    steps[factor, effect] = batched.draw_normal(inner, ridge, side, rng.standard_normal(side.shape))
    change += (reach @ steps).transpose(1, 2, 0)

    for child, parent, pair in block.links:
        weights, beta = reach[:, :, child].copy(), scores.beta[pair]
        parents = (start + change)[parent].T.copy()
        inner = np.einsum("klj,kj,lj->kl", _between(gram, *places, weights, np.arange(K)), parents, parents)
        along = weights.T[:, None] * parents.T
        side = (along * score()).sum(axis=(0, 1)) - beta[block.factors] / slope_sd**2
        root = batched.inverse_root(inner + np.eye(K) / slope_sd**2)
        step = (root @ side + rng.standard_normal(K)) @ root
        beta[block.factors] += step
        change += along * step

    scores.u[where] += change
    back, net = batched.apply(taken, total := shift()), np.zeros(nodes.u.shape)
    nodes.u[block.columns] -= back.reshape(d, J, T)
    net[block.columns] = (total - back).reshape(d, J, T)
    nodes.structure.subtract_effects(nodes.e, net)
