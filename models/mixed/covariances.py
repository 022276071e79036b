"""What differs between the diagonal, factor and sparse covariances, outside their priors and samplers."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.assumptions import residuals as assumptions
from bayesfanova.core.problem import Standardisation, constant_of, units_of
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import fill_gaps, mostly_missing
from bayesfanova.data.images import surface_of
from bayesfanova.design.design import Design
from bayesfanova.estimates.scaling import local_units
from bayesfanova.models.linear.blocks import connected
from bayesfanova.models.linear.components import Components
from bayesfanova.models.mixed.noise import Noise
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import VARIANCE_FLOOR, Compression, MixedProblem

MOST_EFFECTS = 600  # fixed effects times grid points; they are drawn at once, at a cubic cost
MOST_WORK = 2e7  # the sum of the cubes of the blocks' sizes


def sparse_obstacle(curves: Curves, design: Design, components: Components, noise: Noise) -> str:
    """What keeps the missing points from being integrated out, if anything does."""
    counts, blocks = np.isfinite(curves.values).sum(axis=1), [term.block for term in design.random]
    sizes = np.array([counts[block].sum() for block in connected(components.parts)] or counts, float)
    if surface_of(curves):
        return "that is for curves, and not for images"
    if not noise.normal:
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


def smooth_units(curves: Curves, X: np.ndarray) -> Standardisation:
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
    return Standardisation(np.hstack(centres), np.hstack(scales))


def _compressed(
    units: Standardisation, d: np.ndarray, tier: np.ndarray, keep: float, noise: Noise
) -> Compression:
    """Keeps the coefficients that vary most between curves."""
    centre, energy, spread = noise.spread(d)
    order = np.argsort(-energy, kind="stable")
    share = np.cumsum(energy[order]) / energy.sum()
    last = min(int(np.searchsorted(share, keep)), len(share) - 1)
    nodes = np.sort(order[: last + 1])
    dropped = np.isin(np.arange(len(order)), nodes, invert=True)
    pooled = np.bincount(tier, spread * dropped) / np.maximum(np.bincount(tier, dropped), 1)
    variance = np.maximum(pooled[tier], VARIANCE_FLOOR) * dropped
    return Compression(units.centre, units.scale, nodes, float(share[last]), centre * dropped, variance)


class Covariance(ABC):
    miniature_points: int  # of the small copy of a model that `validate` runs

    def __init__(self, options: MixedOptions) -> None:
        self.options = options

    def outlier_scales(self, filled: np.ndarray, design: Design) -> np.ndarray:
        """A factor on each curve's squared scale."""
        return np.ones(len(filled))

    @abstractmethod
    def units(self, curves: Curves, X: np.ndarray, outlier_scale: np.ndarray) -> Standardisation:
        """How the curves are standardised."""

    @abstractmethod
    def thin(self, problem: MixedProblem) -> int:
        """The default number of sweeps for a draw."""

    def warnings(self, problem: MixedProblem) -> list[str]:
        """Signs that the residuals need another covariance."""
        return []

    def about_gaps(self, problem: MixedProblem) -> list[str]:
        """A sign that the missing points need another covariance."""
        return []


class Diagonal(Covariance):
    """The papers': independent coefficients."""

    miniature_points = 8

    def units(self, curves: Curves, X: np.ndarray, outlier_scale: np.ndarray) -> Standardisation:
        if curves.channels:
            raise InputError(
                f"Several channels need the factor covariance. Pick one, as in '{curves.channels[0]} ~ ...'."
            )
        options, values = self.options, fill_gaps(curves)
        units = units_of(values, not options.noise.normal)
        if not constant_of(X).any():
            units = Standardisation(0.0, units.scale)
        if options.compress is None:
            return units
        transform = options.transform(curves)
        return _compressed(
            units,
            transform.forward(units.standardise(values)),
            transform.tier,
            options.compress,
            options.noise,
        )

    def thin(self, problem: MixedProblem) -> int:
        return 2

    def warnings(self, problem: MixedProblem) -> list[str]:
        if self.options.correlation is not None:
            return []
        remedy, found = worded("covariance='auto'", "--covariance auto"), []
        if self.options.diagonal_only:
            remedy += f" without {self.options.diagonal_only[0]}"
        blocks = [term.block for term in problem.design.random]
        if len(set(blocks)) < len(blocks):
            found.append(
                "With independent coefficients, random intercepts and slopes are uncorrelated. "
                f"Write ||, or use {remedy}."
            )
        return found + assumptions.dependent_coefficients(
            problem, remedy, problem.components.factors.get(None)
        )


class Factors(Covariance):
    """The default: a few smooth factors beside independent coefficients."""

    miniature_points = 12  # up to 8 count as one level, which would hide a fault in telling levels apart

    def outlier_scales(self, filled: np.ndarray, design: Design) -> np.ndarray:
        return self.options.noise.outlier_scales(
            filled, design.X, [term.unit_of_curve for term in design.random]
        )

    def units(self, curves: Curves, X: np.ndarray, outlier_scale: np.ndarray) -> Standardisation:
        residual = self.options.noise.residuals(fill_gaps(curves), X, outlier_scale)
        return local_units(curves, X, residual + 0 * curves.values, not self.options.noise.normal)

    def thin(self, problem: MixedProblem) -> int:
        return 5 if len(problem.unestimable) else self._for_design(problem)

    def _for_design(self, problem: MixedProblem) -> int:
        """Factors change hands slowly between several kinds of unit, and between units and many fixed effects."""
        random = problem.design.random
        if len({term.group_columns or term.name for term in random}) > 1:
            return 3
        return 2 if len(random) > 1 or (random and len(problem.term) > 4) else 1

    def about_gaps(self, problem: MixedProblem) -> list[str]:
        if not mostly_missing(problem.data):
            return []
        obstacle = sparse_obstacle(problem.data, problem.design, problem.components, self.options.noise)
        option = worded("covariance='auto'", "--covariance auto")
        remedy = f", but {obstacle}" if obstacle else f": use {option}"
        return [
            f"Most points are missing, and sampling them converges slowly. They are better integrated out{remedy}."
        ]


class SparseFactors(Factors):
    """For curves with a few points each."""

    def units(self, curves: Curves, X: np.ndarray, outlier_scale: np.ndarray) -> Standardisation:
        return smooth_units(curves, X)

    def thin(self, problem: MixedProblem) -> int:
        return self._for_design(problem)

    def about_gaps(self, problem: MixedProblem) -> list[str]:
        return []


def covariance_of(options: MixedOptions) -> Covariance:
    return (SparseFactors if options.sparse else Factors if options.factored else Diagonal)(options)
