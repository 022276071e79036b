"""What stands behind a fit by least squares at each x. It has means and contrasts, and no model of whole curves."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError
from bayesfanova.core.registry import FAMILIES
from bayesfanova.core.steps import At
from bayesfanova.design.predictors import Step
from bayesfanova.exact.matrix_normal.pointwise import Pointwise
from bayesfanova.exact.matrix_normal.posterior import MatrixNormalPosterior
from bayesfanova.exact.matrix_normal.prior import MatrixProblem
from bayesfanova.exact.matrix_normal.solver import Solver
from bayesfanova.exact.permutation import TermTest
from bayesfanova.posterior.function import FunctionPosterior


def refuse(problem: MatrixProblem, what: str) -> NoReturn:
    cause = "a curve as a covariate" if problem.covariates else "points that a whole subject lacks"
    advice = "" if problem.covariates else f" Use {FAMILIES['wfmm'].name}."
    raise InputError(
        f"With {cause}, the closed form fits each x apart. It gives means, contrasts, slopes and effects, but not "
        f"{what}.{advice}"
    )


class PointwisePosterior(MatrixNormalPosterior):
    @cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise(self.problem)

    @cached_property
    def solver(self) -> Solver:
        refuse(self.problem, "predictions, normal ranges or densities")

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return self._pointwise.draw(self.run.draws, rng)

    def mean_effects(self) -> np.ndarray:
        return self._pointwise.mean

    def derived(self) -> dict[str, xr.Variable]:
        return {}

    def _check(self, at: At) -> None:
        for name in map(self.problem.design.variable_name, at or {}):
            if name in self.problem.covariates:
                raise InputError(
                    f"{name!r} is a curve, so it cannot be set to one value. It stands at its mean curve."
                )

    def mean_curve(self, at: At = None) -> FunctionPosterior:
        self._check(at)
        return super().mean_curve(at)

    def difference(self, steps: Sequence[Step], at: At = None) -> FunctionPosterior:
        self._check(at)
        return super().difference(steps, at)

    def _tests(
        self, term: int, given: Collection[int] | None = None, shape_only: bool = False, weighted: bool = True
    ) -> list[TermTest]:
        refuse(self.problem, "Bayes factors or permutation tests")

    def evidence_of(self, terms: Collection[int]) -> float:
        refuse(self.problem, "Bayes factors")

    def log_bayes_factors(self) -> dict[str, float]:
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def headline(self) -> dict[str, object]:
        return {}
