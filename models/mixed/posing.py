"""From curves and options to a mixed model's problem: the checks, the choice of covariance, and the units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from bayesfanova._errors import InputError, listing
from bayesfanova.core.assumptions import residual_share
from bayesfanova.core.problem import Specification, Units, constant_of, read_design, units_of
from bayesfanova.core.registry import Family
from bayesfanova.core.residuals import unexplained
from bayesfanova.core.scaling import local_units
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps, mostly_missing
from bayesfanova.data.images import surface_of
from bayesfanova.design.design import Design
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.linear.blocks import connected
from bayesfanova.models.linear.components import Components, build_components
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import DROPPED_DF, NOISE_FREE, VARIANCE_FLOOR, Compression, MixedProblem
from bayesfanova.models.mixed.winsorising import outlier_scales, winsorised_residuals

MOST_EFFECTS = 600  # fixed effects times grid points; they are drawn at once, at a cubic cost
MOST_WORK = 2e7  # the sum of the cubes of the blocks' sizes


def sparse_obstacle(curves: Curves, design: Design, components: Components, robust: bool) -> str:
    """What keeps the missing points from being integrated out, if anything does."""
    counts, blocks = np.isfinite(curves.values).sum(axis=1), [term.block for term in design.random]
    sizes = np.array([counts[block].sum() for block in connected(components.parts)] or counts, float)
    if surface_of(curves):
        return "that is for curves, and not for images"
    if robust:
        return "the robust model cannot; the WFMM can"
    if len(design.columns) * len(curves.grid) > MOST_EFFECTS:
        return f"that needs a grid of at most {MOST_EFFECTS // len(design.columns)} points with this formula; round x"
    if len(set(blocks)) < len(blocks):
        return "that needs uncorrelated random slopes; write || for |"
    if (sizes**3).sum() > MOST_WORK:
        return f"up to {sizes.max():.0f} points belong to one curve or unit, which is too many for that"
    return ""


def _local_mean(x: np.ndarray, at: np.ndarray, values: np.ndarray, width: float) -> np.ndarray:
    """At each x, a mean of the ``values`` at the indices ``at``, with normal weights over this share of the range."""
    weight = np.exp(-((np.subtract.outer(x, x) / (width * np.ptp(x))) ** 2) / 2) + 1e-9
    return weight @ np.bincount(at, values, len(x)) / (weight @ np.bincount(at, minlength=len(x)))


def smooth_units(curves: Curves, X: np.ndarray) -> Units:
    """A smooth mean and sd along x, since one position has too few values to give its own."""
    centres, scales = [], []
    for part in curves.stretches:
        rows, at = np.nonzero(np.isfinite(curves.values[:, part]))
        y = curves.values[:, part][rows, at]
        size = float(np.abs(y).max()) or 1.0
        centre = _local_mean(curves.axis, at, y / size, 0.05)
        residual = y / size - centre[at]
        residual -= X[rows] @ np.linalg.lstsq(X[rows], residual)[0]
        variance = _local_mean(curves.axis, at, residual**2, 0.1)
        centres.append(size * centre * constant_of(X).any())
        scales.append(size * np.sqrt(np.maximum(variance, 1e-4 * variance.mean() + 1e-24)))
    return Units(np.hstack(centres), np.hstack(scales))


def _compressed(units: Units, d: np.ndarray, tier: np.ndarray, keep: float, robust: bool) -> Compression:
    """Keeps the coefficients that vary most between curves."""
    centre = np.median(d, axis=0) if robust else d.mean(axis=0)
    energy = np.median((d - centre) ** 2, axis=0) if robust else d.var(axis=0)
    order = np.argsort(-energy, kind="stable")
    share = np.cumsum(energy[order]) / energy.sum()
    last = min(int(np.searchsorted(share, keep)), len(share) - 1)
    nodes = np.sort(order[: last + 1])
    dropped = np.isin(np.arange(len(order)), nodes, invert=True)
    spread = energy / stats.t.ppf(0.75, DROPPED_DF) ** 2 if robust else d.var(axis=0, ddof=1)
    pooled = np.bincount(tier, spread * dropped) / np.maximum(np.bincount(tier, dropped), 1)
    variance = np.maximum(pooled[tier], VARIANCE_FLOOR) * dropped
    return Compression(units.centre, units.scale, nodes, float(share[last]), centre * dropped, variance)


def _units(curves: Curves, X: np.ndarray, outlier_scale: np.ndarray, options: MixedOptions) -> Units:
    if options.sparse:
        return smooth_units(curves, X)
    values, transform = fill_gaps(curves), options.transform(curves)
    if options.factored:
        residual = (
            winsorised_residuals(values, X, outlier_scale) if options.robust else unexplained(values, X)
        )
        return local_units(curves, X, residual + 0 * curves.values, options.robust)
    if curves.channels:
        raise InputError(
            f"Several channels need the factor covariance. Pick one, as in '{curves.channels[0]} ~ ...'."
        )
    units = units_of(values, options.robust)
    if not constant_of(X).any():
        units = Units(0.0, units.scale)
    if options.compress is None:
        return units
    d = transform.forward(units.standardise(values))
    return _compressed(units, d, transform.tier, options.compress, options.robust)


def pose(
    family: Family, given: Specification, curves: Curves, options: MixedOptions, units: Units | None
) -> MixedProblem:
    formula, design = read_design(family, given, curves)
    transform, missing = options.transform(curves), np.isnan(curves.values)
    components = build_components(curves.design, design.random, options.strata, options.correlation)
    obstacle = ""
    if options.sparse or (options.may_turn_sparse and units is None and mostly_missing(curves)):
        obstacle = sparse_obstacle(curves, design, components, options.robust)
        if obstacle and options.sparse:
            raise InputError(f"The sparse covariance integrates out the missing points, but {obstacle}.")
        options = options if obstacle else replace(options, covariance="sparse")
    if (unseen := missing.all(axis=0)).any() and not options.sparse:
        why = f" The missing points could be integrated out, but {obstacle}." if obstacle else ""
        raise InputError(
            f"No curve has a value at x = {listing(curves.grid[unseen])}. Remove that column.{why}"
        )
    if len(curves) <= len(design.columns):
        raise InputError(
            f"{len(curves)} curves leave nothing to estimate variances from, with {len(design.columns)} fixed "
            "effects. Drop terms, or use the exact model."
        )
    if options.compress is not None and missing.any():
        raise InputError("Missing points are sampled through all the coefficients, so leave out compress.")
    if (
        options.factored
        and not options.sparse
        and units is None
        and residual_share(curves, design.X) < NOISE_FREE
    ):
        if options.covariance != "auto":
            raise InputError(
                "The curves do not vary within their groups, so they have no covariance to learn."
            )
        options = replace(options, covariance="diagonal")
    filled, gaps = fill_gaps(curves), find_gaps(curves.values)
    outlier_scale = np.ones(len(curves))
    if options.factored and options.robust:
        outlier_scale = outlier_scales(filled, design.X, [term.unit_of_curve for term in design.random])
    units = units or _units(curves, design.X, outlier_scale, options)
    nodes = units.nodes if isinstance(units, Compression) else np.arange(len(curves.grid))
    by_term = options.selection == "term"
    return MixedProblem(
        formula,
        curves,
        design,
        options,
        units,
        d=np.ascontiguousarray(transform.forward(units.standardise(filled))[:, nodes]),
        term=design.term_of_column if by_term else np.arange(len(design.columns)),
        indicators=design.terms if by_term else design.columns,
        nodes=nodes,
        tier=transform.tier[nodes],
        gaps=gaps.transformed(lambda points: transform.forward(points)[:, nodes]),
        components=components,
        outlier_scale=outlier_scale,
    )
