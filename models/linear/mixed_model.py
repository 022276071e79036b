"""A batch of linear mixed models, y = columns b + Z u + e, that share a design and differ in y and their variances.

The last axis of every array runs over the batch. The factor model has two such batches: one with a model for each
wavelet coefficient, and one with a model for each factor's scores.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.linear import batched, elimination, tails
from bayesfanova.models.linear.structure import Structure
from bayesfanova.models.scales import accept, log_prior_change, update_variances


@kernel
def _scale_rows(values: np.ndarray, factors: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Each row times its component's ``factors``."""
    result = np.empty(values.shape)
    for i in range(len(values)):
        factor = factors[component[i]]
        for item in range(len(factor)):
            result[i, item] = values[i, item] * factor[item]
    return result


@inner
def add_squares(
    values: np.ndarray, component: np.ndarray, weight: np.ndarray, source: np.ndarray, squares: np.ndarray
) -> None:
    """Add each row's weighted squares to its component's."""
    for i in range(len(values)):
        target, row, w = squares[component[i]], values[i], weight[source[i]]
        for item in range(len(target)):
            target[item] += w[item] * row[item] * row[item]


@inner
def _add_links(links: np.ndarray, beta: np.ndarray, weight: np.ndarray, gradient: np.ndarray) -> None:
    """Add what each innovation says of the effects that it regresses on. Links are in the order of the former."""
    for link in range(len(links)):
        child, parent, slope = links[link, 0], links[link, 1], beta[links[link, 2]]
        for item in range(len(slope)):
            weight[parent, item] += slope[item] * slope[item] * weight[child, item]
            gradient[parent, item] -= slope[item] * gradient[child, item]


@kernel
def draw_local(
    values: np.ndarray,
    component: np.ndarray,
    row_scale: np.ndarray,
    per_sd: np.ndarray,
    df: np.ndarray,
    rng: np.random.Generator,
    local: np.ndarray,
) -> None:
    """Fill in each value's precision, times its component's variance."""
    z = np.empty(values.shape[1])
    for i in range(len(values)):
        for item in range(len(z)):
            z[item] = values[i, item] * per_sd[component[i], item]
        tails.draw_precisions(z, row_scale[i], df[component[i]], rng, local[i])


@kernel
def _row_log_density(
    values: np.ndarray, chosen: np.ndarray, row_scale: np.ndarray, per_v: np.ndarray, df: float
) -> float:
    """Of the ``chosen`` rows over their scales, without `tails.log_constant` or the scales' Jacobian."""
    z, per_sd, total = np.empty(len(per_v)), np.sqrt(per_v), 0.0
    for i in range(len(values)):
        if chosen[i]:
            for item in range(len(z)):
                z[item] = values[i, item] * per_sd[item]
            total += tails.log_density(z, row_scale[i], df)
    return total


class Eliminated(NamedTuple):
    """With u integrated out, the likelihood of b is exp(rhs'b - b'gram b / 2)."""

    gram: np.ndarray  # (columns, columns, batch)
    rhs: np.ndarray  # (columns, batch)
    table: np.ndarray  # the factor of Z'WZ + Q


