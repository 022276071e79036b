"""Moves on the assignment of items to atoms, with the atoms and the groups' weights integrated out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.process.atoms import Atoms, add, clear, gain


class Seating(NamedTuple):
    """An item of group u takes atom k with prior weight base[k] + stickiness * counts[u, k]."""

    z: np.ndarray  # (items,)
    group: np.ndarray  # (items,)
    base: np.ndarray  # (K,): alpha beta_k, or beta_k when there is no group level
    stickiness: float  # 1, or 0 when there is no group level
    counts: np.ndarray  # (groups, K)
    sizes: np.ndarray  # (K,)


def seat(z: np.ndarray, group: np.ndarray, groups: int, base: np.ndarray, stickiness: float) -> Seating:
    counts = np.bincount(group * len(base) + z, minlength=groups * len(base)).reshape(groups, -1)
    return Seating(z, group, base, stickiness, counts, counts.sum(axis=0))


@inner
def pick(weights: np.ndarray, uniform: float) -> int:
    """An index with probability proportional to its weight."""
    total, chosen = 0.0, 0
    for weight in weights:
        total += weight
    left = total * uniform
    for k in range(len(weights)):
        if weights[k] > 0:
            chosen, left = k, left - weights[k]
            if left < 0:
                break
    return chosen


@inner
def score(atoms: Atoms, seating: Seating, item: int, k: int) -> float:
    """The log conditional of an unseated item taking atom k, up to a constant."""
    return math.log(seating.base[k] + seating.stickiness * seating.counts[seating.group[item], k]) + gain(
        atoms, item, k
    )


@inner
def _place(atoms: Atoms, seating: Seating, item: int, k: int) -> None:
    add(atoms, item, k, 1.0)
    seating.z[item] = k
    seating.counts[seating.group[item], k] += 1
    seating.sizes[k] += 1


@inner
def _empty(atoms: Atoms, seating: Seating, k: int) -> None:
    clear(atoms, k)
    seating.sizes[k] = 0
    for u in range(len(seating.counts)):
        seating.counts[u, k] = 0


@inner
def load(atoms: Atoms, z: np.ndarray) -> None:
    for item in range(len(z)):
        add(atoms, item, z[item], 1.0)


def gibbs(atoms: Atoms, seating: Seating, rng: np.random.Generator) -> None:
    _gibbs(atoms, seating, rng.random(len(seating.z)), np.empty(len(seating.base)))


@inner
def _gibbs(atoms: Atoms, seating: Seating, uniform: np.ndarray, weights: np.ndarray) -> None:
    for item in range(len(seating.z)):
        old, u = seating.z[item], seating.group[item]
        if seating.sizes[old] == 1:
            _empty(atoms, seating, old)
        else:
            add(atoms, item, old, -1.0)
            seating.counts[u, old] -= 1
            seating.sizes[old] -= 1
        fresh, top = np.inf, -np.inf
        for k in range(len(weights)):
            if seating.sizes[k] or fresh == np.inf:  # all empty atoms predict alike
                weights[k] = gain(atoms, item, k)
                top, fresh = max(top, weights[k]), fresh if seating.sizes[k] else weights[k]
        fresh = math.exp(fresh - top)
        for k in range(len(weights)):
            prior = seating.base[k] + seating.stickiness * seating.counts[u, k]
            weights[k] = prior * (math.exp(weights[k] - top) if seating.sizes[k] else fresh)
        _place(atoms, seating, item, pick(weights, uniform[item]))


@inner
def _allocate(
    atoms: Atoms,
    seating: Seating,
    members: np.ndarray,
    labels: np.ndarray,
    uniform: np.ndarray,
    k: int,
    other: int,
    split: bool,
) -> float:
    """Seat ``members`` afresh on k and ``other``; returns log target minus log proposal.

    A label of -1 is drawn given the members seated so far. The first two labels are always given.
    """
    _empty(atoms, seating, k)
    _empty(atoms, seating, other)
    total = 0.0
    for at in range(len(members)):
        item = members[at]
        if split and at >= 2:
            stay, leave = score(atoms, seating, item, k), score(atoms, seating, item, other)
            either = max(stay, leave) + math.log1p(math.exp(-abs(stay - leave)))
            labels[at] = (
                labels[at] if labels[at] >= 0 else k if uniform[at] < math.exp(stay - either) else other
            )
            total += either
        else:
            total += score(atoms, seating, item, labels[at])
        _place(atoms, seating, item, labels[at])
    return total


@kernel
def split_merge(atoms: Atoms, seating: Seating, attempts: int, rng: np.random.Generator) -> None:
    """Split a cluster, merge two, or deal two out again, by sequential allocation (after Dahl)."""
    z, n = seating.z, len(seating.z)
    members = np.empty(n, np.int64)
    old = np.empty(n, np.int64)
    new = np.empty(n, np.int64)
    uniform = np.empty(n)
    vacant = np.empty(len(seating.base))
    for _ in range(attempts if n > 1 else 0):
        i = int(rng.random() * n)
        j = (i + 1 + int(rng.random() * (n - 1))) % n
        k, other, room = z[i], z[j], 0.0
        for label in range(len(vacant)):
            vacant[label] = seating.base[label] * (seating.sizes[label] == 0)
            room += vacant[label]
        was_split, now_split = k != other, k == other or rng.random() < 0.5
        ratio = 0.0
        if not was_split:  # the new label is drawn by its weight, and the way back is taken half the time
            if room == 0:
                continue
            other = pick(vacant, rng.random())
            ratio = math.log(0.5 * room / seating.base[other])
        elif not now_split:
            ratio = -math.log(0.5 * (room + seating.base[other]) / seating.base[other])
        members[0], members[1], size = i, j, 2
        for item in range(n):
            if (z[item] == k or z[item] == other) and item != i and item != j:
                at = 2 + int(rng.random() * (size - 1))  # shuffle while collecting
                members[size] = members[at]
                members[at] = item
                size += 1
        for at in range(size):
            old[at], uniform[at] = z[members[at]], rng.random()
            new[at] = k if at == 0 or not now_split else other if at == 1 else -1
        ratio += _allocate(atoms, seating, members[:size], new, uniform, k, other, now_split)
        ratio -= _allocate(atoms, seating, members[:size], old, uniform, k, other, was_split)
        if ratio > -rng.standard_exponential():
            _allocate(atoms, seating, members[:size], new, uniform, k, other, now_split)
