"""Morris and Carroll's Metropolis-within-Gibbs sampler (their section 5), for the paper's WFMM.

With the random effects integrated out, it draws each coefficient's indicators and effects given its variances, and the
variances given the effects (`kernel`). It then moves any correlations, and draws the missing points given all else.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logit

from bayesfanova.models.mixed.diagonal.likelihood import (
    Statistics,
    assemble,
    total_log_likelihood,
)
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.numerics import adapt, log_prior_change, logistic
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.selection import regression
from bayesfanova.models.wfmm import conditionals
from bayesfanova.models.wfmm.kernel import Chain, Noise, Priors, sweep
from bayesfanova.models.wfmm.prior import CONJUGATE_SHAPE, WFMMPrior, cell_of_node, cells_of


class WFMMSweeper(Sweeper):
    """Steps (a) and (b) in one kernel, step (c) for each correlation, then the missing points."""

    cases = 4000

    def __init__(self, problem: MixedProblem, prior: WFMMPrior) -> None:
        self._blocks, self._gaps, self._cell = problem.blocks, problem.gaps, cell_of_node(problem)
        self._guess, self._step = prior.guess.T.copy(), prior.step.T.copy()
        conjugate = prior.ratio is not None
        variance = prior.for_kernels * (CONJUGATE_SHAPE if conjugate else 1)
        self.priors = Priors(
            problem.bounds,
            logit(prior.pi).T.copy(),
            np.sqrt(prior.tau)[problem.term].T.copy(),
            variance,
            conjugate,
        )
        self._statistics = Statistics(problem.blocks, problem.X)
        self._rho = np.zeros(len(problem.blocks.correlated))
        self.data, self.scratch = assemble(self._statistics, problem.d, self._rho, cells_of(problem))
        self.work = regression(problem.X.shape[1])
        if problem.gaps.size:
            self._d, self._X, self._rotation = problem.d, problem.X, conditionals.rotation(problem.blocks)

    def observe(self, observed: np.ndarray) -> None:
        self._d, (y, rss) = observed, self._statistics.of(observed)
        self.data = self.data._replace(y=y, rss=rss)

    def set_inclusion(self, pi: np.ndarray) -> None:
        self.priors.log_odds[:] = logit(pi).T

    def start(self, rng: np.random.Generator) -> State:
        priors, strata = self.priors, self._blocks.strata
        variances = self._guess * np.exp(
            rng.normal(size=(len(self._guess), 1 if priors.conjugate else self._guess.shape[1])) / 2
        )
        state = {
            "gamma": 1 * (priors.log_odds > logistic(rng, priors.log_odds.shape)).T,
            "slab": np.zeros(priors.sd.T.shape),
        }
        extra = {
            "s": variances.T[:strata],
            "q": variances.T[strata:],
            "rho": rng.uniform(0.05, 0.5, len(self._rho)),
            "gap": np.zeros(self._gaps.size),
        }
        return state | self._named(extra)

    def _named(self, values: State) -> State:
        state = {
            name: part
            for name, part in values.items()
            if name != "rho" and part.size and not (name == "q" and self.priors.conjugate)
        }
        return state | {f"rho_{i + 1}": np.asarray(rho) for i, rho in enumerate(values["rho"])}

    def begin(self, state: State) -> None:
        variances = np.vstack([state[name] for name in ("s", "q") if name in state]).T
        if self.priors.conjugate:
            variances = variances * self._guess / self._guess[:, :1]
        gamma = np.array(state["gamma"].T, np.int64, order="C")
        slab = np.array(state["slab"].T, float, order="C")
        b = np.repeat(gamma, np.diff(self.priors.bounds), axis=1) * slab
        self.chain = Chain(
            gamma, b, slab, np.array(variances, order="C"), self._step.copy(), np.zeros(variances.shape[1])
        )
        self._rho = np.array([state[f"rho_{i + 1}"] for i in range(len(self._rho))], float)
        self._rho_step, self._sweeps = np.full(len(self._rho), 0.05), 0
        self._gap = np.array(state.get("gap", []), float)
        self.data = self.data._replace(K=self._statistics.flattened(self._rho))
        if len(self._gap):
            self._refill()

    def _refill(self) -> None:
        self._filled = self._gaps.added(self._d, self._gap)
        y, rss = self._statistics.of(self._filled)
        self.data = self.data._replace(y=y, rss=rss)

    def _update_correlations(self, rng: np.random.Generator, rate: float) -> None:
        chain = self.chain
        current = total_log_likelihood(self.data, chain.variances, chain.b, self.scratch)
        for i, (_, lower) in enumerate(self._blocks.correlated):
            rho, accepted = self._rho.copy(), False
            rho[i] += self._rho_step[i] * rng.standard_normal()
            if lower < rho[i] < 1:
                # Half the moves rescale the variance by what a higher rho explains, to follow their ridge.
                moved = np.array(
                    [
                        part.correlation is not None and part.correlation.parameter == i
                        for part in self._blocks.components
                    ]
                )
                power = 1 + (lower == -1)
                jump = np.log((1 - self._rho[i] ** power) / (1 - rho[i] ** power)) * (rng.random() < 0.5)
                data = self.data._replace(K=self._statistics.flattened(rho))
                variances = chain.variances * np.exp(jump * moved)
                proposed = total_log_likelihood(data, variances, chain.b, self.scratch)
                prior = log_prior_change(self.priors.variance, chain.variances, jump * moved).sum()
                accepted = proposed - current + prior > -rng.standard_exponential()
                if accepted:
                    self.data, self._rho, current, chain.variances[:] = data, rho, proposed, variances
            self._rho_step[i] = adapt(self._rho_step[i], accepted, rate)

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        chain, blocks = self.chain, self._blocks
        self._sweeps += 1
        rate, shape = tune / math.sqrt(4 + self._sweeps), chain.variances.shape
        noise = Noise(
            logistic(rng, chain.gamma.shape),
            rng.standard_normal(chain.b.shape),
            rng.standard_normal(shape),
            rng.standard_exponential(shape),
        )
        sweep(self.data, self.priors, chain, noise, self.scratch, self.work, rate)
        for _ in range(2 if len(self._rho) else 0):
            self._update_correlations(rng, rate)
        if len(self._gap):
            variances, residual = chain.variances[self._cell], self._filled - self._X @ chain.b.T
            inverse = conditionals.invert(blocks.layout, self.data.K[blocks.strata :], variances)
            per_s = np.ascontiguousarray(1 / variances.T[: blocks.strata])
            conditionals.update_gaps(
                self._rotation,
                inverse,
                per_s,
                residual,
                blocks.Ut @ residual,
                self._gaps,
                self._gap,
                rng.standard_normal(len(self._gap)),
            )
            self._refill()

    def state(self) -> State:
        chain, strata = self.chain, self._blocks.strata
        extra = {
            "s": chain.variances.T[:strata],
            "q": chain.variances.T[strata:],
            "rho": self._rho,
            "gap": self._gap,
        }
        return {"gamma": chain.gamma.T, "slab": chain.slab.T} | self._named(extra)
