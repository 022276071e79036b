"""What stands behind a model: its problem, its prior, and the way to a posterior. Each family has an engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.core.draws import Run
from bayesfanova.core.problem import Options, Prior, Problem, Specification, Standardisation
from bayesfanova.core.registry import Family
from bayesfanova.data.curves import Curves, Points, detached
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.matrices import with_matrices

PosteriorT = TypeVar("PosteriorT", covariant=True)


def prior_table(rows: Mapping[str, tuple[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(dict(rows), orient="index", columns=["meaning", "value"])


class Engine(ABC, Generic[PosteriorT]):
    """Made by `of`. It never changes: a variation is another engine."""

    family: ClassVar[Family]
    learns_scale: ClassVar[bool] = False  # whether its prior takes a scale along x from the residuals
    problem: Problem

    @classmethod
    def of(cls, problem: Problem, prior: Prior | None = None) -> Self:
        """The engine of these values. Without a prior, it learns one."""
        engine = cls.__new__(cls)
        engine.problem = problem
        if prior is not None:
            engine.prior = prior
        return engine

    @classmethod
    def create(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> Engine[Any]:
        """The engine of the variant that suits these arguments. With ``units``, the options have settled that."""
        return cls.of(cls.pose(formula, data, options, units))

    @property
    def data(self) -> Curves | Points:
        """A copy of the curves or points."""
        return detached(self.problem.data)

    @property
    def formula(self) -> str | Matrices:
        """The formula, as it was given."""
        formula = self.problem.formula
        return deepcopy(formula) if isinstance(formula, Matrices) else formula.text

    @classmethod
    @abstractmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> Problem:
        """Check the arguments against each other, and standardise the data unless ``units`` says how."""

    @abstractmethod
    def learn(self) -> Prior:
        """The prior, from the options and the data."""

    @abstractmethod
    def run(self, run: Run, cores: int | None = None) -> PosteriorT:
        """Fit as a part of some larger job: with no warnings, and with no partial result after Ctrl-C."""

    @abstractmethod
    def draw_prior(self, count: int, seed: int) -> tuple[PosteriorT, np.ndarray]:
        """A fit that holds draws from the prior, and a data set simulated from each."""

    @property
    @abstractmethod
    def priors(self) -> pd.DataFrame:
        """The priors in the data's units, with a row for each name by which one can be set."""

    @cached_property
    def prior(self) -> Prior:
        return self.learn()

    @abstractmethod
    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> PosteriorT:
        """The posterior that holds these draws."""

    @abstractmethod
    def fit_type(self) -> type:
        """The public class of its fits."""

    @abstractmethod
    def extended(self, posterior: Any, draws: int, cores: int | None, progressbar: bool | None) -> PosteriorT:
        """One of its posteriors, with so many more draws in each chain."""

    def sketch(self, seed: int) -> PosteriorT:
        """A brief and silent fit, for checks that refit hundreds of times."""
        return self.run(Run(seed, 1000))

    def refuse_edits(self, user: str) -> None:
        """Raise if the model was changed in a way that ``user``, which rebuilds it, would lose."""
        return None

    def varied(
        self, data: Curves | Points, options: Options | None = None, formula: Specification | None = None
    ) -> Self:
        """The same model for other data, and perhaps other options, with its priors learnt afresh."""
        return cast(Self, self.create(formula or self.problem.formula, data, options or self.problem.options))

    def in_units_of(self, other: Self) -> Self:
        """With the scale by which ``other`` standardises its data."""
        problem = self.problem
        units = replace(problem.units, scale=other.problem.units.scale)
        return self.of(self.pose(problem.formula, problem.data, problem.options, units))

    def on_scale_of(self, other: Self) -> Self:
        """With the prior scale that the same model learnt from another formula, or from other curves."""
        return self

    def with_sizes(self, factor: float) -> dict[str, Self]:
        """By the name of each prior's size, the model in which that one is ``factor`` times as large."""
        return {}

    def chosen(self) -> list[str]:
        """Sentences on what the data chose of the model, beyond the priors' sizes."""
        return []

    def why_no_refits(self, unit: np.ndarray) -> str:
        """Why refits cannot score curves that are held out by these units, if they cannot."""
        return ""

    @property
    def spread_columns(self) -> list[str]:
        """The columns whose levels have their own variances."""
        return []

    @abstractmethod
    def find_warnings(self) -> list[str]:
        """The `warnings`, afresh."""

    def warnings(self) -> list[str]:
        """Signs that the model does not suit the data."""
        return list(self._warnings)

    @cached_property
    def _warnings(self) -> list[str]:
        return self.find_warnings()

    def describe(self) -> list[str]:
        variables = [f"  {line}" for line in self.problem.design.describe()]
        return [
            f"{self.family.title}: {self.formula}",
            str(self.data),
            *variables,
            *self.chosen(),
            f"Settings: {self.problem.options}",
        ]


def described_curves(model: Engine[object]) -> Curves:
    """The model's curves, with all that describes them in their design table."""
    data, formula = model.data, model.formula
    assert isinstance(data, Curves)
    return (
        data.with_values(data.values, with_matrices(data.design, formula))
        if isinstance(formula, Matrices)
        else data
    )
