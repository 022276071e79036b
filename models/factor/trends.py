"""Smooth trends in each effect's prior. Real effects are broad, and shrinking each coefficient alone hides them."""

from __future__ import annotations

import numpy as np

from bayesfanova.models.mixed.problem import MixedProblem

MOST_TRENDS = 24  # over all channels, since each adds to the cost of every indicator
LEAST_SCALE = (
    0.02  # of a channel's typical scale; where all curves agree, a trend would otherwise be all at that point
)


def trends_of(problem: MixedProblem) -> np.ndarray:
    """For each channel a constant, a line and a parabola in the data's units; or on a cycle, a constant and one wave.

    Returns their coefficients (trends, nodes), scaled so that each has a mean square of 1 over its channel.
    """
    x, stretches = problem.data.axis, problem.data.stretches
    if problem.options.periodic:
        angle = 2 * np.pi * np.arange(len(x)) / len(x)
        shapes = np.array([np.ones(len(x)), np.cos(angle), np.sin(angle)])
    else:
        shapes = np.polynomial.legendre.legvander(2 * (x - x[0]) / np.ptp(x) - 1, 2).T
    shapes = shapes[: MOST_TRENDS // len(stretches)]
    curves, scale = (
        np.zeros((len(stretches), len(shapes), len(problem.grid))),
        np.asarray(problem.units.scale),
    )
    for own, part in zip(curves, stretches):
        standard = shapes / np.maximum(scale[part], LEAST_SCALE * np.median(scale[part]))
        own[:, part] = standard / np.sqrt((standard**2).mean(axis=1, keepdims=True))
    return problem.transform.forward(curves.reshape(-1, len(problem.grid))) if curves.size else curves[0]
