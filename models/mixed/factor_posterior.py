"""What stands behind a fit of the factor model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.core.draws import Chosen
from bayesfanova.estimates.spreads import group_columns, multiples_for
from bayesfanova.models.linear import tails
from bayesfanova.models.mixed.densities import curve_by_curve, gap_correction, one_by_one
from bayesfanova.models.mixed.gibbs.effects import Effects
from bayesfanova.models.mixed.gibbs.slabs import slab_of
from bayesfanova.models.mixed.latents import Latents, latents_of
from bayesfanova.models.mixed.new_units import NewUnits, Spread, Unseen, normal_density, rotated
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.sparse import points as sparse
from bayesfanova.posterior import arviz
from bayesfanova.posterior.convergence import intervals
from bayesfanova.runtime.seeds import Stream


class Redraw(NamedTuple):
    """A variable's dimensions, and its value at a pooled draw."""

    sizes: dict[str, int]
    at: Callable[[int], np.ndarray]


class FactorPosterior(MixedPosterior):
    """With normal errors. It keeps B and the variances; B's parts, the scores and u are drawn on demand."""

    prior: FactorPrior
    redrawn: ClassVar[tuple[str, ...]] = ("slab", "spike", "u", "scores")
    kept_in_their_place: ClassVar[tuple[str, ...]] = ("B", "score_totals", "s", "q")
    _spreads: tuple[pd.DataFrame, np.ndarray] | None = None  # the last new curves, and their multipliers

    @cached_property
    def layout(self) -> FactorLayout:
        return FactorLayout(self.problem, self.prior)

    @cached_property
    def latents(self) -> Latents:
        return latents_of(self, self.layout)

    def loadings(self, chosen: Chosen) -> np.ndarray:
        """Lambda (..., K, nodes)."""
        return self.latents.loadings(chosen)

    def gap(self, draw: int) -> np.ndarray:
        return self.latents.gap(draw)

    def _along_modes(self, chosen: Chosen) -> np.ndarray:
        along = self.draws["a"][chosen].astype(float) @ self.draws["loadings"][chosen].astype(float)
        return self.layout.at_all(along)

    def _part(self, name: str, draw: int) -> np.ndarray:
        """The slab or the spike."""
        state, rng = self.latents.state(draw), self.draws.rng(Stream.EFFECT_PARTS, draw)
        theta = self.effects(draw) - self._along_modes(draw)
        if "alpha" in state:
            theta -= state["alpha"] @ self.layout.trends
        effects = Effects(self.layout, slab_of(self.layout), state | {"slab": 0 * theta, "spike": theta})
        effects.split(rng)
        return effects.parts(rng.standard_normal(theta.shape))[name]

    def effect_parts(self) -> dict[str, Redraw]:
        """The slab and the spike."""
        sizes = {"column": len(self.problem.term), "node": len(self.problem.nodes)}
        return {name: Redraw(sizes, partial(self._part, name)) for name in ("slab", "spike")}

    def restored(self, draw: int) -> dict[str, np.ndarray]:
        return {name: one.at(draw) for name, one in self.redraws().items() if name not in self.draws}

    def derived(self) -> dict[str, xr.Variable]:
        def lazy(name: str, redraw: Redraw) -> xr.Variable:
            return arviz.lazy(
                ("chain", "draw", *redraw.sizes),
                (*self.draws.shape, *redraw.sizes.values()),
                lambda: self.draws.by_chain(np.array(self.draws.map(redraw.at, f"Drawing {name}"))),
            )

        absent = {name: lazy(name, one) for name, one in self.redraws().items() if name not in self.draws}
        return super().derived() | absent

    def random_effects(self, draw: int) -> list[np.ndarray]:
        if not self.problem.design.random:
            return []
        effects = self.latents.u(draw) + self.latents.unit_scores(draw) @ self.loadings(draw)
        return np.split(effects, self.layout.structure.terms[1:-1])

    def _simulate(
        self,
        draw: int,
        components: np.ndarray,
        weights: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        errors, scores = self.variates(draw, components[0], len(components), rng)
        errors *= weights[0] * np.sqrt(self.variances(draw)[components])
        scores *= weights[1] * np.sqrt(self.draws["psi"][draw][components])
        return errors + scores @ self.loadings(draw)

    def new_errors(self, draw: int, frame: pd.DataFrame | None, rng: np.random.Generator) -> np.ndarray:
        if frame is None:
            outlier_scale = np.sqrt(self.prior.outlier_scale)[:, None]
            return self._simulate(
                draw,
                self.layout.structure.component[: len(outlier_scale)],
                (outlier_scale, outlier_scale),
                rng,
            )
        spread = np.sqrt(self._multipliers(frame)[:, :1])
        return self._simulate(draw, self.problem.components.of(None, frame), (spread, spread), rng)

    def _multipliers(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, 1 + random terms), as `FactorLayout.by_source`."""
        if self._spreads is None or self._spreads[0] is not frame:  # every draw asks about the same curves
            design, names = self.problem.design, group_columns(self.problem.design)
            each = [multiples_for(frame, design.frame, names, known) for known in self.layout.by_source.T]
            self._spreads = frame, np.transpose(each)
        return self._spreads[1]

    def variance_groups(self, frame: pd.DataFrame) -> np.ndarray:
        return super().variance_groups(frame) + self._multipliers(frame)[:, 0]

    def influence(self, draw: int, unseen: list[Unseen], name: str) -> list[np.ndarray]:
        """For each unseen term, how far each innovation moves each new curve: (width, rows, batch)."""
        structure, beta = self.layout.structure, self.latents.beta(name, draw)
        direct = {
            structure.terms[term] + j: column[:, None] * np.ones(beta.shape[1])
            for term, values, _ in unseen
            for j, column in enumerate(values.T)
        }
        influence = structure.on_innovations(direct, beta)  # those of each term's first unit stand for all
        return [
            np.array([influence[structure.terms[term] + j] for j in range(values.shape[1])])
            for term, values, _ in unseen
        ]

    def new_effects(
        self, draw: int, unseen: list[Unseen], frame: pd.DataFrame, streams: list[np.random.Generator]
    ) -> np.ndarray:
        total = np.zeros((1, len(self.problem.nodes)))
        for (term, *_), unit_effects, scores, rng in zip(
            unseen, self.influence(draw, unseen, "u"), self.influence(draw, unseen, "unit_scores"), streams
        ):
            components = np.repeat(self.problem.components.of(term, frame), len(unit_effects))
            added = self._simulate(draw, components, (unit_effects[:, 0], scores[:, 0]), rng).sum(axis=0)
            total += np.sqrt(self._multipliers(frame)[0, 1 + term]) * added
        return total

    def new_spreads(self, draw: int, new: NewUnits) -> list[Spread]:
        """At each coefficient, and in each factor."""
        of, multiple, spreads = self.problem.components.of, self._multipliers(new.frame), []
        for name, variances in (
            ("u", self.variances(draw)),
            ("unit_scores", self.draws["psi"][draw].astype(float)),
        ):
            influences = zip(new.unseen, self.influence(draw, new.unseen, name))
            shared = [
                influence * np.sqrt(variances[of(one.term, new.frame)] * multiple[:, [1 + one.term]])
                for one, influence in influences
            ]
            error_variance = variances[of(None, new.frame)] * multiple[:, :1]
            spreads.append(new.spread(error_variance, shared))
        return spreads

    def _dense_log_densities(self) -> np.ndarray:
        """Each curve's, given its units' random effects."""
        rows, gaps = self.scored, self.problem.gaps
        component, outlier_scale = self.layout.structure.component[rows], self.prior.outlier_scale[rows, None]

        def at(draw: int) -> np.ndarray:
            errors = self.own_errors(draw)[rows]
            variance = self.variances(draw)[component] * outlier_scale
            psi = self.draws["psi"][draw][component] * outlier_scale
            result = self.conditionals(draw, errors, variance, psi).sum(axis=1)
            for i, first, end in zip(gaps.curves, gaps.bounds, gaps.bounds[1:]):
                if self.problem.options.noise.normal:
                    modes = np.sqrt(psi[i])[:, None] * self.loadings(draw)
                    result[i] += gap_correction(gaps.dense(slice(first, end)), errors[i], variance[i], modes)
            return result

        return np.array(self.draws.map(at, "Computing log-likelihoods")) + self.outside(
            self.problem.data.values[rows]
        )

    def _moments(self, chosen: Chosen, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of two of the first unit's effects: at each coefficient, and in each factor."""
        structure, found = self.layout.structure, []
        for name, variances in (("u", self.variances(chosen)), ("unit_scores", self.draws["psi"][chosen])):
            beta = self.latents.beta(name, chosen)
            paths = [
                structure.on_innovations({end: np.ones(beta[:, 0].shape)}, beta) for end in (first, second)
            ]
            shared = paths[0].keys() & paths[1].keys()
            found.append(
                sum(
                    paths[0][j] * paths[1][j] * variances[:, structure.component[structure.n + j]]
                    for j in shared
                )
            )
        return np.asarray(found[0]), np.asarray(found[1])

    def tables(self) -> dict[str, pd.DataFrame]:
        structure, tables = self.layout.structure, super().tables()
        if not structure.pairs:
            return tables
        some = self.draws.some(min(400, 2**23 // len(self.problem.nodes) + 1))
        sizes, correlations = (self.draws["loadings"][some].astype(float) ** 2).sum(axis=2), []

        def total(first: int, second: int) -> np.ndarray:
            independent, shared = self._moments(some, first, second)
            return independent.sum(axis=1) + (shared * sizes).sum(axis=1)

        for child, parent, _ in structure.links[np.unique(structure.links[:, 2], return_index=True)[1]]:
            correlations.append(total(child, parent) / np.sqrt(total(child, child) * total(parent, parent)))
        table = intervals(np.transpose(correlations)[None], list(structure.pairs))
        return tables | {"Correlations of random effects, over all x": table}

    def log_densities(self) -> np.ndarray:
        if not self.problem.options.sparse:
            return self._dense_log_densities()
        problem, points = self.problem, sparse.SeenPoints(self.layout, given_units=True)

        def at(draw: int) -> np.ndarray:
            errors = problem.d - problem.X @ self.effects(draw)
            for term, u in zip(problem.design.random, self.random_effects(draw)):
                errors -= term.Z @ u
            precision = points.precision(*sparse.parameters(self.layout, self.latents.state(draw)))
            return points.log_densities(precision, points.values(errors))[self.scored]

        outside = self.outside(problem.data.values[self.scored])
        return np.array(self.draws.map(at, "Computing log-likelihoods")) + outside

    def redraws(self) -> dict[str, Redraw]:
        """Of each variable that is not kept."""
        structure, found = self.layout.structure, self.effect_parts()

        def innovations(draw: int) -> np.ndarray:
            return structure.innovations(self.latents.u(draw), self.latents.beta("u", draw))

        found["scores"] = Redraw({"curve": structure.n, "factor": self.prior.factors}, self.latents.scores)
        if structure.m:
            found["u"] = Redraw({"unit": structure.m, "node": len(self.problem.nodes)}, innovations)
        if self.problem.gaps.size:
            found["gap"] = Redraw({"missing": self.problem.gaps.size}, self.gap)
        if structure.m and "unit_scores" not in self.draws:
            found["unit_scores"] = Redraw(
                {"unit": structure.m, "factor": self.prior.factors}, self.latents.unit_scores
            )
        return found

    def variates(
        self, draw: int, component: int, rows: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """At unit scale: for the coefficients, and for the scores."""
        nodes, factors = len(self.problem.nodes), self.prior.factors
        return rng.standard_normal((rows, nodes)), rng.standard_normal((rows, factors))

    def conditionals(
        self, draw: int, residual: np.ndarray, variance: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        surprise, spread = one_by_one(residual, variance, self.loadings(draw).T.copy(), psi, np.inf)
        return -0.5 * (surprise**2 / spread + np.log(2 * np.pi * spread))

    def scorer(self, new: NewUnits) -> Callable[[int, np.ndarray], np.ndarray]:
        rotation, blocks = new.blocks(self.problem.components.of(None, new.frame))

        def score(draw: int, residual: np.ndarray) -> np.ndarray:
            nodes, factors = (rotated(rotation, spread) for spread in self.new_spreads(draw, new))
            return new.total(
                normal_density(rotation @ residual, nodes, blocks, (factors, self.loadings(draw)))
            )

        return score

    def parts(self, chosen: Chosen, component: int) -> tuple[np.ndarray, np.ndarray]:
        structure = self.layout.structure
        independent, psi = self.variances(chosen)[:, component], self.draws["psi"][chosen][:, component]
        if structure.pairs and component >= structure.strata:  # with what it takes from the terms before it
            first = int(np.argmax(structure.component == component)) - structure.n
            independent, psi = self._moments(chosen, first, first)
        modes = np.sqrt(psi)[..., None] * self.loadings(chosen)
        if not self.layout.all_loaded:
            return independent, self.problem.to_curves(modes, 0.0)
        # On a short grid, one matrix product is several times as fast as the transform.
        return independent, np.tensordot(modes, self.problem.basis, 1)


class RobustFactorPosterior(FactorPosterior):
    """With heavy tails, the scores and u have no closed form to be drawn from, so they are kept."""

    redrawn, kept_in_their_place = ("slab", "spike"), ("B",)

    def redraws(self) -> dict[str, Redraw]:
        return self.effect_parts()

    def variates(
        self, draw: int, component: int, rows: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        errors = tails.variates(self.df(draw)[component], (rows, len(self.problem.nodes)), rng)
        return errors, tails.variates(self.layout.score_df, (rows, self.prior.factors), rng)

    def conditionals(
        self, draw: int, residual: np.ndarray, variance: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        df = self.df(draw)[0]
        surprise, spread = one_by_one(residual, variance, self.loadings(draw).T.copy(), psi, df or 4.0)
        return tails.log_pdf(surprise, spread, df)

    def scorer(self, new: NewUnits) -> Callable[[int, np.ndarray], np.ndarray]:
        return lambda draw, residual: new.total(
            curve_by_curve(
                residual, self.new_spreads(draw, new), self.loadings(draw), new.unit, self.df(draw)[0]
            )
        )

    def departures(self, draw: int, component: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, _, scale = super().departures(draw, component)
        loadings, scores = self.loadings(draw), self.draws["scores"][draw]
        if component:
            first, end = self.layout.structure.terms[component - 1 : component + 1]
            scores = self.latents.unit_scores(draw)[first:end]
        length = np.linalg.norm(loadings, axis=1)
        parts = np.hstack([values - scores @ loadings, scores * length])
        return values, parts, np.append(scale, self.draws["psi"][draw][component] * length**2)
