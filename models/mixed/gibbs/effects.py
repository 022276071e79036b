"""The Gibbs update of the fixed effects, given the loadings and the variances.

It draws the indicators with the effects integrated out (`indicators`), then the effects' normal parts given the
indicators, and then their prior variances by Metropolis moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bayesfanova._compiled import kernel
from bayesfanova.models.linear import batched
from bayesfanova.models.linear.mixed_model import Eliminated
from bayesfanova.models.mixed.gibbs import indicators
from bayesfanova.models.mixed.gibbs.slabs import Slab
from bayesfanova.models.mixed.prior import FactorLayout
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


def _estimate(gram: np.ndarray, rhs: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each coefficient, the least-squares estimate, and its precision about 0 for effects of this ``variance``."""
    covariance = batched.invert(gram, np.zeros(rhs.shape))
    return batched.apply(covariance, rhs), batched.invert(covariance, variance)


class Effects:
    """theta = gamma * slab + spike (p, nodes), the effects' scores a (p, K), and their trends alpha (p, Q)."""

    def __init__(self, layout: FactorLayout, slab: Slab, state: State) -> None:
        self._layout, prior, term, self.slab = layout, layout.prior, layout.problem.term, slab
        self._term, self._bounds, self._proposal_scale = term, layout.problem.bounds, layout.sizes**-0.25
        slab.begin(state)
        self.a, self.spike = (np.array(state[name], float, order="C") for name in ("a", "spike"))
        self._c = prior.c.pooled(state["c"], term, layout.resolution)
        self._g = prior.g.pooled(state["g"][:, None], term, np.zeros(prior.factors, np.int64))
        self._score_scale = np.repeat(prior.error[:, None], prior.factors, axis=1)
        self.theta = slab.gamma[term] * state["slab"] + self.spike
        Q = len(layout.trends)
        self.alpha = np.array(state.get("alpha", self.a[:, :0]), float, order="C")
        self._w = prior.w.pooled(state.get("w", self._score_scale[:, :0]), term, np.arange(Q))
        self._trend_scale = np.repeat(prior.error[:, None], Q, axis=1)

    @property
    def trend(self) -> np.ndarray:
        return self.alpha @ self._layout.trends

    @property
    def fixed(self) -> np.ndarray:
        """The effects, but for their part along the factors."""
        return self.theta + self.trend

    @property
    def spike_variance(self) -> np.ndarray:
        return self._c.by_node * self._layout.prior.spike_scale

    @property
    def variance(self) -> np.ndarray:
        """Of theta, given the indicators."""
        return (self.slab.gamma * self.slab.variance + self.spike_variance).take(self._term, axis=0)

    @property
    def score_variance(self) -> np.ndarray:
        """Of a."""
        return (self._g.v * self._score_scale).take(self._term, axis=0)

    @property
    def trend_variance(self) -> np.ndarray:
        """Of alpha."""
        return (self._w.v * self._trend_scale).take(self._term, axis=0)

    def draw_indicators_given_theta(self, rng: np.random.Generator) -> None:
        """With nothing integrated out. That is enough where the slab is not far wider than the spike."""
        slab, off = self.slab, self.spike_variance
        squares, on = self._layout.by_term @ self.theta**2, off + slab.variance
        gain = (squares * (1 / off - 1 / on) - self._layout.width * np.log(on / off)) / 2
        slab.gamma[slab.selected] = (gain + slab.log_odds() > logistic(rng, gain.shape))[slab.selected]

    def _draw_indicators_and_means(
        self,
        gram: np.ndarray,
        rhs: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """With theta and a integrated out, where X M is added to the scores; returns M beside alpha.

        The trends are loadings that are fixed and have no scores.
        """
        slab, layout = self.slab, self._layout
        estimate, H = _estimate(gram, rhs, self.variance)
        own_estimate, score_precision = _estimate(scores.gram, scores.rhs, self.score_variance)
        loadings = layout.at_loaded(loadings)
        side = layout.at_loaded(batched.apply(H, estimate)) @ loadings.T
        side[:, : self.a.shape[1]] -= batched.apply(score_precision, own_estimate)
        normal = rng.standard_normal(side.size)
        means = indicators.posterior_of_means(
            layout.at_loaded(H), loadings, score_precision, 1 / self.trend_variance, side.ravel(), normal
        )
        if len(slab.selected):
            threshold = logistic(rng, slab.gamma.shape) - slab.log_odds()
            terms = self._bounds, slab.selected, slab.variance, threshold, slab.gamma
            indicators.update(H, estimate, layout.prior.loaded, loadings, means, *terms)
        return (means.mean + means.deviation).reshape(side.shape)

    def update(
        self,
        gram: np.ndarray,
        rhs: np.ndarray,
        loadings: np.ndarray,
        scores: Eliminated,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw gamma, M, alpha, theta, a and the hyperparameters; returns M.

        ``gram`` and ``rhs`` are the likelihood of theta + alpha F + M Lambda, and ``scores`` is that of a - M.
        """
        K, loadings = len(loadings), np.concatenate([loadings, self._layout.trends])
        means = self._draw_indicators_and_means(gram, rhs, loadings, scores, rng)
        rhs = rhs - batched.apply(gram, means @ loadings)
        M = means[:, :K].copy()
        self.alpha = means[:, K:].copy()
        self.theta = batched.draw_normal(gram, 1 / self.variance, rhs, rng.standard_normal(rhs.shape))
        side = scores.rhs + batched.apply(scores.gram, M)
        self.a = batched.draw_normal(scores.gram, 1 / self.score_variance, side, rng.standard_normal(M.shape))
        gradient, groups = rhs - batched.apply(gram, self.theta), (self._bounds, self._layout.resolution)
        self.update_hyperparameters(
            lambda *move: indicators.stretch(gram, gradient, self.spike, *groups, *move), rng
        )
        return M

    def split(self, rng: np.random.Generator) -> None:
        """Draw the spike given theta."""
        slab, normal = self.slab, rng.standard_normal(self.theta.shape)
        self.spike = _spikes(self.theta, self._term, slab.gamma, slab.variance, self.spike_variance, normal)

    def update_hyperparameters(
        self, stretch: Callable[[np.ndarray, np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> None:
        """``stretch`` knows the likelihood, and does to the spike what `indicators.stretch` does."""
        layout, slab, c = self._layout, self.slab, self._c
        slab.update_given_sum(self.theta, self.spike_variance, rng)
        self.split(rng)
        large = self.theta - self.spike
        slab.update_given_slab(large, rng)
        c.update(self.spike, 1 / layout.prior.spike_scale, rng)
        self._g.update(self.a, 1 / self._score_scale, rng)
        self._w.update(self.alpha, 1 / self._trend_scale, rng)

        # Where the data say little of the spikes, they and their variance c each keep the other from changing.
        # So both are also rescaled together, which is a non-centred update.
        jump = rng.standard_normal(c.v.shape) * self._proposal_scale
        threshold = -rng.standard_exponential(jump.shape) - log_prior_change(c.v, c.centre, c.sd, jump)
        c.v *= np.exp(jump * stretch(jump, threshold))
        self.theta = large + self.spike

    def state(self) -> State:
        hyperparameters = {
            "c": self._c.v,
            "g": self._g.v[:, 0],
            "a": self.a,
            "w": self._w.v,
            "alpha": self.alpha,
        }
        return self.slab.state() | hyperparameters

    def parts(self, off_normals: np.ndarray) -> State:
        """The slab and the spike. A slab that is off follows its prior, from the standard normals ``off_normals``."""
        on, sd = (part.take(self._term, axis=0) for part in (self.slab.gamma, np.sqrt(self.slab.variance)))
        return {"spike": self.spike, "slab": np.where(on, self.theta - self.spike, sd * off_normals)}
