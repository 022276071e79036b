"""What follows from draws of a grove, whether they are exact or come from MCMC."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from bayesfanova.core.draws import Chosen, Draws
from bayesfanova.data.curves import Curves
from bayesfanova.exact.grove.nodes import with_curves
from bayesfanova.exact.grove.prior import GroveProblem
from bayesfanova.exact.grove.solution import GroveSolution


class GroveDraws(Protocol):
    """A grove's posterior, with draws of B and s."""

    problem: GroveProblem
    draws: Draws

    @property
    def exact(self) -> GroveSolution: ...

    def effects(self, chosen: Chosen) -> np.ndarray: ...


def log_densities(grove: GroveDraws) -> np.ndarray:
    d, X, s = grove.problem.d, grove.problem.X, grove.draws["s"]
    result = np.empty((len(s), len(d)))
    for chunk in grove.draws.chunks(d.size):
        misfit = ((d - X @ grove.effects(chunk)) ** 2 @ (1 / s[chunk, :, None]))[..., 0]
        result[chunk] = -0.5 * (
            misfit + np.log(2 * np.pi * s[chunk].astype(float)).sum(axis=1, keepdims=True)
        )
    return result + grove.problem.units.log_jacobian(grove.problem.data.values)


def replicate(grove: GroveDraws, draw: int, rng: np.random.Generator) -> np.ndarray:
    return grove.problem.to_curves(
        rng.normal(grove.problem.X @ grove.effects(draw), np.sqrt(grove.draws["s"][draw]))
    )


def unit_densities(grove: GroveDraws, curves: Curves, unit: np.ndarray) -> np.ndarray:
    problem, exact = grove.problem, grove.exact
    X, d = problem.design.rows(curves.design), problem.coefficients(curves.values)
    grown = (with_curves(exact.nodes, X[unit == code], d[unit == code]) for code in range(unit.max() + 1))
    evidence = np.array([[GroveSolution(nodes, exact.tables).log_evidence for nodes in grown]])
    return evidence - exact.log_evidence + np.bincount(unit, problem.units.log_jacobian(curves.values))
