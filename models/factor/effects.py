"""The fixed effects' part of the chain: indicators, spikes, slabs and their hyperparameters."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.special import logit

from bayesfanova.models.factor import indicators, lanes
from bayesfanova.models.factor.layer import Eliminated
from bayesfanova.models.factor.prior import Layout
from bayesfanova.models.factor.scales import log_prior_change, update_variances
from bayesfanova.models.numerics import logistic
from bayesfanova.models.sampling.sweeper import State


class Effects:
    """theta = gamma * slab + spike, with shape (p, nodes), and the effects' scores a (p, K)."""

    def __init__(self, layout: Layout, state: State) -> None:
        self._layout, self._prior, self._level = layout, layout.prior, layout.level
        self._term, self._bounds = layout.problem.term, layout.problem.bounds
        self._width = np.diff(self._bounds)[:, None]
        self._by_level = 1.0 * (layout.level[:, None] == np.arange(len(layout.sizes)))
        self._by_term = 1.0 * (self._term == np.arange(len(self._width))[:, None])
        self.pi, self.tau, self.c, self.g, self.a, self.spike = (
            np.array(state[name], float, order="C") for name in ("pi", "tau", "c", "g", "a", "spike")
        )
        self._centres = [
            law.centre(part.shape)
            for law, part in ((self._prior.tau, self.tau), (self._prior.c, self.c), (self._prior.g, self.g))
        ]
        self.gamma = np.array(state["gamma"], np.int64, order="C")
        self.theta = self.gamma[self._term] * state["slab"] + self.spike

    @property
    def selected(self) -> np.ndarray:
        """The terms whose indicators can be off."""
        return np.flatnonzero(~self._layout.baseline)

    def log_odds(self, given_pi: np.ndarray | None) -> np.ndarray:
        return logit(self.pi)[:, self._level] if given_pi is None else logit(given_pi)

    @property
    def slab_variance(self) -> np.ndarray:
        return np.where(self._layout.baseline, 1, self.tau)[:, self._level] * self._layout.slab_unit

    @property
    def spike_variance(self) -> np.ndarray:
        return self.c[:, self._level] * self._layout.spike_unit

    @property
    def variance(self) -> np.ndarray:
        """Of theta, given the indicators."""
        return (self.gamma * self.slab_variance + self.spike_variance)[self._term]

    @property
    def score_variance(self) -> np.ndarray:
        """Of a."""
        return np.repeat((self.g * self._prior.error)[self._term, None], self.a.shape[1], axis=1)

    def mean_scores(
        self, H: np.ndarray, estimate: np.ndarray, loadings: np.ndarray, scores: Eliminated
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of M, flattened, when X M is added to the scores and theta is integrated out."""
        p, K = self.a.shape
        V = lanes.invert(scores.gram, np.zeros((p, K)))
        prior = lanes.invert(V, self.score_variance)
        precision = (H.reshape(p * p, -1) @ lanes.outer(loadings).T).reshape(p, p, K * K)
        precision[:, :, :: K + 1] += prior
        pull = lanes.apply(H, estimate) @ loadings.T - lanes.apply(prior, lanes.apply(V, scores.score))
        covariance = np.linalg.inv(precision.reshape(p, p, K, K).transpose(0, 2, 1, 3).reshape(p * K, p * K))
        return covariance @ pull.ravel(), covariance

    def update(
        self,
        gram: np.ndarray,
        score: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        given_pi: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw gamma, M, theta, a and the hyperparameters, from the likelihood of theta + M Lambda; returns M."""
        C = lanes.invert(gram, np.zeros(score.shape))
        estimate, H = lanes.apply(C, score), lanes.invert(C, self.variance)
        mean, covariance = self.mean_scores(H, estimate, loadings, scores)
        threshold = np.where(
            self._layout.baseline, -np.inf, logistic(rng, self.gamma.shape) - self.log_odds(given_pi)
        )
        by_node = H.transpose(2, 0, 1).copy(), estimate.T.copy(), loadings.T.copy()
        indicators.update(*by_node, mean, covariance, self._bounds, self.slab_variance, threshold, self.gamma)
        root, failed = lapack.dpotrf(covariance, lower=True)
        if failed:  # rounding, where some direction of M is known almost exactly
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(values.clip(0))
        M = (mean + root @ rng.standard_normal(len(mean))).reshape(self.a.shape)

        score = score - lanes.apply(gram, M @ loadings)
        self.theta = lanes.draw_normal(gram, 1 / self.variance, score, rng.standard_normal(score.shape))
        pull = scores.score + lanes.apply(scores.gram, M)
        self.a = lanes.draw_normal(scores.gram, 1 / self.score_variance, pull, rng.standard_normal(M.shape))
        self._update_hyperparameters(gram, score, rng)
        return M

    def _update_hyperparameters(self, gram: np.ndarray, score: np.ndarray, rng: np.random.Generator) -> None:
        layout, prior, (tau_centre, c_centre, g_centre) = self._layout, self._prior, self._centres
        small = self.spike_variance[self._term]
        part = small / self.variance
        self.spike = part * self.theta + np.sqrt(small * (1 - part)) * rng.standard_normal(part.shape)
        large, on = self.theta - self.spike, self.gamma @ self._by_level
        chosen = ~layout.baseline
        self.pi = rng.beta(
            1 + on * chosen, prior.sparsity * layout.sizes + (layout.sizes - on) * chosen
        ).clip(1e-300, 1 - 1e-16)
        squares = (self._by_term @ large**2 / layout.slab_unit) @ self._by_level
        update_variances(self.tau, chosen * on * self._width, chosen * squares, tau_centre, prior.tau.sd, rng)
        squares = (self._by_term @ self.spike**2 / layout.spike_unit) @ self._by_level
        update_variances(self.c, 1.0 * layout.sizes * self._width, squares, c_centre, prior.c.sd, rng)
        squares = self._by_term @ (self.a**2).sum(axis=1) / prior.error
        update_variances(
            self.g, 1.0 * self.a.shape[1] * self._width[:, 0], squares, g_centre, prior.g.sd, rng
        )

        # Spikes that the data cannot see pin their own variance, so they also move together with it.
        jump = rng.standard_normal(on.shape) * layout.sizes**-0.25
        threshold = -rng.standard_exponential(on.shape) - log_prior_change(self.c, c_centre, prior.c.sd, jump)
        pull = score - lanes.apply(gram, self.theta)
        self.c *= np.exp(
            jump * indicators.stretch(gram, pull, self.spike, self._bounds, self._level, jump, threshold)
        )
        self.theta = large + self.spike

    def state(self, idle: np.ndarray) -> State:
        """A slab that is off follows its prior, from the standard normals ``idle``."""
        slab = np.where(
            self.gamma[self._term], self.theta - self.spike, np.sqrt(self.slab_variance)[self._term] * idle
        )
        named = {"pi": self.pi, "tau": self.tau, "c": self.c, "g": self.g, "a": self.a}
        return named | {"gamma": self.gamma, "slab": slab, "spike": self.spike}
