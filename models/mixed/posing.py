"""From curves and options to a mixed model's problem: the checks, and the units."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError, listing
from bayesfanova.core.problem import Specification, Standardisation, read_design
from bayesfanova.core.registry import Family
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps, mostly_missing
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.linear.components import build_components
from bayesfanova.models.mixed import choices
from bayesfanova.models.mixed.covariances import covariance_of, sparse_obstacle
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import Compression, MixedProblem


def pose(
    family: Family, given: Specification, curves: Curves, options: MixedOptions, units: Standardisation | None
) -> MixedProblem:
    formula, design = read_design(family, given, curves)
    transform, missing = options.transform(curves), np.isnan(curves.values)
    components = build_components(curves.design, design.random, options.strata, options.correlation)
    obstacle = ""
    if options.sparse or (options.may_turn_sparse and units is None and mostly_missing(curves)):
        obstacle = sparse_obstacle(curves, design, components, options.noise)
    if obstacle and options.sparse:
        raise InputError(f"The sparse covariance integrates out the missing points, but {obstacle}.")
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
    filled, gaps = fill_gaps(curves), find_gaps(curves.values)
    covariance = covariance_of(options)
    outlier_scale = choices.outlier_scales(options, covariance.outlier_scales(filled, design))
    units = units or covariance.units(curves, design.X, outlier_scale)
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
