"""A collapsed Metropolis-within-Gibbs sampler for the GP at each curve's own positions.

It moves the hyperparameters with all mean curves integrated out, and then draws those curves as one normal block.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfanova.estimates.residuals import unexplained
from bayesfanova.models.process.laws import Hyperparameters, Law
from bayesfanova.models.process.marginal import laplace
from bayesfanova.models.process.own_times.model import ScatteredProblem
from bayesfanova.models.process.prior import CurvePrior, default_laws
from bayesfanova.models.process.problem import ProcessPrior
from bayesfanova.models.process.spectrum import MEAN_NOISE, MEAN_SIGMA2, SIGMA2, TAU2
from bayesfanova.models.process.walk import Walk
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.runtime.tasks import one_blas_thread

MOVES = 3


class Solved(NamedTuple):
    """mu and the groups' departures from it are ``prior @ w``, for w ~ N(root'^-1 score, (root root')^-1)."""

    log_marginal: float
    prior: list[np.ndarray]
    root: np.ndarray
    score: np.ndarray


class Marginal:
    """The hyperparameters' log posterior."""

    def __init__(self, problem: ScatteredProblem, hyper: Hyperparameters) -> None:
        self._problem, self._hyper, self.y = problem, hyper, problem.y

    def solve(self, logs: np.ndarray) -> Solved:
        problem, m = self._problem, len(self._problem.grid)
        grams, total = np.zeros((problem.groups, m + 1, m + 1)), 0.0  # of [A | y]
        for batch in problem.batches:
            root = problem.roots(batch, logs) * np.exp(logs[TAU2 + batch.group] / 2)
            white = (np.linalg.inv(root) @ np.dstack([batch.A, self.y[batch.points]])).reshape(-1, m + 1)
            grams[batch.group] += white.T @ white
            total -= np.log(root.diagonal(0, 1, 2)).sum()
        K, B = problem.geometry.K(logs), problem.geometry.B(logs)
        common = np.linalg.cholesky(np.exp(logs[MEAN_SIGMA2]) * K + np.exp(logs[MEAN_NOISE]) * B)
        own = np.linalg.cholesky(np.exp(logs[SIGMA2]) * K)
        both, size = np.hstack([common, own]), m * (1 + problem.groups)
        precision, score = np.eye(size), np.zeros(size)
        for u, gram in enumerate(grams, 1):
            used = np.r_[:m, u * m : (u + 1) * m]
            precision[np.ix_(used, used)] += both.T @ gram[:m, :m] @ both
            score[used] += gram[m, :m] @ both
        root = linalg.cholesky(precision, lower=True, check_finite=False)
        score = linalg.solve_triangular(root, score, lower=True, check_finite=False)
        total += (score @ score - grams[:, m, m].sum()) / 2 - np.log(root.diagonal()).sum()
        return Solved(total, [common, *[own] * problem.groups], root, score)

    def __call__(self, logs: np.ndarray) -> float:
        prior = self._hyper.log_prior(logs)
        with suppress(np.linalg.LinAlgError):  # a proposal too extreme to factorise is refused
            if prior > -np.inf:
                return prior + self.solve(logs).log_marginal
        return -np.inf


def at_mode(problem: ScatteredProblem, prior: ProcessPrior) -> CurvePrior:
    hyper = problem.hyper(prior)
    with one_blas_thread():
        guess, covariance = laplace(Marginal(problem, hyper), hyper, hyper.typical)
    # The mode was found with the groups' noises moving together.
    apart = hyper.free * (np.arange(len(guess)) >= TAU2) * 2 * problem.groups / len(problem.y)
    return CurvePrior(prior.laws, guess, covariance + np.diag(apart))


def learn(problem: ScatteredProblem) -> CurvePrior:
    """The spread about a cubic in x stands in for that between curves."""
    x = problem.scaled(problem.data.grid[np.nonzero(np.isfinite(problem.data.values))[1]])
    powers = np.vander(x, min(4, max(len(x) // 3, 1)))
    spread = max(float(unexplained(problem.y, powers).var()), 1e-6)
    white = spread / 8 if problem.options.deviation else spread
    laws = default_laws(problem, spread, spread, white) | {"mean_noise": Law("fixed", 1e-4 * spread)}
    return at_mode(problem, ProcessPrior(problem.laws(laws)))


class ScatteredSweeper(Sweeper):
    def __init__(self, problem: ScatteredProblem, prior: CurvePrior) -> None:
        self._hyper = problem.hyper(prior)
        self._prior = prior
        self._shape = (problem.groups, len(problem.grid))
        self._problem, self._target = problem, Marginal(problem, self._hyper)

    def observe(self, observed: np.ndarray) -> None:
        self._target.y = observed

    def start(self, rng: np.random.Generator) -> State:
        if self._target.y is not self._problem.y:
            self._problem = replace(self._problem, y=self._target.y)
            self._prior = at_mode(self._problem, self._prior)
        step = rng.multivariate_normal(0 * self._prior.guess, self._prior.covariance, check_valid="ignore")
        logs = self._prior.guess + 2 * step.clip(-1, 1)
        return self._hyper.unpack(logs) | {"mu": np.zeros(self._shape[1]), "atoms": np.zeros(self._shape)}

    def begin(self, state: State) -> None:
        self._logs, self._drawn = self._hyper.pack(state), {name: state[name] for name in ("mu", "atoms")}
        self._current = self._target(self._logs)
        self._walk = Walk(np.flatnonzero(self._hyper.free), self._prior.guess, self._prior.covariance)

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        for _ in range(MOVES):
            self._logs, self._current = self._walk.move(self._logs, self._current, self._target, rng, tune)
        _, prior, root, score = self._target.solve(self._logs)
        w = linalg.solve_triangular(root, score + rng.standard_normal(len(score)), lower=True, trans="T")
        mu, *departures = (part @ values for part, values in zip(prior, w.reshape(len(prior), -1)))
        self._drawn = {"mu": mu, "atoms": mu + np.array(departures)}

    def state(self) -> State:
        return self._hyper.unpack(self._logs) | self._drawn
