"""Gibbs and split-merge updates of each item's atom, with the atoms and the groups' weights integrated out."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.process.atoms import LOCAL, Atoms, add, clear, gain, local_gain

PARTS = SPLITS, GIBBS = "splits and merges", "Gibbs passes"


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
def _prior_weight(seating: Seating, u: int, k: int) -> float:
    return seating.base[k] + seating.stickiness * seating.counts[u, k]


@inner
def score(atoms: Atoms, seating: Seating, item: int, k: int) -> float:
    """The log conditional of an unseated item taking atom k, up to a constant."""
    return math.log(_prior_weight(seating, seating.group[item], k)) + gain(atoms, item, k)


@inner
def _count_in(seating: Seating, item: int, k: int) -> None:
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


@inner
def _survey(seating: Seating, labels: np.ndarray, vacant: np.ndarray) -> tuple[int, float]:
    """How many atoms are in use, and the others' total weight.

    ``labels`` gets those atoms and then an empty one, and ``vacant`` each empty atom's weight.
    """
    used, spare, room = 0, 0, 0.0
    for k in range(len(vacant)):
        vacant[k] = 0.0 if seating.sizes[k] else seating.base[k]
        room += vacant[k]
        if seating.sizes[k]:
            labels[used], used = k, used + 1
        else:
            spare = k
    labels[used] = spare
    return used, room


class Offers(NamedTuple):
    """Another precision for each item, ``factor`` times its own. It is taken if it gains more than ``threshold``.

    The gain has the item's atom summed out, since a stray curve needs either a low precision or an atom of its own.
    """

    factor: np.ndarray
    threshold: np.ndarray


NO_OFFERS = Offers(np.zeros(0), np.zeros(0))


def gibbs(atoms: Atoms, seating: Seating, rng: np.random.Generator, offers: Offers = NO_OFFERS) -> None:
    """Draw each item's atom in turn."""
    count = len(seating.base)
    scratch = np.empty(count + 1, np.int64), np.empty(count), np.empty((2, count + 1))
    _gibbs(atoms, seating, offers, rng.random((len(seating.z), 2)), *scratch)


@inner
def _weigh(
    atoms: Atoms, seating: Seating, item: int, held: int, labels: np.ndarray, room: float, weights: np.ndarray
) -> float:
    """Fill in the weights of ``labels``, the last of which stands for all empty atoms; returns their log sum."""
    top, total, u = -np.inf, 0.0, seating.group[item]
    for c, k in enumerate(labels):
        weights[c] = local_gain(atoms, item, k, k == held) if atoms.kind == LOCAL else gain(atoms, item, k)
        top = max(top, weights[c])
    for c, k in enumerate(labels):
        weights[c] = (_prior_weight(seating, u, k) if seating.sizes[k] else room) * math.exp(weights[c] - top)
        total += weights[c]
    return top + math.log(total)


@inner
def _rescale(atoms: Atoms, item: int, factor: float) -> None:
    atoms.precision[item] *= factor
    for j in range(atoms.total.shape[1]):
        atoms.total[item, j] *= factor


@inner
def _gibbs(
    atoms: Atoms,
    seating: Seating,
    offers: Offers,
    uniform: np.ndarray,
    labels: np.ndarray,
    vacant: np.ndarray,
    weights: np.ndarray,
) -> None:
    """All empty atoms predict alike, so they are one choice. A local atom is updated only if its item leaves."""
    used, room = _survey(seating, labels, vacant)
    for item in range(len(seating.z)):
        old = seating.z[item]
        seating.counts[seating.group[item], old] -= 1
        seating.sizes[old] -= 1
        held = old if atoms.kind == LOCAL and seating.sizes[old] else -1
        if not seating.sizes[old]:
            clear(atoms, old)
            used, room = _survey(seating, labels, vacant)
        elif held < 0:
            add(atoms, item, old, -1.0)
        choices, taken = labels[: used + (room > 0)], False
        current = _weigh(atoms, seating, item, held, choices, room, weights[0])
        if len(offers.factor):
            _rescale(atoms, item, offers.factor[item])
            taken = (
                _weigh(atoms, seating, item, held, choices, room, weights[1]) - current
                > offers.threshold[item]
            )
            if not taken:
                _rescale(atoms, item, 1 / offers.factor[item])
        choice = pick(weights[int(taken), : len(choices)], uniform[item, 0])
        new = labels[choice] if choice < used else pick(vacant, uniform[item, 1])
        if new != held:
            if held >= 0:
                add(atoms, item, held, -1.0)
            add(atoms, item, new, 1.0)
        _count_in(seating, item, new)
        if choice == used:
            used, room = _survey(seating, labels, vacant)


