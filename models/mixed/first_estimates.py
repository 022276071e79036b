"""What the factor model's prior takes from the data: the variances, the number of factors, and the trends."""

from __future__ import annotations

import numpy as np

from bayesfanova.data.images import surface_of
from bayesfanova.estimates.mixed_spreads import mixed_spreads
from bayesfanova.estimates.smoothness import bend_sizes
from bayesfanova.models.linear import batched
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.linear.structure import Structure
from bayesfanova.models.mixed import choices
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.wavelets.pooling import pooled_resolution, steadied
from bayesfanova.wavelets.samplets import QUADRATICS, polynomials

FACTORS = 8  # of the residual and of each random term
MOST_FACTORS = 24  # of the one that matters most to the effects, where the data call for more
MOST_LOADED = 256  # coefficients with loadings, which bounds the size of a draw
MOST_TRENDS = 24  # over all channels, since each adds to the cost of every indicator
USUAL_SIZE = 30.0  # squared standard errors: the variance that the prior gives an effect
LEAST_SCALE = 0.02  # of a channel's typical scale, or a trend would be all at a point where the curves agree


def lmm_of(
    structure: Structure, variances: np.ndarray, values: np.ndarray, row_scale: np.ndarray | None = None
) -> LinearMixedModel:
    """Uncorrelated effects of these ``variances`` (components, batch), which are zero, and ``values`` as errors."""
    zeros = np.zeros((len(structure.pairs) + structure.m, values.shape[1]))
    beta, u = np.split(zeros, [len(structure.pairs)])
    return LinearMixedModel(structure, variances, beta, u, np.array(values, order="C"), row_scale=row_scale)


def predicted_parts(
    structure: Structure, shares: np.ndarray, residual: np.ndarray, row_scale: np.ndarray
) -> list[np.ndarray]:
    """The errors, and each term's effects, over the root of their ``row_scale`` (n + m,).

    They are the best linear predictors when the components have these ``shares``.
    """
    lmm = lmm_of(structure, np.repeat(shares, residual.shape[1], axis=1), residual, row_scale)
    if structure.m:
        lmm.redraw_effects(None)
    return np.split(
        np.vstack([lmm.e, lmm.u]) / np.sqrt(row_scale)[:, None], structure.n + structure.terms[:-1]
    )


def sources(problem: MixedProblem) -> np.ndarray:
    """For each component, 0 for the residual or 1 + its random term."""
    return np.array([0 if part.term is None else 1 + part.term for part in problem.components.parts])


def even_shares(problem: MixedProblem) -> np.ndarray:
    """(components, 1): the variances at which the residual and each random term add as much to a curve."""
    return 1 / (
        (1 + len(problem.design.random)) * np.array([[part.size] for part in problem.components.parts])
    )


def squared_errors(
    problem: MixedProblem, variances: np.ndarray, row_scale: np.ndarray | None = None
) -> np.ndarray:
    """(indicators, batch): of the GLS estimates, when the components have these ``variances``."""
    zeros = np.zeros((len(problem.X), variances.shape[1]))
    gram = lmm_of(problem.structure, variances, zeros, row_scale).eliminate(problem.X, zeros).gram
    squares = batched.invert(gram, np.zeros(gram.shape[1:])).diagonal().T
    return problem.term_means(squares)


