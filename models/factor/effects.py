"""The fixed effects' part of the chain: indicators, spikes, slabs and their hyperparameters."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bayesfanova.models.factor import indicators, lanes
from bayesfanova.models.factor.layer import Eliminated
from bayesfanova.models.factor.prior import Layout
from bayesfanova.models.factor.scales import log_prior_change, update_variances
from bayesfanova.models.factor.slabs import Slab
from bayesfanova.models.numerics import logistic
from bayesfanova.models.sampling.sweeper import State


class Effects:
    """theta = gamma * slab + spike, with shape (p, nodes), and the effects' scores a (p, K)."""

    def __init__(self, layout: Layout, slab: Slab, state: State) -> None:
        self._layout, self._prior, self._level = layout, layout.prior, layout.level
        self._term, self._bounds, self.slab = layout.problem.term, layout.problem.bounds, slab
        slab.begin(state)
        self.c, self.g, self.a, self.spike = (
            np.array(state[name], float, order="C") for name in ("c", "g", "a", "spike")
        )
        self._c_centre, self._g_centre = (
            self._prior.c.centre(self.c.shape),
            self._prior.g.centre(self.g.shape),
        )
        self.theta = slab.gamma[self._term] * state["slab"] + self.spike

    @property
    def spike_variance(self) -> np.ndarray:
        return self.c[:, self._level] * self._layout.spike_unit

    @property
    def variance(self) -> np.ndarray:
        """Of theta, given the indicators."""
        return (self.slab.gamma * self.slab.variance + self.spike_variance)[self._term]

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
        square = precision.reshape(p, p, K, K).transpose(0, 2, 1, 3).reshape(p * K, p * K)
        covariance = np.linalg.inv(
            square + np.diag(1e-13 * square.diagonal())
        )  # noise-free curves leave it singular
        return covariance @ pull.ravel(), covariance

    def update(
        self,
        gram: np.ndarray,
        score: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw gamma, M, theta, a and the hyperparameters, from the likelihood of theta + M Lambda; returns M."""
        C = lanes.invert(gram, np.zeros(score.shape))
        estimate, H = lanes.apply(C, score), lanes.invert(C, self.variance)
        mean, covariance = self.mean_scores(H, estimate, loadings, scores)
        slab = self.slab
        if len(slab.selected):
            threshold = np.where(
                self._layout.baseline, -np.inf, logistic(rng, slab.gamma.shape) - slab.log_odds()
            )
            by_node = H.transpose(2, 0, 1).copy(), estimate.T.copy(), loadings.T.copy()
            indicators.update(*by_node, mean, covariance, self._bounds, slab.variance, threshold, slab.gamma)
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
        layout, prior, small = self._layout, self._prior, self.spike_variance
        self.slab.update_given_sum(self.theta, small, rng)
        part = small[self._term] / self.variance
        self.spike = part * self.theta + np.sqrt(small[self._term] * (1 - part)) * rng.standard_normal(
            part.shape
        )
        large = self.theta - self.spike
        self.slab.update_given_slab(large, rng)
        squares = (layout.by_term @ self.spike**2 / layout.spike_unit) @ layout.by_level
        update_variances(self.c, 1.0 * layout.sizes * layout.width, squares, self._c_centre, prior.c.sd, rng)
        squares, counts = (
            layout.by_term @ (self.a**2).sum(axis=1) / prior.error,
            self.a.shape[1] * layout.width,
        )
        update_variances(self.g, 1.0 * counts[:, 0], squares, self._g_centre, prior.g.sd, rng)

        # Spikes that the data cannot see pin their own variance, so they also move together with it.
        jump = rng.standard_normal(self.c.shape) * layout.sizes**-0.25
        threshold = -rng.standard_exponential(jump.shape) - log_prior_change(
            self.c, self._c_centre, prior.c.sd, jump
        )
        pull = score - lanes.apply(gram, self.theta)
        self.c *= np.exp(
            jump * indicators.stretch(gram, pull, self.spike, self._bounds, self._level, jump, threshold)
        )
        self.theta = large + self.spike

    def state(self, idle: np.ndarray) -> State:
        """A slab that is off follows its prior, from the standard normals ``idle``."""
        on, sd = self.slab.gamma[self._term], np.sqrt(self.slab.variance)[self._term]
        slab = np.where(on, self.theta - self.spike, sd * idle)
        return self.slab.state() | {"c": self.c, "g": self.g, "a": self.a, "slab": slab, "spike": self.spike}
