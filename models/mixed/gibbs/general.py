"""A partially collapsed Gibbs sampler for the factor model, which keeps every curve and every random effect.

A sweep draws the heavy tails' local precisions given the errors; the factor scores and missing points given the rest;
the variances; and then the loadings and the effects, with the random effects integrated out, and those again.

It serves where `rotated` cannot: with heavy tails, correlated slopes, spreads that differ within units, or unbalanced
designs of several random terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayesfanova.models.linear import batched, tails
from bayesfanova.models.linear.mixed_model import Eliminated, Levels, LinearMixedModel
from bayesfanova.models.linear.structure import Slot
from bayesfanova.models.mixed.gibbs import missing, scores, slopes, unestimable
from bayesfanova.models.mixed.gibbs.chain import FactorChain
from bayesfanova.models.mixed.prior import FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.numerics import adapt
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.scales import log_prior_change


class FactorSweeper(FactorChain):
    """Beside a `FactorChain`'s, its state has the missing values ``gap``, and two linear mixed models.

    ``coefficients`` holds e, u and their variances, and ``scores`` holds the curves' and the units' scores and psi.
    """

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._unestimable, self._with_neighbours = (
            unestimable.unestimable_stretches(problem.X, problem.unseen, problem.gaps, with_neighbours)
            for with_neighbours in (False, True)
        )

    def begin(self, state: State) -> None:
        super().begin(state)
        structure, options = self._structure, self._problem.options
        state = {name: np.array(value, order="C") for name, value in state.items()}
        self.gap = state.get("gap", np.zeros(0))
        (v, psi), df, score_df = self._variances_in(state), None, None
        if not options.noise.normal:
            df = state["df"] if self._samples_df else np.full(len(v), options.noise.df, float)
            score_df = np.full(len(v), self._layout.score_df)

        def lmm(name: str, v: np.ndarray, e: np.ndarray, df: np.ndarray | None) -> LinearMixedModel:
            none = np.zeros((0, v.shape[1]))
            beta = state.get(f"{name}_beta", np.zeros((len(structure.pairs), v.shape[1])))
            return LinearMixedModel(
                structure,
                v,
                beta,
                structure.effects(state.get(name, none), beta),
                e,
                df,
                self._row_scale,
            )

        self.scores = lmm("unit_scores", psi, state["scores"], score_df)
        self.coefficients = lmm(
            "u",
            v,
            self._filled()
            - structure.X @ self.effects.fixed
            - self._total_scores() @ self._layout.at_all(self.loadings),
            df,
        )
        structure.subtract_effects(self.coefficients.e, self.coefficients.u)
        self._df_step, self._sweeps = np.full(len(v), tails.first_df_step(self._d.size)), 0
        self._off_normals = state["slab"] / np.sqrt(self._slab.variance)[self._problem.term]

    def _variances_in(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """v and psi."""
        return np.vstack([state[name] for name in ("s", "q") if name in state]), state["psi"]

    def _filled(self) -> np.ndarray:
        return self._problem.gaps.added(self._d, self.gap)

    def _total_scores(self) -> np.ndarray:
        of_curves = self._structure.X @ self.effects.a + self.scores.e
        return of_curves + self._structure.Z @ self.scores.u if self._structure.m else of_curves

    def update_df(self, rng: np.random.Generator) -> None:
        """df with the local precisions integrated out: Metropolis. Heavier tails go with smaller scales."""
        self._sweeps += 1
        if not self._samples_df or self._sweeps <= 10 * self.tuning:  # first let the effects find the data
            return
        lmm, rate = self.coefficients, self.tuning / math.sqrt(4 + self._sweeps)
        assert lmm.df is not None
        factor = np.ones((len(lmm.df), 1))
        for c, old in enumerate(lmm.df):
            df, jump, ratio = tails.propose_df(old, self._df_step[c] * rng.standard_normal())
            ratio += lmm.log_density(c, math.exp(jump), df) - lmm.log_density(c, 1.0, old)
            ratio += log_prior_change(
                self.share[c], self._share_centre[c], self._prior.share.sd, np.array(jump)
            ).sum()
            accepted = ratio > -rng.standard_exponential()
            if accepted:
                lmm.df[c], factor[c] = df, math.exp(jump)
            self._df_step[c] = adapt(self._df_step[c], accepted, rate)
        lmm.v *= factor
        lmm.refresh()
        self.share *= factor

    def update_tails(self, rng: np.random.Generator) -> None:
        """Each value's local precision given the value, under heavy tails."""
        self.coefficients.update_local(rng)
        self.scores.update_local(rng)

    def update_gaps(self, rng: np.random.Generator) -> None:
        """Each incomplete curve's missing values and scores, given its units' effects: normal."""
        if not len(self.gap):
            return
        nodes, factors = self.coefficients, self.scores
        parts = missing.OwnParts(nodes.e, nodes.weight, factors.e, factors.weight, nodes.source)
        missing.draw_gaps_and_scores(
            self._problem.gaps, self._layout.at_all(self.loadings), parts, self.gap, rng
        )
        if self._unestimable:
            self._update_unestimable(rng)

    def _update_unestimable(self, rng: np.random.Generator) -> None:
        X, effects, p = self._structure.X, self.effects, len(self.effects.theta)
        for stretch in self._unestimable:
            unestimable.flip_indicators(stretch, X, effects, self.gap, rng)
        columns, b, precision = X, effects.theta.copy(), 1 / effects.variance
        if self._layout.all_loaded:  # a stretch of x involves every node's loading
            columns, b = np.hstack([X, self._total_scores()]), np.vstack([b, self.loadings])
            precision = np.vstack([precision, self._loading_weight()])
        for stretch in self._with_neighbours:
            unestimable.draw_stretch(stretch, columns, b, precision, self.coefficients, self.gap, rng)
        effects.theta, self.loadings = b[:p], b[p:] if self._layout.all_loaded else self.loadings

    def _score_normals(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.scores.e.T.shape)

    @cached_property
    def _units(self) -> tuple[list[slopes.Block], list[Slot]]:
        """The random effects that are correlated, and the others."""
        blocks = slopes.blocks_of(self._structure, self._prior.owner)
        linked = {column for block in blocks for column in block.columns[:, 0]}
        return blocks, [slot for slot in self._structure.slots if slot.units[0] not in linked]

    def _update_units(self, nodes: LinearMixedModel, rng: np.random.Generator) -> None:
        blocks, slots = self._units
        scores.update_units(slots, nodes, self.scores, self.loadings, rng)
        for block in blocks:
            slopes.update(block, nodes, self.scores, self.loadings, self._prior.slope_sd, rng)

    def update_scores(self, rng: np.random.Generator) -> None:
        """The curves' scores given all random effects, and then the units' with u integrated out: normal."""
        nodes = self.coefficients.part(self._loaded)
        scores.update_curves(nodes, self.scores, self.loadings, self._score_normals(rng))
        self._update_units(nodes, rng)
        if not self._layout.all_loaded:
            self.coefficients.e[:, self._loaded], self.coefficients.u[:, self._loaded] = nodes.e, nodes.u

    def update_basis(self, rng: np.random.Generator) -> None:
        """A new basis of factors, which keeps the product of scores and loadings."""
        structure, lmm = self._structure, self.scores
        weight = lmm.weight.take(lmm.source, axis=0)
        values = np.concatenate([lmm.u, lmm.e])
        precision = np.concatenate([weight[structure.n :], weight[: structure.n]])
        values = self._change_basis(values, precision, lmm.v, (structure.links, lmm.beta), rng)
        lmm.refresh()
        lmm.u, lmm.e = values[: structure.m], values[structure.m :]

    def update_variances(self, rng: np.random.Generator) -> None:
        """The slopes' regressions, psi and v, given the scores, e and u. Then kappa and the shares, given those."""
        prior, nodes = self._prior, self.coefficients
        for lmm, centre, sd in (
            (self.scores, self._psi_centre, prior.psi.sd),
            (nodes, self._variance_centre(), prior.variance_sd),
        ):
            lmm.update_slopes(prior.slope_sd, rng)
            lmm.update_variances(centre, sd, rng)
        self._update_pooled(nodes.v, rng)

    def update_collapsed(self, rng: np.random.Generator) -> None:
        """psi and v with the random effects integrated out: Metropolis. A later move must draw those effects again."""
        if not self._structure.m:
            return
        prior = self._prior
        # Only in older formats do the terms share their factors. On a term's own, the total scores fix its effects.
        if not prior.owner.any():
            self.scores.update_collapsed(self._psi_centre, prior.psi.sd, rng)
        levels = Levels(self._resolution, self._layout.sizes, self.share, self._share_centre, prior.share.sd)
        self.coefficients.update_collapsed(self._variance_centre(), prior.variance_sd, rng, levels)

    def _update_loadings(self, S: np.ndarray, rng: np.random.Generator) -> tuple[Eliminated, np.ndarray]:
        """Given the total scores S, with theta and u integrated out.

        Returns the likelihood of the fixed effects given the new loadings, and the curves less S Lambda.
        """
        X, effects, layout = self._structure.X, self.effects, self._layout
        p, y = X.shape[1], self._filled()
        system = self.coefficients.part(self._loaded).eliminate(np.hstack([X, S]), layout.at_loaded(y))
        ridge = np.concatenate([1 / layout.at_loaded(effects.variance), self._loading_weight()])
        normal = rng.standard_normal(ridge.shape)
        rhs = system.rhs - batched.apply(system.gram[:, :p].copy(), layout.at_loaded(effects.trend))
        self.loadings = batched.draw_normal(system.gram, ridge, rhs, normal)[p:]
        loadings, left = layout.at_all(self.loadings), y.copy()
        batched.subtract_matmul(left, S, loadings)
        if not layout.all_loaded:
            return self.coefficients.eliminate(X, left), left
        rhs = system.rhs[:p] - batched.apply(system.gram[:p, p:].copy(), loadings)
        return system._replace(gram=system.gram[:p, :p].copy(), rhs=rhs), left

    def update_effects(self, rng: np.random.Generator) -> None:
        """Lambda, then all parts of B as `Effects.update` says, with the random effects integrated out; then those."""
        X, effects, S = self._structure.X, self.effects, self._total_scores()
        of_nodes, left = self._update_loadings(S, rng)
        of_scores, loadings = self.scores.eliminate(X, S), self._layout.at_all(self.loadings)
        M = effects.update(of_nodes.gram, of_nodes.rhs, loadings, of_scores, rng)
        # X M has joined the scores, but both systems were set up without it.
        batched.subtract_matmul(left, X, effects.fixed + M @ loadings)
        self.coefficients.draw_effects(of_nodes.table, left, rng)
        self.scores.draw_effects(of_scores.table, S - X @ (effects.a - M), rng)
        self._off_normals = rng.standard_normal(self._off_normals.shape)

    moves: Sequence[Callable[..., None]] = (
        update_df,
        update_tails,
        update_scores,
        update_gaps,
        update_basis,
        update_variances,
        update_collapsed,
        update_effects,
    )

    def state(self) -> State:
        structure, nodes, factors = self._structure, self.coefficients, self.scores
        latent = {
            "df": np.zeros(0) if nodes.df is None else nodes.df,
            "scores": factors.e,
            "score_totals": self._totals(factors.e),
            "unit_scores": structure.innovations(factors.u, factors.beta),
            "unit_scores_beta": factors.beta,
            "u": structure.innovations(nodes.u, nodes.beta),
            "u_beta": nodes.beta,
            "gap": self.gap,
        }
        return self._named(
            latent | self._parameters(nodes.v, factors.v) | self.effects.parts(self._off_normals)
        )
