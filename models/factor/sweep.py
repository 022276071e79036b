"""The factor model's Markov chain, for Gaussian and for heavy tails."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from bayesfanova.models.factor import blind, lanes, missing, scores
from bayesfanova.models.factor.effects import Effects
from bayesfanova.models.factor.layer import Layer, Levels
from bayesfanova.models.factor.prior import FactorPrior, Layout
from bayesfanova.models.factor.slabs import Sparse, slab_of
from bayesfanova.models.mixed import tails
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.numerics import adapt
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import draw_shares, log_prior_change, probe_variances


class FactorSweeper(Sweeper):
    parts = ("collapsed moves",)

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        self._layout = layout = Layout(problem, prior)
        self._problem = problem
        self._prior = prior
        self._structure = layout.structure
        self._level = layout.level
        self._slab, self._d = slab_of(layout), problem.d
        self._loaded = prior.loaded
        self._loading_precision = np.tile(1 / prior.variance[prior.loaded], (prior.factors, 1))
        components = len(self._structure.member)
        self._psi_centre = prior.psi.centre((components, prior.factors))
        self._share_centre = prior.share.centre((components, len(layout.sizes)))
        self._blind, self._fringed = (
            blind.blind_spots(problem.X, np.isnan(problem.data.values), problem.gaps, fringed)
            for fringed in (False, True)
        )
        self._samples_df = problem.options.robust and problem.options.fixed_df is None

    def set_inclusion(self, pi: np.ndarray) -> None:
        assert isinstance(self._slab, Sparse)
        self._slab.given_pi = pi

    def observe(self, observed: np.ndarray) -> None:
        self._d = observed
        vars(self).pop("_guess", None)

    @cached_property
    def _guess(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least-squares effects, and principal components' scores and loadings."""
        X = self._problem.X
        d = self._d
        K = self._prior.factors
        root = np.sqrt(self._prior.wild)[:, None]
        theta = np.linalg.lstsq(X / root, d / root)[0]
        U, sizes, Vt = np.linalg.svd(((d - X @ theta) / root)[:, self._loaded], full_matrices=False)
        return theta, U[:, :K] * root * math.sqrt(len(d)), sizes[:K, None] * Vt[:K] / math.sqrt(len(d))

    def _totals(self, scores: np.ndarray) -> np.ndarray:
        kept = self._structure.m and not self._problem.options.robust
        return self._structure.totals(scores) if kept else np.zeros(0)

    def _named(self, state: State) -> State:
        absent = {"df"} if not self._samples_df else set()
        return {name: value for name, value in state.items() if value.size and name not in absent}

    def start(self, rng: np.random.Generator) -> State:
        structure, prior, (theta, f, loadings) = self._structure, self._prior, self._guess
        terms, K, length = (len(prior.error), len(self._layout.sizes)), prior.factors, len(prior.variance)

        components = len(structure.member)
        v = prior.share.scattered((components, length), rng) * prior.variance
        return self._named(
            self._slab.start(rng)
            | {
                "kappa": prior.kappa.scattered((K, terms[1]), rng),
                "loadings": loadings * rng.uniform(0.5, 1, (K, 1)),
                "psi": prior.psi.scattered((components, K), rng),
                "share": prior.share.scattered((components, terms[1]), rng),
                "s": v[: structure.strata],
                "q": v[structure.strata :],
                "c": prior.c.scattered(terms, rng),
                "g": prior.g.scattered(terms[:1], rng),
                "B": theta,
                "slab": theta,
                "spike": np.zeros(theta.shape),
                "a": np.zeros((len(theta), K)),
                "df": np.exp(rng.uniform(1, 3, len(v))),
                "scores": f,
                "score_totals": self._totals(f),
                "unit_scores": 0.3 * rng.normal(size=(structure.m, K)),
                "unit_scores_beta": np.zeros((len(structure.pairs), K)),
                "u": np.sqrt(v[structure.component[structure.n :]]) * rng.normal(size=(structure.m, length)),
                "u_beta": np.zeros((len(structure.pairs), length)),
                "gap": np.zeros(len(self._problem.gaps.basis)),
            }
        )

    def begin(self, state: State) -> None:
        structure, prior, options = self._structure, self._prior, self._problem.options
        state = {name: np.array(value, order="C") for name, value in state.items()}
        self.effects = Effects(self._layout, self._slab, state)
        self.kappa = prior.kappa.pooled(state["kappa"], np.arange(prior.factors), self._level[self._loaded])
        self.share, self.gap = state["share"], state.get("gap", np.zeros(0))
        self.loadings = state["loadings"].astype(float)
        v, df, score_df = np.vstack([state[name] for name in ("s", "q") if name in state]), None, None
        if options.robust:
            df = state["df"] if self._samples_df else np.full(len(v), options.fixed_df, float)
            score_df = np.full(len(v), self._layout.score_df)

        def layer(name: str, v: np.ndarray, e: np.ndarray, df: np.ndarray | None) -> Layer:
            none = np.zeros((0, v.shape[1]))
            beta = state.get(f"{name}_beta", none)
            return Layer(
                structure, v, beta, structure.effects(state.get(name, none), beta), e, df, prior.wild
            )

        self.scores = layer("unit_scores", state["psi"], state["scores"], score_df)
        self.coefficients = layer(
            "u",
            v,
            self._filled()
            - structure.X @ self.effects.theta
            - self._total_scores() @ self._layout.at_all(self.loadings),
            df,
        )
        structure.subtract_effects(self.coefficients.e, self.coefficients.u)
        self._df_step, self._sweeps = np.full(len(v), tails.first_df_step(self._d.size)), 0
        self._idle = state["slab"] / np.sqrt(self._slab.variance)[self._problem.term]

    def _filled(self) -> np.ndarray:
        return self._problem.gaps.added(self._d, self.gap)

    def _total_scores(self) -> np.ndarray:
        own = self._structure.X @ self.effects.a + self.scores.e
        return own + self._structure.Z @ self.scores.u if self._structure.m else own

    def _loading_weight(self) -> np.ndarray:
        return self._loading_precision / self.kappa.by_lane

    def _variance_centre(self) -> np.ndarray:
        return np.log(self.share.take(self._level, axis=1) * self._prior.variance)

    def _update_df(self, rng: np.random.Generator, rate: float) -> None:
        """With the local precisions integrated out. Heavier tails go with smaller scales."""
        layer = self.coefficients
        assert layer.df is not None
        factor = np.ones((len(layer.df), 1))
        for c, old in enumerate(layer.df):
            df, jump, ratio = tails.propose_df(old, self._df_step[c] * rng.standard_normal())
            ratio += layer.log_density(c, math.exp(jump), df) - layer.log_density(c, 1.0, old)
            ratio += log_prior_change(
                self.share[c], self._share_centre[c], self._prior.share.sd, np.array(jump)
            ).sum()
            accepted = ratio > -rng.standard_exponential()
            if accepted:
                layer.df[c], factor[c] = df, math.exp(jump)
            self._df_step[c] = adapt(self._df_step[c], accepted, rate)
        layer.v *= factor
        layer.refresh()
        self.share *= factor

    def _update_gaps(self, rng: np.random.Generator) -> None:
        gaps, layer = self._problem.gaps, self.coefficients
        normal = rng.standard_normal(len(self.gap) + len(self.loadings) * len(gaps.curves))
        missing.draw_gaps_and_scores(
            gaps,
            self._layout.at_all(self.loadings),
            layer.e,
            layer.weight,
            layer.source,
            self.scores.e,
            self.scores.weight,
            self.gap,
            normal,
        )
        if self._blind:
            self._update_blind(rng)

    def _update_blind(self, rng: np.random.Generator) -> None:
        X, effects, p = self._structure.X, self.effects, len(self.effects.theta)
        for spot in self._blind:
            blind.flip_indicators(spot, X, effects, self.gap, rng)
        columns, b, precision = X, effects.theta.copy(), 1 / effects.variance
        if self._layout.all_loaded:  # a stretch of x involves every node's loading
            columns, b = np.hstack([X, self._total_scores()]), np.vstack([b, self.loadings])
            precision = np.vstack([precision, self._loading_weight()])
        for spot in self._fringed:
            blind.draw_blind(spot, columns, b, precision, self.coefficients, self.gap, rng)
        effects.theta, self.loadings = b[:p], b[p:] if self._layout.all_loaded else self.loadings

    def _update_scores(self, rng: np.random.Generator) -> None:
        nodes = self.coefficients.part(self._loaded)
        scores.update_curves(nodes, self.scores, self.loadings, rng)
        scores.update_units(nodes, self.scores, self.loadings, rng)
        if not self._layout.all_loaded:
            self.coefficients.e[:, self._loaded], self.coefficients.u[:, self._loaded] = nodes.e, nodes.u

    def _update_basis(self, rng: np.random.Generator) -> None:
        """Shear and stretch the factors, which leaves the product of scores and loadings as it is."""
        structure, layer, kappa, K = self._structure, self.scores, self.kappa, len(self.loadings)
        n, m, fixed_weight = structure.n, structure.m, 1 / self.effects.score_variance
        values = np.concatenate([layer.u, layer.e, self.effects.a]).T.copy()
        own = layer.weight.take(layer.source, axis=0)
        weight = np.concatenate([own[n:], own[:n], fixed_weight]).T.copy()
        normal = rng.standard_normal((K, K))
        scores.shear(
            values, weight, structure.links, layer.beta, self.loadings, self._loading_weight(), normal
        )
        sd = self._prior.psi.sd
        variances = (layer.v, self._psi_centre, sd), (kappa.v, kappa.centre, kappa.sd)
        jump, threshold = 0.6 * sd * rng.standard_normal(K), -rng.standard_exponential(K)
        scores.stretch(values, fixed_weight, self.loadings, *variances, jump, threshold)
        layer.refresh()
        values = values.T.copy()
        layer.u, layer.e, self.effects.a = values[:m], values[m : m + n], values[m + n :]

    def _update_variances(self, rng: np.random.Generator) -> None:
        prior, nodes = self._prior, self.coefficients
        self.kappa.update(self.loadings, self._loading_precision, rng)
        for layer, centre, sd in (
            (self.scores, self._psi_centre, prior.psi.sd),
            (nodes, self._variance_centre(), prior.variance_sd),
        ):
            layer.update_slopes(prior.slope_sd, rng)
            layer.update_variances(centre, sd, rng)
        law, normal = (self._share_centre, prior.share.sd), rng.standard_normal(self.share.shape)
        self.share = draw_shares(nodes.v / prior.variance, self._level, prior.variance_sd, *law, normal)

    def _update_collapsed(self, rng: np.random.Generator) -> None:
        """Leaves both layers' random effects stale, until they are drawn again."""
        prior = self._prior
        self.scores.update_collapsed(self._psi_centre, prior.psi.sd, rng)
        levels = Levels(self._level, self._layout.sizes, self.share, self._share_centre, prior.share.sd)
        self.coefficients.update_collapsed(self._variance_centre(), prior.variance_sd, rng, levels)

    def _hidden_moves(self, rng: np.random.Generator) -> None:
        """Those whose variables a whole sweep goes on to draw again."""
        self._update_basis(rng)
        if self._structure.m:
            self._update_collapsed(rng)
            self.scores.redraw_effects(rng)
            self.coefficients.redraw_effects(rng)

    def _update_effects(self, rng: np.random.Generator) -> None:
        """The loadings, then the fixed effects, both with the random effects integrated out; then those."""
        X, effects, layout, S = self._structure.X, self.effects, self._layout, self._total_scores()
        p, y = X.shape[1], self._filled()
        system = self.coefficients.part(self._loaded).eliminate(np.hstack([X, S]), layout.at_loaded(y))
        ridge = np.concatenate([1 / layout.at_loaded(effects.variance), self._loading_weight()])
        normal = rng.standard_normal(ridge.shape)
        self.loadings = lanes.draw_normal(system.gram, ridge, system.score, normal)[p:]
        loadings, left = layout.at_all(self.loadings), y.copy()
        lanes.subtract_matmul(left, S, loadings)
        if self._layout.all_loaded:
            score = system.score[:p] - lanes.apply(system.gram[:p, p:].copy(), loadings)
            system = system._replace(gram=system.gram[:p, :p].copy(), score=score)
        else:
            system = self.coefficients.eliminate(X, left)
        own = self.scores.eliminate(X, S)
        M = effects.update(system.gram, system.score, loadings, own, rng)
        # X M has joined the scores, but both systems were set up without it.
        lanes.subtract_matmul(left, X, effects.theta + M @ loadings)
        self.coefficients.draw_effects(system.table, left, rng)
        self.scores.draw_effects(own.table, S - X @ (effects.a - M), rng)

    def probe(self, state: State, rng: np.random.Generator) -> dict[str, float]:
        return probe_variances(rng)

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        self._sweeps += 1
        if self._samples_df and self._sweeps > 10 * tune:  # first let the effects find the data
            self._update_df(rng, tune / math.sqrt(4 + self._sweeps))
        self.coefficients.update_local(rng)
        self.scores.update_local(rng)
        if self.isolated:
            return self._hidden_moves(rng)
        self._update_scores(rng)
        if len(self.gap):
            self._update_gaps(rng)
        self._update_basis(rng)
        self._update_variances(rng)
        if self._structure.m:
            self._update_collapsed(rng)
        self._update_effects(rng)
        self._idle = rng.standard_normal(self._idle.shape)

    def state(self) -> State:
        structure, nodes, factors = self._structure, self.coefficients, self.scores
        own = {
            "B": self.effects.theta + self._layout.at_all(self.effects.a @ self.loadings),
            "kappa": self.kappa.v,
            "loadings": self.loadings,
            "psi": factors.v,
            "share": self.share,
            "s": nodes.v[: structure.strata],
            "q": nodes.v[structure.strata :],
            "df": np.zeros(0) if nodes.df is None else nodes.df,
            "scores": factors.e,
            "score_totals": self._totals(factors.e),
            "unit_scores": structure.innovations(factors.u, factors.beta),
            "unit_scores_beta": factors.beta,
            "u": structure.innovations(nodes.u, nodes.beta),
            "u_beta": nodes.beta,
            "gap": self.gap,
        }
        return self._named(own | self.effects.state(self._idle))
