"""Random effects integrated out of Henderson's equations, by one sparse elimination for all coefficients.

The pattern of Z'WZ + Q is the same at every coefficient, so it is worked out once. Each entry is then a
vector over the batch of coefficients.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear.batched import multiply, subtract_product


class Pattern(NamedTuple):
    """Entry ``starts[j]`` is the j-th pivot, and those up to ``starts[j + 1]`` lie below it."""

    starts: np.ndarray  # (m + 1,)
    rows: np.ndarray  # (entries,): in the order of elimination
    rank: np.ndarray  # (m,): when each column of Z is eliminated
    leaves: int  # so many pivots come first that no other one changes


def analyse(pattern: sparse.csr_array) -> Pattern:
    """The factor's pattern for a matrix with this ``pattern``. The sparsest columns go first, to limit fill."""
    order = np.argsort(np.diff(pattern.indptr), kind="stable")
    follows = np.diff(sparse.tril(pattern[order][:, order], -1, format="csr").indptr) > 0
    order = order[np.argsort(follows, kind="stable")]
    upper = sparse.triu(pattern[order][:, order], 1, format="csr")
    below = [set(upper.indices[a:b].tolist()) for a, b in zip(upper.indptr, upper.indptr[1:])]
    for later in below:
        if later:
            below[min(later)] |= later - {min(later)}
    rows = [row for j, later in enumerate(below) for row in (j, *sorted(later))]
    starts = np.cumsum([0, *(1 + len(later) for later in below)])
    return Pattern(starts, np.array(rows, np.int64), np.argsort(order), int((~follows).sum()))


