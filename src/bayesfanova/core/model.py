"""The contract of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, warn
from bayesfanova.core.assumptions import about_units, no_variation
from bayesfanova.core.draws import Run
from bayesfanova.core.problem import Options, Prior, Problem, Specification, Units, curves_only
from bayesfanova.core.registry import Family
from bayesfanova.core.response import with_response
from bayesfanova.data.curves import Curves, Points, detached
from bayesfanova.data.doubts import unheard
from bayesfanova.data.filling import mostly_missing
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.preparation import bridged, varying_channels
from bayesfanova.runtime.display import as_html
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed

if TYPE_CHECKING:
    from bayesfanova.core.fit import Fit

FitT = TypeVar("FitT", bound="Fit", covariant=True)


def prior_table(rows: Mapping[str, tuple[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(dict(rows), orient="index", columns=["meaning", "value"])


class Model(ABC, Generic[FitT]):
    """A formula, data and options. Printing it shows what will be fitted."""

    family: ClassVar[Family]
    saved_types: ClassVar[tuple[type, ...]]  # the dataclasses in its saved fits
    fit_type: type[FitT]

    def __init__(self, formula: Specification, data: Curves | Points, options: Options) -> None:
        if isinstance(data, str) and not isinstance(formula, str | Matrices):
            raise InputError("The formula comes first, then the curves.")
        formula, data = with_response(formula, data)
        # The model keeps its own copies, so that later edits of the arguments cannot reach a fit.
        formula, data, options = deepcopy(formula), detached(data), options.copy()
        if isinstance(data, Curves):
            data = varying_channels(data)
        if isinstance(data, Curves) and (
            not self.family.missing or ("wavelet" in self.family.flags and not mostly_missing(data))
        ):
            data = bridged(curves_only(self.family, data))
        with working(f"{self.family.title}: setting up"):
            self.problem = self.pose(formula, data, options)
            self.problem.design.refuse_unreplicated()
            doubts = self.doubts()
        for doubt in unheard(doubts, data.announced if isinstance(data, Curves) else []):
            warn(doubt)

    @classmethod
    def of(cls, problem: Problem, prior: Prior | None = None) -> Self:
        """The model of these values. Without a prior, it learns one."""
        model = cls.__new__(cls)
        model.problem = problem
        if prior is not None:
            model.prior = prior
        return model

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
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> Problem:
        """Check the arguments against each other, and standardise the data unless ``units`` says how."""

    @abstractmethod
    def learn(self) -> Prior:
        """The prior, from the options and the data."""

    @abstractmethod
    def fit(self, draws: int = ..., *, random_seed: Seed = None) -> FitT:
        """Compute the posterior, and warn of any doubt about the run."""

    @abstractmethod
    def run(self, run: Run, cores: int | None = None) -> FitT:
        """Fit as a part of some larger job: with no warnings, and with no partial result after Ctrl-C."""

    @abstractmethod
    def draw_prior(self, count: int, seed: int) -> tuple[FitT, np.ndarray]:
        """A fit that holds draws from the prior, and a data set simulated from each."""

    @property
    @abstractmethod
    def priors(self) -> pd.DataFrame:
        """The priors in the data's units, with a row for each name by which one can be set."""

    @cached_property
    def prior(self) -> Prior:
        return self.learn()

    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> FitT:
        """The fit that holds these draws."""
        return self.fit_type(self, run, groups)

    def sketch(self, seed: int) -> FitT:
        """A brief and silent fit, for checks that refit hundreds of times."""
        return self.run(Run(seed, 1000))

    def refuse_edits(self, user: str) -> None:
        """Raise if the model was changed in a way that ``user``, which rebuilds it, would lose."""
        return None

    def varied(
        self, data: Curves | Points, options: Options | None = None, formula: Specification | None = None
    ) -> Self:
        """The same model for other data, and perhaps other options, with its priors learnt afresh."""
        return self.of(self.pose(formula or self.problem.formula, data, options or self.problem.options))

    def obstacle(self, unit: np.ndarray) -> str:
        """Why refits cannot score curves that are held out by these units, if they cannot."""
        return ""

    @property
    def spread_columns(self) -> list[str]:
        """Those whose levels have their own variances."""
        return []

    def find_doubts(self) -> list[str]:
        own = self.data.doubts() if isinstance(self.data, Curves) else []
        design = self.problem.design
        units = about_units(self.problem, own_responses=self.family.subjects and bool(design.random))
        return own + design.doubts() + no_variation(self.problem) + units

    def doubts(self) -> list[str]:
        """Signs that the model does not suit the data."""
        return list(self._doubts)

    @cached_property
    def _doubts(self) -> list[str]:
        return self.find_doubts()

    def describe(self) -> list[str]:
        variables = [f"  {line}" for line in self.problem.design.describe()]
        return [
            f"{self.family.title}: {self.formula}",
            str(self.data),
            *variables,
            f"Settings: {self.problem.options}",
        ]

    def _repr_html_(self) -> str:
        return as_html(self.describe(), {"Priors": self.priors})

    def __repr__(self) -> str:
        return "\n".join(self.describe())
