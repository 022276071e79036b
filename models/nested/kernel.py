"""The nested HDP's compiled loops: points given atoms, their tables, and moves of many tables at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.numerics import back_solve, cholesky, forward_solve
from bayesfanova.models.process.atoms import Atoms
from bayesfanova.models.process.partition import Seating, pick


class Cells(NamedTuple):
    """The points, less the common mean and over the local spread, in order of cell u m + x."""

    y: np.ndarray  # (n,)
    bounds: np.ndarray  # (groups m + 1,)


@kernel
def assign_points(
    cells: Cells,
    z: np.ndarray,
    atoms: np.ndarray,
    base: np.ndarray,
    variance: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Each point's atom, with the local weights integrated out. ``base`` (groups, K) is alpha_u pi_uk.

    ``variance`` is each cell's noise. Rejection from the urn costs nothing for each atom; after a few refusals,
    all atoms are weighed.
    """
    count, m = atoms.shape
    weights = np.empty(count)
    for cell in range(len(cells.bounds) - 1):
        u, first, end = cell // m, cells.bounds[cell], cells.bounds[cell + 1]
        here, running, others = atoms[:, cell % m].copy(), np.cumsum(base[u]), end - first - 1
        for i in range(first, end):
            for _ in range(20):
                at = rng.random() * (others + running[-1]) - others
                k = (
                    z[first + (i - first + 1 + int(at + others)) % (end - first)]
                    if at < 0
                    else min(np.searchsorted(running, at), count - 1)
                )
                if (cells.y[i] - here[k]) ** 2 < 2 * variance[cell] * rng.standard_exponential():
                    z[i] = k
                    break
            else:
                weights[:] = base[u]
                for other in range(first, end):
                    weights[z[other]] += other != i
                misfit = (cells.y[i] - here) ** 2 / (2 * variance[cell])
                z[i] = pick(weights * np.exp(misfit.min() - misfit), rng.random())


