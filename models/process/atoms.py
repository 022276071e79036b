"""The likelihood of a partition with the atoms integrated out, updated one item at a time.

Items are whole curves (or groups of them), in coordinates where every covariance is diagonal; there
the common mean is integrated out too. Or they are *local*: sets of points at one x, for which each
atom keeps its posterior mean and covariance by rank-one updates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner
from bayesfanova.models.numerics import sum_of_logs


class Atoms(NamedTuple):
    local: bool
    precision: np.ndarray  # (items,): observations over their variance
    total: np.ndarray  # (items, m), or (items, 1) if local: the sum of values over their variance
    place: np.ndarray  # (items,): the x of a local item
    prior: (
        np.ndarray
    )  # (m, m) if local: the covariance. Else (2, m): the variances of atoms and of their mean
    weight: np.ndarray  # (K,): summed precisions
    first: np.ndarray  # (K, m): summed totals, or posterior means if local
    second: (
        np.ndarray
    )  # (K, m, m) if local: posterior covariances. Else (1, 2, m): precision and score for the mean
    column: np.ndarray  # (m,): scratch


def whole_atoms(precision: np.ndarray, total: np.ndarray, variances: np.ndarray, count: int) -> Atoms:
    m = total.shape[1]
    return Atoms(
        False,
        precision,
        total,
        np.zeros(0, np.int64),
        variances,
        np.zeros(count),
        np.zeros((count, m)),
        np.zeros((1, 2, m)),
        np.zeros(m),
    )


def local_atoms(
    precision: np.ndarray, total: np.ndarray, place: np.ndarray, covariance: np.ndarray, count: int
) -> Atoms:
    m = len(covariance)
    return Atoms(
        True,
        precision,
        total[:, None].copy(),
        place,
        covariance,
        np.zeros(count),
        np.zeros((count, m)),
        np.tile(covariance, (count, 1, 1)),
        np.zeros(m),
    )


@inner
def gain(atoms: Atoms, item: int, k: int) -> float:
    """The log marginal likelihood gained by giving ``item`` to atom k, up to what does not depend on k."""
    if atoms.local:
        x = atoms.place[item]
        variance = atoms.second[k, x, x] + 1 / atoms.precision[item]
        return -0.5 * (
            math.log(variance)
            + (atoms.total[item, 0] / atoms.precision[item] - atoms.first[k, x]) ** 2 / variance
        )
    v, w, sums, extra, A, B = (
        atoms.prior[0],
        atoms.prior[1],
        atoms.first[k],
        atoms.total[item],
        atoms.second[0, 0],
        atoms.second[0, 1],
    )
    before, after, fit, ratios = atoms.weight[k], atoms.weight[k] + atoms.precision[item], 0.0, atoms.column
    for j in range(len(v)):
        old, new, grown = 1 / (1 + before * v[j]), 1 / (1 + after * v[j]), sums[j] + extra[j]
        score = B[j] + grown * new - sums[j] * old
        was, now = 1 / (1 + A[j] * w[j]), 1 / (1 + (A[j] + after * new - before * old) * w[j])
        fit += v[j] * (grown * grown * new - sums[j] * sums[j] * old) + w[j] * (
            score * score * now - B[j] * B[j] * was
        )
        ratios[j] = new * now / (old * was)
    return (fit + sum_of_logs(ratios)) / 2


@inner
def _count_towards_mean(atoms: Atoms, k: int, sign: float) -> None:
    v, sums, A, B, weight = (
        atoms.prior[0],
        atoms.first[k],
        atoms.second[0, 0],
        atoms.second[0, 1],
        atoms.weight[k],
    )
    for j in range(len(v)):
        share = sign / (1 + weight * v[j])
        A[j] += weight * share
        B[j] += sums[j] * share


@inner
def add(atoms: Atoms, item: int, k: int, sign: float) -> None:
    """Give ``item`` to atom k (sign 1), or take it away (sign -1)."""
    if not atoms.local:
        _count_towards_mean(atoms, k, -1.0)
        atoms.weight[k] += sign * atoms.precision[item]
        for j in range(len(atoms.column)):
            atoms.first[k, j] += sign * atoms.total[item, j]
        _count_towards_mean(atoms, k, 1.0)
        return
    x, covariance, column = atoms.place[item], atoms.second[k], atoms.column
    inverse = 1 / (covariance[x, x] + sign / atoms.precision[item])
    surprise = (atoms.total[item, 0] / atoms.precision[item] - atoms.first[k, x]) * inverse
    for a in range(len(column)):
        column[a] = covariance[x, a]
    for a in range(len(column)):
        atoms.first[k, a] += column[a] * surprise
        factor = column[a] * inverse
        for b in range(len(column)):
            covariance[a, b] -= factor * column[b]


@inner
def clear(atoms: Atoms, k: int) -> None:
    """Take every item from atom k."""
    if atoms.local:
        for a in range(len(atoms.column)):
            for b in range(len(atoms.column)):
                atoms.second[k, a, b] = atoms.prior[a, b]
    else:
        _count_towards_mean(atoms, k, -1.0)
    atoms.weight[k] = 0.0
    for j in range(len(atoms.column)):
        atoms.first[k, j] = 0.0
