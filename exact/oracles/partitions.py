"""Prior probabilities of partitions under Dirichlet processes and their hierarchies, by enumeration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy.special import factorial, poch

# One level of a hierarchy: its concentration, and which restaurant of the next level each of its own draws from.
Level = tuple[float | np.ndarray, np.ndarray]


def set_partitions(items: int) -> Iterator[tuple[int, ...]]:
    """Every partition, as labels in order of first appearance."""
    if items == 0:
        yield ()
        return
    for head in set_partitions(items - 1):
        for label in range(max(head, default=-1) + 2):
            yield (*head, label)


@cache
def _stirling(n: int, k: int) -> int:
    """The ways to seat n customers round k tables."""
    return int(n == k) if min(n, k) == 0 else _stirling(n - 1, k - 1) + (n - 1) * _stirling(n - 1, k)


def _franchise(counts: np.ndarray, levels: Sequence[Level], gamma: float | np.ndarray) -> np.ndarray:
    """Sum over the tables that could serve counts (restaurants, atoms); they are the next level's customers."""
    if not levels:
        sizes = counts.sum(axis=0)
        return gamma ** len(sizes) * factorial(sizes - 1).prod() / poch(gamma, sizes.sum())
    (alpha, parent), total = levels[0], np.zeros(())
    for tables in product(*(range(min(n, 1), n + 1) for n in counts.flat)):
        above = np.zeros((parent.max() + 1, counts.shape[1]), int)
        np.add.at(above, parent, np.reshape(tables, counts.shape))
        ways = np.prod([_stirling(n, k) for n, k in zip(counts.flat, tables)])
        total = total + ways * alpha ** sum(tables) * _franchise(above, levels[1:], gamma)
    for size in counts.sum(axis=1):
        total = total / poch(alpha, size)
    return total


def partition_probability(
    labels: Sequence[int], restaurant: np.ndarray, levels: Sequence[Level], gamma: float | np.ndarray
) -> np.ndarray:
    """P(partition | concentrations), for items in the given restaurants. Concentrations may be arrays."""
    counts = np.zeros((len(levels[0][1]) if levels else restaurant.max() + 1, max(labels) + 1), int)
    np.add.at(counts, (restaurant, np.array(labels)), 1)
    return _franchise(counts, levels, gamma)
