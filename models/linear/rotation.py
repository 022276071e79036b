"""A rotation of the curves that makes them independent, and the few rows that then hold all their information.

Each coefficient's covariance between curves is  sum_h v_h Z_h Z_h'.  Where these matrices share their eigenvectors,
the rotated curves are independent. Those of class c have the variance  sum_h multiples[c, h] v_h,  and enter the
likelihood only through their cross-products. That holds without random terms, with one random intercept, and in
balanced nested and crossed designs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesfanova.models.linear.blocks import Blocks, connected
from bayesfanova.models.linear.components import Component

MOST_CONNECTED = (
    1000  # curves that several random terms tie together; beyond, finding the rotation costs too much
)


@dataclass(frozen=True, eq=False)
class Rotation:
    """The first classes lie in the span of Z. The others are what it leaves of each stratum."""

    basis: sparse.csr_array  # (rank of Z, n), in order of class
    stratum: np.ndarray  # (n,)
    multiples: np.ndarray  # (classes, components)
    counts: np.ndarray  # (classes,): how many rotated curves each has

    @cached_property
    def bounds(self) -> np.ndarray:
        """Of each class among the rows that `split` gives."""
        sizes = np.bincount(self.stratum)
        return np.cumsum([0, *self.counts[: -len(sizes)], *sizes])

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.stratum, kind="stable")

    def split(self, values: np.ndarray) -> np.ndarray:
        """From (n, ...) to coordinates in the span of Z, followed by what that leaves of each curve."""
        inside = self.basis @ values
        return np.vstack([inside, (values - self.basis.T @ inside)[self._order]])

    def join(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        values = self.basis.T @ rows[: self.basis.shape[0]]
        values[self._order] += rows[self.basis.shape[0] :]
        return values


def rotation_of(components: Sequence[Component]) -> Rotation | None:
    """None if no rotation makes the curves independent."""
    terms = {part.term for part in components} - {None}
    if len(terms) > 1 and max(map(len, connected(list(components)))) > MOST_CONNECTED:
        return None
    blocks = Blocks(list(components))
    if (blocks.layout.size > 1).any():
        return None
    multiples = np.vstack([blocks.flattened(np.zeros(0)), np.eye(blocks.strata, len(components))])
    multiples[multiples < 1e-10 * multiples.max(axis=0)] = 0
    return Rotation(blocks.Ut, blocks.stratum, multiples, np.append(blocks.layout.repeats, blocks.left))


def by_spread(rotation: Rotation, multiple: np.ndarray) -> Rotation:
    """With its classes split, where each curve has a ``multiple`` (n, components) of each component's variance.

    The curves that random effects tie together must share theirs.
    """
    inside, basis = rotation.basis.shape[0], rotation.basis
    curve = np.ravel(abs(basis).argmax(axis=1)) if inside else np.zeros(0, int)  # one that each row involves
    before = np.searchsorted(rotation.bounds, np.arange(inside), "right") - 1
    _, first, kind, counts = np.unique(np.column_stack([before, multiple[curve]]), True, True, True, axis=0)
    spanned = rotation.multiples[before[first]] * multiple[curve[first]]
    strata = rotation.stratum.max() + 1
    _, first, stratum = np.unique(np.column_stack([rotation.stratum, multiple[:, 0]]), True, True, axis=0)
    outside = rotation.multiples[-strata:][rotation.stratum[first]] * multiple[first]
    left = np.bincount(stratum) - np.bincount(stratum[curve], minlength=len(first))
    return Rotation(
        basis[np.argsort(kind, kind="stable")],
        stratum,
        np.vstack([spanned, outside]),
        np.append(counts, left),
    )


class OpenRows(NamedTuple):
    """The rotated curves that involve some curves whose values change, class by class."""

    matrix: sparse.csr_array  # (rows, n), orthonormal
    bounds: np.ndarray  # (classes + 1,)


def open_rows(rotation: Rotation, curves: np.ndarray) -> OpenRows:
    """They span these ``curves``, and are as few as can be."""
    basis, n, classes = rotation.basis, len(rotation.stratum), len(rotation.counts)
    touched = np.flatnonzero(abs(basis[:, curves]).sum(axis=1) > 1e-12)
    rows, kinds = [basis[touched]], list(np.searchsorted(rotation.bounds, touched, "right") - 1)
    left = (sparse.eye_array(n, format="csr")[curves] - basis[:, curves].T @ basis).tocsr()
    gram = (left @ left.T).tocsr()
    group = connected_components(abs(gram) > 1e-12)[1]
    stratum, first = rotation.stratum[curves], classes - rotation.stratum.max() - 1
    for (code, _), members in sorted(pd.Series(group).groupby([stratum, group]).indices.items()):
        values, vectors = np.linalg.eigh(gram[members][:, members].toarray())
        kept = values > 1e-10
        rows.append(sparse.csr_array((vectors[:, kept] / np.sqrt(values[kept])).T) @ left[members])
        kinds += [first + code] * kept.sum()
    return OpenRows(sparse.vstack(rows, format="csr"), np.searchsorted(kinds, np.arange(classes + 1)))


class CrossProducts(NamedTuple):
    """The data of the regression  D = X B + E,  class by class, with the least-squares fit taken out of D.

    Taking it out first keeps the sums from cancelling on curves with almost no noise. A class's ``rows`` have the
    cross-products of [X, D[:, chosen]]. They are its open rows, and then at most one for each of those columns.
    """

    fit: np.ndarray  # (p, T)
    XX: np.ndarray  # (classes, p, p)
    XD: np.ndarray  # (classes, p, T)
    DD: np.ndarray  # (classes, T): the diagonal of D'D
    rows: list[np.ndarray]

    def squares(self, B: np.ndarray) -> np.ndarray:
        """Each class's sum of squared residuals (classes, T) about X B."""
        change = B - self.fit
        return np.maximum(self.DD + (change * (self.XX @ change - 2 * self.XD)).sum(axis=1), 0)


def cross_products(
    rotation: Rotation, X: np.ndarray, D: np.ndarray, chosen: np.ndarray, apart: OpenRows
) -> CrossProducts:
    """``chosen`` are the columns of D whose products with each other are needed too."""
    fit, p = np.linalg.lstsq(X, D)[0], X.shape[1]
    whole, columns = np.hstack([X, D - X @ fit]), np.append(np.arange(p), p + chosen)
    opened = apart.matrix @ whole
    if len(opened):
        whole -= apart.matrix.T @ opened
    parts = np.split(rotation.split(whole), rotation.bounds[1:-1]), np.split(opened, apart.bounds[1:-1])
    XX, XD, DD, rows = [], [], [], []
    for rest, opened_rows, count in zip(*parts, rotation.counts):
        products = rest[:, :p].T @ rest + opened_rows[:, :p].T @ opened_rows
        XX.append(products[:, :p])
        XD.append(products[:, p:])
        DD.append(sum(np.einsum("it,it->t", part, part) for part in (rest[:, p:], opened_rows[:, p:])))
        _, sizes, directions = np.linalg.svd(rest[:, columns], full_matrices=False)
        rows.append(
            np.vstack([opened_rows[:, columns], (sizes[:, None] * directions)[: count - len(opened_rows)]])
        )
    return CrossProducts(fit, np.array(XX), np.array(XD), np.array(DD), rows)
