"""The priors of the three models of whole curves, scaled from the data, and their hyperparameters' mode."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesfanova.models.process import spectrum
from bayesfanova.models.process.laws import Hyperparameters, Law
from bayesfanova.models.process.problem import CurveProblem, ProcessPrior
from bayesfanova.models.process.spectrum import SIGMA2, TAU2, Geometry, Spectrum, Sums
from bayesfanova.runtime.tasks import one_blas_thread


@dataclass(frozen=True, eq=False)
class CurvePrior(ProcessPrior):
    guess: np.ndarray  # the log hyperparameters' mode under the GP, from which chains start
    covariance: np.ndarray  # and their rough covariance there


class Target:
    """The hyperparameters' log posterior given a partition. It remembers its last few factorisations."""

    def __init__(
        self, geometry: Geometry, hyper: Hyperparameters, y: np.ndarray, group: np.ndarray, atom: np.ndarray
    ) -> None:
        self._geometry, self._hyper, self.y, self._group, self.atom = geometry, hyper, y, group, atom
        self._recent: dict[bytes, Spectrum] = {}

    def spectrum(self, logs: np.ndarray) -> Spectrum:
        key = logs[:SIGMA2].tobytes()
        found = self._recent.pop(key, None) or self._geometry.spectrum(logs)
        self._recent = dict(list(self._recent.items())[-3:]) | {key: found}
        return found

    def sums(self, logs: np.ndarray) -> Sums:
        return spectrum.summed(self.y @ self.spectrum(logs).V, self.atom, self._group)

    def __call__(self, logs: np.ndarray) -> float:
        prior = self._hyper.log_prior(logs)
        with suppress(np.linalg.LinAlgError):  # a proposal too extreme to factorise is refused
            if prior > -np.inf:
                found = self.spectrum(logs)
                return prior + spectrum.log_marginal(logs, found.values, found.log_det, self.sums(logs))
        return -np.inf


def laplace(
    target: Callable[[np.ndarray], float], hyper: Hyperparameters, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a covariance near ``start``, with all groups' noise moving together."""
    moves = np.eye(len(start))[: TAU2 + 1]
    moves[TAU2, TAU2:] = 1
    moves = moves[hyper.free[: TAU2 + 1]][
        ::-1
    ]  # the slow directions last, so that the others share a factorisation
    if not len(moves):
        return start, np.zeros((len(start),) * 2)

    def loss(step: np.ndarray) -> float:
        return min(-target(start + step @ moves), 1e100)

    found = optimize.minimize(
        loss,
        np.zeros(len(moves)),
        method="L-BFGS-B",
        bounds=[(-20, 20)] * len(moves),
        options={"eps": 1e-5, "ftol": 1e-8, "maxiter": 60},
    )
    h, hessian = 0.03 * np.eye(len(moves)), np.zeros((len(moves),) * 2)
    up, down = (np.array([loss(found.x + sign * step) for step in h]) for sign in (1, -1))
    for a in range(len(moves)):
        hessian[a, a] = up[a] + down[a] - 2 * found.fun
        for b in range(a):
            both = loss(found.x + h[a] + h[b]) + loss(found.x - h[a] - h[b])
            hessian[a, b] = (both - up[a] - down[a] - up[b] - down[b] + 2 * found.fun) / 2
    values, vectors = np.linalg.eigh(hessian / 0.03**2)
    return start + found.x @ moves, moves.T @ (vectors / np.maximum(values, 0.25)) @ vectors.T @ moves


def at_mode(problem: CurveProblem, prior: ProcessPrior) -> CurvePrior:
    hyper = problem.hyper(prior)
    target = Target(problem.geometry, hyper, problem.y, problem.group, problem.group)
    with one_blas_thread():
        return CurvePrior(prior.laws, *laplace(target, hyper, hyper.typical))


def default_laws(problem: CurveProblem, between: float, within: float, white: float) -> dict[str, Law]:
    """From the variances between curves, within groups, and of the white noise."""
    defaults = {
        "length": Law("lognormal", 0.2, 1.0),
        "sigma2": Law("lognormal", between / 2, 1.5),
        "mean_sigma2": Law("lognormal", 1.0, 1.5),
        "mean_noise": Law("lognormal", white, 2.0),
        "tau2": Law("lognormal", white, 2.0),
        "ratio": Law("lognormal", within / white, 2.0),
        "deviation_length": Law("lognormal", 0.1, 1.0),
    }
    unused = (
        {} if problem.options.deviation else dict.fromkeys(("ratio", "deviation_length"), Law("fixed", 1.0))
    )
    return defaults | unused


def learn(problem: CurveProblem) -> CurvePrior:
    y, group, deviation = problem.y, problem.group, problem.options.deviation
    means = np.array([y[group == u].mean(axis=0) for u in range(problem.groups)])
    residual = y - (means[group] if len(y) > len(means) else y.mean(axis=0))
    between, within = max(y.var(axis=0).mean(), 1e-6), max((residual**2).mean(), 1e-6)
    white = max((np.diff(residual) ** 2).mean() / 4, 1e-8) if deviation else within
    laws = default_laws(problem, between, within, white)
    if problem.options.flexible:  # the mean curve is all but flat, and has no say in the kernel
        laws |= {
            "mean_sigma2": Law("fixed", 1e-8),
            "mean_noise": Law("fixed", 100 * white * between / within),
        }
    return at_mode(problem, ProcessPrior(problem.laws(laws)))
