"""The fixed effects' part of the chain: indicators, spikes, slabs and their hyperparameters."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from bayesfanova._compiled import kernel
from bayesfanova.models.factor import indicators, lanes
from bayesfanova.models.factor.layer import Eliminated
from bayesfanova.models.factor.prior import Layout
from bayesfanova.models.factor.slabs import Slab
from bayesfanova.models.numerics import logistic
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.scales import log_prior_change


@kernel
def _spikes(
    theta: np.ndarray,
    term: np.ndarray,
    gamma: np.ndarray,
    slab: np.ndarray,
    spike: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """A draw of theta's spikes, given the variances ``slab`` and ``spike`` (terms, nodes) of its two parts."""
    result = np.empty(theta.shape)
    for a in range(len(theta)):
        for t in range(theta.shape[1]):
            small = spike[term[a], t]
            part = small / (small + gamma[term[a], t] * slab[term[a], t])
            result[a, t] = part * theta[a, t] + math.sqrt(small * max(1 - part, 0.0)) * normal[a, t]
    return result


def _estimate(gram: np.ndarray, score: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each lane, the least-squares estimate, and its precision about 0 for effects of this ``variance``."""
    covariance = lanes.invert(gram, np.zeros(score.shape))
    return lanes.apply(covariance, score), lanes.invert(covariance, variance)


def _inverse(precision: np.ndarray) -> np.ndarray:
    root, failed = lapack.dpotrf(precision, lower=True)
    if failed:  # rounding, where some direction is known almost exactly
        return np.linalg.inv(precision)
    half = lapack.dtrtri(root, lower=True)[0]
    return half.T @ half


class Effects:
    """theta = gamma * slab + spike, with shape (p, nodes), and the effects' scores a (p, K)."""

    def __init__(self, layout: Layout, slab: Slab, state: State) -> None:
        self._layout, prior, term, self.slab = layout, layout.prior, layout.problem.term, slab
        self._term, self._bounds, self._reach = term, layout.problem.bounds, layout.sizes**-0.25
        slab.begin(state)
        self.a, self.spike = (np.array(state[name], float, order="C") for name in ("a", "spike"))
        self._c = prior.c.pooled(state["c"], term, layout.level)
        self._g = prior.g.pooled(state["g"][:, None], term, np.zeros(prior.factors, np.int64))
        self._score_unit = np.repeat(prior.error[:, None], prior.factors, axis=1)
        self.theta = slab.gamma[term] * state["slab"] + self.spike

    @property
    def spike_variance(self) -> np.ndarray:
        return self._c.by_lane * self._layout.spike_unit

    @property
    def variance(self) -> np.ndarray:
        """Of theta, given the indicators."""
        return (self.slab.gamma * self.slab.variance + self.spike_variance).take(self._term, axis=0)

    @property
    def score_variance(self) -> np.ndarray:
        """Of a."""
        return (self._g.v * self._score_unit).take(self._term, axis=0)

    def _draw_indicators_and_means(
        self,
        gram: np.ndarray,
        score: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """With theta and a integrated out, where X M is added to the scores; returns M."""
        slab, layout = self.slab, self._layout
        estimate, H = _estimate(gram, score, self.variance)
        own_estimate, own = _estimate(scores.gram, scores.score, self.score_variance)
        precision = indicators.precision_of_means(layout.at_loaded(H), layout.at_loaded(loadings), own)
        covariance = _inverse(precision)
        mean = covariance @ (lanes.apply(H, estimate) @ loadings.T - lanes.apply(own, own_estimate)).ravel()
        if len(slab.selected):
            threshold = logistic(rng, slab.gamma.shape) - slab.log_odds()
            terms = self._bounds, slab.selected, slab.variance, threshold, slab.gamma
            indicators.update(H, estimate, loadings, mean, covariance, *terms)
        root, failed = lapack.dpotrf(covariance, lower=True)
        if failed:  # rounding, where some direction of M is known almost exactly
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(values.clip(0))
        return (mean + root @ rng.standard_normal(len(mean))).reshape(self.a.shape)

    def update(
        self,
        gram: np.ndarray,
        score: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw gamma, M, theta, a and the hyperparameters, from the likelihood of theta + M Lambda; returns M."""
        M = self._draw_indicators_and_means(gram, score, loadings, scores, rng)
        score = score - lanes.apply(gram, M @ loadings)
        self.theta = lanes.draw_normal(gram, 1 / self.variance, score, rng.standard_normal(score.shape))
        pull = scores.score + lanes.apply(scores.gram, M)
        self.a = lanes.draw_normal(scores.gram, 1 / self.score_variance, pull, rng.standard_normal(M.shape))
        self._update_hyperparameters(gram, score, rng)
        return M

    def split(self, rng: np.random.Generator) -> None:
        """Draw the spike given theta."""
        slab, normal = self.slab, rng.standard_normal(self.theta.shape)
        self.spike = _spikes(self.theta, self._term, slab.gamma, slab.variance, self.spike_variance, normal)

    def _update_hyperparameters(self, gram: np.ndarray, score: np.ndarray, rng: np.random.Generator) -> None:
        layout, slab, c = self._layout, self.slab, self._c
        slab.update_given_sum(self.theta, self.spike_variance, rng)
        self.split(rng)
        large = self.theta - self.spike
        slab.update_given_slab(large, rng)
        c.update(self.spike, 1 / layout.spike_unit, rng)
        self._g.update(self.a, 1 / self._score_unit, rng)

        # Spikes that the data cannot see pin their own variance, so they also move together with it.
        jump = rng.standard_normal(c.v.shape) * self._reach
        threshold = -rng.standard_exponential(jump.shape) - log_prior_change(c.v, c.centre, c.sd, jump)
        pull = score - lanes.apply(gram, self.theta)
        c.v *= np.exp(
            jump * indicators.stretch(gram, pull, self.spike, self._bounds, layout.level, jump, threshold)
        )
        self.theta = large + self.spike

    def state(self, idle: np.ndarray) -> State:
        """A slab that is off follows its prior, from the standard normals ``idle``."""
        on, sd = (part.take(self._term, axis=0) for part in (self.slab.gamma, np.sqrt(self.slab.variance)))
        own = {"c": self._c.v, "g": self._g.v[:, 0], "a": self.a, "spike": self.spike}
        return self.slab.state() | own | {"slab": np.where(on, self.theta - self.spike, sd * idle)}
