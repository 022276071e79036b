"""The design, arranged so that no n x n matrix is needed.

Curves with equal rows of X and Z form a cell, which enters through two weighted sums. Random effects
that share no curve, even indirectly, fall into separate blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesfanova._errors import InputError
from bayesfanova.data.filling import fill_gaps
from bayesfanova.models.mixed.problem import MixedProblem

LARGEST_BLOCK = 500


class CellLayout(NamedTuple):
    curves: np.ndarray  # (n,): the data's rows, cell by cell
    cells: np.ndarray  # (cells + 1,): bounds in that order
    X: np.ndarray  # (cells, p)
    columns: np.ndarray  # (p, cells): the same, so that sums over cells vectorise
    indptr: np.ndarray  # Z (cells, m) by rows
    indices: np.ndarray
    values: np.ndarray
    terms: np.ndarray  # (random terms + 1,): bounds in the columns of Z
    units: np.ndarray  # (m,): the columns of Z, block by block
    blocks: np.ndarray  # (blocks + 1,): bounds in that order
    place: np.ndarray  # (m,): each column's place within its block
    term: np.ndarray  # (m,)
    widest: int


def arrange(problem: MixedProblem) -> CellLayout:
    design, values, Z = problem.design, fill_gaps(problem.data), problem.Z.copy()
    Z.eliminate_zeros()
    Z.sort_indices()
    keys = [
        (*Z.indices[a:b], -1, *Z.data[a:b], *np.round(x, 10))
        for a, b, x in zip(Z.indptr, Z.indptr[1:], design.X)
    ]
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    cell = np.array([rank[key] for key in keys])
    # Within a cell, curves go by their values, so that row order cannot change a single draw.
    curves = np.lexsort([*values[:, :: -(-values.shape[1] // 8)].T, cell])
    cells = np.searchsorted(cell[curves], np.arange(len(rank) + 1))
    rows, sizes = Z[curves[cells[:-1]]], [len(term.levels) for term in design.random]
    block = connected_components(abs(Z).T @ abs(Z))[1] if sizes else np.zeros(0, int)
    units, blocks = np.argsort(block, kind="stable"), np.append(0, np.cumsum(np.bincount(block)))
    widest = int(np.diff(blocks).max(initial=1))
    if widest > LARGEST_BLOCK:
        raise InputError(
            f"The random effects tie {widest} units together; the robust model takes {LARGEST_BLOCK}. "
            "Make a crossed factor fixed."
        )
    indices = {
        "indptr": rows.indptr,
        "indices": rows.indices,
        "terms": np.cumsum([0, *sizes]),
        "units": units,
        "blocks": blocks,
        "place": np.argsort(units) - blocks[block],
        "term": np.repeat(np.arange(len(sizes)), sizes),
    }
    whole = {name: np.asarray(part, np.int64) for name, part in indices.items()}
    X = design.X[curves[cells[:-1]]]
    return CellLayout(curves, cells, X, X.T.copy(), values=rows.data, widest=widest, **whole)
