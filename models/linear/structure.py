"""The random effects as one matrix Z, with the variance that each has and the effects that it is correlated with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfanova._compiled import kernel
from bayesfanova.design.design import Design
from bayesfanova.models.linear import batched, elimination
from bayesfanova.models.linear.components import Component


class Slot(NamedTuple):
    """Columns of Z that share no curve and no link. Those of ``units[j]`` are ``bounds[j]:bounds[j + 1]``."""

    units: np.ndarray
    bounds: np.ndarray
    curves: np.ndarray
    values: np.ndarray


@kernel
def _innovations(u: np.ndarray, links: np.ndarray, beta: np.ndarray) -> np.ndarray:
    result = u.copy()
    for link in range(len(links)):
        batched.subtract_product(result[links[link, 0]], beta[links[link, 2]], u[links[link, 1]])
    return result


@dataclass(frozen=True, eq=False)
class Structure:
    """Rows are the n curves' errors, followed by the m random effects."""

    X: np.ndarray  # (n, p)
    Z: sparse.csr_array  # (n, m)
    component: np.ndarray  # (n + m,): which variance each row has; those of errors come first
    terms: np.ndarray  # (random terms + 1,): bounds in the columns of Z
    slots: tuple[Slot, ...]
    links: np.ndarray  # (links, 3): an effect, an earlier one that it regresses on, and their pair
    pairs: tuple[str, ...]
    counts: np.ndarray  # (components,): how many errors or effects each has, whatever rows stand for them

    def with_rows(self, rotate: sparse.csr_array, like: np.ndarray) -> Structure:
        """For the rows ``rotate @ curves``, each of which mixes curves with the same units as the curve ``like``."""
        Z = sparse.csr_array(rotate @ self.Z)
        Z.sort_indices()
        component, slots = (
            np.append(self.component[like], self.component[self.n :]),
            [s.units for s in self.slots],
        )
        return replace(
            self, X=rotate @ self.X, Z=Z, component=component, slots=tuple(_slot(Z, units) for units in slots)
        )

    @property
    def n(self) -> int:
        return len(self.X)

    @property
    def m(self) -> int:
        return len(self.component) - len(self.X)

    @cached_property
    def strata(self) -> int:
        return int(self.component[: self.n].max()) + 1

    @cached_property
    def member(self) -> np.ndarray:
        """Indicators (components, n + m)."""
        return 1.0 * (self.component == np.arange(self.component.max() + 1)[:, None])

    @cached_property
    def pattern(self) -> elimination.Pattern:
        effects = np.arange(self.m)
        where = np.append(effects, self.links[:, 0]), np.append(effects, self.links[:, 1])
        prior = sparse.csr_array((np.ones(len(where[0])), where), shape=(self.m, self.m))
        marks = sparse.csr_array(
            (np.ones(len(self.Z.data)), self.Z.indices, self.Z.indptr), shape=self.Z.shape
        )
        return elimination.analyse((marks.T @ marks + prior.T @ prior).tocsr())

    @cached_property
    def by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Z for the kernels: bounds, columns in the order of elimination, and values."""
        return self.Z.indptr.astype(np.int64), self.pattern.rank[self.Z.indices], self.Z.data

    @cached_property
    def ZtZ_by_stratum(self) -> np.ndarray:
        """The entries of Z'Z over each stratum's curves, shape (entries, strata)."""
        starts, rows = self.pattern[:2]
        return elimination.weighted_gram(starts, rows, *self.by_rows, np.eye(self.strata), self.component)

    @cached_property
    def _as_given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.by_rows[0], self.Z.indices.astype(np.int64), self.Z.data

    def subtract_effects(self, values: np.ndarray, u: np.ndarray) -> None:
        """Take Z u from ``values``, in place."""
        elimination.subtract_effects(*self._as_given, u, values)

    @cached_property
    def by_rank(self) -> np.ndarray:
        """The columns of Z in the order of elimination."""
        return np.argsort(self.pattern.rank)

    @cached_property
    def sums(self) -> sparse.csr_array:
        """Z' over each stratum's curves, shape (strata * m, n)."""
        by_stratum = (self.Z.T.multiply(member[: self.n]) for member in self.member[: self.strata])
        return sparse.vstack(list(by_stratum), format="csr")

    def totals(self, values: np.ndarray) -> np.ndarray:
        """`sums` times ``values`` (n, q), shape (strata, m, q)."""
        return (self.sums @ values).reshape(self.strata, self.m, -1)

    def innovations(self, u: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The effects (m, batch) less their regression on the earlier ones of their unit."""
        if not len(self.links):
            return u
        each = np.empty((len(beta), u.shape[1]))
        each[:] = beta  # one column can stand for the batch
        return _innovations(np.ascontiguousarray(u, float), self.links, each)

    def effects(self, innovations: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The inverse of `innovations`."""
        u = innovations
        for _ in self.terms[2:] if len(self.links) else ():
            u = innovations + u - self.innovations(u, beta)
        return u

    def on_innovations(self, weights: dict[int, np.ndarray], beta: np.ndarray) -> dict[int, np.ndarray]:
        """A weighted sum of some effects, as weights on innovations. Keys are columns of Z.

        ``beta`` has shape (..., pairs, batch), and each weight broadcasts against (..., batch).
        """
        result = dict(weights)
        for child, parent, pair in self.links[::-1]:
            if child in result:
                result[parent] = result.get(parent, 0) + beta[..., pair, :] * result[child]
        return result


def _slot(Z: sparse.csr_array, units: np.ndarray) -> Slot:
    Zt = Z[:, units].T.tocsr()
    return Slot(units, Zt.indptr.astype(np.int64), Zt.indices.astype(np.int64), Zt.data)


def structure_of(design: Design, components: Sequence[Component], Z: sparse.csr_array) -> Structure:
    n, random = len(design.X), design.random
    terms = np.cumsum([0, *(len(term.levels) for term in random)])
    component = np.empty(n + terms[-1], np.int64)
    for code, part in enumerate(components):
        component[part.units + (0 if part.term is None else n + terms[part.term])] = code

    columns = []  # for each random column: its term, its name, and its effect in each unit
    for t, term in enumerate(random):
        names = [term.name] if term.term is None else term.term.column_names
        for j, name in enumerate(names):
            label = term.name if len(names) == 1 else f"{name}|{term.name.split('|')[-1]}"
            columns.append((t, label, np.arange(terms[t] + j, terms[t + 1], len(names))))
    slots = tuple(_slot(Z, units) for *_, units in columns if np.diff(Z[:, units].indptr).max() <= 1)

    links, pairs = [np.zeros((0, 3), np.int64)], list[str]()
    for (t, name, units), (earlier, other, parents) in product(columns, columns):
        if earlier < t and random[earlier].block == random[t].block:
            links.append(np.column_stack([units, parents, np.full(len(units), len(pairs))]))
            pairs.append(f"{name} on {other}")
    joined = np.vstack(links)
    joined = joined[np.argsort(joined[:, 0], kind="stable")]
    return Structure(design.X, Z, component, terms, slots, joined, tuple(pairs), 1.0 * np.bincount(component))