@kernel
def seat_points(
    cells: Cells, z: np.ndarray, m: int, base: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each point's table: a Chinese restaurant among those that share its cell and its atom."""
    table = np.empty(len(z), np.int64)
    earlier = np.empty((base.shape[1], len(z)), np.int64)
    seated = np.zeros(base.shape[1], np.int64)
    tables = 0
    for cell in range(len(cells.bounds) - 1):
        seated[:] = 0
        for i in range(cells.bounds[cell], cells.bounds[cell + 1]):
            k = z[i]
            neighbour = int(rng.random() * (seated[k] + base[cell // m, k]))
            table[i] = earlier[k, neighbour] if neighbour < seated[k] else tables
            tables += table[i] == tables
            earlier[k, seated[k]] = table[i]
            seated[k] += 1
    return table


@inner
def _factor(
    covariance: np.ndarray,
    precision: np.ndarray,
    total: np.ndarray,
    root: np.ndarray,
    seen: np.ndarray,
    vector: np.ndarray,
) -> tuple[int, float]:
    """Factor C + diag(1 / precision) where the atom has data; returns how many such x, and the log determinant."""
    size = 0
    for x in range(len(precision)):
        if precision[x] > 0:
            seen[size], vector[size] = x, total[x] / precision[x]
            for b in range(size + 1):
                root[size, b] = covariance[x, seen[b]]
            root[size, size] += 1 / precision[x]
            size += 1
    return size, cholesky(root, size)


@inner
def atom_log_marginal(
    covariance: np.ndarray,
    precision: np.ndarray,
    total: np.ndarray,
    root: np.ndarray,
    seen: np.ndarray,
    vector: np.ndarray,
) -> float:
    """Of one atom's points, over their density if the atom were zero."""
    size, value = _factor(covariance, precision, total, root, seen, vector)
    for a in range(size):
        value += math.log(precision[seen[a]]) - total[seen[a]] * vector[a]
    return -(value + forward_solve(root, size, vector)) / 2


@kernel
def log_marginal(covariance: np.ndarray, precision: np.ndarray, total: np.ndarray) -> float:
    """Summed over atoms, for precisions and totals (K, m)."""
    m, value = len(covariance), 0.0
    root, seen, vector = np.empty((m, m)), np.empty(m, np.int64), np.empty(m)
    for k in range(len(precision)):
        value += atom_log_marginal(covariance, precision[k], total[k], root, seen, vector)
    return value


@kernel
def condition_atoms(
    covariance: np.ndarray, precision: np.ndarray, total: np.ndarray, atoms: np.ndarray, normal: np.ndarray
) -> None:
    """Turn draws of the atoms from their prior into posterior draws, by Matheron's rule."""
    m = len(covariance)
    root, seen, vector = np.empty((m, m)), np.empty(m, np.int64), np.empty(m)
    for k in range(len(atoms)):
        size = _factor(covariance, precision[k], total[k], root, seen, vector)[0]
        for a in range(size):
            vector[a] -= atoms[k, seen[a]] + normal[k, a] / math.sqrt(precision[k, seen[a]])
        forward_solve(root, size, vector)
        back_solve(root, size, vector)
        for a in range(size):
            for x in range(m):
                atoms[k, x] += covariance[seen[a], x] * vector[a]


@kernel
def swap_stretches(atoms: Atoms, seating: Seating, attempts: int, rng: np.random.Generator) -> None:
    """Exchange two labels over a stretch of x, in one group or in all.

    This lets crossing atoms change partners, and a group join or leave an atom, in one step.
    """
    z, m, groups = seating.z, len(atoms.prior), len(seating.counts)
    root, seen, vector = np.empty((m, m)), np.empty(m, np.int64), np.empty(m)
    known, moving = np.full(len(seating.base), np.inf), np.empty(len(z), np.int64)
    for _ in range(attempts):
        pair = (pick(seating.base, rng.random()), pick(seating.base, rng.random()))
        only, cut, kind = int(rng.random() * (groups + 1)), int(rng.random() * m), rng.random()
        first, end = (
            (0, m)
            if kind < 0.15
            else (cut, m)
            if kind < 0.4
            else (0, cut + 1)
            if kind < 0.65
            else (cut, cut + 1 + int(4 * rng.random()))
        )
        if pair[0] == pair[1]:
            continue
        precision = np.zeros((4, m))
        total = np.zeros((4, m))
        counts = np.zeros((2, groups), np.int64)
        size = 0
        for item in range(len(z)):
            if z[item] == pair[0] or z[item] == pair[1]:
                side, x, u = int(z[item] == pair[1]), atoms.place[item], seating.group[item]
                moves = first <= x < end and (only == groups or u == only)
                moving[size], size = item, size + moves
                counts[side ^ moves, u] += 1
                for row in (side, 2 + (side ^ moves)):
                    precision[row, x] += atoms.precision[item]
                    total[row, x] += atoms.total[item, 0]
        if size == 0:
            continue
        ratio, proposed = 0.0, np.empty(2)
        for side in range(2):
            k = pair[side]
            if known[k] == np.inf:
                known[k] = atom_log_marginal(atoms.prior, precision[side], total[side], root, seen, vector)
            proposed[side] = atom_log_marginal(
                atoms.prior, precision[2 + side], total[2 + side], root, seen, vector
            )
            ratio += proposed[side] - known[k]
            for u in range(groups):
                ratio += math.lgamma(seating.base[k] + counts[side, u]) - math.lgamma(
                    seating.base[k] + seating.counts[u, k]
                )
        if ratio > -rng.standard_exponential():
            for item in moving[:size]:
                z[item] = pair[0] + pair[1] - z[item]
            for side in range(2):
                known[pair[side]], seating.sizes[pair[side]] = proposed[side], 0
                for u in range(groups):
                    seating.counts[u, pair[side]] = counts[side, u]
                    seating.sizes[pair[side]] += counts[side, u]
