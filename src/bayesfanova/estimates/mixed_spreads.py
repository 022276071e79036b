"""The groups' spreads in a linear mixed model: those of the curves' errors, and those of each random term's units.

A residual mixes the errors of several curves, and a unit's predicted effect holds its curves' errors too. So each is
set against the variance that the present estimates give it, and those are corrected in turn (MacKay's updates).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfanova.data.factors import Factor
from bayesfanova.design.design import Design, RandomTerm
from bayesfanova.estimates.spreads import Pooling, Sizes, Spreads, group_columns

ROUNDS = 6


def _block_inverse(matrix: sparse.csr_array) -> sparse.csr_array:
    """Of a matrix that falls into blocks, all those of one size at once."""
    block = sparse.csgraph.connected_components(matrix)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    inverse = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = order[sizes[block[order]] == size].reshape(-1, size)
        where = members.repeat(size, axis=1).ravel(), np.tile(members, size).ravel()
        entries = np.linalg.inv(matrix[where].reshape(-1, size, size))
        inverse += sparse.csr_array((entries.ravel(), where), matrix.shape)
    return inverse


def _predicted(
    X: np.ndarray, Z: sparse.csr_array, y: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean squares of the predicted errors and effects over their ``variance`` (n + m,), and what it expects."""
    sd, n = np.sqrt(variance), len(X)
    X, y, free = X / sd[:n, None], y / sd[:n, None], np.ones(len(sd))
    solved = X
    if Z.shape[1]:
        Z = (sparse.diags_array(1 / sd[:n]) @ Z @ sparse.diags_array(sd[n:])).tocsr()
        inverse = _block_inverse((Z.T @ Z + sparse.eye_array(Z.shape[1])).tocsr())
        gain = Z @ inverse
        free -= np.append(gain.multiply(Z).sum(axis=1), inverse.diagonal())
        solved, y = X - gain @ (Z.T @ X), y - gain @ (Z.T @ y)
    unscaled = np.linalg.pinv(X.T @ solved, hermitian=True)
    y -= solved @ (unscaled @ (X.T @ y))
    y, solved = np.vstack([y, Z.T @ y]), np.vstack([solved, Z.T @ solved])
    return (y**2).mean(axis=1), free - (solved @ unscaled * solved).sum(axis=1)


class _Source(NamedTuple):
    """The errors, or a random term. Its members are the curves, or the term's units."""

    rows: slice  # among the n errors and then the m effects
    width: int  # how many of those each member has
    curve: np.ndarray  # (members,): one curve of each
    names: list[str]  # the columns that describe whole members

    def sizes(self, squares: np.ndarray, free: np.ndarray, points: int) -> Sizes:
        squares, free = (part[self.rows].reshape(-1, self.width).mean(axis=1) for part in (squares, free))
        return Sizes.of(squares, free, points * self.width)


def _units(term: RandomTerm, first: int, frame: pd.DataFrame, names: list[str]) -> _Source:
    if term.group is None:
        rows, unit = term.Z.nonzero()
    else:
        rows, unit = np.arange(len(frame)), term.group.codes
    curve = np.zeros(len(term.levels if term.group is None else term.group.levels), int)
    curve[unit] = rows
    codes = {name: Factor.read(frame, name).codes for name in names}
    whole = [name for name in names if (codes[name][curve[unit]] == codes[name][rows]).all()]
    return _Source(slice(first, first + len(term.levels)), len(term.levels) // len(curve), curve, whole)


def mixed_spreads(design: Design, values: np.ndarray, strata: str | None = None) -> list[Spreads]:
    """Of the errors of ``values`` (n, T), and then of each random term's units.

    The groups are the levels of ``strata``, or else those of the formula that clearly differ.
    """
    X, frame, names = design.X, design.frame, group_columns(design)
    n, Z = len(X), sparse.hstack([sparse.csr_array((len(X), 0)), *(term.Z for term in design.random)], "csr")
    sources = [_Source(slice(n), 1, np.arange(n), names)]
    for term in design.random:
        sources.append(_units(term, sources[-1].rows.stop, frame, names))
    spreads = [Spreads.equal(len(source.curve)) for source in sources]
    if not names and not strata:
        return spreads
    if (points := values.shape[1]) > n:  # only the rows' inner products matter
        values = np.linalg.qr(values.T, mode="r").T * np.sqrt(n / points)
    shares = np.ones(len(sources))

    def sizes() -> list[Sizes]:
        """Under the present estimates. It also corrects the sources' shares of the variance."""
        each = (
            share * spread.by_row.repeat(source.width)
            for share, spread, source in zip(shares, spreads, sources)
        )
        squares, free = _predicted(X, Z, values, np.concatenate(list(each)))
        if design.random:
            shares[:] *= [
                squares[source.rows].sum() / max(free[source.rows].sum(), 1e-9) for source in sources
            ]
            shares.clip(1e-6 * shares.max() + 1e-24, out=shares)
        return [source.sizes(squares, free, points) for source in sources]

    for _ in range(ROUNDS if design.random else 0):
        sizes()
    found = sizes()
    tied = sparse.csgraph.connected_components(sparse.block_array([[None, Z], [Z.T, None]]))[1]
    poolings = [
        Pooling.by(size, frame, strata)
        if strata
        else Pooling.of(size, frame.iloc[source.curve], source.names, tied[source.curve])
        for size, source in zip(found, sources)
    ]
    for _ in range(ROUNDS if any(poolings) else 0):
        spreads = [
            pooling.spreads(size.plus(np.log(before.by_row)))
            for pooling, size, before in zip(poolings, found, spreads)
        ]
        found = sizes()
    return spreads
