"""The matrix normal model's options, problem and prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesfanova._errors import InputError, check_probability
from bayesfanova.core.problem import Prior, Specification, Units, read_design
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.core.residuals import unexplained
from bayesfanova.core.scaling import local_units
from bayesfanova.core.wavelet import WaveletOptions, WaveletProblem
from bayesfanova.data.curves import Curves
from bayesfanova.wavelets.pooling import pooled_level, steadied


@dataclass(frozen=True, eq=False)
class MatrixOptions(WaveletOptions):
    weight: float
    prior_null: float

    def __post_init__(self) -> None:
        check_probability("prior_null", self.prior_null)
        if not 0 < self.weight < np.inf:
            raise InputError(f"weight is a positive number of curves, not {self.weight}.")


@dataclass(frozen=True, eq=False)
class MatrixProblem(WaveletProblem):
    options: MatrixOptions


@dataclass(frozen=True, eq=False)
class MatrixPrior(Prior):
    """Sigma ~ InvWishart(T - 1 + df, diag(psi))."""

    psi: np.ndarray
    df: float = 1.0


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
    return MatrixProblem(
        formula,
        curves,
        design,
        options,
        units,
        transform.forward(units.standardise(values)),
        design.term_of_column,
    )


def learn(problem: MatrixProblem) -> MatrixPrior:
    X, d = problem.X, problem.d
    dof = len(X) - X.shape[1]
    variance = np.maximum((unexplained(d, X) ** 2).sum(axis=0) / dof, 1e-14)
    return MatrixPrior(problem.options.weight * steadied(variance, dof, pooled_level(problem.transform.tier)))
