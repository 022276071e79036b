"""Linear algebra for a batch of small matrices. The last axis runs over the batch, so that every loop vectorises."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from bayesfanova._compiled import inner, kernel


@inner
def subtract_product(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for item in range(len(target)):
        target[item] -= first[item] * second[item]


@inner
def multiply(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for item in range(len(target)):
        target[item] = first[item] * second[item]


@inner
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for item in range(len(target)):
        target[item] += factor * source[item]


@kernel
def draw_normal(precision: np.ndarray, ridge: np.ndarray, rhs: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """A draw (size, batch) from the density exp(h'b - b'(G + diag(ridge)) b / 2), given standard normals."""
    size, batch = rhs.shape
    table, b = precision.copy(), rhs.copy()
    inverse, factor = np.empty((size, batch)), np.empty(batch)
    for j in range(size):
        for item in range(batch):
            inverse[j, item] = 1 / max(table[j, j, item] + ridge[j, item], ridge[j, item])
        for a in range(j + 1, size):
            multiply(factor, table[j, a], inverse[j])
            subtract_product(b[a], factor, b[j])
            for c in range(a, size):
                subtract_product(table[a, c], factor, table[j, c])
    for j in range(size - 1, -1, -1):
        for a in range(j + 1, size):
            subtract_product(b[j], table[j, a], b[a])
        for item in range(batch):
            b[j, item] = b[j, item] * inverse[j, item] + normal[j, item] * math.sqrt(inverse[j, item])
    return b


@kernel
def invert(matrices: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The inverses of positive definite matrices (size, size, batch) plus diag(ridge), by Gauss-Jordan."""
    size, batch = ridge.shape
    table, pivot, factor = matrices.copy(), np.empty(batch), np.empty(batch)
    for j in range(size):
        for item in range(batch):
            pivot[item] = 1 / (table[j, j, item] + ridge[j, item])
            table[j, j, item] = 1.0
        for c in range(size):
            for item in range(batch):
                table[j, c, item] *= pivot[item]
        for a in range(size):
            if a != j:
                for item in range(batch):
                    factor[item], table[a, j, item] = table[a, j, item], 0.0
                for c in range(size):
                    subtract_product(table[a, c], factor, table[j, c])
    return table


@kernel
def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Matrices (rows, size, batch) times vectors (size, batch)."""
    result = np.zeros((len(matrices), vectors.shape[1]))
    for a in range(len(matrices)):
        for c in range(len(vectors)):
            for item in range(vectors.shape[1]):
                result[a, item] += matrices[a, c, item] * vectors[c, item]
    return result


class Pairs(NamedTuple):
    """The upper triangle of a symmetric matrix, packed row by row."""

    first: np.ndarray  # (pairs,): each element's row
    second: np.ndarray  # (pairs,): and its column
    place: np.ndarray  # (size, size): where each element is packed


@cache
def pairs(size: int) -> Pairs:
    first, second = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[first, second] = place[second, first] = np.arange(len(first))
    return Pairs(first, second, place)


@kernel
def products(rows: np.ndarray) -> np.ndarray:
    """The elementwise product of each of the `pairs` of ``rows``."""
    result, pair = np.empty((len(rows) * (len(rows) + 1) // 2, rows.shape[1])), 0
    for a in range(len(rows)):
        for b in range(a, len(rows)):
            multiply(result[pair], rows[a], rows[b])
            pair += 1
    return result


def grams(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """C' diag(w) C over the batch, shape (q, q, batch), for ``columns`` (rows, q) and ``weight`` (rows, batch)."""
    return (products(np.ascontiguousarray(columns.T)) @ weight).take(pairs(columns.shape[1]).place, axis=0)


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """R, such that R'R is the inverse of one matrix, of which only the upper triangle is read."""
    root, failed = lapack.dpotrf(precision.T, lower=True)
    if failed:  # rounding, where some direction is known almost exactly
        values, vectors = np.linalg.eigh(precision, "U")
        return (vectors / np.sqrt(np.abs(values))).T
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]


def subtract_matmul(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """target -= first @ second, in one pass over a C-ordered ``target``."""
    assert target.flags.c_contiguous  # or BLAS would work on a copy
    blas.dgemm(-1.0, second.T, first.T, 1.0, target.T, overwrite_c=True)
