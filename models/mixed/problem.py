"""The problem of a functional mixed model: D = X B + Z U + E in the wavelet domain."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, sparse

from bayesfanova.core.problem import Standardisation
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.models.gaps import Gaps, find_gaps
from bayesfanova.models.linear.blocks import Blocks
from bayesfanova.models.linear.components import Components
from bayesfanova.models.linear.rotation import Rotation, rotation_of
from bayesfanova.models.linear.structure import Structure, structure_of
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.sampling.library import Tensor, pt

# Of the data's variance: duplicate or noise-free curves still give a proper posterior.
VARIANCE_FLOOR = 1e-14
NOISE_FREE = 1e-9  # a residual's share of the curves, below which factors have only rounding to learn from


def unestimable_points(X: np.ndarray, missing: np.ndarray) -> np.ndarray:
    points = np.flatnonzero(missing.any(axis=0))
    patterns, pattern = np.unique(missing[:, points], axis=1, return_inverse=True)
    short = np.array([np.linalg.matrix_rank(X * ~rows[:, None]) < X.shape[1] for rows in patterns.T], bool)
    return points[short[pattern.ravel()]]


@dataclass(frozen=True, eq=False)
class Compression(Standardisation):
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
    outlier_scale: np.ndarray  # (n,): a factor on each curve's squared scale

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.design, self.components.parts, self.Z)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.components.parts)

    @cached_property
    def rotation(self) -> Rotation | None:
        """For the factor model, if the curves reach its likelihood through their cross-products alone."""
        blocks = [term.block for term in self.design.random]
        correlated_slopes = len(set(blocks)) < len(blocks)
        if not self.options.noise.normal or len(self.unestimable) or correlated_slopes:
            return None
        return rotation_of(self.components.parts)

    @cached_property
    def Z(self) -> sparse.csr_array:
        """All random terms side by side."""
        return sparse.hstack(
            [sparse.csr_array((len(self.d), 0)), *(term.Z for term in self.design.random)], format="csr"
        )

    @property
    def unseen(self) -> np.ndarray:
        """(n, T): where a curve is missing. For sparse curves, where it has no point nearby."""
        missing = np.isnan(self.data.values)
        if not self.options.sparse:
            return missing
        window = 1 + len(self.data.axis) // 5
        return np.hstack([ndimage.minimum_filter1d(missing[:, part], window) for part in self.data.stretches])

    @cached_property
    def unestimable(self) -> np.ndarray:
        """The points at which no curve shows some effect, as when a whole group lacks a stretch of x."""
        return unestimable_points(self.X, self.unseen)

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
            "unit": [f"{term.name} {baseline}" for term in self.design.random for baseline in term.levels],
        }
        return {dim: labels for dim, labels in coords.items() if len(labels)} | self.gaps.coords

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(super().coefficients(values)[:, self.nodes])

    def to_curves(self, coefficients: np.ndarray, baseline: float = 1.0) -> np.ndarray:
        if isinstance(self.units, Compression):  # the other coefficients stand at their mean over curves
            full = np.tile(baseline * self.units.dropped_mean, (*coefficients.shape[:-1], 1))
            full[..., self.nodes] = coefficients
            coefficients = full
        return super().to_curves(coefficients, baseline)

    @cached_property
    def basis(self) -> np.ndarray:
        """(nodes, T): each coefficient's curve in the data's units, without the centre."""
        return self.to_curves(np.eye(len(self.nodes)), 0.0)

    def on_nodes(self, chosen: slice | np.ndarray) -> Self:
        """Some coefficients alone, with no missing points. They make no curves, and carry none."""
        d, nodes = np.ascontiguousarray(self.d[:, chosen]), self.nodes[chosen]
        stub = Curves(d[:, :1])
        return replace(self, data=stub, d=d, nodes=nodes, tier=self.tier[chosen], gaps=find_gaps(d))
