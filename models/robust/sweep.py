"""Zhu, Brown and Morris's Gibbs sampler for the paper's robust WFMM, in which heavy tails are mixtures of normals.

A sweep moves the scales by Metropolis, and draws each value's local variance given them. With the random effects
integrated out, it moves their scales again and draws the indicators and effects. It then draws the random effects, the
missing points, each level's shrinkage given its effects, and the degrees of freedom.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from bayesfanova._compiled import kernel
from bayesfanova.models.gaps import draw_gaps
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.linear.tails import draw_precisions, first_df_step, propose_df
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.numerics import adapt, log_prior_change
from bayesfanova.models.robust.prior import NU_SHAPE, RobustPrior
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import accept
from bayesfanova.models.selection import Regression, draw_effects, prepare, regression, update_indicators


@kernel
def _select(
    gram: np.ndarray,
    rhs: np.ndarray,
    sd: np.ndarray,
    log_odds: np.ndarray,
    bounds: np.ndarray,
    variates: tuple[np.ndarray, np.ndarray],
    work: Regression,
    gamma: np.ndarray,
    b: np.ndarray,
) -> None:
    """Each coefficient's indicators and then its effects, from logistic and normal ``variates``. Nodes come first."""
    for node in range(len(b)):
        work.gram[:], work.score[:], work.sd[:] = gram[node], rhs[node], sd[node]
        prepare(work, bounds, gamma[node])
        update_indicators(work, bounds, log_odds[node], gamma[node], variates[0][node])
        draw_effects(work, bounds, gamma[node], variates[1][node], b[node])


