"""Random effects integrated out of Henderson's equations, by one sparse elimination for all coefficients.

The pattern of Z'WZ + Q is the same at every coefficient, so it is worked out once. Each entry is then a
vector over the coefficients, the lanes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.factor.lanes import multiply, subtract_product


class Pattern(NamedTuple):
    """Entry ``starts[j]`` is the j-th pivot, and those up to ``starts[j + 1]`` lie below it."""

    starts: np.ndarray  # (m + 1,)
    rows: np.ndarray  # (entries,): in the order of elimination
    rank: np.ndarray  # (m,): when each column of Z is eliminated


def analyse(ties: sparse.csr_array) -> Pattern:
    """The factor's pattern for a matrix with the pattern ``ties``. The least tied go first, to limit fill."""
    order = np.argsort(np.diff(ties.indptr), kind="stable")
    upper = sparse.triu(ties[order][:, order], 1, format="csr")
    below = [set(upper.indices[a:b].tolist()) for a, b in zip(upper.indptr, upper.indptr[1:])]
    for later in below:
        if later:
            below[min(later)] |= later - {min(later)}
    rows = [row for j, later in enumerate(below) for row in (j, *sorted(later))]
    starts = np.cumsum([0, *(1 + len(later) for later in below)])
    return Pattern(starts, np.array(rows, np.int64), np.argsort(order))


@inner
def _entry(starts: np.ndarray, rows: np.ndarray, first: int, second: int) -> int:
    low, high = starts[min(first, second)], starts[min(first, second) + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rows[middle] <= max(first, second) else (low, middle)
    return low


@kernel
def tie(
    starts: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
) -> np.ndarray:
    """The entries of Z'WZ. Row i of Z has ``values`` at ``units`` within ``bounds``, and ``weight[source[i]]``."""
    table = np.zeros((len(rows), weight.shape[1]))
    for i in range(len(bounds) - 1):
        w = weight[source[i]]
        for a in range(bounds[i], bounds[i + 1]):
            for b in range(bounds[i], a + 1):
                target, product = table[_entry(starts, rows, units[a], units[b])], values[a] * values[b]
                for lane in range(len(w)):
                    target[lane] += product * w[lane]
    return table


@kernel
def project(
    count: int,
    bounds: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """Z'W [columns | y], shape (m, columns + 1, lanes)."""
    last = columns.shape[1]
    result = np.zeros((count, last + 1, y.shape[1]))
    for i in range(len(y)):
        w = weight[source[i]]
        for a in range(bounds[i], bounds[i + 1]):
            for c in range(last):
                target, product = result[units[a], c], values[a] * columns[i, c]
                for lane in range(len(w)):
                    target[lane] += product * w[lane]
            target, value = result[units[a], last], values[a]
            for lane in range(len(w)):
                target[lane] += value * w[lane] * y[i, lane]
    return result


@kernel
def add_prior(
    starts: np.ndarray,
    rows: np.ndarray,
    rank: np.ndarray,
    links: np.ndarray,
    beta: np.ndarray,
    weight: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add Q, for effects u_j ~ N(sum of beta u_parent, 1 / weight_j). ``links`` has rows (j, parent, beta's row)."""
    for j in range(len(rank)):
        target = table[starts[rank[j]]]
        for lane in range(len(target)):
            target[lane] += weight[j, lane]
    scaled = np.empty(table.shape[1])
    for a in range(len(links)):
        j, parent = links[a, 0], rank[links[a, 1]]
        for lane in range(len(scaled)):
            scaled[lane] = -weight[j, lane] * beta[links[a, 2], lane]
        target = table[_entry(starts, rows, rank[j], parent)]
        for lane in range(len(scaled)):
            target[lane] += scaled[lane]
        b = a
        while b >= 0 and links[b, 0] == j:
            subtract_product(
                table[_entry(starts, rows, parent, rank[links[b, 1]])], scaled, beta[links[b, 2]]
            )
            b -= 1


@kernel
def eliminate(
    starts: np.ndarray, rows: np.ndarray, table: np.ndarray, sides: np.ndarray, gram: np.ndarray
) -> np.ndarray:
    """Factor ``table`` in place and take the effects out of ``gram``; returns each lane's log determinant."""
    width, lanes = sides.shape[1:]
    inverse, factor = np.empty(lanes), np.empty(lanes)
    log_det, product = np.zeros(lanes), np.ones(lanes)
    for j in range(len(sides)):
        pivot = table[starts[j]]
        for lane in range(lanes):
            inverse[lane] = 1 / pivot[lane]
            product[lane] *= pivot[lane]
        if j % 8 == 7 or j == len(sides) - 1:  # one logarithm serves eight pivots
            for lane in range(lanes):
                log_det[lane] += math.log(product[lane])
                product[lane] = 1.0
        for a in range(starts[j] + 1, starts[j + 1]):
            multiply(factor, table[a], inverse)
            at = starts[rows[a]]
            for b in range(a, starts[j + 1]):
                while rows[at] != rows[b]:
                    at += 1
                subtract_product(table[at], factor, table[b])
            for c in range(width):
                subtract_product(sides[rows[a], c], factor, sides[j, c])
        for c in range(width):
            multiply(factor, sides[j, c], inverse)
            for e in range(c, width):
                subtract_product(gram[c, e], factor, sides[j, e])
    for c in range(width):
        for e in range(c):
            for lane in range(lanes):
                gram[c, e, lane] = gram[e, c, lane]
    return log_det


@kernel
def draw_effects(
    starts: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    sides: np.ndarray,
    b: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """After `eliminate`: the effects (m, lanes), in its order, given the columns' coefficients ``b``."""
    u = np.empty(normal.shape)
    for j in range(len(u) - 1, -1, -1):
        own, pivot = u[j], table[starts[j]]
        for lane in range(len(own)):
            own[lane] = sides[j, len(b), lane]
        for c in range(len(b)):
            subtract_product(own, sides[j, c], b[c])
        for a in range(starts[j] + 1, starts[j + 1]):
            subtract_product(own, table[a], u[rows[a]])
        for lane in range(len(own)):
            own[lane] = (own[lane] + normal[j, lane] * math.sqrt(pivot[lane])) / pivot[lane]
    return u
