"""What the classes of the process models share."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesfanova.core.model import prior_table
from bayesfanova.core.problem import Options, Specification, Units, curves_only, read_design, units_of
from bayesfanova.data.curves import Curves, Points, fill_gaps
from bayesfanova.data.parts import at_few_points
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.process import spectrum
from bayesfanova.models.process.laws import Given, Law
from bayesfanova.models.process.prior import CurvePrior, at_mode, learn
from bayesfanova.models.process.problem import (
    TRUNCATION,
    CurveOptions,
    CurveProblem,
    ProcessPrior,
    ProcessProblem,
    cells_of,
)
from bayesfanova.models.process.sweep import CurveSweeper
from bayesfanova.models.sampling.model import SampledModel, SampledT
from bayesfanova.models.sampling.quantities import process_quantities
from bayesfanova.models.sampling.sweeper import State, Sweeper


class ProcessModel(SampledModel[SampledT]):
    problem: ProcessProblem
    prior: ProcessPrior
    concentrations: ClassVar[tuple[str, ...]] = ()

    @property
    def priors(self) -> pd.DataFrame:
        """Each hyperparameter's law and typical value in the data's units, by the names that ``priors=`` takes."""
        laws = {name: law.over(1 / self.problem.unit(name)) for name, law in self.prior.laws.items()}
        return prior_table({name: (str(law), law.typical) for name, law in laws.items()})

    def describe(self) -> list[str]:
        cells = (
            f"Each of the {self.problem.groups} combinations of levels is a group; main effects are "
            "averages over them."
        )
        return super().describe() + [cells] * (len(self.problem.design.factors) > 1)


class CurveModel(ProcessModel[SampledT]):
    """Each curve is its atom, plus a smooth deviation of its own, plus white noise."""

    problem: CurveProblem
    prior: CurvePrior
    saved_types = (CurveOptions, CurvePrior, Law)

    @classmethod
    def pose(
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> CurveProblem:
        assert isinstance(options, CurveOptions)
        curves = curves_only(cls.family, data)
        formula, design = read_design(cls.family, formula, curves)
        units = units or units_of(fill_gaps(curves))
        return CurveProblem(
            formula,
            curves,
            design,
            options,
            units,
            y=units.standardise(fill_gaps(curves)),
            positions=curves.grid,
            cells=cells_of(cls.family, design),
            names=spectrum.NAMES,
            concentrations=cls.concentrations,
            gaps=find_gaps(curves.values),
        )

    def learn(self) -> CurvePrior:
        return learn(self.problem)

    def sweeper(self, observed: np.ndarray | None = None) -> Sweeper:
        if observed is None:
            return CurveSweeper(self.problem, self.prior)
        problem = replace(self.problem, y=observed)
        return CurveSweeper(problem, at_mode(problem, self.prior))

    def shortened(self) -> Self:
        return self.varied(at_few_points(self.problem.data, 6))

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        z = state.get("z", np.arange(self.problem.groups))
        fitted = state["atoms"][z if "alpha" in self.concentrations else z[self.problem.group]]
        return process_quantities(state, fitted.reshape(observed.shape), observed, self.prior.laws)


class DirichletModel(CurveModel[SampledT]):
    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        kernel: str = "matern32",
        deviation: bool = True,
        priors: Given | None = None,
        truncation: int = TRUNCATION,
    ) -> None:
        super().__init__(
            formula,
            curves,
            CurveOptions(kernel=kernel, deviation=deviation, priors=priors, truncation=truncation),
        )
