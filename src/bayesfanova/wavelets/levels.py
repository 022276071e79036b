"""Plan the levels of an orthonormal wavelet transform of any length.

PyWavelets' filters are kept wherever they fit. What they leave uncovered at the ends is split into a
smooth half, which holds the lowest polynomials, and a detail half (Gram-Schmidt boundary filters).
Coarse levels with no room for a filter are split whole in the same way. On a circle, sines and
cosines take the polynomials' place and the two ends form one seam.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Level:
    """One orthogonal map from ``size`` values to their smooth half followed by their details.

    Filter pair i reads from ``offset + 2 i`` (cyclically) and writes to ``first_smooth + i`` and
    ``first_detail + i``. The dense block ``edge`` maps the remaining ``inputs`` to ``outputs``.
    """

    size: int
    offset: int
    pairs: int
    first_smooth: int
    first_detail: int
    inputs: np.ndarray
    outputs: np.ndarray
    edge: np.ndarray


@dataclass
class _Smoothness:
    """The lowest functions, and multiplication by x and by one more degree, in a level's coordinates."""

    seeds: np.ndarray
    position: sparse.csr_array
    raise_degree: sparse.csr_array

    @classmethod
    def start(cls, length: int, periodic: bool) -> _Smoothness:
        x = (np.arange(length) + 0.5) / length
        position = sparse.diags_array(x).tocsr()
        if not periodic:
            return cls(np.ones((length, 1)), position, position)
        seeds = np.column_stack([np.ones(length), np.sin(2 * np.pi * x)])
        return cls(seeds, position, sparse.diags_array(np.sin(np.pi * x) ** 2).tocsr())

    def through(self, rows: sparse.csr_array) -> _Smoothness:
        position = (rows @ self.position @ rows.T).tocsr()
        same = self.raise_degree is self.position
        return _Smoothness(
            rows @ self.seeds, position, position if same else (rows @ self.raise_degree @ rows.T).tocsr()
        )

    def split(
        self, basis: np.ndarray, where: np.ndarray, count: int, reach: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows for the ``count`` smoothest directions in the span of ``basis``, and rows for the rest."""
        near = np.unique((where[:, None] + np.arange(-reach, reach + 1)) % len(self.seeds))
        inside, operator = np.searchsorted(near, where), self.raise_degree[near][:, near]
        functions: list[np.ndarray] = []
        directions: list[np.ndarray] = []
        seeds = self.seeds.shape[1]
        for k in range(count):  # Arnoldi's recurrence: plain powers of x would be ill conditioned
            function = self.seeds[near, k] if k < seeds else operator @ functions[k - seeds]
            for _ in range(2 if k else 0):
                function = function - (np.array(directions) @ (function[inside] @ basis)) @ np.array(
                    functions
                )
            functions.append(function / np.linalg.norm(function[inside] @ basis))
            directions.append(functions[-1][inside] @ basis)
        rotated = basis @ np.linalg.qr(np.array(directions).T, mode="complete")[0]
        position = self.position[where][:, where].toarray()
        return _localise(rotated[:, :count], position), _localise(rotated[:, count:], position)


def _localise(basis: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The same space as rows that each sit at one place, in order, with signs that do not depend on LAPACK."""
    rows = (basis @ np.linalg.eigh(basis.T @ position @ basis)[1]).T
    first_large = np.argmax(np.abs(rows) > 0.57 * np.abs(rows).max(axis=1, keepdims=True), axis=1)
    return rows * np.sign(rows[np.arange(len(rows)), first_large])[:, None]


def _filter_rows(taps: np.ndarray, size: int, offset: int, pairs: np.ndarray) -> sparse.csr_array:
    columns = (offset + 2 * pairs[:, None] + np.arange(len(taps))) % size
    starts = np.arange(len(pairs) + 1) * len(taps)
    return sparse.csr_array((np.tile(taps, len(pairs)), columns.ravel(), starts), shape=(len(pairs), size))


def _level_with_edges(
    size: int, filters: np.ndarray, smoothness: _Smoothness, periodic: bool, shift: int
) -> Level:
    taps, half = filters.shape[1], (size + 1) // 2
    order = taps // 2
    # Filters keep clear of the previous level's edge coefficients, where polynomials are distorted.
    offset = order + 1 + shift
    pairs = (size - offset - order - 1 - taps) // 2 + 1
    left, right = np.arange(offset + taps - 2), np.arange(offset + 2 * pairs, size)
    if pairs < order + 1:
        everything = np.arange(size)
        return Level(
            size,
            0,
            0,
            0,
            half,
            everything,
            everything,
            np.vstack(smoothness.split(np.eye(size), everything, half, 0)),
        )

    inputs = np.concatenate([left, right])
    outer = np.unique(np.r_[0:order, pairs - order : pairs])
    covered = np.vstack([_filter_rows(f, size, offset, outer)[:, inputs].toarray() for f in filters])
    uncovered = np.eye(len(inputs)) - covered.T @ covered
    smooth_count = half - pairs
    parts = [(np.arange(len(inputs)), smooth_count)]
    if not periodic:
        parts = [(left, order + shift), (np.arange(len(left), len(inputs)), smooth_count - order - shift)]
    halves: tuple[list[np.ndarray], list[np.ndarray]] = ([], [])
    for part, count in parts:
        weights, basis = np.linalg.eigh(uncovered[np.ix_(part, part)])
        for collected, rows in zip(
            halves, smoothness.split(basis[:, weights > 0.5], inputs[part], count, order * taps)
        ):
            collected.append(np.zeros((len(rows), len(inputs))))
            collected[-1][:, part] = rows
    first_smooth, first_detail = order + shift, half + order
    filtered = np.r_[first_smooth : first_smooth + pairs, first_detail : first_detail + pairs]
    outputs = np.delete(np.arange(size), filtered)
    return Level(
        size, offset, pairs, first_smooth, first_detail, inputs, outputs, np.vstack([*halves[0], *halves[1]])
    )


def _rows(level: Level, filters: np.ndarray, detail: bool) -> sparse.csr_array:
    """The smooth or the detail half of a level as a sparse matrix."""
    half = (level.size + 1) // 2
    dense = level.edge[half - level.pairs :] if detail else level.edge[: half - level.pairs]
    block = sparse.coo_array(dense)
    edge = sparse.csr_array(
        (block.data, (block.row, level.inputs[block.col])), shape=(len(dense), level.size)
    )
    inner = _filter_rows(filters[int(detail)], level.size, level.offset, np.arange(level.pairs))
    before = level.first_detail - half if detail else level.first_smooth
    return sparse.vstack([edge[:before], inner, edge[before:]], format="csr")


def plan_levels(
    length: int, filters: np.ndarray, periodic: bool, shift: int
) -> tuple[list[Level], np.ndarray]:
    """Levels from finest to coarsest, and where in (0, 1) each coefficient lies.

    Bit j of ``shift`` moves level j's filters by one place.
    """
    dyadic = periodic and length & (length - 1) == 0
    smoothness = None if dyadic else _Smoothness.start(length, periodic)
    levels, size, wraps = list[Level](), length, periodic
    location = np.full(length, 0.5)
    nothing = np.zeros(0, dtype=np.int64)
    while size > 1:
        wraps = wraps and size % 2 == 0
        bit = shift >> len(levels) & 1
        if wraps or smoothness is None:
            offset = 1 - filters.shape[1] // 2 + bit
            level = Level(size, offset, size // 2, 0, size // 2, nothing, nothing, np.zeros((0, 0)))
        else:
            level = _level_with_edges(size, filters, smoothness, periodic, bit)
        location[(size + 1) // 2 : size] = (np.arange(size // 2) + 0.5) / (size // 2)
        if smoothness is not None:
            if not periodic:  # coarse details are not evenly spaced on an interval
                details = _rows(level, filters, True)
                location[(size + 1) // 2 : size] = (
                    (details @ smoothness.position).multiply(details).sum(axis=1)
                )
            smoothness = smoothness.through(_rows(level, filters, False))
        levels.append(level)
        size = (size + 1) // 2
    return levels, location
