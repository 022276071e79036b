"""The slab, which is the large part of an effect, and the Metropolis updates of its hyperparameters.

In the WFMM it is a few wavelet coefficients that are switched on. In the GP it is a smooth Gaussian process.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import logit

from bayesfanova.models.mixed.prior import FactorLayout
from bayesfanova.models.sampling.library import Tensor
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.scales import accept, log_prior_change


class Slab(ABC):
    """A chain's ``gamma`` and the slab's ``variance``, both (terms, nodes), and their hyperparameters."""

    gamma: np.ndarray
    variance: np.ndarray
    selected: np.ndarray  # the terms whose indicators can be off

    def __init__(self, layout: FactorLayout) -> None:
        self.layout = layout

    @abstractmethod
    def start(self, rng: np.random.Generator) -> State: ...

    @abstractmethod
    def begin(self, state: State) -> None: ...

    @abstractmethod
    def state(self) -> State: ...

    def log_odds(self) -> np.ndarray:
        return np.zeros(self.gamma.shape)

    def update_given_sum(self, theta: np.ndarray, spike: np.ndarray, rng: np.random.Generator) -> None:
        """Before theta is split into slab and spike; ``spike`` (terms, nodes) is the latter's variance."""
        return None

    def update_given_slab(self, large: np.ndarray, rng: np.random.Generator) -> None:
        """After the split; ``large`` is gamma * slab."""
        return None


class Sparse(Slab):
    """gamma ~ Bernoulli(pi), with a pi and a variance tau for each level."""

    given_pi: np.ndarray | None = None  # where a user's own model sets it

    def start(self, rng: np.random.Generator) -> State:
        layout = self.layout
        shape = len(layout.baseline), len(layout.sizes)
        pi = {"pi": rng.beta(1, layout.sizes, shape)} if self.given_pi is None else {}
        return pi | {
            "gamma": np.ones(layout.slab_scale.shape, int),
            "tau": layout.prior.tau.scattered(shape, rng),
        }

    def begin(self, state: State) -> None:
        layout, prior = self.layout, self.layout.prior
        self._tau = prior.tau.pooled(state["tau"], layout.problem.term, layout.resolution)
        self._pi = state.get("pi", state["tau"])
        self.gamma = np.array(state["gamma"], np.int64, order="C")
        self.selected, chosen = np.flatnonzero(~layout.baseline), 1.0 * ~layout.baseline
        self._precision = chosen / layout.slab_scale
        self._fixed, self._unit = layout.baseline * layout.slab_scale, chosen * layout.slab_scale
        # The two shapes of pi's beta law with every indicator off, and what each one that is on adds.
        all_off = np.broadcast_arrays(1.0, (prior.sparsity + chosen) * layout.sizes)
        self._all_off, self._each_on = np.array(all_off), np.array([chosen, -chosen])
        self._refresh()

    def _refresh(self) -> None:
        self.variance = self._tau.by_node * self._unit + self._fixed

    def log_odds(self) -> np.ndarray:
        if self.given_pi is not None:
            return logit(self.given_pi)
        return logit(self._pi).take(self.layout.resolution, axis=1)

    def update_given_slab(self, large: np.ndarray, rng: np.random.Generator) -> None:
        gamma = self.gamma.astype(float)
        on, off = rng.standard_gamma(self._all_off + self._each_on * (gamma @ self.layout.by_resolution))
        self._pi = np.minimum(on / (on + off), 1 - 1e-16)
        self._tau.update(large, gamma * self._precision, rng)
        self._refresh()

    def state(self) -> State:
        return {"gamma": self.gamma, "tau": self._tau.v} | ({"pi": self._pi} if self.given_pi is None else {})


def smooth_variance(
    layout: FactorLayout, sigma2: np.ndarray | Tensor, length: np.ndarray | Tensor
) -> np.ndarray | Tensor:
    """(terms, nodes): sigma2 times the spectrum of each term's kernel. The baseline keeps its own."""
    assert layout.prior.kernel is not None
    smooth = (sigma2 * layout.prior.error)[:, None] * layout.prior.kernel.spectrum(length)
    return smooth * ~layout.baseline + layout.slab_scale * layout.baseline


class Smooth(Slab):
    """Always on, with the variances sigma2 S(frequency; length) of a stationary kernel, for each term."""

    def __init__(self, layout: FactorLayout) -> None:
        super().__init__(layout)
        assert layout.prior.kernel is not None
        self._kernel = layout.prior.kernel

    def start(self, rng: np.random.Generator) -> State:
        shape = (len(self.layout.baseline),)
        return {name: getattr(self._kernel, name).scattered(shape, rng) for name in ("sigma2", "length")}

    def begin(self, state: State) -> None:
        self._values = np.array([state["sigma2"], state["length"]], float)
        self.variance = smooth_variance(self.layout, *self._values)
        self.gamma, self.selected = np.ones(self.variance.shape, np.int64), np.zeros(0, int)

    def update_given_sum(self, theta: np.ndarray, spike: np.ndarray, rng: np.random.Generator) -> None:
        layout, laws = self.layout, (self._kernel.sigma2, self._kernel.length)
        squares = layout.by_term @ theta**2

        def log_likelihood(variance: np.ndarray) -> np.ndarray:
            return -(layout.width * np.log(variance + spike) + squares / (variance + spike)).sum(axis=1) / 2

        current = log_likelihood(self.variance)
        for _ in range(2):  # the best step is anywhere between that of a clear effect and that of the prior
            jump = (
                rng.standard_normal(self._values.shape)
                * [[law.sd] for law in laws]
                * 2 ** (1 - 4 * rng.random())
            )
            variance = smooth_variance(self.layout, *self._values * np.exp(jump))
            proposed = log_likelihood(variance)
            ratio = proposed - current
            for law, values, step in zip(laws, self._values, jump):
                ratio += log_prior_change(values, np.log(law.median), law.sd, step)
            moved = accept(ratio, rng)
            self._values *= np.exp(jump * moved)
            self.variance[moved], current[moved] = variance[moved], proposed[moved]

    def state(self) -> State:
        return {"sigma2": self._values[0], "length": self._values[1]}


def slab_of(layout: FactorLayout) -> Slab:
    return Sparse(layout) if layout.prior.kernel is None else Smooth(layout)
