"""The priors of the three models of whole curves, scaled from the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesfanova.models.process.laws import Law
from bayesfanova.models.process.marginal import Target, laplace
from bayesfanova.models.process.problem import CurveProblem, ProcessPrior
from bayesfanova.runtime.tasks import one_blas_thread


@dataclass(frozen=True, eq=False)
class CurvePrior(ProcessPrior):
    guess: np.ndarray  # the log hyperparameters' mode under the GP, from which chains start
    covariance: np.ndarray  # and their rough covariance there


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
    if problem.options.flexible:  # the mean curve is as wide as several curves, and has no say in the kernel
        laws |= {
            "mean_sigma2": Law("fixed", 1e-8),
            "mean_noise": Law("fixed", 10 * white * between / within),
        }
    return at_mode(problem, ProcessPrior(problem.laws(laws)))
