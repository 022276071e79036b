"""What the factor model's Gibbs samplers share: starting values, and the updates that need no curves.

Those are the change of the factors' basis, the loadings' variances given the loadings, and each level's share of the
variance given its coefficients' variances.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesfanova.models.mixed.first_estimates import even_shares, predicted_parts
from bayesfanova.models.mixed.gibbs import scores
from bayesfanova.models.mixed.gibbs.effects import Effects
from bayesfanova.models.mixed.gibbs.slabs import Sparse, slab_of
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import draw_shares


class FactorChain(Sweeper):
    """It holds the ``effects``, the ``loadings`` (K, loaded) with their variances ``kappa``, and the ``share``."""

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        self._layout = layout = FactorLayout(problem, prior)
        self._problem = problem
        self._prior = prior
        self._structure, self._row_scale = layout.structure, layout.row_scale
        self._resolution = layout.resolution
        self._slab, self._d = slab_of(layout), problem.d
        self._loaded = prior.loaded
        self._loading_precision = 1 / layout.loading_scale
        components = len(self._structure.member)
        self._psi_centre = prior.psi.centre((components, prior.factors))
        self._share_centre = prior.share.centre((components, len(layout.sizes)))
        self._samples_df = problem.options.noise.samples_df

    def set_inclusion(self, pi: np.ndarray) -> None:
        assert isinstance(self._slab, Sparse)
        self._slab.given_pi = pi

    def observe(self, observed: np.ndarray) -> None:
        self._d = observed
        vars(self).pop("_guess", None)

    @cached_property
    def _guess(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least-squares effects; and the scores (n + m, K) and loadings of each term's principal components."""
        X, prior, structure = self._problem.X, self._prior, self._structure
        root, even = np.sqrt(prior.outlier_scale)[:, None], even_shares(self._problem)
        theta = np.linalg.lstsq(X / root, self._d / root)[0]
        residual, row_scale = self._layout.at_loaded(self._d - X @ theta), self._layout.row_scale
        parts = predicted_parts(structure, even, residual, row_scale)
        blocks, loadings = [], []
        for part, count in zip(parts, np.bincount(prior.owner)):
            U, sizes, Vt = np.linalg.svd(part, full_matrices=False)
            blocks.append(U[:, :count] * math.sqrt(len(part)))
            loadings.append(sizes[:count, None] * Vt[:count] / math.sqrt(len(part)))
        guessed = linalg.block_diag(*blocks)
        # In older formats, the random terms have no factors of their own.
        guessed = np.pad(guessed, ((0, len(row_scale) - len(guessed)), (0, 0))) * np.sqrt(row_scale)[:, None]
        return theta, guessed, np.vstack(loadings)

    def _totals(self, scores: np.ndarray) -> np.ndarray:
        """(strata, m, K): the curves' scores over their multiples, summed within each unit."""
        kept = self._structure.m and self._problem.options.noise.normal
        return self._structure.totals(scores / self._row_scale[: len(scores), None]) if kept else np.zeros(0)

    def _named(self, state: State) -> State:
        absent = {"df"} if not self._samples_df else set()
        return {name: value for name, value in state.items() if value.size and name not in absent}

    def start(self, rng: np.random.Generator) -> State:
        structure, prior, (theta, guessed, loadings) = self._structure, self._prior, self._guess
        terms = (len(prior.error), len(self._layout.sizes))
        K = prior.factors
        length = len(prior.variance)

        components, f = len(structure.member), guessed[: structure.n]
        v = prior.share.scattered((components, length), rng) * self._layout.component_scale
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
                "alpha": np.zeros((len(theta), len(self._layout.trends))),
                "w": prior.w.scattered((terms[0], len(self._layout.trends)), rng),
                "df": np.exp(rng.uniform(1, 3, len(v))),
                "scores": f,
                "score_totals": self._totals(f),
                "unit_scores": guessed[structure.n :],
                "unit_scores_beta": np.zeros((len(structure.pairs), K)),
                "u": np.sqrt(v[structure.component[structure.n :]]) * rng.normal(size=(structure.m, length)),
                "u_beta": np.zeros((len(structure.pairs), length)),
                "gap": np.zeros(self._problem.gaps.size),
            }
        )

    def begin(self, state: State) -> None:
        self.effects = Effects(self._layout, self._slab, state)
        self.loadings = np.array(state["loadings"], float, order="C")
        self._begin_pooled(state)

    def _begin_pooled(self, state: State) -> None:
        prior = self._prior
        self.kappa = prior.kappa.pooled(
            state["kappa"], np.arange(prior.factors), self._resolution[self._loaded]
        )
        self.share = np.array(state["share"], float, order="C")

    def _loading_weight(self) -> np.ndarray:
        return self._loading_precision / self.kappa.by_node

    def _variance_centre(self) -> np.ndarray:
        return np.log(self.share.take(self._resolution, axis=1) * self._layout.component_scale)

    def _sheared(
        self,
        values: np.ndarray,
        precision: np.ndarray,
        slopes: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The scores (K, rows + p), with those of the effects last. The loadings change in place."""
        both = np.concatenate([values, self.effects.a]).T.copy()
        weight = np.concatenate([precision, 1 / self.effects.score_variance]).T.copy()
        K = len(both)
        scores.shear(
            both, weight, *slopes, self.loadings, self._loading_weight(), rng.standard_normal((K, K))
        )
        return both

    def _change_basis(
        self,
        values: np.ndarray,
        precision: np.ndarray,
        psi: np.ndarray,
        slopes: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Shear and stretch the factors, which leaves the product of scores and loadings as it is.

        ``values`` (rows, K) are factor scores with the prior ``precision``, and are returned as they end up.
        ``slopes`` are the links between them and their regressions. ``psi`` changes in place.
        """
        kappa, K, fixed = self.kappa, len(self.loadings), 1 / self.effects.score_variance
        both = self._sheared(values, precision, slopes, rng)
        sd = self._prior.psi.sd
        variances = (psi, self._psi_centre, sd), (kappa.v, kappa.centre, kappa.sd)
        jump, threshold = 0.6 * sd * rng.standard_normal(K), -rng.standard_exponential(K)
        scores.stretch(both, fixed, self.loadings, *variances, jump, threshold)
        both = both.T.copy()
        self.effects.a = both[len(values) :]
        return both[: len(values)]

    def _update_pooled(self, v: np.ndarray, rng: np.random.Generator) -> None:
        """kappa given the loadings, and the shares given the variances ``v``."""
        prior = self._prior
        self.kappa.update(self.loadings, self._loading_precision, rng)
        law, normal = (self._share_centre, prior.share.sd), rng.standard_normal(self.share.shape)
        self.share = draw_shares(
            v / self._layout.component_scale, self._resolution, prior.variance_sd, *law, normal
        )

    def reseed(self, rng: np.random.Generator) -> None:
        """For what `state` draws, so that asking for it changes no later draw."""
        self._seed = int(2**53 * rng.random())

    def _total_effects(self) -> np.ndarray:
        """B."""
        return self.effects.fixed + self._layout.at_all(self.effects.a @ self.loadings)

    def _covariance_state(self, v: np.ndarray, psi: np.ndarray) -> State:
        strata = self._structure.strata
        return {"kappa": self.kappa.v, "share": self.share, "psi": psi, "s": v[:strata], "q": v[strata:]}

    def _parameters(self, v: np.ndarray, psi: np.ndarray) -> State:
        effects = {"B": self._total_effects(), "loadings": self.loadings} | self.effects.state()
        return effects | self._covariance_state(v, psi)
