"""Small dense systems, many at once. The last axis counts them, so that every loop vectorises."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.linalg import blas

from bayesfanova._compiled import inner, kernel


@inner
def subtract_product(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for lane in range(len(target)):
        target[lane] -= first[lane] * second[lane]


@inner
def multiply(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for lane in range(len(target)):
        target[lane] = first[lane] * second[lane]


@kernel
def draw_normal(
    precision: np.ndarray, ridge: np.ndarray, score: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """A draw (size, lanes) from the density exp(h'b - b'(G + diag(ridge)) b / 2), given standard normals."""
    size, lanes = score.shape
    table, b = precision.copy(), score.copy()
    inverse, factor = np.empty((size, lanes)), np.empty(lanes)
    for j in range(size):
        for lane in range(lanes):
            inverse[j, lane] = 1 / max(table[j, j, lane] + ridge[j, lane], ridge[j, lane])
        for a in range(j + 1, size):
            multiply(factor, table[j, a], inverse[j])
            subtract_product(b[a], factor, b[j])
            for c in range(a, size):
                subtract_product(table[a, c], factor, table[j, c])
    for j in range(size - 1, -1, -1):
        for a in range(j + 1, size):
            subtract_product(b[j], table[j, a], b[a])
        for lane in range(lanes):
            b[j, lane] = b[j, lane] * inverse[j, lane] + normal[j, lane] * math.sqrt(inverse[j, lane])
    return b


@kernel
def invert(matrices: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The inverses of positive definite matrices (size, size, lanes) plus diag(ridge), by Gauss-Jordan."""
    size, lanes = ridge.shape
    table, pivot, factor = matrices.copy(), np.empty(lanes), np.empty(lanes)
    for j in range(size):
        for lane in range(lanes):
            pivot[lane] = 1 / (table[j, j, lane] + ridge[j, lane])
            table[j, j, lane] = 1.0
        for c in range(size):
            for lane in range(lanes):
                table[j, c, lane] *= pivot[lane]
        for a in range(size):
            if a != j:
                for lane in range(lanes):
                    factor[lane], table[a, j, lane] = table[a, j, lane], 0.0
                for c in range(size):
                    subtract_product(table[a, c], factor, table[j, c])
    return table


@kernel
def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Matrices (rows, size, lanes) times vectors (size, lanes)."""
    result = np.zeros((len(matrices), vectors.shape[1]))
    for a in range(len(matrices)):
        for c in range(len(vectors)):
            for lane in range(vectors.shape[1]):
                result[a, lane] += matrices[a, c, lane] * vectors[c, lane]
    return result


@cache
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, second = np.triu_indices(size)
    place = np.empty((size, size), np.int64)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


def grams(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """C' diag(w) C in each lane, shape (q, q, lanes), for ``columns`` (rows, q) and ``weight`` (rows, lanes)."""
    (first, second, place), rows = _pairs(columns.shape[1]), np.ascontiguousarray(columns.T)
    return (rows.take(first, axis=0) * rows.take(second, axis=0) @ weight).take(place, axis=0)


def subtract_matmul(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """target -= first @ second, in one pass over a C-ordered ``target``."""
    assert target.flags.c_contiguous  # or BLAS would work on a copy
    blas.dgemm(-1.0, second.T, first.T, 1.0, target.T, overwrite_c=True)
