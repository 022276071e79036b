"""The engines that the paper's GP and the Dirichlet models share."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import (
    Options,
    Specification,
    Standardisation,
    curves_only,
    read_design,
    units_of,
)
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.parts import at_few_points, in_miniature
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.models.gaps import find_gaps
from bayesfanova.models.process import spectrum
from bayesfanova.models.process.posterior import ProcessPosterior
from bayesfanova.models.process.preparation import binned, by_unit
from bayesfanova.models.process.prior import CurvePrior
from bayesfanova.models.process.problem import (
    CurveOptions,
    CurveProblem,
    ProcessPrior,
    ProcessProblem,
    cells_of,
)
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.quantities import process_quantities
from bayesfanova.models.sampling.sweeper import State


class ProcessEngine(SampledEngine[ProcessPosterior]):
    problem: ProcessProblem
    prior: ProcessPrior
    concentrations: ClassVar[tuple[str, ...]] = ()

    @property
    def priors(self) -> pd.DataFrame:
        """Each hyperparameter's law and typical value in the data's units, by the names that ``priors=`` takes."""
        laws = {name: law.over(1 / self.problem.unit(name)) for name, law in self.prior.laws.items()}
        return prior_table({name: (str(law), law.typical) for name, law in laws.items()})

    def with_sizes(self, factor: float) -> dict[str, Self]:
        """A variance's size is its sd. Laws that the model fixes itself are left alone."""
        laws, found = self.prior.laws, {}
        for name, law in laws.items():
            if law.family != "fixed" or name in (self.problem.options.priors or {}):
                power = 2 if name.endswith(("sigma2", "tau2", "noise", "ratio")) else 1
                found[name] = self.of(
                    self.problem, replace(self.prior, laws={**laws, name: law.over(factor**-power)})
                )
        return found

    def describe(self) -> list[str]:
        cells = (
            f"Each of the {self.problem.groups} combinations of levels is a group; main effects are "
            "averages over them."
        )
        return super().describe() + ([cells] if len(self.problem.design.factors) > 1 else [])


class CurveEngine(ProcessEngine):
    """Each curve is its atom, plus a smooth deviation of its own, plus white noise."""

    problem: CurveProblem
    prior: CurvePrior

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> CurveProblem:
        assert isinstance(options, CurveOptions)
        if isinstance(formula, Matrices):
            raise InputError(f"Raw matrices have no groups. Give this form of {cls.family.name} a formula.")
        formula, curves = by_unit(cls.family, formula, curves_only(cls.family, data))
        read_design(cls.family, formula, curves)
        return cls.grouped(formula, curves, options, units)

    @classmethod
    def grouped(
        cls, formula: Formula, curves: Curves, options: CurveOptions, units: Standardisation | None
    ) -> CurveProblem:
        """For independent curves."""
        curves, design = binned(curves), Design(formula, curves.design)
        filled = fill_gaps(curves)
        if units is None and options.flexible:
            units = Standardisation(filled.mean(axis=0), units_of(filled - filled.mean(axis=0)).size)
        units = units or units_of(filled)
        return CurveProblem(
            formula,
            curves,
            design,
            options,
            units,
            y=units.standardise(filled),
            positions=curves.grid,
            cells=cells_of(cls.family, design),
            names=spectrum.NAMES,
            concentrations=cls.concentrations,
            gaps=find_gaps(curves.values),
        )

    def describe(self) -> list[str]:
        return super().describe() + self.variant.reason.format(points=len(self.problem.grid)).splitlines()

    def miniature(self) -> Self:
        options = self.problem.options
        few = None if options.truncation is None else min(options.truncation, 12)
        return self.varied(in_miniature(self.problem.data, 6), replace(options, truncation=few))

    def shortened(self) -> Self:
        return self.varied(at_few_points(self.problem.data, 6))

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        z = state.get("z", np.arange(self.problem.groups))
        fitted = state["atoms"][z if "alpha" in self.concentrations else z[self.problem.group]]
        if self.problem.options.own_times:  # on so short a grid, every position is a knot
            fitted = fitted[np.isfinite(self.problem.data.values)]
        return process_quantities(state, fitted, observed, self.prior.laws)