class LinearMixedModel:
    """The variances v (components, batch), slopes beta (pairs, batch), effects u (m, batch) and errors e (n, batch).

    A row's precision is ``weight[source[row]]``. With ``df`` (components,), the tails are Student's, or
    Laplace's where it is 0. The squared scales of errors and effects are ``v`` times ``row_scale`` (n + m,).
    """

    def __init__(
        self,
        structure: Structure,
        v: np.ndarray,
        beta: np.ndarray,
        u: np.ndarray,
        e: np.ndarray,
        df: np.ndarray | None = None,
        row_scale: np.ndarray | None = None,
        local: np.ndarray | None = None,
    ) -> None:
        self.structure, self.v, self.beta, self.u, self.e, self.df = structure, v, beta, u, e, df
        count = len(structure.component)
        self._row_scale = np.ones(count) if row_scale is None else row_scale
        if local is None and (df is not None or (self._row_scale != 1).any()):
            local = np.ones((count, v.shape[1])) / self._row_scale[:, None]
        self._local = local
        self._counts = np.repeat(structure.counts[:, None], v.shape[1], axis=1)
        self.source = structure.component if local is None else np.arange(count)
        self.weight = self._weight(v)

    def part(self, chosen: np.ndarray) -> LinearMixedModel:
        """A copy of some models of the batch, or this object itself if they are all."""
        if len(chosen) == self.v.shape[1]:
            return self
        v, beta, u, e = (values.take(chosen, axis=1) for values in (self.v, self.beta, self.u, self.e))
        local = None if self._local is None else self._local.take(chosen, axis=1)
        return LinearMixedModel(self.structure, v, beta, u, e, self.df, self._row_scale, local)

    def _weight(self, v: np.ndarray) -> np.ndarray:
        return 1 / v if self._local is None else _scale_rows(self._local, 1 / v, self.structure.component)

    def refresh(self) -> None:
        """After a change to v."""
        self.weight = self._weight(self.v)

    @property
    def error_weight(self) -> np.ndarray:
        """Broadcasts to (n, batch)."""
        if self._local is not None:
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
            _row_log_density(values, component[rows] == c, self._row_scale[rows], per_v, df)
            for values, rows in self._parts()
        )
        return total + self._counts[c].sum() * (tails.log_constant(df) - math.log(factor) / 2)

    def update_local(self, rng: np.random.Generator) -> None:
        """Heavy tails are normals with a precision for each value."""
        if self.df is None or self._local is None:
            return
        component, per_sd = self.structure.component, self.v**-0.5
        for values, rows in self._parts():
            draw_local(
                values, component[rows], self._row_scale[rows], per_sd, self.df, rng, self._local[rows]
            )
        self.refresh()

    def update_variances(self, centre: np.ndarray, sd: float, rng: np.random.Generator) -> None:
        """Given the errors and effects, for log v ~ N(centre, sd²)."""
        squares, component = np.zeros(self.v.shape), self.structure.component
        for values, rows in self._parts():
            add_squares(values, component[rows], self.weight, self.source[rows], squares)
        update_variances(self.v, self._counts, squares * self.v, centre, sd, rng)
        self.refresh()

    def update_slopes(self, sd: float, rng: np.random.Generator) -> None:
        """Each pair's regression given the effects, for beta ~ N(0, sd²)."""
        links = self.structure.links
        for pair in range(len(self.beta)):
            children, parents = links[links[:, 2] == pair, :2].T
            weighted = self.effect_weight[children] * self.u[parents]
            precision = (weighted * self.u[parents]).sum(axis=0) + sd**-2
            rhs = (weighted * self.structure.innovations(self.u, self.beta)[children]).sum(axis=0)
            step = rhs - self.beta[pair] / sd**2 + np.sqrt(precision) * rng.standard_normal(len(rhs))
            self.beta[pair] += step / precision

    def effect_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of the effects' prior precision Q, and Q u."""
        weight = self.effect_weight
        gradient = weight * self.structure.innovations(self.u, self.beta)
        if len(self.beta):
            _add_links(self.structure.links, self.beta, weight, gradient)
        return weight, gradient

    def _ZtWZ(self) -> np.ndarray:
        if self._local is None:
            return np.dot(self.structure.ZtZ_by_stratum, self.weight[: self.structure.strata])
        pattern = self.structure.pattern
        return elimination.weighted_gram(
            pattern.starts, pattern.rows, *self.structure.by_rows, self.weight, self.source
        )

    def _project(self, y: np.ndarray) -> np.ndarray:
        return elimination.project(self.structure.m, *self.structure.by_rows, self.weight, self.source, y)

    def _factor(self, table: np.ndarray, weight: np.ndarray) -> np.ndarray:
        starts, below, rank, _ = self.structure.pattern
        elimination.add_prior(starts, below, rank, self.structure.links, self.beta, weight, table)
        elimination.factorise(starts, below, table)
        return table

    def _gram(self, columns: np.ndarray, table: np.ndarray) -> np.ndarray:
        """C'WC less what the random effects explain of it."""
        structure, (starts, below, _, leaves) = self.structure, self.structure.pattern
        n, strata = structure.n, structure.strata
        if self._local is not None:
            gram = batched.grams(columns, self.error_weight)
            sides = elimination.project_columns(
                structure.m, *structure.by_rows, self.weight, self.source, columns
            )
            elimination.schur_complement(starts, below, table, sides, gram)
            return gram
        weight, products = self.weight[:strata], (columns.T * structure.member[:strata, None, :n]) @ columns
        if not structure.m:
            return np.tensordot(products, weight, (0, 0))
        sums = structure.totals(columns).take(structure.by_rank, axis=1)
        if strata > 1:
            gram = np.tensordot(products, weight, (0, 0))
            elimination.schur_complement(starts, below, table, np.tensordot(sums, weight, (0, 0)), gram)
            return gram
        # With one weight for all curves, the batch shares the leaves' sides, and one matrix product takes those out.
        gram = batched.grams(sums[0, :leaves], -table.take(starts[:leaves], axis=0))
        if leaves < structure.m:
            sides = elimination.beyond_leaves(starts, below, table, leaves, sums[0])
            elimination.schur_complement(starts, below, table, sides, gram)
        gram *= weight
        gram += products[0, :, :, None]
        gram *= weight
        return gram

    def eliminate(self, columns: np.ndarray, y: np.ndarray) -> Eliminated:
        """Integrate u out of the regression of y (n, batch) on ``columns`` (n, q)."""
        structure, weight, table = self.structure, self.error_weight, self.weight[:0]
        if structure.m:
            table, fitted = self._factor(self._ZtWZ(), self.effect_weight), self._project(y)
            elimination.solve(*structure.pattern[:2], table, fitted, fitted[:0])
            y = y.copy()
            elimination.subtract_effects(*structure.by_rows, fitted, y)
        rhs = (columns.T @ y) * weight if len(weight) == 1 else columns.T @ (weight * y)
        return Eliminated(self._gram(columns, table), rhs, table)

    def draw_effects(
        self,
        table: np.ndarray,
        left: np.ndarray,
        rng: np.random.Generator | None,
        known: np.ndarray | None = None,
    ) -> None:
        """Draw u given that Z u + e is ``left``, less anything whose Z'W is ``known``. Without ``rng``, its mean."""
        self.e, structure = left, self.structure
        if structure.m:
            side = self._project(left) if known is None else self._project(left) - known[structure.by_rank]
            normal = side[:0] if rng is None else rng.standard_normal(side.shape)
            elimination.solve(*structure.pattern[:2], table, side, normal)
            self.u = side.take(structure.pattern.rank, axis=0)
            structure.subtract_effects(self.e, self.u)

    def _absorb_effects(self) -> None:
        self.structure.subtract_effects(self.e, -self.u)
        self.u = np.zeros(self.u.shape)

    def redraw_effects(self, rng: np.random.Generator | None, known: np.ndarray | None = None) -> None:
        """`draw_effects`, given the present Z u + e."""
        self._absorb_effects()
        self.draw_effects(self._factor(self._ZtWZ(), self.effect_weight), self.e, rng, known)

    def collapsed_likelihood(self) -> Callable[[np.ndarray], np.ndarray]:
        """Each model's log likelihood with u integrated out, as a function of v, if the errors' variances stay.

        Until `draw_effects`, e holds Z u + e.
        """
        self._absorb_effects()
        structure, ZtWZ, side = self.structure, self._ZtWZ(), self._project(self.e)
        weight, component, start = self.effect_weight, structure.component[structure.n :], self.v.copy()

        def log_likelihood(v: np.ndarray) -> np.ndarray:
            table = self._factor(ZtWZ.copy(), _scale_rows(weight, start / v, component))
            log_det = self._counts[structure.strata :, 0] @ np.log(v[structure.strata :])
            return elimination.log_likelihood(*structure.pattern[:2], table, side.copy()) - log_det / 2

        return log_likelihood

    def log_densities(self, c: int, v: np.ndarray, df: float) -> np.ndarray:
        """For each model, of a component's values at the squared scales ``v`` and with these tails."""
        n = self.structure.n
        values = self.u[self.structure.component[n:] == c] if c else self.e
        return tails.log_densities(values, v[c], df) + len(values) * tails.log_constant(df)

    def update_collapsed(
        self,
        centre: np.ndarray,
        sd: float,
        rng: np.random.Generator,
        levels: Levels | None = None,
    ) -> None:
        """Move the effects' variances with u integrated out, since each can keep the other small.

        Until `draw_effects`, e holds Z u + e. With ``levels``, whole levels move too, with their prior's centre.
        """
        structure, counts, log_likelihood = self.structure, self._counts[:, 0], self.collapsed_likelihood()
        current = log_likelihood(self.v)
        for c in range(structure.strata, len(self.v)):
            for whole in (False, True)[: 1 + (levels is not None)]:
                # The best step is anywhere between that of a clear variance and that of the prior.
                proposal_scale = 2 * sd * (counts[c] * sd**2 / 2 + 1) ** (-rng.random() / 2)
                if levels is not None and whole:
                    steps = (
                        proposal_scale
                        * levels.sizes ** (-rng.random() / 2)
                        * rng.standard_normal(len(levels.sizes))
                    )
                    jump = steps[levels.of_node]
                else:
                    jump = proposal_scale * rng.standard_normal(len(current))
                trial = self.v.copy()
                trial[c] *= np.exp(jump)
                proposed = log_likelihood(trial)
                ratio = proposed - current
                if levels is not None and whole:
                    prior = log_prior_change(levels.share[c], levels.centre[c], levels.sd, steps)
                    moved = accept(np.bincount(levels.of_node, ratio) + prior, rng)
                    levels.share[c] *= np.exp(steps * moved)
                    moved = moved[levels.of_node]
                else:
                    moved = accept(ratio + log_prior_change(self.v[c], centre[c], sd, jump), rng)
                np.copyto(current, proposed, where=moved)
                np.copyto(self.v, trial, where=moved)
        self.refresh()


class Levels(NamedTuple):
    """The batch in levels, each with a ``share`` (components, levels) that scales its variances' prior."""

    of_node: np.ndarray
    sizes: np.ndarray
    share: np.ndarray
    centre: np.ndarray  # log share ~ N(centre, sd²)
    sd: float
