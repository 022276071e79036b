"""The matrix normal model's options, problem and prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_probability
from bayesfanova.core.problem import Prior, Specification, Units, read_design
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.core.residuals import unexplained
from bayesfanova.core.scaling import local_units
from bayesfanova.core.spreads import Spreads, estimate_spreads, mean_squares
from bayesfanova.core.wavelet import WaveletOptions, WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.exact.matrix_normal.subjects import Subjects
from bayesfanova.wavelets.pooling import pooled_level, steadied
from bayesfanova.wavelets.transform import Transform
from bayesfanova.wavelets.waves import Waves

LEAST_WEIGHT = 1e-12  # stands in for 0, which would leave Sigma singular


@dataclass(frozen=True, eq=False)
class MatrixOptions(WaveletOptions):
    weight: float
    prior_null: float
    strata: str | Literal[False] | None = None

    def __post_init__(self) -> None:
        check_probability("prior_null", self.prior_null)
        if not 0 <= self.weight < np.inf:
            raise InputError(f"weight is a number of curves, so it cannot be {self.weight}.")
        if not (self.strata is None or self.strata is False or isinstance(self.strata, str)):
            raise InputError(
                f"strata is the name of a column, or False for one variance, not {self.strata!r}."
            )

    def transform(self, curves: Curves) -> Transform:
        return Waves(len(curves.grid)) if len(curves.axis) < 4 else super().transform(curves)


@dataclass(frozen=True, eq=False)
class MatrixProblem(WaveletProblem):
    options: MatrixOptions

    @cached_property
    def subjects(self) -> Subjects | None:
        return Subjects(self.design) if self.design.random else None


@dataclass(frozen=True, eq=False)
class MatrixPrior(Prior):
    """Sigma ~ InvWishart(T - 1 + df, diag(psi)).

    With subjects, ``psi`` has a row and ``spreads`` an item for each of their own terms, and ``psi`` has one more row
    for the errors within subjects. Formats 2 to 4 have df = 1 and no spreads.
    """

    psi: np.ndarray
    df: float = 1.0
    spreads: tuple[Spreads, ...] = ()


def pose(
    family: Family, given: Specification, curves: Curves, options: MatrixOptions, units: Units | None
) -> MatrixProblem:
    formula, design = read_design(family, given, curves)
    X, values, transform = design.X, curves.values, options.transform(curves)
    if len(X) <= X.shape[1]:
        raise InputError(
            f"{len(X)} curves leave nothing to estimate a covariance from, with {X.shape[1]} fixed effects. "
            f"Drop terms, or use {FAMILIES['exact'].name}."
        )
    units = units or local_units(curves, X, unexplained(values, X))
    d = transform.forward(units.standardise(values))
    problem = MatrixProblem(formula, curves, design, options, units, d, design.term_of_column)
    subjects = problem.subjects
    if options.strata:
        codes = Factor.read(design.frame, options.strata).codes
        if subjects and any(np.ptp(codes[rows]) for rows in subjects.rows):
            raise InputError(
                f"{options.strata!r} varies within {subjects.unit.name!r}, so it cannot be the strata. It need not "
                "be: each contrast within subjects already has a variance of its own."
            )
    return problem


def _psi(problem: MatrixProblem, residual: np.ndarray, dof: int) -> np.ndarray:
    """``weight`` times the variances of the residuals (..., T), steadied by those of their neighbours."""
    variance = (residual**2).reshape(-1, residual.shape[-1]).sum(axis=0) / dof
    steady = steadied(np.maximum(variance, 1e-14), dof, pooled_level(problem.transform.tier))
    return max(problem.options.weight, LEAST_WEIGHT) * steady


def _spreads(problem: MatrixProblem, sizes: np.ndarray, frame: pd.DataFrame, factors: list[str]) -> Spreads:
    strata = problem.options.strata
    return Spreads.equal(len(sizes)) if strata is False else estimate_spreads(sizes, frame, factors, strata)


def _for_subjects(problem: MatrixProblem, subjects: Subjects) -> MatrixPrior:
    effects, block, design = subjects.own_effects(problem.d), subjects.block, problem.design
    within = {variable.name for term in subjects.terms for variable in term.variables}
    pooled, spreads = subjects.residuals(effects, np.ones(effects.shape[:2]))[0], []
    for j, between in enumerate(subjects.between):
        sizes = np.full(len(effects), np.nan)
        sizes[subjects.complete] = mean_squares(pooled[:, block == j], between)
        spreads.append(
            _spreads(problem, sizes, subjects.frame, [name for name in design.factors if name not in within])
        )
    residual, dof = subjects.residuals(effects, np.transpose([spreads[j].by_row for j in block]))
    psi = [_psi(problem, residual[:, block == j], dof[block == j].sum()) for j in range(len(spreads))]
    errors = _psi(problem, subjects.within_residuals(problem.d), max(subjects.within_dof, 1))
    return MatrixPrior(np.array([*psi, errors]), 0.0, tuple(spreads))


def learn(problem: MatrixProblem) -> MatrixPrior:
    """With df = 0 a contrast has the residuals' degrees of freedom, as in a t test."""
    if problem.subjects:
        return _for_subjects(problem, problem.subjects)
    X, d, design = problem.X, problem.d, problem.design
    spreads = _spreads(problem, mean_squares(unexplained(d, X), X), design.frame, list(design.factors))
    root = np.sqrt(spreads.by_row)[:, None]
    return MatrixPrior(_psi(problem, unexplained(d / root, X / root), len(X) - X.shape[1]), 0.0, (spreads,))
