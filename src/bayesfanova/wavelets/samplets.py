"""Samplets (Harbrecht and Multerer, 2022): an orthonormal wavelet basis on any set of pixels.

A quadtree divides the pixels into cells. In each cell, the functions that its children hand up are rotated. Six of the
results span the quadratics on the cell, and go on to its parent. The others are wavelets, which are orthogonal to every
quadratic. No pixel outside the set takes part, so a mask needs no padding.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from bayesfanova._compiled import ordered
from bayesfanova.wavelets.transform import Transform

# The powers of the two coordinates, by degree. Those beyond the quadratics only put a cell's wavelets in order.
POWERS = np.array([(degree - k, k) for degree in range(7) for k in range(degree + 1)])
QUADRATICS = 6
LEAF = 4  # the longest side of a smallest cell


@ordered
def _gram_schmidt(candidates: np.ndarray) -> tuple[np.ndarray, int]:
    """An orthonormal basis from the rows that are independent of those before, and how many are quadratics.

    QR and SVD would choose signs and directions by rounding, and a saved fit must find the same basis on any machine.
    """
    size = candidates.shape[1]
    basis, found, quadratics = np.zeros((size, size)), 0, 0
    for k in range(len(candidates)):
        row = candidates[k].copy()
        for _ in range(2):
            row -= (basis[:found] @ row) @ basis[:found]
        length = np.sqrt(row @ row)
        if found < size and length > 1e-6:
            basis[found] = row / length
            found += 1
        if k < QUADRATICS:
            quadratics = found
    return basis, quadratics


def polynomials(lattice: np.ndarray, count: int) -> np.ndarray:
    """The first few (count, pixels), in coordinates that run from -1 to 1 over the ``lattice`` (2, pixels)."""
    low, high = lattice.min(axis=1, keepdims=True), lattice.max(axis=1, keepdims=True)
    u = (2 * lattice - low - high) / np.maximum(high - low, 1)
    powers = u[:, None] ** np.arange(POWERS.max() + 1)[:, None]
    return powers[0, POWERS[:count, 0]] * powers[1, POWERS[:count, 1]]


def _members(cell: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


class Samplets(Transform):
    """For the pixels at ``lattice`` (2, pixels), counted from 0. Coefficients run from coarse to fine."""

    def __init__(self, lattice: np.ndarray) -> None:
        self.length, side = lattice.shape[1], int(lattice.max()) + 1
        depth = max(int(np.ceil(np.log2(side / LEAF))), 0)
        # The functions that are handed up, as rows over the pixels; and a pixel in the cell of each.
        functions, home = sparse.eye_array(self.length, format="csr"), np.arange(self.length)
        self._steps: list[sparse.csr_array] = []
        self.tier = np.zeros(self.length, int)
        for level in range(depth, -1, -1):
            corner = lattice * 2**level // side
            cell = np.unique(corner[0] * 2**level + corner[1], return_inverse=True)[1]
            pixels, inputs = _members(cell), _members(cell[home])
            local = np.empty((self.length, len(POWERS)))
            for members in pixels:
                local[members] = polynomials(lattice[:, members], len(POWERS)).T / np.sqrt(len(members))
            moments = functions @ local
            bases = [
                _gram_schmidt(np.vstack([moments[members].T, np.eye(len(members))])) for members in inputs
            ]
            smooth = np.concatenate([np.arange(len(basis)) < count for basis, count in bases])
            order, taken = np.argsort(~smooth, kind="stable"), np.concatenate(inputs)
            blocks = sparse.csr_array(sparse.block_diag([sparse.coo_array(basis) for basis, _ in bases]))
            self._steps.append(blocks[order][:, np.argsort(taken)])
            self.tier[smooth.sum() : len(smooth)] = 4 + level
            functions, home = self._steps[-1][: smooth.sum()] @ functions, home[taken][smooth]
        first = min(self.length, 10)  # the root's polynomials, to the cubics, take their degree as their tier
        self.tier[:first] = POWERS[:first].sum(axis=1)
        self.tier = np.unique(self.tier, return_inverse=True)[1]
        self.starts = np.append(0, np.cumsum(np.bincount(self.tier)))

    def _apply(self, values: np.ndarray, forward: bool) -> np.ndarray:
        data = np.array(np.reshape(values, (-1, self.length)).T, float, order="C")
        for step in self._steps if forward else self._steps[::-1]:
            data[: step.shape[0]] = (step if forward else step.T) @ data[: step.shape[0]]
        return np.ascontiguousarray(data.T).reshape(np.shape(values))


@lru_cache(maxsize=4)
def _cached(lattice: bytes) -> Samplets:
    return Samplets(np.frombuffer(lattice, np.int64).reshape(2, -1))


def get_samplets(lattice: np.ndarray) -> Samplets:
    return _cached(lattice.astype(np.int64).tobytes())