@inner
def allocate(
    atoms: Atoms,
    seating: Seating,
    members: np.ndarray,
    labels: np.ndarray,
    uniform: np.ndarray,
    choices: np.ndarray,
    weights: np.ndarray,
    split: bool,
) -> float:
    """Seat ``members`` afresh on the atoms ``choices``; returns log target minus log proposal.

    A label of -1 is drawn given the members seated so far. The first members, one for each choice, keep theirs.
    """
    for k in choices:
        _empty(atoms, seating, k)
    total = 0.0
    for at, item in enumerate(members):
        if split and at >= len(choices):
            total += _weigh(atoms, seating, item, -1, choices, 0.0, weights)
            labels[at] = labels[at] if labels[at] >= 0 else choices[pick(weights, uniform[at])]
        else:
            total += score(atoms, seating, item, labels[at])
        add(atoms, item, labels[at], 1.0)
        _count_in(seating, item, labels[at])
    return total


@kernel
def split_merge(atoms: Atoms, seating: Seating, attempts: int, rng: np.random.Generator) -> None:
    """Split a cluster, merge two, or deal two out again, by sequential allocation (after Dahl)."""
    z, n = seating.z, len(seating.z)
    members = np.empty(n, np.int64)
    old = np.empty(n, np.int64)
    new = np.empty(n, np.int64)
    uniform, pair, weights = np.empty(n), np.empty(2, np.int64), np.empty(2)
    labels, vacant = np.empty(len(seating.base) + 1, np.int64), np.empty(len(seating.base))
    for _ in range(attempts if n > 1 else 0):
        i = int(rng.random() * n)
        j = (i + 1 + int(rng.random() * (n - 1))) % n
        k, other, room = z[i], z[j], _survey(seating, labels, vacant)[1]
        was_split, now_split = k != other, k == other or rng.random() < 0.5
        ratio = 0.0
        if not was_split:  # the new label is drawn by its weight, and the way back is taken half the time
            if room == 0:
                continue
            other = pick(vacant, rng.random())
            ratio = math.log(0.5 * room / seating.base[other])
        elif not now_split:
            ratio = -math.log(0.5 * (room + seating.base[other]) / seating.base[other])
        members[0], members[1], size, pair[0], pair[1] = i, j, 2, k, other
        for item in range(n):
            if (z[item] == k or z[item] == other) and item != i and item != j:
                at = 2 + int(rng.random() * (size - 1))  # shuffle while collecting
                members[size] = members[at]
                members[at] = item
                size += 1
        for at in range(size):
            old[at], uniform[at] = z[members[at]], rng.random()
            new[at] = k if at == 0 or not now_split else other if at == 1 else -1
        ratio += allocate(atoms, seating, members[:size], new, uniform, pair, weights, now_split)
        ratio -= allocate(atoms, seating, members[:size], old, uniform, pair, weights, was_split)
        if ratio > -rng.standard_exponential():
            allocate(atoms, seating, members[:size], new, uniform, pair, weights, now_split)


def move(
    atoms: Atoms,
    seating: Seating,
    attempts: int,
    isolated: str,
    rng: np.random.Generator,
    offers: Offers = NO_OFFERS,
) -> None:
    """So many `split_merge` attempts and a `gibbs` pass, or the one of the two that is ``isolated``."""
    if isolated != GIBBS:
        split_merge(atoms, seating, 12 if isolated else attempts, rng)
    if isolated != SPLITS:
        gibbs(atoms, seating, rng, offers)