def parts_of(
    problem: MixedProblem, residual: np.ndarray, row_scale: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The predicted errors and each random term's predicted effects; and their degrees of freedom."""
    n, p = problem.X.shape
    parts = predicted_parts(problem.structure, even_shares(problem), residual, row_scale)
    if len(parts) == 1:
        return parts, np.array([n - p])
    units = [max(np.count_nonzero(part.any(axis=1)) - 1, 1) for part in parts[1:]]
    return parts, np.array([max(n - p - max(units), (n - p) // 2, 1), *units])


def spectra_of(
    problem: MixedProblem, parts: list[np.ndarray], dof: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """v for the residual and each random term."""
    if len(parts) == 1:
        return total[None]
    share = even_shares(problem)[np.unique(sources(problem), return_index=True)[1]]
    resolution = pooled_resolution(problem.tier)
    return np.array(
        [
            steadied(np.maximum((part**2).sum(axis=0) / (count * fraction), 1e-4 * total), count, resolution)
            for part, count, fraction in zip(parts, dof, share)
        ]
    )


def _clear_shapes(values: np.ndarray, dof: int) -> int:
    """How many eigenvalues of the columns' correlation matrix pass what chance allows (Marchenko and Pastur)."""
    unit = values / np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
    edge = (1 + np.sqrt(values.shape[1] / max(dof, 1))) ** 2
    return int((np.linalg.eigvalsh(unit.T @ unit) > edge).sum())


def factor_counts(
    problem: MixedProblem, parts: list[np.ndarray], dof: np.ndarray, loaded: np.ndarray
) -> np.ndarray:
    """For the residual and each random term.

    With too few factors for many smooth curves, each chain leaves out other shapes. That shows in the contrasts only
    for the term that adds most to their standard errors, and factors are dear, so that term alone gets more.
    """
    counts = np.full(len(parts), FACTORS)
    halved = even_shares(problem) / (1 + (sources(problem)[:, None] == np.arange(len(parts))))
    errors = squared_errors(problem, halved)
    contrasts = errors[1:] if len(errors) > 1 else errors
    chief = int(np.log(contrasts).sum(axis=0).argmin())
    counts[chief] = np.clip(
        3 * _clear_shapes(parts[chief][:, loaded], dof[chief]) // 2, FACTORS, MOST_FACTORS
    )
    counts = np.minimum(counts, np.minimum(dof, len(problem.tier)) // 2).clip(1)
    return choices.factor_counts(problem.options, problem.design, counts)


def loaded_nodes(variance: np.ndarray, trends: np.ndarray) -> np.ndarray:
    """The coefficients that hold the trends, and those that vary most."""
    order = np.argsort(-(trends**2).sum(axis=0), kind="stable")
    for_trends = np.isin(np.arange(len(variance)), order[: 8 * len(trends)])
    return np.sort(np.lexsort([-variance, ~for_trends])[:MOST_LOADED])


def multipliers(problem: MixedProblem, residual: np.ndarray) -> np.ndarray:
    """For each curve's error and then each random effect, its group's variance over the mean of its component.

    They are 1 unless groups clearly differ in spread.
    """
    design, component = problem.design, problem.structure.component
    counts = len(residual), *(len(term.levels) for term in design.random)
    if (given := choices.given_spreads(problem.options, design)) is None:
        each = [spreads.expected for spreads in mixed_spreads(design, residual)]
    else:
        units = (term.unit_of_curve for term in design.random)
        each = [
            given[:, 0],
            *(np.bincount(unit, m) / np.bincount(unit) for unit, m in zip(units, given.T[1:])),
        ]
    found = np.concatenate([multiple.repeat(count // len(multiple)) for multiple, count in zip(each, counts)])
    found /= (np.bincount(component, found) / np.bincount(component))[component]
    return np.where(np.abs(found - 1) < 1e-9, 1, found)


def trends_of(problem: MixedProblem) -> np.ndarray:
    """For each channel a constant, a line and a parabola in the data's units; or on a cycle, a constant and one wave.

    An image has the six quadratics in its two axes.

    Returns their coefficients (trends, nodes), scaled so that each has a mean square of 1 over its channel.
    """
    x, stretches = problem.data.axis, problem.data.stretches
    if surface := surface_of(problem.data):
        shapes = polynomials(surface.lattice, QUADRATICS)
        shapes[1:] -= shapes[1:].mean(axis=1, keepdims=True)
        shapes = shapes[np.abs(shapes).max(axis=1) > 1e-9]  # a mask may be one or two pixels wide
    elif problem.options.periodic:
        angle = 2 * np.pi * np.arange(len(x)) / len(x)
        shapes = np.array([np.ones(len(x)), np.cos(angle), np.sin(angle)])
    else:
        shapes = np.polynomial.legendre.legvander(2 * (x - x[0]) / np.ptp(x) - 1, 2).T
    shapes = shapes[: MOST_TRENDS // len(stretches)]
    curves = np.zeros((len(stretches), len(shapes), len(problem.grid)))
    scale = np.broadcast_to(problem.units.scale, len(problem.grid))
    for channel, part in zip(curves, stretches):
        standard = shapes / np.maximum(scale[part], LEAST_SCALE * np.median(scale[part]))
        channel[:, part] = standard / np.sqrt((standard**2).mean(axis=1, keepdims=True))
    return problem.transform.forward(curves.reshape(-1, len(problem.grid))) if curves.size else curves[0]


def straightness(problem: MixedProblem, residual: np.ndarray, row_scale: np.ndarray) -> np.ndarray:
    """(indicators,): a factor on each prior variance, which falls below 1 for the bends of a nearly straight s()."""
    factors, (n, p) = np.ones(len(problem.bounds) - 1), problem.X.shape
    if not problem.design.penalised:
        return factors
    variances = even_shares(problem).repeat(problem.d.shape[1], axis=1)
    system = lmm_of(problem.structure, variances, problem.d, row_scale).eliminate(problem.X, problem.d)
    unscaled, curves = np.linalg.inv(system.gram[..., 0]), problem.transform.inverse
    for columns in (
        np.flatnonzero(problem.design.term_of_column == term) for term in problem.design.penalised
    ):
        bends, errors = curves(unscaled[columns] @ system.rhs), unscaled[np.ix_(columns, columns)]
        (size,) = bend_sizes(bends, errors, curves(residual), n - p, np.array([0.75]))
        factors[problem.term[columns]] = min(size / errors.diagonal().min() / USUAL_SIZE, 1)
    return factors
