"""A mixed model small enough for quadrature, cut from the user's data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.parts import canonical_order, spread_out, unit_scale
from bayesfanova.exact.oracles import lattice
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.estimates import VariancePrior
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.sampling.setting import Setting, wavelet_draws
from bayesfanova.wavelets.transform import get_transform


def small_design(
    problem: MixedProblem, units: int = 4, repeats: int = 3
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A few rows, one predictor for them, and their units if any unit has several."""
    design, d = problem.design, problem.d
    if len(d) < 3:
        raise InputError("Validation needs at least 3 curves.")
    varying = design.X[:, np.ptp(design.X, axis=0) > 0]
    x = varying[:, 0] if varying.size else np.zeros(len(d))
    order, unit = canonical_order(d, x), None
    rows = order[spread_out(len(d), units * repeats)]
    if design.random:
        codes = min(design.random, key=lambda term: (len(term.levels), term.name)).unit_of_curve
        repeated = [u for u in dict.fromkeys(codes[order]) if (codes == u).sum() > 1]
        if len(repeated) > 1:
            members = [order[codes[order] == repeated[i]] for i in spread_out(len(repeated), units)]
            rows = np.concatenate([own[spread_out(len(own), repeats)] for own in members])
            unit = np.unique(codes[rows], return_inverse=True)[1]
    x = x[rows] if np.ptp(x[rows]) else np.arange(len(rows)) % 2
    return rows, 2 * (x - x.min()) / np.ptp(x) - 1, unit


def quadrature(
    model: MixedEngine,
    options: MixedOptions,
    complete: Callable[[VariancePrior], VariancePrior],
    tails: lattice.Shape,
    slab: lattice.Shape,
) -> Setting:
    """The model's own non-conjugate priors, on data small enough for them to matter.

    ``complete`` adds the family's own prior, as the oracle has it, to that of the variances.
    """
    rows, x, unit = small_design(model.problem)
    d = model.problem.d[rows]
    d = unit_scale(d[:, np.resize(np.argsort(-d.var(axis=0), kind="stable"), 4)])
    matrices = Matrices(
        np.column_stack([np.ones(len(x)), x]), None if unit is None else np.eye(unit.max() + 1)[unit]
    )
    curves = Curves(get_transform(4, "haar", "interval").inverse(d) + np.arange(4))
    problem = replace(model.pose(matrices, curves, options), d=np.ascontiguousarray(d))
    ones = np.ones((1 + (unit is not None), 4))
    prior = complete(VariancePrior(ones[:1], ones[1:], ones, ones, ones, np.zeros((2, 4))))
    effects = "one predictor" + " and a random intercept" * (unit is not None)
    description = (
        f"The model's own priors, against quadrature: 4 coefficients of {len(rows)} of your curves, with "
        f"{effects}."
    )
    exact = lattice.lattice_marginals(d, x, unit, tails, slab)
    return Setting("quadrature", description, model.of(problem, prior), exact, wavelet_draws)
