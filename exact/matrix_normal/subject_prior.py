"""The prior for repeated measures: how the subjects' own effects vary together, and each group's spreads.

Every estimate here follows a linear change of the own effects. So it does not matter how a formula writes them, and
what one condition's noise does to them stays with that condition.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from bayesfanova.data.factors import Factor
from bayesfanova.design.design import Design
from bayesfanova.estimates.spreads import Pooling, Sizes, Spreads, group_columns
from bayesfanova.exact.matrix_normal.subjects import Subjects
from bayesfanova.wavelets.pooling import steadied

ROUNDS = 3
FLOOR = 1e-14  # of a variance, in standard units


@dataclass(frozen=True, eq=False)
class SubjectPrior:
    """For q own effects and T wavelet coefficients."""

    psi: np.ndarray  # (T, q, q): the inverse Wishart's scale, which is independent between coefficients
    spread: np.ndarray  # (q,): which of the prior's `spreads` each has
    excess: np.ndarray  # (subjects, q): a further multiple, as `Subjects.excess` gives it
    trials: Spreads  # of the curves' errors within subjects
    independent: bool = False  # whether the own effects are taken to be so, as they were in format 5

    def working(self, subjects: Subjects, residual: np.ndarray, dof: np.ndarray) -> np.ndarray:
        """The covariance (q, q) by which generalised least squares weighs the own effects, from their residuals."""
        covariances = _products(residual, dof)
        if not self.independent:
            return _working(subjects, _overall(subjects, covariances))
        sums = np.bincount(subjects.term, covariances.mean(axis=0).diagonal())
        return np.diag((sums / np.bincount(subjects.term))[subjects.term] + FLOOR)


def _products(residual: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The covariances between the own effects at each coefficient (T, q, q), from `Subjects.residuals`."""
    scaled = (residual / np.sqrt(np.maximum(dof, 1))[:, None]).T
    return scaled @ scaled.swapaxes(1, 2)


def _overall(subjects: Subjects, covariances: np.ndarray) -> np.ndarray:
    """Their mean, kept from being singular where there are more own effects than data."""
    mean, unit = covariances.mean(axis=0), np.linalg.inv(subjects.W.T @ subjects.W / len(subjects.W))
    return mean + (1e-8 * np.linalg.solve(unit, mean).trace() + FLOOR) * unit


def _steadied(covariances: np.ndarray, overall: np.ndarray, dof: float, resolution: np.ndarray) -> np.ndarray:
    """Each is a size times a shape. Both borrow from the other coefficients of their level."""
    q = len(overall)
    covariances = covariances + FLOOR * overall
    size = np.tensordot(covariances, np.linalg.inv(overall)) / q
    shape = covariances / size[:, None, None]
    typical = np.array([shape[resolution == j].mean(axis=0) for j in range(resolution.max() + 1)])
    shape += q / (q + dof) * (typical[resolution] - shape) + 1e-9 * overall
    return steadied(size, q * dof, resolution)[:, None, None] * shape


def _working(subjects: Subjects, overall: np.ndarray) -> np.ndarray:
    """Without the covariances between blocks, so that complete subjects give plain least squares."""
    return overall * (subjects.block[:, None] == subjects.block)


def _own_sizes(subjects: Subjects, effects: np.ndarray, overall: np.ndarray) -> list[Sizes]:
    """Of each subject's residual mean curve, and of its residual differences and slopes: those that it can show."""
    working = _working(subjects, overall)
    unscaled, gain = subjects.weighted(working, subjects.excess)
    residual, q = effects - subjects.M @ np.tensordot(gain, effects), len(overall)
    squares, free = np.zeros((2, 2, len(effects)))
    for u, (design, rows) in enumerate(zip(subjects.designs, subjects.rows)):
        mean = np.eye(q, 1) if subjects.complete[u] else subjects.W[rows].mean(axis=0)[:, None]
        for part, along in enumerate([mean, design.effects @ linalg.null_space(design.effects[:1])]):
            if count := along.shape[1]:
                shown, M = along.T @ residual[u], along.T @ subjects.M[u]
                scaled = along * np.sqrt(subjects.excess[u])[:, None]
                squares[part, u] = (np.linalg.solve(scaled.T @ overall @ scaled, shown) * shown).mean()
                leverage = np.linalg.solve(scaled.T @ working @ scaled, M @ unscaled @ M.T).trace()
                free[part, u] = 1 - leverage / count
    return [
        Sizes.of(squares[part], free[part], effects.shape[2] * count)
        for part, count in enumerate((1, q - 1)[:q])
    ]


def trial_spreads(
    subjects: Subjects, design: Design, d: np.ndarray, strata: str | Literal[False] | None
) -> Spreads:
    """Of the errors within subjects. A residual holds some of other curves' errors, so they are weighed again."""
    spreads = Spreads.equal(len(d))
    if strata is False:
        return spreads

    def sizes(weighted: Subjects) -> Sizes:
        return Sizes.of((weighted.within_residuals(d) ** 2).mean(axis=1), 1 - weighted.leverage, d.shape[1])

    pooling = Pooling.of(
        sizes(subjects), design.frame, sorted({*group_columns(design), *filter(None, [strata])})
    )
    for again in range(ROUNDS if pooling else 0):
        weighted = Subjects(design, spreads.by_row) if again else subjects
        spreads = pooling.spreads(sizes(weighted).plus(np.log(spreads.by_row)))
    return spreads


def _spreads(subjects: Subjects, design: Design, effects: np.ndarray, strata: str | None) -> list[Spreads]:
    """Of the subjects' mean curves, and of their other own effects if they have any."""
    names, frame = group_columns(design), subjects.frame
    codes = {name: Factor.read(design.frame, name).codes for name in names}
    between = [name for name in names if not any(np.ptp(codes[name][rows]) for rows in subjects.rows)]
    overall = _overall(subjects, _products(*subjects.residuals(effects, subjects.excess)))
    return [
        (Pooling.by(sizes, frame, strata) if strata else Pooling.of(sizes, frame, between)).spreads(sizes)
        for sizes in _own_sizes(subjects, effects, overall)
    ]


def learn_subjects(
    subjects: Subjects,
    design: Design,
    d: np.ndarray,
    trials: Spreads,
    resolution: np.ndarray,
    weight: float,
    strata: str | Literal[False] | None,
) -> tuple[SubjectPrior, tuple[Spreads, ...]]:
    """For coefficients ``d`` (n, T) in these ``level``s. ``subjects`` are weighted by ``trials``.

    The prior counts for ``weight`` subjects.
    """
    effects = subjects.own_effects(d)
    spread = np.minimum(np.arange(effects.shape[1]), 1)
    equal = [Spreads.equal(len(effects))] * (1 + spread.max())
    spreads = equal if strata is False else _spreads(subjects, design, effects, strata)
    multiple = subjects.excess * np.transpose([spreads[j].by_row for j in spread])
    residual, dof = subjects.residuals(effects, multiple)
    covariances = _products(residual, dof)
    psi = weight * _steadied(covariances, _overall(subjects, covariances), dof.min(), resolution)
    return SubjectPrior(psi, spread, subjects.excess, trials), tuple(spreads)
