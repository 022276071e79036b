"""Weighted sums over a curve. Their laws depend on how its values vary together, as a band does."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.grids import spread_out
from bayesfanova.estimates.residuals import unexplained
from bayesfanova.exact.oracles.marginals import Marginals

POINTS, STRETCHES, RANDOM, LEADING, MOST_CURVES = 8, 4, 4, 2, 200
Probes = Mapping[str, np.ndarray]  # by name, weights (values, sums)


def sums_over(length: int) -> dict[str, np.ndarray]:
    """Of so many values: their mean over the whole and over each of a few stretches, and random projections."""
    count = max(min(STRETCHES, length // 2), 1)
    stretches = np.eye(count)[np.arange(length) * count // length]
    inside = np.column_stack([np.ones(length), stretches]) if count > 1 else stretches
    return {
        "integrals": inside / inside.sum(axis=0),
        "projections": np.random.default_rng(0).standard_normal((length, RANDOM)) / np.sqrt(length),
    }


def curve_probes(problem: WaveletProblem) -> dict[str, np.ndarray]:
    """Weights on the coefficients that give a curve at a few points, the `sums_over` it, and its main scores."""
    length = len(problem.grid)
    points = 1.0 * (np.arange(length)[:, None] == spread_out(length, POINTS))
    scale = problem.units.scale / problem.units.size
    each = {"curves": points} | sums_over(length)
    probes = {name: problem.transform.forward(weights.T * scale).T for name, weights in each.items()}
    # The coefficients' errors move together most along the residuals' leading shapes.
    shapes = np.linalg.svd(unexplained(problem.d, problem.X)[:MOST_CURVES], full_matrices=False)[2]
    probes["projections"] = np.hstack([probes["projections"], shapes[:LEADING].T])
    return probes


def probed(values: np.ndarray, probes: Probes) -> dict[str, np.ndarray]:
    """Each sum over the last axis."""
    return {name: values @ weights for name, weights in probes.items()}


def of_independent(values: Marginals, probes: Probes) -> dict[str, Marginals]:
    """For flattened values (rows, length) that are independent within each row, whose cumulants therefore add."""
    found = {}
    for name, weights in probes.items():
        mean, variance, fourth = (part.reshape(-1, len(weights)) for part in values[:3])
        total = variance @ weights**2
        central = (fourth - 3 * variance**2) @ weights**4 + 3 * total**2
        found[name] = Marginals((mean @ weights).ravel(), total.ravel(), central.ravel())
    return found
