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
def project_by_stratum(
    count: int,
    bounds: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """`project` where few rows of ``weight`` serve all curves, so that the columns are summed before the lanes."""
    last = columns.shape[1]
    sums, result = np.zeros((count, len(weight), last)), np.zeros((count, last + 1, y.shape[1]))
    for i in range(len(y)):
        w = weight[source[i]]
        for a in range(bounds[i], bounds[i + 1]):
            target, value = result[units[a], last], values[a]
            for c in range(last):
                sums[units[a], source[i], c] += value * columns[i, c]
            for lane in range(len(w)):
                target[lane] += value * w[lane] * y[i, lane]
    for j in range(count):
        for stratum in range(len(weight)):
            for c in range(last):
                target, value, w = result[j, c], sums[j, stratum, c], weight[stratum]
                for lane in range(len(w)):
                    target[lane] += value * w[lane]
    return result


@inner
def subtract_effects(
    bounds: np.ndarray, units: np.ndarray, values: np.ndarray, u: np.ndarray, y: np.ndarray
) -> None:
    """y -= Z u."""
    for i in range(len(y)):
        for a in range(bounds[i], bounds[i + 1]):
            target, effect, value = y[i], u[units[a]], values[a]
            for lane in range(len(target)):
                target[lane] -= value * effect[lane]


@inner
def _downdate(gram: np.ndarray, sides: np.ndarray, inverse: np.ndarray, scaled: np.ndarray) -> None:
    """Take up to four pivots' ``sides`` out of the upper triangle. Four at once spare most loads and stores."""
    top = len(sides) - 1
    rows = (0, min(1, top), min(2, top), top)
    for c in range(len(gram)):
        for k in range(4):
            for lane in range(gram.shape[2]):
                scaled[k, lane] = sides[rows[k], c, lane] * inverse[k, lane] * (k <= top)
        f0, f1, f2, f3 = scaled[0], scaled[1], scaled[2], scaled[3]
        for e in range(c, len(gram)):
            s0, s1, s2, s3 = sides[0, e], sides[rows[1], e], sides[rows[2], e], sides[top, e]
            target = gram[c, e]
            for lane in range(len(target)):
                target[lane] -= (
                    f0[lane] * s0[lane] + f1[lane] * s1[lane] + f2[lane] * s2[lane] + f3[lane] * s3[lane]
                )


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
    inverses, scaled, factor = np.zeros((4, lanes)), np.empty((4, lanes)), np.empty(lanes)
    log_det, product = np.zeros(lanes), np.ones(lanes)
    for j in range(len(sides)):
        pivot, inverse = table[starts[j]], inverses[j % 4]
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
        if j % 4 == 3 or j == len(sides) - 1:
            _downdate(gram, sides[j - j % 4 : j + 1], inverses, scaled)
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
