"""What follows from draws of a grove, whether they are exact or come from MCMC."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayesfanova.core.wavelet_fit import WaveletFit
from bayesfanova.data.curves import Curves
from bayesfanova.exact.grove.nodes import with_curves
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.grove.prior import GrovePrior, GroveProblem


class GroveDraws(WaveletFit):
    """What follows from draws of B and s when curves are independent, however the draws were made."""

    posed: GroveProblem
    prior: GrovePrior

    @cached_property
    def exact(self) -> GrovePosterior:
        return GrovePosterior(self.posed.nodes, self.prior.tables)

    def log_densities(self) -> np.ndarray:
        d, X, s = self.posed.d, self.posed.X, self.draws["s"]
        result = np.empty((len(s), len(d)))
        for chunk in self.draws.chunks(d.size):
            misfit = ((d - X @ self.effects(chunk)) ** 2 @ (1 / s[chunk, :, None]))[..., 0]
            result[chunk] = -0.5 * (
                misfit + np.log(2 * np.pi * s[chunk].astype(float)).sum(axis=1, keepdims=True)
            )
        return result + self.posed.units.log_jacobian(self.posed.data.values)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        return self.posed.to_curves(
            rng.normal(self.posed.X @ self.effects(draw), np.sqrt(self.draws["s"][draw]))
        )

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        problem, exact = self.posed, self.exact
        X, d = problem.design.rows(curves.design), problem.coefficients(curves.values)
        grown = (with_curves(exact.nodes, X[unit == own], d[unit == own]) for own in range(unit.max() + 1))
        evidence = np.array([[GrovePosterior(nodes, exact.tables).log_evidence for nodes in grown]])
        return evidence - exact.log_evidence + np.bincount(unit, problem.units.log_jacobian(curves.values))
