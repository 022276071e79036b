"""What is to be fitted: data in standard units, a design and options."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import at_own_times
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.concurrent import curve_covariates
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.design.matrices import MatrixDesign

Specification = str | Formula | Matrices


@dataclass(frozen=True, eq=False)
class Options:
    """A model's arguments, checked. Saved fits hold them by these names."""

    def copy(self) -> Self:
        """With dicts and arrays of its own."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{name: deepcopy(value) for name, value in values.items() if not callable(value)}
        )

    def __str__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = {name: "array" if np.ndim(value) > 1 else repr(value) for name, value in values.items()}
        return ", ".join(f"{name}={text}" for name, text in shown.items() if values[name] is not None)


@dataclass(frozen=True, eq=False)
class Prior:
    """A model's hyperparameters in standard units. Saved fits hold them, so they are never learnt twice."""


@dataclass(frozen=True, eq=False)
class Standardisation:
    """Models see (y - centre) / scale. Either may vary along x."""

    centre: float | np.ndarray
    scale: float | np.ndarray

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale

    def restore(self, values: np.ndarray, baseline: float = 1.0) -> np.ndarray:
        """Back to the data's units. A difference of curves has ``baseline`` 0, and so lacks the centre."""
        return baseline * self.centre + self.scale * np.asarray(values, float)

    def log_jacobian(self, values: np.ndarray) -> np.ndarray:
        """What takes the log density of each curve's observed points to the data's units."""
        return -(np.isfinite(values) * np.log(self.scale)).sum(axis=-1)

    @property
    def size(self) -> float:
        """The scale's root mean square."""
        return float(np.max(self.scale) * np.sqrt(np.mean((self.scale / np.max(self.scale)) ** 2)))


def constant_of(X: np.ndarray) -> np.ndarray:
    """The b with X b = 1, or zeros if there is none, in which case the data cannot be centred."""
    if (X[:, 0] == 1).all():
        return np.eye(X.shape[1])[0]
    b = np.linalg.lstsq(X, np.ones(len(X)))[0]
    return b if np.allclose(X @ b, 1) else np.zeros_like(b)


def units_of(values: np.ndarray, robust: bool = False) -> Standardisation:
    """One centre and one scale, which take the data's units out of a model."""
    centre = float(np.median(values) if robust else values.mean())
    distance = np.abs(values - centre)
    if not distance.max() > 1e-14 * abs(centre):
        raise InputError(f"Every value is {centre:g}, so there is nothing to analyse.")
    if robust:
        return Standardisation(centre, float(np.median(distance[distance > 0])))
    return Standardisation(centre, float(distance.max() * np.sqrt(np.mean((distance / distance.max()) ** 2))))


@dataclass(frozen=True, eq=False)
class Problem:
    """Families add what follows from these. A variation is `dataclasses.replace`, or `Model.varied`."""

    formula: Formula | Matrices
    data: Curves | Points
    design: Design
    options: Options
    units: Standardisation

    @property
    def grid(self) -> np.ndarray:
        """Where results are given."""
        raise NotImplementedError

    @cached_property
    def constant(self) -> np.ndarray:
        """The b with X b = 1, or zeros if there is none."""
        return constant_of(self.design.X)

    def to_curves(self, coefficients: np.ndarray, baseline: float = 1.0) -> np.ndarray:
        """From the model's basis and units to the data's. A difference of curves has ``baseline`` 0."""
        return self.units.restore(coefficients, baseline)

    def to_data(self, observed: np.ndarray) -> np.ndarray:
        """A value of the PyMC model's observed variable, in the data's shape and units."""
        return self.to_curves(observed)


def curves_only(family: Family, data: object) -> Curves:
    if not isinstance(data, Curves):
        advice = worded(": use read_curves or Curves", "")
        raise InputError(
            f"{family.name} needs curves, not {type(data).__name__}{advice}. Only "
            f"{FAMILIES['nested-hdp'].name} takes points."
        )
    if not family.own_times and at_own_times(data):
        raise InputError(
            f"The curves have their own positions, {len(data.axis)} in all, and {family.name} needs a common "
            f"grid. Name one with {worded('read_curves(..., grid=)', '--grid')}, or use "
            f"{FAMILIES['gp'].name}, which takes them as they are."
        )
    return data


def read_design(
    family: Family, formula: Specification, data: Curves | Points, coding: str = "symmetric"
) -> tuple[Formula | Matrices, Design]:
    """The design, after refusing what the family cannot take."""
    if used := curve_covariates(formula, data):
        raise InputError(
            f"{used[0]!r} is a curve, and {family.name} takes no curve as a covariate. Use "
            f"{FAMILIES['matrix-normal'].name}."
        )
    if isinstance(data, Curves) and data.channels and not family.channels:
        able = ", ".join(other.name for other in FAMILIES.values() if other.channels)
        raise InputError(
            f"{family.name} takes one channel. Pick it, as in '{data.channels[0]} ~ ...', or use {able}."
        )
    mixed = " or ".join(other.name for other in FAMILIES.values() if other.random)
    if isinstance(formula, Matrices):
        if not family.random:
            raise InputError(f"Raw matrices are for {mixed}. Give {family.name} a formula.")
        return formula, MatrixDesign(formula, len(data))
    design = Design(formula, data.design, coding)
    if design.random and not (family.random or family.subjects):
        term = design.random[0].name
        raise InputError(
            f"{family.name} has no random effects, so it cannot fit ({term}). Write "
            f"C({term.split('|')[-1]}) for a fixed factor, or use {mixed}."
        )
    takes_gaps = family.missing or (family.subjects and design.random)
    if isinstance(data, Curves) and not takes_gaps and (count := np.isnan(data.values).sum()):
        able = ", ".join(other.name for other in FAMILIES.values() if other.missing)
        raise InputError(
            f"The curves have {count} missing values, which {family.name} cannot take. These can: {able}."
        )
    return design.formula, design
