"""The matrix normal model's options, problem and prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayesfanova._errors import InputError, check_probability
from bayesfanova.core.problem import Prior, Specification, Standardisation, read_design
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.core.wavelet import WaveletOptions, WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.concurrent import mark, split, with_stand_ins
from bayesfanova.estimates.mixed_spreads import mixed_spreads
from bayesfanova.estimates.residuals import unexplained
from bayesfanova.estimates.scaling import local_units
from bayesfanova.estimates.spreads import Spreads
from bayesfanova.exact.matrix_normal.gaps import covered
from bayesfanova.exact.matrix_normal.subject_prior import SubjectPrior, learn_subjects, trial_spreads
from bayesfanova.exact.matrix_normal.subjects import Subjects
from bayesfanova.wavelets.pooling import pooled_resolution, steadied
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
    given: Curves  # the data, with any curves that are covariates
    covariates: Mapping[str, np.ndarray]  # those curves, centred
    filled: np.ndarray | None  # the values with their gaps covered; None if each x needs a fit of its own

    @cached_property
    def subjects(self) -> Subjects | None:
        return Subjects(self.design) if self.design.random else None

    def weighted_subjects(self, trials: Spreads) -> Subjects:
        """With least squares that allow for these spreads of the errors within them."""
        assert self.subjects is not None
        return Subjects(self.design, trials.by_row) if trials.columns else self.subjects


@dataclass(frozen=True, eq=False)
class MatrixPrior(Prior):
    """Sigma ~ InvWishart(T - 1 + df, diag(psi)).

    With subjects, ``psi`` is for the errors within them, and ``spreads`` are those of their own effects. Formats 2 to 4
    have df = 1 and no spreads.
    """

    psi: np.ndarray
    df: float = 1.0
    spreads: tuple[Spreads, ...] = ()
    subjects: SubjectPrior | None = None


def pose(
    family: Family,
    given: Specification,
    curves: Curves,
    options: MatrixOptions,
    units: Standardisation | None,
) -> MatrixProblem:
    whole, (curves, covariates) = (
        curves,
        (curves, {}) if isinstance(given, Matrices) else split(given, curves),
    )
    formula, design = read_design(family, given, with_stand_ins(curves, covariates))
    mark(design, covariates)
    filled = None if covariates else curves.values
    if filled is not None and np.isnan(filled).any():
        filled = covered(Subjects(design), filled)
    if filled is None and (design.penalised or options.strata):
        raise InputError(
            "With a curve as a covariate, or with points that a whole subject lacks, the closed form takes neither s() "
            f"nor strata. Write bs(z, df=4) for s(z); or, for gaps, use {FAMILIES['wfmm'].name}."
        )
    X, values, transform = (
        design.X,
        fill_gaps(curves) if filled is None else filled,
        options.transform(curves),
    )
    if len(X) <= X.shape[1]:
        raise InputError(
            f"{len(X)} curves leave nothing to estimate a covariance from, with {X.shape[1]} fixed effects. "
            f"Drop terms, or use {FAMILIES['exact'].name}."
        )
    units = units or local_units(curves, X, unexplained(values, X))
    d = transform.forward(units.standardise(values))
    problem = MatrixProblem(
        formula, curves, design, options, units, d, design.term_of_column, whole, covariates, filled
    )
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
    """``weight`` times the variances of the residuals (n, T), steadied by those of their neighbours."""
    variance = (residual**2).sum(axis=0) / dof
    steady = steadied(np.maximum(variance, 1e-14), dof, pooled_resolution(problem.transform.tier))
    return max(problem.options.weight, LEAST_WEIGHT) * steady


def learn(problem: MatrixProblem) -> MatrixPrior:
    """With df = 0 a contrast has the residuals' degrees of freedom, as in a t test."""
    X, d, design, strata = problem.X, problem.d, problem.design, problem.options.strata
    if problem.filled is None:
        return MatrixPrior(np.ones(d.shape[1]), 0.0)
    if problem.subjects:
        trials = trial_spreads(problem.subjects, design, d, strata)
        subjects, weight = problem.weighted_subjects(trials), max(problem.options.weight, LEAST_WEIGHT)
        subject_prior, each = learn_subjects(
            subjects, design, d, trials, pooled_resolution(problem.transform.tier), weight, strata
        )
        errors = subjects.within_residuals(d)
        return MatrixPrior(_psi(problem, errors, max(subjects.within_dof, 1)), 0.0, each, subject_prior)
    (spreads,) = [Spreads.equal(len(d))] if strata is False else mixed_spreads(design, d, strata)
    root = np.sqrt(spreads.by_row)[:, None]
    return MatrixPrior(_psi(problem, unexplained(d / root, X / root), len(X) - X.shape[1]), 0.0, (spreads,))
