"""The problem of a functional mixed model: D = X B + Z U + E in the wavelet domain."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse, stats

from bayesfanova._errors import InputError, check_choice, listing
from bayesfanova.core.assumptions import residual_share
from bayesfanova.core.problem import Specification, Units, read_design, units_of
from bayesfanova.core.registry import Family
from bayesfanova.core.scaling import local_units
from bayesfanova.core.wavelet import WaveletOptions, WaveletProblem, constant_of
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.models.gaps import Gaps, find_gaps
from bayesfanova.models.mixed.blocks import Blocks
from bayesfanova.models.mixed.components import Components, Correlations, Strata, build_components
from bayesfanova.models.mixed.taming import tamed_residuals, wild_scales
from bayesfanova.models.sampling.library import Tensor, pt

# Of the data's variance: duplicate or noise-free curves still give a proper posterior.
VARIANCE_FLOOR = 1e-14
NOISE_FREE = 1e-9  # a residual's share of the curves, below which factors have only rounding to learn from
DROPPED_DF = 4.0  # of the coefficients that compression takes from the robust model
Sizes = Mapping[str, float | Mapping[str, float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedOptions(WaveletOptions):
    covariance: str = "diagonal"
    selection: str = "term"
    compress: float | None = None
    strata: Strata = None
    correlation: Correlations = None
    priors: Sizes | None = None
    other_priors: ClassVar[tuple[str, ...]] = ()  # names that a family adds to the sizes

    def __post_init__(self) -> None:
        check_choice("selection", self.selection, ("term", "column"))
        check_choice("covariance", self.covariance, ("auto", "diagonal", "factor"))
        if self.covariance == "factor" and self.diagonal_only:
            raise InputError(
                f"{self.diagonal_only[0]} needs independent coefficients. Leave it out, or leave covariance at 'auto'."
            )
        if self.compress is not None and not 0 < self.compress < 1:
            raise InputError(f"compress is the share of energy to keep, such as 0.999, not {self.compress}.")

    @property
    def diagonal_only(self) -> list[str]:
        """The options in use that the factor model lacks."""
        return [name for name in ("compress", "correlation") if getattr(self, name) is not None]

    @property
    def factored(self) -> bool:
        return self.covariance != "diagonal" and not self.diagonal_only

    @property
    def robust(self) -> bool:
        return False

    @property
    def fixed_df(self) -> float | None:
        """Of robust tails, if it is not sampled; 0 stands for the Laplace."""
        return None

    def for_any_grid(self) -> Self:
        """Without what was chosen for this number of points."""
        return replace(self, compress=None, covariance="factor" if self.factored else "diagonal")


@dataclass(frozen=True, eq=False)
class Compression(Units):
    """Units that keep only some ``nodes``.

    The others keep a density, so that likelihoods stay those of whole curves.
    """

    nodes: np.ndarray
    energy: float
    dropped_mean: np.ndarray  # (T,), and zero at the kept nodes
    dropped_variance: np.ndarray


@dataclass(frozen=True, eq=False)
class MixedProblem(WaveletProblem):
    options: MixedOptions
    indicators: list[str]  # their names
    nodes: np.ndarray  # the coefficients that are modelled
    tier: np.ndarray  # and their tiers
    gaps: Gaps
    components: Components
    wild: np.ndarray  # (n,): a factor on each curve's squared scale

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.components.parts)

    @cached_property
    def Z(self) -> sparse.csr_array:
        """All random terms side by side."""
        return sparse.hstack(
            [sparse.csr_array((len(self.d), 0)), *(term.Z for term in self.design.random)], format="csr"
        )

    @cached_property
    def blind(self) -> np.ndarray:
        """The points at which no curve shows some effect, as when a whole group lacks a stretch of x."""
        missing = np.isnan(self.data.values)
        points = np.flatnonzero(missing.any(axis=0))
        patterns, pattern = np.unique(missing[:, points], axis=1, return_inverse=True)
        short = np.array(
            [np.linalg.matrix_rank(self.X[~rows]) < self.X.shape[1] for rows in patterns.T], bool
        )
        return points[short[pattern.ravel()]]

    def times_Z(self, u: Tensor) -> Tensor:
        """Inside a PyMC model: Z u."""
        Z = self.Z.tocoo()
        return pt.inc_subtensor(pt.zeros((len(self.d), u.shape[1]))[Z.row], Z.data[:, None] * u[Z.col])

    @property
    def coords(self) -> dict[str, Collection[object]]:
        names, strata = [part.name for part in self.components.parts], self.components.strata
        coords: dict[str, Collection[object]] = {
            "curve": range(len(self.d)),
            "node": self.nodes,
            "level": np.unique(self.tier) - 1,
            "column": self.design.columns,
            "term": self.indicators,
            "stratum": names[:strata],
            "random": names[strata:],
            "component": names,
            "unit": [f"{term.name} {level}" for term in self.design.random for level in term.levels],
        }
        return {dim: labels for dim, labels in coords.items() if len(labels)} | self.gaps.coords

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(super().coefficients(values)[:, self.nodes])

    def to_curves(self, coefficients: np.ndarray, level: float = 1.0) -> np.ndarray:
        if isinstance(self.units, Compression):  # the other coefficients stand at their mean over curves
            full = np.tile(level * self.units.dropped_mean, (*coefficients.shape[:-1], 1))
            full[..., self.nodes] = coefficients
            coefficients = full
        return super().to_curves(coefficients, level)

    def on_nodes(self, chosen: slice | np.ndarray) -> Self:
        """Some coefficients alone, with no missing points. They make no curves, and carry none."""
        d, nodes = np.ascontiguousarray(self.d[:, chosen]), self.nodes[chosen]
        stub = Curves(d[:, :1])
        return replace(self, data=stub, d=d, nodes=nodes, tier=self.tier[chosen], gaps=find_gaps(d))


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


def _units(curves: Curves, X: np.ndarray, wild: np.ndarray, options: MixedOptions) -> Units:
    values, transform = fill_gaps(curves), options.transform(curves)
    if options.factored:
        residual = (
            tamed_residuals(values, X, wild) if options.robust else values - X @ np.linalg.lstsq(X, values)[0]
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
    if (unseen := missing.all(axis=0)).any():
        raise InputError(f"No curve has a value at x = {listing(curves.grid[unseen])}. Remove that column.")
    if len(curves) <= len(design.columns):
        raise InputError(
            f"{len(curves)} curves leave nothing to estimate variances from, with {len(design.columns)} fixed "
            "effects. Drop terms, or use the exact model."
        )
    if options.compress is not None and missing.any():
        raise InputError("Missing points are sampled through all the coefficients, so leave out compress.")
    if options.factored and units is None and residual_share(curves, design.X) < NOISE_FREE:
        if options.covariance != "auto":
            raise InputError(
                "The curves do not vary within their groups, so they have no covariance to learn."
            )
        options = replace(options, covariance="diagonal")
    components = build_components(curves.design, design.random, options.strata, options.correlation)
    filled, gaps = fill_gaps(curves), find_gaps(curves.values)
    wild = np.ones(len(curves))
    if options.factored and options.robust:
        unit = np.ravel(abs(design.random[-1].Z).argmax(axis=1)) if design.random else None
        wild = wild_scales(filled, design.X, unit)
    units = units or _units(curves, design.X, wild, options)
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
        gaps=gaps._replace(basis=transform.forward(gaps.basis)[:, nodes].copy()),
        components=components,
        wild=wild,
    )