class RobustSweeper(Sweeper):
    """``lmm`` holds the scales, the df, the random effects and the errors. Its own arrays have the nodes first."""

    cases = 4000

    def __init__(self, problem: MixedProblem, prior: RobustPrior) -> None:
        df, self._structure = problem.options.noise.df, problem.structure
        self._gaps, self._bounds, self._prior, self._d = problem.gaps, problem.bounds, prior, problem.d
        self._width, self._laws = np.diff(problem.bounds), prior.for_kernels
        fixed = {
            "pi": prior.pi,
            "nu2": prior.nu2,
            "df": None if df is None else np.full(len(prior.guess), float(df)),
        }
        self._fixed = {name: value for name, value in fixed.items() if value is not None}
        self.parts = ("moves of df",) if df is None else ()
        _, self._starts, self._tier = np.unique(problem.tier, return_index=True, return_inverse=True)

    def observe(self, observed: np.ndarray) -> None:
        self._d = observed

    def start(self, rng: np.random.Generator) -> State:
        prior, structure = self._prior, self._structure
        scales = prior.guess * np.exp(rng.normal(size=prior.guess.shape) / 2)
        state = {
            "gamma": np.ones((len(self._width), len(self._tier)), int),
            "slab": prior.gls + 1e-3 * np.sqrt(scales[0]) * rng.normal(size=prior.gls.shape),
            "s": scales[:1],
            "q": scales[1:],
            "u": rng.normal(0, np.sqrt(scales[structure.component[structure.n :]])),
            "df": np.exp(rng.uniform(1, 3, len(scales))),
            "pi": rng.beta(prior.pi_on, prior.pi_off),
            "nu2": rng.gamma(NU_SHAPE, 1 / prior.nu2_rate),
            "gap": np.zeros(self._gaps.size),
        }
        return self._named(state)

    def _named(self, state: State) -> State:
        return {name: value for name, value in state.items() if value.size and name not in self._fixed}

    def begin(self, state: State) -> None:
        none = np.zeros((0, len(self._tier)))
        state = {"q": none, "u": none, "gap": np.zeros(0)} | state | self._fixed
        self._slab, self._pi, self._nu2, self._gap = (
            np.array(state[name].T, float, order="C") for name in ("slab", "pi", "nu2", "gap")
        )
        self._gamma = np.array(state["gamma"].T, np.int64, order="C")
        self._b = self._gamma.repeat(self._width, axis=1) * self._slab
        v, u, df = (
            np.array(part, float, order="C")
            for part in (np.vstack([state["s"], state["q"]]), state["u"], state["df"])
        )
        errors = self._residuals() - self._structure.Z @ u
        # The paper's random slopes are not correlated with their intercepts.
        self.lmm = LinearMixedModel(
            self._structure, v, np.zeros((len(self._structure.pairs), v.shape[1])), u, errors, df
        )
        self._steps = np.array([self._prior.step] * 2)
        self._df_step = np.full(len(df), first_df_step(errors.size))
        self._work, self._sweeps = regression(self._b.shape[1]), 0

    def _residuals(self) -> np.ndarray:
        return self._gaps.added(self._d, self._gap) - self._structure.X @ self._b.T

    def prior_change(self, c: int, jump: np.ndarray | float) -> np.ndarray:
        """At each node, in the log prior of a component's log scale."""
        return log_prior_change(self._laws[:, c], self.lmm.v[c], jump)

    def _move_scales(
        self,
        c: int,
        kind: int,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
        rate: float,
    ) -> None:
        v, jump = self.lmm.v, self._steps[kind, c] * rng.standard_normal(len(self._tier))
        trial = v.copy()
        trial[c] *= np.exp(jump)
        moved = accept(log_likelihood(trial) - log_likelihood(v) + self.prior_change(c, jump), rng)
        v[c, moved] = trial[c, moved]
        self._steps[kind, c] *= np.exp(rate * (moved - 0.44))

    def _update_scales(self, rng: np.random.Generator, rate: float) -> None:
        lmm = self.lmm
        assert lmm.df is not None
        for c, df in enumerate(lmm.df):
            self._move_scales(c, 0, partial(lmm.log_densities, c, df=df), rng, rate)
        lmm.update_local(rng)
        if self._structure.m:  # a small q keeps u small, and a small u keeps q small
            log_likelihood = lmm.collapsed_likelihood()
            for c in range(1, len(lmm.v)):
                self._move_scales(c, 1, log_likelihood, rng, rate)
            lmm.refresh()

    def _slab_variances(self, rng: np.random.Generator) -> np.ndarray:
        """The local variances (nodes, terms): given the slabs that are on, and from the prior for the others."""
        nu2, on = self._nu2[self._tier], self._gamma > 0
        psi = 2 * rng.standard_gamma((self._width + 1) / 2, nu2.shape) / nu2
        precision = np.empty(on.sum())
        sizes = np.sqrt(np.add.reduceat(self._b**2, self._bounds[:-1], axis=1) * nu2 / 2)
        draw_precisions(sizes[on], 1.0, 0.0, rng, precision)
        psi[on] = 2 / (nu2[on] * precision)
        return psi

    def _update_effects(self, psi: np.ndarray, rng: np.random.Generator) -> None:
        system = self.lmm.eliminate(self._structure.X, self._gaps.added(self._d, self._gap))
        gram = system.gram.reshape(-1, len(psi)).T.copy()
        sd = np.sqrt(psi).repeat(self._width, axis=1)
        variates = (rng.logistic(size=psi.shape), rng.standard_normal(sd.shape))
        odds = logit(self._pi)[self._tier]
        _select(gram, system.rhs.T.copy(), sd, odds, self._bounds, variates, self._work, self._gamma, self._b)
        self.lmm.draw_effects(system.table, self._residuals(), rng)

    def _update_gaps(self, rng: np.random.Generator) -> None:
        rows, lmm = self._gaps.curves, self.lmm
        lmm.e[rows] += draw_gaps(
            self._gaps, lmm.e[rows], lmm.weight[rows], self._gap, rng.standard_normal(len(self._gap))
        )

    def _update_shrinkage(self, psi: np.ndarray, rng: np.random.Generator) -> None:
        """Steps 5 and 6 for the slabs. Those that are off are integrated out, then drawn from their prior."""
        prior, on = self._prior, np.add.reduceat(self._gamma, self._starts)
        if "pi" not in self._fixed:
            off = np.bincount(self._tier)[:, None] - on
            self._pi = rng.beta(prior.pi_on.T + on, prior.pi_off.T + off).clip(1e-300, 1 - 1e-16)
        if "nu2" not in self._fixed:
            rate = prior.nu2_rate.T + np.add.reduceat(self._gamma * psi, self._starts) / 2
            self._nu2 = rng.standard_gamma(NU_SHAPE + on * (self._width + 1) / 2) / rate
        variance = 2 * rng.standard_gamma((self._width + 1) / 2, psi.shape) / self._nu2[self._tier]
        idle = np.sqrt(variance).repeat(self._width, axis=1) * rng.standard_normal(self._b.shape)
        self._slab = np.where(self._gamma.repeat(self._width, axis=1), self._b, idle)

    def df_move(self, c: int, step: float) -> tuple[float, float, float]:
        """A new df, the log of the factor on all its scales, and the Metropolis ratio on log scales."""
        lmm = self.lmm
        assert lmm.df is not None
        df, jump, prior = propose_df(lmm.df[c], step)
        fit = lmm.log_density(c, math.exp(jump), df) - lmm.log_density(c, 1.0, lmm.df[c])
        return df, jump, fit + prior + self.prior_change(c, jump).sum()

    def _update_df(self, rng: np.random.Generator, rate: float) -> None:
        lmm = self.lmm
        assert lmm.df is not None
        for c in range(len(lmm.df)):
            df, jump, ratio = self.df_move(c, self._df_step[c] * rng.standard_normal())
            if accepted := ratio > -rng.standard_exponential():
                lmm.df[c] = df
                lmm.v[c] *= math.exp(jump)
            self._df_step[c] = adapt(self._df_step[c], accepted, rate)

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        self._sweeps += 1
        rate = tune / math.sqrt(4 + self._sweeps)
        if self.isolated:  # a whole sweep would redraw the scales that go with df
            return self._update_df(rng, rate)
        self._update_scales(rng, rate)
        self._update_effects(psi := self._slab_variances(rng), rng)
        if len(self._gap):
            self._update_gaps(rng)
        self._update_shrinkage(psi, rng)
        if "df" not in self._fixed and self._sweeps > 20 * tune:  # first let the effects find the data
            self._update_df(rng, rate)

    def state(self) -> State:
        lmm = self.lmm
        assert lmm.df is not None
        effects = {
            "gamma": self._gamma.T,
            "slab": self._slab.T,
            "pi": self._pi.T,
            "nu2": self._nu2.T,
            "gap": self._gap,
        }
        return self._named(effects | {"s": lmm.v[:1], "q": lmm.v[1:], "u": lmm.u, "df": lmm.df})
