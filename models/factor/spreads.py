"""First estimates of how much the residual, each random term and each group vary. They scale the priors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova.data.factors import Factor, label
from bayesfanova.models.factor.layer import Layer
from bayesfanova.models.factor.structure import Structure
from bayesfanova.models.mixed.problem import MixedProblem

CLEAR = 2.0  # standard errors by which a group's spread must differ from the others' to count


def layer_of(structure: Structure, variances: np.ndarray, values: np.ndarray) -> Layer:
    """Uncorrelated effects of these ``variances`` (components, lanes), which are zero, and ``values`` as errors."""
    zeros = np.zeros((len(structure.pairs) + structure.m, values.shape[1]))
    return Layer(structure, variances, *np.split(zeros, [len(structure.pairs)]), np.array(values, order="C"))


def predicted_parts(structure: Structure, shares: np.ndarray, residual: np.ndarray) -> list[np.ndarray]:
    """The errors, and each term's effects: the best linear predictors when the components have these ``shares``."""
    layer = layer_of(structure, np.repeat(shares, residual.shape[1], axis=1), residual)
    if not structure.m:
        return [layer.e]
    layer.redraw_effects(None)
    return [layer.e, *np.split(layer.u, structure.terms[1:-1])]


def cells_of(problem: MixedProblem) -> Factor | None:
    """The groups that may differ in spread: the factors' combinations, where the curves are independent."""
    design = problem.design
    if design.random or problem.components.factors or not design.factors:
        return None
    return Factor.crossing(design.frame, list(design.factors))


def multipliers(problem: MixedProblem, residual: np.ndarray) -> np.ndarray:
    """For each curve, its group's variance over the mean variance. It is 1 unless the groups clearly differ.

    On the log scale, departures that chance could explain are set to 0, and those well beyond it are kept whole.
    """
    cells, leverage = cells_of(problem), (np.linalg.qr(problem.X)[0] ** 2).sum(axis=1)
    if cells is None or np.bincount(cells.codes).min() < 4 or leverage.max() > 1 - 1e-9:
        return np.ones(len(residual))
    logs, counts = np.log((residual**2).mean(axis=1) / (1 - leverage) + 1e-12), np.bincount(cells.codes)
    means = np.bincount(cells.codes, logs) / counts
    noise = ((logs - means[cells.codes]) ** 2).sum() / (len(logs) - len(counts))
    departure = (means - logs.mean())[cells.codes]
    chance = CLEAR**2 * noise * (len(counts) - 1)
    kept = np.exp(departure * (1 - (chance / max(departure @ departure, chance, 1e-300)) ** 2))
    return kept / kept.mean()


def multipliers_for(problem: MixedProblem, known: np.ndarray | None, frame: pd.DataFrame) -> np.ndarray:
    """For each new curve, the mean of the ``known`` multipliers of the curves with the levels that it names."""
    if known is None or (known == 1).all():
        return np.ones(len(frame))
    alike = np.ones((len(frame), len(known)), bool)
    for name, factor in problem.design.factors.items():
        if name in frame:
            alike &= frame[name].map(label).to_numpy()[:, None] == np.array(factor.levels)[factor.codes]
    alike[~alike.any(axis=1)] = True
    return alike @ known / alike.sum(axis=1)
