"""A partially collapsed Gibbs sampler for sparse curves.

All effects are drawn at once, and then the noise variances, with the scores and random effects integrated out
(`points`). The scores are drawn only to update the loadings and their variances.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from bayesfanova.models.mixed.gibbs.chain import FactorChain
from bayesfanova.models.mixed.prior import FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.sparse.points import Precision, SeenPoints, draw_latent
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.scales import log_prior_change, update_variances


def _draw_normal(
    gram: np.ndarray, ridge: np.ndarray, side: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """From N(P^-1 side, P^-1), with P = gram + diag(ridge)."""
    precision = gram + np.diag(ridge.ravel() + 1e-13 * gram.diagonal())
    root = linalg.cholesky(precision, lower=True, check_finite=False)
    side = side.ravel() + root @ rng.standard_normal(ridge.size)
    return linalg.cho_solve((root, True), side, check_finite=False).reshape(ridge.shape)


def accept_in_turn(
    moves: np.ndarray, gram: np.ndarray, gradient: np.ndarray, threshold: np.ndarray
) -> np.ndarray:
    """Which ``moves`` raise a quadratic log likelihood by over their ``threshold``, after those accepted before."""
    between, gain = moves @ gram @ moves.T, moves @ gradient
    accepted = np.zeros(len(moves), bool)
    for j in range(len(moves)):
        accepted[j] = gain[j] - between[j] @ accepted - between[j, j] / 2 > threshold[j]
    return accepted


class SparseSweeper(FactorChain):
    integrated_out = ("unit_scores", "score_totals", "gap")

    parts = ("collapsed moves",)

    def __init__(self, problem: MixedProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._points, structure = SeenPoints(self._layout), self._structure
        self._basis = problem.transform.inverse(np.eye(len(self._resolution)))  # each coefficient as a curve
        self._X, self._noise_centre = problem.X[self._points.curve], self._share_centre[:, 0]
        self._coarse = self._basis[self._loaded].T[self._points.x]
        self._counts = np.repeat(structure.member.sum(axis=1)[:, None], prior.factors, axis=1)
        self._information = (
            np.bincount(structure.component[self._points.curve], minlength=len(self._counts)) / 2
        )
        self._information[structure.strata :] = self._counts[structure.strata :, 0] / 2
        self.observe(problem.d)

    @classmethod
    def suits(cls, problem: MixedProblem, prior: FactorPrior) -> bool:
        return problem.options.sparse

    def observe(self, observed: np.ndarray) -> None:
        super().observe(observed)
        self._y = self._points.values(observed)

    def _variance_state(self, noise: np.ndarray) -> State:
        v, strata = np.repeat(noise[:, None], len(self._resolution), axis=1), self._structure.strata
        return {"noise": noise, "s": v[:strata], "q": v[strata:]}

    def start(self, rng: np.random.Generator) -> State:
        state = super().start(rng)
        return self._named(state | self._variance_state(state.pop("share")[:, 0]) | {"share": np.zeros(0)})

    def begin(self, state: State) -> None:
        super().begin(state | {"share": np.zeros(0)})
        self.psi, self.noise = (np.array(state[name], float, order="C") for name in ("psi", "noise"))
        self._seed = 0

    def _at_points(self, effects: np.ndarray) -> np.ndarray:
        return (self._X * (effects @ self._basis).T[self._points.x]).sum(axis=1)

    def _likelihood(self, precision: Precision, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X'WX (p, q, p, q) and X'Wy (p, q), when each column's effect is a sum of the ``shapes`` (q, T)."""
        points, X, p = self._points, self._X, self._X.shape[1]
        gram = np.empty((p, len(shapes), p, len(shapes)))
        for first, second in combinations_with_replacement(range(p), 2):
            weights = precision.entries * X[points.pairs[0], first] * X[points.pairs[1], second]
            gram[first, :, second] = shapes @ points.along_x(weights) @ shapes.T
            gram[second, :, first] = gram[first, :, second].T
        solved = points.solve(precision, self._y)
        return gram, np.array([np.bincount(points.x, x * solved, shapes.shape[1]) for x in X.T]) @ shapes.T

    def _update_effects(self, precision: Precision, modes: np.ndarray, rng: np.random.Generator) -> None:
        effects, length = self.effects, len(self._resolution)
        gram, side = self._likelihood(
            precision, np.vstack([self._basis, modes, self._layout.trends @ self._basis])
        )
        variance = np.hstack([effects.variance, effects.score_variance, effects.trend_variance])
        drawn = _draw_normal(gram.reshape(side.size, -1), 1 / variance, side, rng)
        effects.theta, effects.a, effects.alpha = (
            part.copy() for part in np.split(drawn, [length, length + len(modes)], axis=1)
        )
        effects.draw_indicators_given_theta(rng)
        gradient = (side - np.tensordot(gram, drawn))[:, :length].ravel()
        gram = gram[:, :length, :, :length].reshape(len(gradient), -1)

        def stretch(jump: np.ndarray, threshold: np.ndarray) -> np.ndarray:
            cell = (self._problem.term[:, None] * jump.shape[1] + self._resolution).ravel()
            moves = (cell == np.arange(jump.size)[:, None]) * (
                np.expm1(jump.ravel()[cell] / 2) * effects.spike.ravel()
            )
            moved = accept_in_turn(moves, gram, gradient, threshold.ravel())
            effects.spike += (moved @ moves).reshape(effects.spike.shape)
            return moved.reshape(jump.shape)

        effects.update_hyperparameters(stretch, rng)

    def _update_noise(
        self, precision: Precision, residual: np.ndarray, modes: np.ndarray, rng: np.random.Generator
    ) -> Precision:
        """A Metropolis step for each component, at a scale between that of a clear variance and that of the prior."""
        points, sd = self._points, self._prior.share.sd
        current = points.log_densities(precision, residual).sum()
        for c, information in enumerate(self._information):
            jump = 2.4 * rng.standard_normal() / np.sqrt(information ** (1 - rng.random() ** 2) + sd**-2)
            trial = self.noise.copy()
            trial[c] *= np.exp(jump)
            other = points.precision(modes, self.psi, trial)
            proposed = points.log_densities(other, residual).sum()
            prior = log_prior_change(self.noise[c], self._noise_centre[c], sd, jump)
            if proposed - current + prior > -rng.standard_exponential():
                self.noise, precision, current = trial, other, proposed
        return precision

    def _update_loadings(self, scores: np.ndarray, white: np.ndarray, rng: np.random.Generator) -> None:
        """A regression on the total scores, of what the other effects and the units' white noise leave."""
        points, structure, n = self._points, self._structure, self._structure.n
        total = structure.X @ self.effects.a + scores[:n] + structure.Z @ scores[n:]
        left = (
            self._y - self._at_points(self.effects.fixed) - (structure.Z @ white[n:])[points.curve, points.x]
        )
        root = self.noise[structure.component[points.curve], None] ** -0.5
        design = ((total[points.curve] * root)[:, :, None] * self._coarse[:, None]).reshape(len(left), -1)
        self.loadings = _draw_normal(
            design.T @ design, self._loading_weight(), (left * root[:, 0]) @ design, rng
        )

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        points, structure, modes = self._points, self._structure, self.loadings @ self._basis[self._loaded]
        precision = points.precision(modes, self.psi, self.noise)
        if not self.isolated:
            self._update_effects(precision, modes, rng)
        residual = self._y - self._at_points(self._total_effects())
        precision = self._update_noise(precision, residual, modes, rng)
        scores, white = points.draw(precision, residual, modes, (self.psi, self.noise), rng)
        if not self.isolated:
            self._update_loadings(scores, white, rng)
        no_slopes = structure.links, np.zeros((0, len(modes)))
        scores = self._change_basis(scores, 1 / self.psi[structure.component], self.psi, no_slopes, rng)
        squares = structure.member @ scores**2
        update_variances(self.psi, self._counts, squares, self._psi_centre, self._prior.psi.sd, rng)
        self.kappa.update(self.loadings, self._loading_precision, rng)
        self.reseed(rng)

    def kept_state(self) -> State:
        return self._named(self._parameters(np.zeros(0), self.psi) | self._variance_state(self.noise))

    def state(self) -> State:
        state, rng = self.kept_state(), np.random.default_rng(self._seed)
        latent = draw_latent(self._layout, self._points, self._d, state, rng)
        latent["score_totals"] = self._totals(latent["scores"])
        return self._named(state | latent | self.effects.parts(rng.standard_normal(self.effects.theta.shape)))
