"""One mixed model, y = columns b + Z u + e, in many lanes.

The factor model stacks two of them: one whose lanes are the wavelet coefficients, and one whose lanes are
the factors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bayesfanova.models.factor import elimination, rows
from bayesfanova.models.factor.structure import Structure
from bayesfanova.models.mixed import tails
from bayesfanova.models.scales import accept, log_prior_change, update_variances

_upper = cache(np.triu_indices)


class Eliminated(NamedTuple):
    """With u integrated out, the likelihood of b is exp(score'b - b'gram b / 2)."""

    gram: np.ndarray  # (columns, columns, lanes)
    score: np.ndarray  # (columns, lanes)
    effects: Callable[[np.ndarray, np.ndarray], np.ndarray]  # a draw of u, from b and standard normals


class Layer:
    """The variances v (components, lanes), slopes beta (pairs, lanes), effects u (m, lanes) and errors e (n, lanes).

    A row's precision is ``weight[source[row]]``. With ``df`` (components,), the tails are Student's, or
    Laplace's where it is 0, and the rows' squared scales are ``v`` times ``wild``.
    """

    def __init__(
        self,
        structure: Structure,
        v: np.ndarray,
        beta: np.ndarray,
        u: np.ndarray,
        e: np.ndarray,
        df: np.ndarray | None = None,
        wild: np.ndarray | None = None,
    ) -> None:
        self.structure, self.v, self.beta, self.u, self.e, self.df = structure, v, beta, u, e, df
        count = len(structure.component)
        self._wild = np.ones(count) if wild is None else np.append(wild, np.ones(structure.m))
        self._local = None if df is None else np.ones((count, v.shape[1])) / self._wild[:, None]
        self._counts = np.repeat(structure.member.sum(axis=1)[:, None], v.shape[1], axis=1)
        self.source = structure.component if df is None else np.arange(count)
        self.weight = self._weight(v)

    def _weight(self, v: np.ndarray) -> np.ndarray:
        return 1 / v if self._local is None else rows.times(self._local, 1 / v, self.structure.component)

    def refresh(self) -> None:
        """After a change to v."""
        self.weight = self._weight(self.v)

    @property
    def error_weight(self) -> np.ndarray:
        """Broadcasts to (n, lanes)."""
        if self.df is not None:
            return self.weight[: self.structure.n]
        if self.structure.strata == 1:
            return self.weight[:1]
        return self.weight[self.source[: self.structure.n]]

    @property
    def effect_weight(self) -> np.ndarray:
        return self.weight.take(self.source[self.structure.n :], axis=0)

    def _parts(self) -> list[tuple[np.ndarray, slice]]:
        """The errors and the effects' innovations, each with its rows."""
        n, innovations = self.structure.n, self.structure.innovations(self.u, self.beta)
        return [(self.e, slice(n)), (innovations, slice(n, None))][: 1 + bool(len(innovations))]

    def log_density(self, c: int, factor: float, df: float) -> float:
        """Of a component's values, with their local precisions integrated out and its v times ``factor``."""
        component, per_v = self.structure.component, 1 / (factor * self.v[c])
        total = sum(
            rows.log_density(values, component[own] == c, self._wild[own], per_v, df)
            for values, own in self._parts()
        )
        return total + self._counts[c].sum() * (tails.log_constant(df) - math.log(factor) / 2)

    def update_local(self, rng: np.random.Generator) -> None:
        """Heavy tails are normals with a precision for each value."""
        if self.df is None or self._local is None:
            return
        component, per_sd = self.structure.component, self.v**-0.5
        for values, own in self._parts():
            rows.draw_local(values, component[own], self._wild[own], per_sd, self.df, rng, self._local[own])
        self.refresh()

    def update_variances(self, centre: np.ndarray, sd: float, rng: np.random.Generator) -> None:
        """Given the errors and effects, for log v ~ N(centre, sd²)."""
        squares, component = np.zeros(self.v.shape), self.structure.component
        for values, own in self._parts():
            rows.add_squares(values, component[own], self.weight, self.source[own], squares)
        update_variances(self.v, self._counts, squares * self.v, centre, sd, rng)
        self.refresh()

    def update_slopes(self, sd: float, rng: np.random.Generator) -> None:
        """Each pair's regression given the effects, for beta ~ N(0, sd²)."""
        links = self.structure.links
        for pair in range(len(self.beta)):
            own, parents = links[links[:, 2] == pair, :2].T
            weighted = self.effect_weight[own] * self.u[parents]
            precision = (weighted * self.u[parents]).sum(axis=0) + sd**-2
            score = (weighted * self.structure.innovations(self.u, self.beta)[own]).sum(axis=0)
            step = score - self.beta[pair] / sd**2 + np.sqrt(precision) * rng.standard_normal(len(score))
            self.beta[pair] += step / precision

    def effect_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of the effects' prior precision Q, and Q u."""
        weight, links = self.effect_weight, self.structure.links
        pull = weight * self.structure.innovations(self.u, self.beta)
        if len(links):
            beta = self.beta[links[:, 2]]
            np.subtract.at(pull, links[:, 1], beta * pull[links[:, 0]])
            np.add.at(weight, links[:, 1], beta**2 * weight[links[:, 0]])
        return weight, pull

    def _tied(self) -> np.ndarray:
        if self.df is None:
            return np.dot(self.structure.tied_by_stratum, self.weight[: self.structure.strata])
        pattern = self.structure.pattern
        return elimination.tie(
            pattern.starts, pattern.rows, *self.structure.by_rows, self.weight, self.source
        )

    def _projected(self, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
        structure = self.structure
        if self.df is None:
            weight = self.weight[: structure.strata]
            return elimination.project_by_stratum(
                structure.m, *structure.by_rows, weight, self.source, columns, y
            )
        return elimination.project(structure.m, *structure.by_rows, self.weight, self.source, columns, y)

    def _factor(
        self, table: np.ndarray, weight: np.ndarray, sides: np.ndarray, gram: np.ndarray
    ) -> np.ndarray:
        pattern = self.structure.pattern
        elimination.add_prior(*pattern, self.structure.links, self.beta, weight, table)
        return elimination.eliminate(pattern.starts, pattern.rows, table, sides, gram)

    def eliminate(self, columns: np.ndarray, y: np.ndarray) -> Eliminated:
        """Integrate u out of the regression of y (n, lanes) on ``columns`` (n, q)."""
        structure, (n, q), weight = self.structure, columns.shape, self.error_weight
        if self.df is None:
            products = (columns.T * structure.member[: structure.strata, None, :n]) @ columns
            summed = np.dot(products.reshape(structure.strata, q * q).T, self.weight[: structure.strata])
            gram = summed.reshape(q, q, y.shape[1])
        else:
            gram, (a, b) = np.empty((q, q, y.shape[1])), _upper(q)
            gram[a, b] = gram[b, a] = (columns[:, a] * columns[:, b]).T @ weight
        score = (columns.T @ y) * weight if len(weight) == 1 else columns.T @ (weight * y)
        if not structure.m:
            return Eliminated(gram, score, lambda _, normal: normal)
        table, sides, taken = self._tied(), self._projected(columns, y), np.zeros((q + 1, q + 1, y.shape[1]))
        self._factor(table, self.effect_weight, sides, taken)
        starts, below, rank = structure.pattern
        return Eliminated(
            gram + taken[:q, :q],
            score + taken[:q, q],
            lambda b, normal: elimination.draw_effects(starts, below, table, sides, b, normal)[rank],
        )

    def draw_effects(
        self, system: Eliminated, b: np.ndarray, left: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw u given the coefficients ``b``, which leave ``left`` of y."""
        self.e = left
        if self.structure.m:
            self.u = system.effects(b, rng.standard_normal(self.u.shape))
            self.structure.subtract_effects(self.e, self.u)

    def redraw_effects(self, rng: np.random.Generator) -> None:
        """Draw u given the sum Z u + e."""
        self.structure.subtract_effects(self.e, -self.u)
        system = self.eliminate(np.zeros((self.structure.n, 0)), self.e)
        self.draw_effects(system, np.zeros((0, self.v.shape[1])), self.e, rng)

    def update_collapsed(
        self,
        centre: np.ndarray,
        sd: float,
        rng: np.random.Generator,
        levels: Levels | None = None,
    ) -> None:
        """Move the effects' variances with u integrated out, since a small variance pins u and is pinned by it.

        Until `draw_effects`, u and e are stale. With ``levels``, whole levels move too, with their prior's centre.
        """
        structure, lanes = self.structure, self.v.shape[1]
        tied = self._tied()
        structure.subtract_effects(left := self.e.copy(), -self.u)
        sides = self._projected(np.zeros((structure.n, 0)), left)
        weight, counts = self.effect_weight, self._counts[:, 0]

        component, start = structure.component[structure.n :], self.v.copy()

        def log_likelihood(v: np.ndarray) -> np.ndarray:
            gram = np.zeros((1, 1, lanes))
            log_det = self._factor(tied.copy(), rows.times(weight, start / v, component), sides.copy(), gram)
            return -(log_det + gram[0, 0]) / 2

        current = log_likelihood(start)
        for c in range(structure.strata, len(self.v)):
            for whole in (False, True)[: 1 + (levels is not None)]:
                # The best step is anywhere between that of a clear variance and that of the prior.
                reach = 2 * sd * (counts[c] * sd**2 / 2 + 1) ** (-rng.random() / 2)
                if levels is not None and whole:
                    steps = (
                        reach * levels.sizes ** (-rng.random() / 2) * rng.standard_normal(len(levels.sizes))
                    )
                    jump = steps[levels.of_lane]
                else:
                    jump = reach * rng.standard_normal(lanes)
                trial = self.v.copy()
                trial[c] *= np.exp(jump)
                proposed = log_likelihood(trial)
                ratio = proposed - current - counts[c] * jump / 2
                if levels is not None and whole:
                    prior = log_prior_change(levels.share[c], levels.centre[c], levels.sd, steps)
                    moved = accept(np.bincount(levels.of_lane, ratio) + prior, rng)
                    levels.share[c] *= np.exp(steps * moved)
                    moved = moved[levels.of_lane]
                else:
                    moved = accept(ratio + log_prior_change(self.v[c], centre[c], sd, jump), rng)
                np.copyto(current, proposed, where=moved)
                np.copyto(self.v, trial, where=moved)
        self.refresh()


class Levels(NamedTuple):
    """Lanes in levels, each with a ``share`` (components, levels) that scales its variances' prior."""

    of_lane: np.ndarray
    sizes: np.ndarray
    share: np.ndarray
    centre: np.ndarray  # log share ~ N(centre, sd²)
    sd: float
