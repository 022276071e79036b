"""The likelihood of a partition with the atoms integrated out, updated one item at a time.

Items are whole curves (or groups of them), in coordinates where every covariance is diagonal; there
the common mean is integrated out too. Or they are *local*: sets of points at one x, for which each
atom keeps its posterior mean and covariance by rank-one updates. Or they are a few scores with a covariance of their
own, for which `pooled` has the algebra.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner
from bayesfanova.models.numerics import sum_of_logs
from bayesfanova.models.process import pooled

WHOLE, LOCAL, POOLED = range(3)


class Atoms(NamedTuple):
    kind: int
    precision: np.ndarray  # (items,): observations over their variance
    total: np.ndarray  # (items, m), or (items, 1) if local: the sum of values over their variance
    place: np.ndarray  # (items,): the x of a local item
    # (m, m) if local: the covariance. Else (2, m): the variances of atoms and of their mean
    prior: np.ndarray
    weight: np.ndarray  # (K,): summed precisions
    first: np.ndarray  # (K, m): summed totals, or posterior means if local
    # (K, m, m) if local: posterior covariances. Else (1, 2, m): precision and score for the mean
    second: np.ndarray
    column: np.ndarray  # (m,): scratch
    tally: np.ndarray  # if pooled; more scratch (m,) if whole


def whole_atoms(precision: np.ndarray, total: np.ndarray, variances: np.ndarray, count: int) -> Atoms:
    m = total.shape[1]
    return Atoms(
        WHOLE,
        precision,
        total,
        np.zeros(0, np.int64),
        variances,
        np.zeros(count),
        np.zeros((count, m)),
        np.zeros((1, 2, m)),
        np.zeros(m),
        np.zeros(m),
    )


def local_atoms(
    precision: np.ndarray, total: np.ndarray, place: np.ndarray, covariance: np.ndarray, count: int
) -> Atoms:
    m = len(covariance)
    return Atoms(
        LOCAL,
        precision,
        total[:, None].copy(),
        place,
        covariance,
        np.zeros(count),
        np.zeros((count, m)),
        covariance[None].repeat(count, axis=0),
        np.zeros(m),
        np.zeros(0),
    )


def pooled_atoms(
    precision: np.ndarray, scores: np.ndarray, psi: np.ndarray, dof: int, kappa: float, count: int
) -> Atoms:
    m = len(psi)
    second, tally = np.zeros((count + 2, m * m)), np.zeros(count + 2)
    second[-2, :: m + 1], second[-1, :: m + 1], tally[-2], tally[-1] = psi, 1 / psi, dof, np.log(psi).sum()
    return Atoms(
        POOLED,
        precision,
        precision[:, None] * scores,
        np.zeros(0, np.int64),
        np.full((1, 1), kappa),
        np.full(count, kappa),
        np.zeros((count, m)),
        second.reshape(-1, m, m),
        np.zeros(m),
        tally,
    )


@inner
def left_out(atoms: Atoms, k: int, x: int, precision: float, total: float) -> tuple[float, float]:
    """The mean and variance of local atom k at x, without points there that it has seen."""
    mean, variance = atoms.first[k, x], atoms.second[k, x, x]
    left = 1 - variance * precision
    return (mean - variance * total) / left, variance / left


@inner
def local_gain(atoms: Atoms, item: int, k: int, seated: bool) -> float:
    """`gain` for a local item. If atom k has it already, it is left out of the sums without an update."""
    x, w, total = atoms.place[item], atoms.precision[item], atoms.total[item, 0]
    mean, variance = atoms.first[k, x], atoms.second[k, x, x]
    if seated:
        mean, variance = left_out(atoms, k, x, w, total)
    variance += 1 / w
    return -0.5 * (math.log(variance) + (total / w - mean) ** 2 / variance)


@inner
def gain(atoms: Atoms, item: int, k: int) -> float:
    """The log marginal likelihood gained by giving ``item`` to atom k, up to what does not depend on k."""
    if atoms.kind == POOLED:
        w, total = atoms.precision[item], atoms.total[item]
        return pooled.gain(
            w, total, atoms.weight[k], atoms.first[k], atoms.second[-1], atoms.tally, atoms.column
        )
    if atoms.kind == LOCAL:
        return local_gain(atoms, item, k, False)
    v = atoms.prior[0]
    w = atoms.prior[1]
    sums = atoms.first[k]
    extra = atoms.total[item]
    A = atoms.second[0, 0]
    B = atoms.second[0, 1]
    before, after, fit = atoms.weight[k], atoms.weight[k] + atoms.precision[item], 0.0
    fits, ratios = atoms.tally, atoms.column
    for j in range(len(v)):
        old, new, grown = 1 / (1 + before * v[j]), 1 / (1 + after * v[j]), sums[j] + extra[j]
        score = B[j] + grown * new - sums[j] * old
        was, now = 1 / (1 + A[j] * w[j]), 1 / (1 + (A[j] + after * new - before * old) * w[j])
        fits[j] = v[j] * (grown * grown * new - sums[j] * sums[j] * old) + w[j] * (
            score * score * now - B[j] * B[j] * was
        )
        ratios[j] = new * now / (old * was)
    for j in range(len(v)):
        fit += fits[j]
    return (fit + sum_of_logs(ratios)) / 2


@inner
def _count_towards_mean(atoms: Atoms, k: int, sign: float) -> None:
    v = atoms.prior[0]
    sums = atoms.first[k]
    A = atoms.second[0, 0]
    B = atoms.second[0, 1]
    weight = atoms.weight[k]
    for j in range(len(v)):
        share = sign / (1 + weight * v[j])
        A[j] += weight * share
        B[j] += sums[j] * share


@inner
def observe(atoms: Atoms, k: int, x: int, precision: float, total: float) -> None:
    """Condition local atom k on points at x, or with both sums negated, undo that."""
    covariance, column = atoms.second[k], atoms.column
    inverse = 1 / (covariance[x, x] + 1 / precision)
    surprise = (total / precision - atoms.first[k, x]) * inverse
    for a in range(len(column)):
        column[a] = covariance[x, a]
    for a in range(len(column)):
        atoms.first[k, a] += column[a] * surprise
        factor = column[a] * inverse
        for b in range(len(column)):
            covariance[a, b] -= factor * column[b]
    for a in range(len(column)):  # the same values, but a difference loses them where the points are precise
        covariance[x, a] = covariance[a, x] = column[a] * inverse / precision


@inner
def add(atoms: Atoms, item: int, k: int, sign: float) -> None:
    """Give ``item`` to atom k (sign 1), or take it away (sign -1)."""
    if atoms.kind == POOLED:
        w, total = atoms.precision[item], atoms.total[item]
        pooled.add(w, total, k, sign, atoms.weight, atoms.first, atoms.second, atoms.tally, atoms.column)
        return
    if atoms.kind == WHOLE:
        _count_towards_mean(atoms, k, -1.0)
        atoms.weight[k] += sign * atoms.precision[item]
        for j in range(len(atoms.column)):
            atoms.first[k, j] += sign * atoms.total[item, j]
        _count_towards_mean(atoms, k, 1.0)
        return
    observe(atoms, k, atoms.place[item], sign * atoms.precision[item], sign * atoms.total[item, 0])


@inner
def clear(atoms: Atoms, k: int) -> None:
    """Take every item from atom k."""
    if atoms.kind == POOLED:
        pooled.clear(k, atoms.weight, atoms.first, atoms.second, atoms.tally)
    elif atoms.kind == LOCAL:
        for a in range(len(atoms.column)):
            for b in range(len(atoms.column)):
                atoms.second[k, a, b] = atoms.prior[a, b]
    else:
        _count_towards_mean(atoms, k, -1.0)
    atoms.weight[k] = atoms.prior[0, 0] * (atoms.kind == POOLED)
    for j in range(len(atoms.column)):
        atoms.first[k, j] = 0.0
