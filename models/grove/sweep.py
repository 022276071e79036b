"""A blocked Gibbs sampler for Ma and Soriano's Markov grove. It shares no likelihood code with the exact pyramid.

At each coefficient it draws the states given their neighbours in the tree, with the effects integrated out; then the
effects given the states; and then the error variance given both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayesfanova._compiled import inner
from bayesfanova.exact.grove.prior import GrovePrior, GroveProblem
from bayesfanova.models.numerics import logistic
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.selection import Regression, draw_effects, log_bayes_factor, prepare, regression


class GroveArrays(NamedTuple):
    gram: np.ndarray  # (p, p): X'X
    ols: np.ndarray  # (T, p)
    rss: np.ndarray  # (T,)
    n: int
    bounds: np.ndarray  # (terms + 1,)
    slab: np.ndarray  # (T, p)
    log_move: np.ndarray  # (T, terms, 2, 2): log P(state | the parent's state)
    parent: np.ndarray  # (T,)


@inner
def _regress(problem: GroveArrays, node: int, s: float, gamma: np.ndarray, work: Regression) -> None:
    p = len(work.sd)
    for a in range(p):
        work.sd[a], work.score[a] = math.sqrt(problem.slab[node, a] * s), 0.0
        for c in range(p):
            work.gram[a * p + c] = problem.gram[a, c] / s
            work.score[a] += work.gram[a * p + c] * problem.ols[node, c]
    prepare(work, problem.bounds, gamma)


@inner
def subtree_odds(
    problem: GroveArrays, gamma: np.ndarray, s: np.ndarray, term: int, work: Regression, odds: np.ndarray
) -> None:
    """Each node's log likelihood ratio for a term being on, from its own data and all its descendants'."""
    odds[:] = 0.0
    for node in range(len(s) - 1, -1, -1):
        _regress(problem, node, s[node], gamma[node], work)
        odds[node] += log_bayes_factor(
            work, problem.bounds[term], problem.bounds[term + 1], gamma[node, term] == 1
        )
        if problem.parent[node] >= 0:
            move = problem.log_move[node, term]
            odds[problem.parent[node]] += np.logaddexp(move[1, 0], move[1, 1] + odds[node]) - np.logaddexp(
                move[0, 0], move[0, 1] + odds[node]
            )


@inner
def sweep(
    problem: GroveArrays,
    gamma: np.ndarray,
    b: np.ndarray,
    s: np.ndarray,
    work: Regression,
    odds: np.ndarray,
    logistic: np.ndarray,
    normal: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Update the states and effects given s, and leave in ``misfit`` the sum of squares that s depends on."""
    p = len(work.sd)
    for term in range(gamma.shape[1]):  # a whole tree at once: single states stick to their neighbours
        subtree_odds(problem, gamma, s, term, work, odds)
        for node in range(len(s)):
            move = problem.log_move[
                node, term, gamma[problem.parent[node], term] if problem.parent[node] >= 0 else 0
            ]
            gamma[node, term] = move[1] - move[0] + odds[node] > logistic[node, term]
    for node in range(len(s)):
        _regress(problem, node, s[node], gamma[node], work)
        draw_effects(work, problem.bounds, gamma[node], normal[node], b[node])
        misfit[node] = problem.rss[node]
        for a in range(p):
            misfit[node] += b[node, a] ** 2 / problem.slab[node, a]
            for c in range(p):
                misfit[node] += (
                    (b[node, a] - problem.ols[node, a])
                    * problem.gram[a, c]
                    * (b[node, c] - problem.ols[node, c])
                )


class GroveSweeper(Sweeper):
    cases = 4000

    def __init__(self, problem: GroveProblem, prior: GrovePrior) -> None:
        self._X, tier = problem.X, problem.transform.tier
        X, (ols, rss) = problem.X, self._least_squares(problem.d)
        with np.errstate(divide="ignore"):
            log_move = np.log(np.stack([1 - prior.on, prior.on], axis=-1))[tier]
        slab = np.ascontiguousarray(prior.slab[tier][:, problem.term])
        self.problem = GroveArrays(
            X.T @ X,
            ols,
            rss,
            len(X) - problem.search.flat,
            problem.bounds,
            slab,
            log_move,
            problem.transform.parent,
        )
        self._noise, self._spread = prior.noise[tier], prior.spread
        self._term, self._starts, self.work = problem.term, problem.transform.starts, regression(X.shape[1])

    def _least_squares(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ols = np.linalg.lstsq(self._X, d)[0]
        return ols.T.copy(), ((d - self._X @ ols) ** 2).sum(axis=0)

    def observe(self, observed: np.ndarray) -> None:
        ols, rss = self._least_squares(observed)
        self.problem = self.problem._replace(ols=ols, rss=rss)

    def _named(self, gamma: np.ndarray, slab: np.ndarray, s: np.ndarray) -> State:
        tiers = {f"gamma_{t}": part for t, part in enumerate(np.split(gamma.T, self._starts[1:-1], axis=1))}
        return tiers | {"slab": slab.T} | ({"s": s} if self._spread else {})

    def start(self, rng: np.random.Generator) -> State:
        move = self.problem.log_move
        gamma = (rng.random(move.shape[:2]) < rng.random()) | (move[:, :, 0, 1] == 0)
        return self._named(1 * gamma, self.problem.ols, self._noise * np.exp(rng.normal(size=len(gamma)) / 2))

    def begin(self, state: State) -> None:
        self.gamma = np.array(
            np.hstack([state[f"gamma_{t}"] for t in range(len(self._starts) - 1)]).T, np.int64, order="C"
        )
        self._slab = np.array(state["slab"].T, float, order="C")
        self.s = np.array(state.get("s", self._noise), float)

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        problem, b, misfit = self.problem, np.empty(self._slab.shape), np.empty(len(self.s))
        normal = rng.standard_normal(b.shape)
        sweep(
            problem,
            self.gamma,
            b,
            self.s,
            self.work,
            np.empty(len(self.s)),
            logistic(rng, self.gamma.shape),
            normal,
            misfit,
        )
        on = self.gamma[:, self._term]
        if self._spread:
            shape = 1 / self._spread + (problem.n + on.sum(axis=1)) / 2
            self.s = (self._noise / self._spread + misfit / 2) / rng.standard_gamma(shape)
        self._slab = np.where(on, b, np.sqrt(problem.slab * self.s[:, None]) * normal)

    def state(self) -> State:
        return self._named(self.gamma, self._slab, self.s)
