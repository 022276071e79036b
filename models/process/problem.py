"""The problem of a process model: values in groups, on a grid."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfanova._errors import InputError, check_choice, check_count
from bayesfanova.core.problem import Options, Prior, Problem
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.design.design import Design
from bayesfanova.models.gaps import Gaps
from bayesfanova.models.process.geometry import Geometry
from bayesfanova.models.process.laws import (
    JITTER,
    KERNELS,
    Given,
    Hyperparameters,
    Law,
    correlation,
    read_priors,
)
from bayesfanova.models.process.spectrum import NAMES
from bayesfanova.models.sampling.library import Tensor, pt

TRUNCATION = 60  # atoms; enough for a concentration of about 6
_CONCENTRATIONS = {"gamma": Law("gamma", 2.0, 2.0), "alpha": Law("gamma", 2.0, 1.0)}


@dataclass(frozen=True, eq=False, kw_only=True)
class ProcessOptions(Options):
    kernel: str
    priors: Given | None
    truncation: int | None = None

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveOptions(ProcessOptions):
    deviation: bool
    own_times: bool | None = None  # True for a GP of curves that share few positions
    variant: str = "paper"  # or "flexible"

    @property
    def flexible(self) -> bool:
        return self.variant == "flexible"


def papers_settings(deviation: bool, priors: Mapping[str, object] | None) -> list[str]:
    """The arguments in use that only the paper's stationary model has."""
    given = [f"a prior for {name}" for name in priors or {} if name in (*NAMES, "omega")]
    return (["deviation=False"] if not deviation else []) + given


def chosen_variant(variant: str, needs: list[str]) -> str:
    """``needs`` says what would need the paper's model."""
    check_choice("variant", variant, ("auto", "flexible", "paper"))
    if needs and variant == "flexible":
        raise InputError(f"Only the paper's model takes {needs[0]}. Leave variant at 'auto'.")
    return "paper" if needs or variant == "paper" else "flexible"


@dataclass(frozen=True, eq=False)
class ProcessPrior(Prior):
    laws: Mapping[str, Law]


@dataclass(frozen=True, eq=False)
class ProcessProblem(Problem):
    """Groups are the ``cells`` of one or two factors."""

    options: ProcessOptions
    y: np.ndarray  # in standard units
    positions: np.ndarray
    cells: Factor
    names: tuple[str, ...]  # of the hyperparameters,
    concentrations: tuple[str, ...]  # and of those at the top of a Dirichlet process

    def __post_init__(self) -> None:
        read_priors(self.options.priors, self.names + self.concentrations)
        if self.concentrations:
            check_count("truncation", self.options.truncation, 2)
        if len(self.grid) < 2:
            raise InputError("A Gaussian process needs at least 2 distinct positions.")

    @property
    def grid(self) -> np.ndarray:
        return self.positions

    @property
    def groups(self) -> int:
        return len(self.cells.levels)

    @property
    def count(self) -> int:
        """Of atoms."""
        return self.options.truncation or self.groups

    @property
    def coords(self) -> dict[str, Collection[object]]:
        return {
            "x": self.grid,
            "group": self.cells.levels,
            "atom": range(self.count),
            "break": range(self.count - 1),
        }

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self.grid[0]) / np.ptp(self.grid)

    def geometry_at(self, x: np.ndarray) -> Geometry:
        deviation = isinstance(self.options, CurveOptions) and bool(self.options.deviation)
        return Geometry(self.scaled(x), self.options.kernel, deviation, 1 + 1 / (len(self.grid) - 1))

    @cached_property
    def geometry(self) -> Geometry:
        return self.geometry_at(self.grid)

    def unit(self, name: str) -> float:
        """What takes a hyperparameter from standard units to the data's."""
        if "length" in name:
            return float(np.ptp(self.grid))
        return 1.0 if name.startswith(("ratio", "gamma", "alpha")) else self.units.size**2

    def laws(self, defaults: Mapping[str, Law]) -> dict[str, Law]:
        given = read_priors(self.options.priors, self.names + self.concentrations)
        standard = {name: law.over(self.unit(name)) for name, law in given.items()}
        if isinstance(self.options, CurveOptions) and not self.options.deviation:
            standard = {
                name: law for name, law in standard.items() if name not in ("ratio", "deviation_length")
            }
        return {name: _CONCENTRATIONS[name] for name in self.concentrations} | dict(defaults) | standard

    def hyper(self, prior: ProcessPrior) -> Hyperparameters:
        return Hyperparameters(prior.laws, self.names, self.groups)

    def top(self, prior: ProcessPrior) -> Hyperparameters:
        return Hyperparameters(prior.laws, self.concentrations, 0)

    def variables(self, prior: ProcessPrior) -> dict[str, Tensor]:
        """Inside a PyMC model: every hyperparameter, by name."""
        return {
            name: prior.laws[name].variable(name, self.groups) for name in self.names + self.concentrations
        }

    def correlation(self, length: Tensor, jitter: float = JITTER) -> Tensor:
        """Inside a PyMC model: the kernel on the grid."""
        apart = self.geometry.apart
        return correlation(self.options.kernel, apart, length, pt.exp) + jitter * np.eye(len(apart))


@dataclass(frozen=True, eq=False)
class CurveProblem(ProcessProblem):
    data: Curves
    options: CurveOptions
    gaps: Gaps

    @property
    def group(self) -> np.ndarray:
        return self.cells.codes

    @property
    def coords(self) -> dict[str, Collection[object]]:
        return super().coords | {"curve": range(len(self.y))} | self.gaps.coords


def cells_of(family: Family, design: Design) -> Factor:
    other = f"the flexible {FAMILIES['gp'].name}"
    for name in design.numeric:
        raise InputError(
            f"This form of {family.name} compares groups, and {name!r} is numeric. Write C({name}) if it "
            f"holds labels, or use {other} for a covariate."
        )
    if len(design.factors) > 2:
        raise InputError(
            f"This form of {family.name} takes one or two factors, not {len(design.factors)}. Use {other} for more."
        )
    if not design.factors:
        return Factor("", ("all",), np.zeros(len(design.X), int))
    return Factor.crossing(design.frame, list(design.factors))