@inner
def _entry(starts: np.ndarray, rows: np.ndarray, first: int, second: int) -> int:
    low, high = starts[min(first, second)], starts[min(first, second) + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rows[middle] <= max(first, second) else (low, middle)
    return low


@kernel
def weighted_gram(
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
                target = table[_entry(starts, rows, units[a], units[b])]
                product = values[a] * values[b]
                for item in range(len(w)):
                    target[item] += product * w[item]
    return table


@kernel
def project(
    count: int,
    bounds: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """Z'W y, shape (m, batch)."""
    result = np.zeros((count, y.shape[1]))
    for i in range(len(y)):
        for a in range(bounds[i], bounds[i + 1]):
            target, value, w, row = result[units[a]], values[a], weight[source[i]], y[i]
            for item in range(len(w)):
                target[item] += value * w[item] * row[item]
    return result


@kernel
def project_columns(
    count: int,
    bounds: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Z'W ``columns``, shape (m, q, batch)."""
    result = np.zeros((count, columns.shape[1], weight.shape[1]))
    for i in range(len(columns)):
        w = weight[source[i]]
        for a in range(bounds[i], bounds[i + 1]):
            for c in range(columns.shape[1]):
                target, product = result[units[a], c], values[a] * columns[i, c]
                for item in range(len(w)):
                    target[item] += product * w[item]
    return result


@inner
def subtract_effects(
    bounds: np.ndarray, units: np.ndarray, values: np.ndarray, u: np.ndarray, y: np.ndarray
) -> None:
    """y -= Z u."""
    for i in range(len(y)):
        for a in range(bounds[i], bounds[i + 1]):
            target, effect, value = y[i], u[units[a]], values[a]
            for item in range(len(target)):
                target[item] -= value * effect[item]


@inner
def _downdate(gram: np.ndarray, sides: np.ndarray, inverse: np.ndarray, scaled: np.ndarray) -> None:
    """Take up to four pivots' ``sides`` out of the upper triangle. Four at once spare most loads and stores."""
    top = len(sides) - 1
    rows = (0, min(1, top), min(2, top), top)
    for c in range(len(gram)):
        for k in range(4):
            for item in range(gram.shape[2]):
                scaled[k, item] = sides[rows[k], c, item] * inverse[k, item] * (k <= top)
        f0, f1, f2, f3 = scaled[0], scaled[1], scaled[2], scaled[3]
        for e in range(c, len(gram)):
            s0, s1, s2, s3 = sides[0, e], sides[rows[1], e], sides[rows[2], e], sides[top, e]
            target = gram[c, e]
            for item in range(len(target)):
                target[item] -= (
                    f0[item] * s0[item] + f1[item] * s1[item] + f2[item] * s2[item] + f3[item] * s3[item]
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
        for item in range(len(target)):
            target[item] += weight[j, item]
    scaled = np.empty(table.shape[1])
    for a in range(len(links)):
        j, parent = links[a, 0], rank[links[a, 1]]
        for item in range(len(scaled)):
            scaled[item] = -weight[j, item] * beta[links[a, 2], item]
        target = table[_entry(starts, rows, rank[j], parent)]
        for item in range(len(scaled)):
            target[item] += scaled[item]
        b = a
        while b >= 0 and links[b, 0] == j:
            subtract_product(
                table[_entry(starts, rows, parent, rank[links[b, 1]])], scaled, beta[links[b, 2]]
            )
            b -= 1


@kernel
def factorise(starts: np.ndarray, rows: np.ndarray, table: np.ndarray) -> None:
    """L D L', in place: one over each pivot, and L below it."""
    factor = np.empty(table.shape[1])
    for j in range(len(starts) - 1):
        inverse = table[starts[j]]
        for item in range(len(inverse)):
            inverse[item] = 1 / inverse[item]
        for a in range(starts[j] + 1, starts[j + 1]):
            multiply(factor, table[a], inverse)
            at = starts[rows[a]]
            for b in range(a, starts[j + 1]):
                while rows[at] != rows[b]:
                    at += 1
                subtract_product(table[at], factor, table[b])
            for item in range(len(factor)):
                table[a, item] = factor[item]


@inner
def _forward(starts: np.ndarray, rows: np.ndarray, table: np.ndarray, side: np.ndarray) -> None:
    for j in range(len(side)):
        for a in range(starts[j] + 1, starts[j + 1]):
            subtract_product(side[rows[a]], table[a], side[j])


@kernel
def log_likelihood(starts: np.ndarray, rows: np.ndarray, table: np.ndarray, side: np.ndarray) -> np.ndarray:
    """(h' A^-1 h - log |A|) / 2 over the batch, for A factored in ``table``. The ``side`` h is overwritten."""
    total, product = np.zeros(side.shape[1]), np.ones(side.shape[1])
    _forward(starts, rows, table, side)
    for j in range(len(side)):
        inverse, unit_side = table[starts[j]], side[j]
        for item in range(len(total)):
            total[item] += unit_side[item] * unit_side[item] * inverse[item] / 2
            product[item] *= inverse[item]
        if j % 8 == 7 or j == len(side) - 1:  # one logarithm serves eight pivots
            for item in range(len(total)):
                total[item] += math.log(product[item]) / 2
                product[item] = 1.0
    return total


@inner
def solve(
    starts: np.ndarray, rows: np.ndarray, table: np.ndarray, side: np.ndarray, normal: np.ndarray
) -> None:
    """Replace the ``side`` h by A^-1 h, or, unless ``normal`` is empty, by a draw from N(A^-1 h, A^-1)."""
    _forward(starts, rows, table, side)
    for j in range(len(side) - 1, -1, -1):
        unit_side, inverse = side[j], table[starts[j]]
        for item in range(len(unit_side)):
            unit_side[item] *= inverse[item]
        if len(normal):
            for item in range(len(unit_side)):
                unit_side[item] += normal[j, item] * math.sqrt(inverse[item])
        for a in range(starts[j] + 1, starts[j + 1]):
            subtract_product(unit_side, table[a], side[rows[a]])


@kernel
def beyond_leaves(
    starts: np.ndarray, rows: np.ndarray, table: np.ndarray, leaves: int, sums: np.ndarray
) -> np.ndarray:
    """For sides ``sums`` (m, q) that the batch shares: the later ones (m - leaves, q, batch), with the leaves gone."""
    sides = np.empty((len(sums) - leaves, sums.shape[1], table.shape[1]))
    for j in range(len(sides)):
        for c in range(sums.shape[1]):
            for item in range(table.shape[1]):
                sides[j, c, item] = sums[leaves + j, c]
    for j in range(leaves):
        for a in range(starts[j] + 1, starts[j + 1]):
            for c in range(sums.shape[1]):
                target, value, factor = sides[rows[a] - leaves, c], sums[j, c], table[a]
                for item in range(len(target)):
                    target[item] -= value * factor[item]
    return sides


@kernel
def schur_complement(
    starts: np.ndarray, rows: np.ndarray, table: np.ndarray, sides: np.ndarray, gram: np.ndarray
) -> None:
    """Subtract from ``gram`` (q, q, batch) what the last pivots explain. Their ``sides`` are overwritten."""
    first, (width, batch) = len(starts) - 1 - len(sides), sides.shape[1:]
    inverses, scaled = np.zeros((4, batch)), np.empty((4, batch))
    for j in range(len(sides)):
        for item in range(batch):
            inverses[j % 4, item] = table[starts[first + j], item]
        for a in range(starts[first + j] + 1, starts[first + j + 1]):
            for c in range(width):
                subtract_product(sides[rows[a] - first, c], table[a], sides[j, c])
        if j % 4 == 3 or j == len(sides) - 1:
            _downdate(gram, sides[j - j % 4 : j + 1], inverses, scaled)
    for c in range(width):
        for e in range(c):
            for item in range(batch):
                gram[c, e, item] = gram[e, c, item]
