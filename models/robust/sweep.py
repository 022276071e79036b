"""Zhu, Brown and Morris's Gibbs sampler for the paper's robust WFMM, in which heavy tails are mixtures of normals.

At each coefficient it draws the local variances given the errors, and the effects and scales given those (`kernel`).
It then draws the missing points, each level's shrinkage given its effects, and the degrees of freedom by Metropolis.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logit

from bayesfanova.models.gaps import draw_gaps
from bayesfanova.models.linear.tails import first_df_step, log_constant, propose_df, total_log_density
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.numerics import adapt, log_prior_change
from bayesfanova.models.robust import kernel
from bayesfanova.models.robust.layout import arrange
from bayesfanova.models.robust.prior import NU_SHAPE, RobustPrior
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.selection import regression


class RobustSweeper(Sweeper):
    cases = 4000

    def __init__(self, problem: MixedProblem, prior: RobustPrior) -> None:
        d, gaps, tier, df = problem.d, problem.gaps, problem.tier, problem.options.fixed_df
        self.layout = layout = arrange(problem)
        self._gaps, self._bounds, self._prior = gaps, problem.bounds, prior
        fixed = {
            "pi": prior.pi,
            "nu2": prior.nu2,
            "df": None if df is None else np.full(len(layout.terms), float(df)),
        }
        self._fixed = {name: value for name, value in fixed.items() if value is not None}
        self.parts = ("moves of df",) if df is None else ()
        self.observe(d)
        _, self._starts, self._tier = np.unique(tier, return_index=True, return_inverse=True)
        self._incomplete = np.argsort(layout.curves)[gaps.curves]
        self.priors = prior.for_kernels
        m, p, widest = len(layout.units), layout.X.shape[1], layout.widest
        shapes = (len(d), m, (m, widest), (m, p + 1), m, (widest, widest), (p + 1, widest), max(p, m))
        self.scratch = kernel.Scratch(*map(np.zeros, (*shapes, (3, len(layout.X)))))
        self.work = regression(p)

    def observe(self, observed: np.ndarray) -> None:
        self._observed = np.ascontiguousarray(observed[self.layout.curves].T)

    def start(self, rng: np.random.Generator) -> State:
        prior, (length, components) = self._prior, self.priors.shape[:2]
        scales = prior.guess * np.exp(rng.normal(size=(components, length)) / 2)
        state = {
            "gamma": np.ones((len(self._bounds) - 1, length), int),
            "slab": prior.gls + 1e-3 * np.sqrt(scales[0]) * rng.normal(size=prior.gls.shape),
            "s": scales[:1],
            "q": scales[1:],
            "u": np.sqrt(scales[1:])[self.layout.term] * rng.normal(size=(len(self.layout.term), length)),
            "df": np.exp(rng.uniform(1, 3, components)),
            "pi": rng.beta(prior.pi_on, prior.pi_off),
            "nu2": rng.gamma(NU_SHAPE, 1 / prior.nu2_rate),
            "gap": np.zeros(self._gaps.size),
        }
        return {name: value for name, value in state.items() if value.size and name not in self._fixed}

    def begin(self, state: State) -> None:
        length = len(self._observed)
        state = (
            {"q": np.zeros((0, length)), "u": np.zeros((0, length)), "gap": np.zeros(0)} | state | self._fixed
        )
        self._slab, u, df, pi, nu2, self._gap = (
            np.array(state[name].T, float, order="C") for name in ("slab", "u", "df", "pi", "nu2", "gap")
        )
        scales = np.vstack([state["s"], state["q"]]).T.copy()
        gamma = np.array(state["gamma"].T, np.int64, order="C")
        b = np.repeat(gamma, np.diff(self._bounds), axis=1) * self._slab
        step = np.repeat(self._prior.step.T[..., None], 2, axis=2).copy()
        self.d = self._observed.copy()
        self.d += self._gaps.coefficients(self.d.shape[1], self._gap)[self.layout.curves].T
        self.chain = kernel.Chain(
            gamma,
            b,
            np.ones(gamma.shape),
            u,
            self.d.copy(),
            scales,
            df,
            logit(pi),
            nu2,
            step,
            np.zeros((length, len(self._incomplete))),
        )
        for node in range(length):
            kernel.residuals(self.layout, self.d[node], b[node], u[node], self.chain.e[node])
        self._pi, self._df_step, self._sweeps = pi, np.full(len(df), first_df_step(self.d.size)), 0

    def df_move(self, c: int, step: float) -> tuple[float, float, float]:
        """A new df, the log of the factor on all its scales, and the Metropolis ratio on log scales."""
        chain, terms = self.chain, self.layout.terms
        values = np.ascontiguousarray(chain.u[:, terms[c - 1] : terms[c]]) if c else chain.e
        old, scales = chain.df[c], chain.scales[:, c].copy()
        df, jump, prior = propose_df(old, step)
        fit = total_log_density(values, scales * math.exp(jump), df) - total_log_density(values, scales, old)
        fit += values.size * (log_constant(df) - log_constant(old))
        return df, jump, fit + prior + log_prior_change(self.priors[:, c], scales, jump)

    def _update_df(self, rng: np.random.Generator, rate: float) -> None:
        chain = self.chain
        for c in range(len(chain.df)):
            df, jump, ratio = self.df_move(c, self._df_step[c] * rng.standard_normal())
            accepted = ratio > -rng.standard_exponential()
            if accepted:
                chain.df[c] = df
                chain.scales[:, c] *= math.exp(jump)
            self._df_step[c] = adapt(self._df_step[c], accepted, rate)

    def _update_shrinkage(self, rng: np.random.Generator) -> None:
        """Steps 5 and 6 for the slabs. Those that are off are integrated out, then drawn from their prior."""
        chain, prior, width = self.chain, self._prior, np.diff(self._bounds)
        on = np.add.reduceat(chain.gamma, self._starts)
        if "pi" not in self._fixed:
            off = np.bincount(self._tier)[:, None] - on
            self._pi = rng.beta(prior.pi_on.T + on, prior.pi_off.T + off).clip(1e-300, 1 - 1e-16)
            chain.log_odds[:] = logit(self._pi)
        if "nu2" not in self._fixed:
            rate = prior.nu2_rate.T + np.add.reduceat(chain.gamma * chain.psi, self._starts) / 2
            chain.nu2[:] = rng.standard_gamma(NU_SHAPE + on * (width + 1) / 2) / rate

    def _update_gaps(self, rng: np.random.Generator) -> None:
        errors, precision = self.chain.e.T[self._incomplete], self.chain.kept.T.copy()
        change = draw_gaps(
            self._gaps,
            np.ascontiguousarray(errors),
            precision,
            self._gap,
            rng.standard_normal(len(self._gap)),
        ).T
        self.d[:, self._incomplete] += change
        self.chain.e[:, self._incomplete] += change

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        self._sweeps, self._rng, self._stale = self._sweeps + 1, rng, True
        rate = tune / math.sqrt(4 + self._sweeps)
        if self.isolated:  # the kernel would redraw the scales that go with df
            return self._update_df(rng, rate)
        kernel.sweep(
            self.layout,
            self.d,
            self._tier,
            self._bounds,
            self.priors,
            self._incomplete,
            self.chain,
            self.scratch,
            self.work,
            rate,
            rng,
        )
        if len(self._gap):
            self._update_gaps(rng)
        self._update_shrinkage(rng)
        if "df" not in self._fixed and self._sweeps > 20 * tune:  # first let the effects find the data
            self._update_df(rng, rate)

    def state(self) -> State:
        chain, width = self.chain, np.diff(self._bounds)
        if self._sweeps and self._stale:  # nothing else depends on the slabs that are off
            sd = np.sqrt(
                2 * self._rng.standard_gamma((width + 1) / 2, chain.gamma.shape) / chain.nu2[self._tier]
            )
            idle = np.repeat(sd, width, axis=1) * self._rng.standard_normal(chain.b.shape)
            self._slab, self._stale = np.where(np.repeat(chain.gamma, width, axis=1), chain.b, idle), False
        state = {
            "gamma": chain.gamma.T,
            "slab": self._slab.T,
            "s": chain.scales.T[:1],
            "q": chain.scales.T[1:],
            "u": chain.u.T,
            "df": chain.df,
            "pi": self._pi.T,
            "nu2": chain.nu2.T,
            "gap": self._gap,
        }
        return {name: value for name, value in state.items() if value.size and name not in self._fixed}
