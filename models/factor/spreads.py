"""First estimates of how much the residual, each random term and each group vary. They scale the priors."""

from __future__ import annotations

import numpy as np

from bayesfanova.core.spreads import estimate_spreads, mean_squares
from bayesfanova.models.factor.layer import Layer
from bayesfanova.models.factor.structure import Structure
from bayesfanova.models.mixed.problem import MixedProblem


def layer_of(structure: Structure, variances: np.ndarray, values: np.ndarray) -> Layer:
    """Uncorrelated effects of these ``variances`` (components, lanes), which are zero, and ``values`` as errors."""
    zeros = np.zeros((len(structure.pairs) + structure.m, values.shape[1]))
    beta, u = np.split(zeros, [len(structure.pairs)])
    return Layer(structure, variances, beta, u, np.array(values, order="C"))


def predicted_parts(structure: Structure, shares: np.ndarray, residual: np.ndarray) -> list[np.ndarray]:
    """The errors, and each term's effects: the best linear predictors when the components have these ``shares``."""
    layer = layer_of(structure, np.repeat(shares, residual.shape[1], axis=1), residual)
    if not structure.m:
        return [layer.e]
    layer.redraw_effects(None)
    return [layer.e, *np.split(layer.u, structure.terms[1:-1])]


def multipliers(problem: MixedProblem, residual: np.ndarray) -> np.ndarray:
    """For each curve, its group's variance over the mean variance. It is 1 unless independent groups clearly differ."""
    design = problem.design
    if design.random or problem.components.factors:
        return np.ones(len(residual))
    return estimate_spreads(mean_squares(residual, problem.X), design.frame, design.factors).by_row
