"""What the four process models share: groups, kernels, and priors scaled from the data."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesfanova._errors import InputError, check_choice, check_count
from bayesfanova.data.factors import Factor
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models._sampling import SampledModel
from bayesfanova.models.gp.priors import (
    JITTER,
    KERNELS,
    Hyperparameters,
    Law,
    correlation,
    read_priors,
    rescale,
    variable,
)
from bayesfanova.models.gp.spectrum import Geometry
from bayesfanova.models.gp.sticks import dirichlet_variable, stick_weights
from bayesfanova.posterior.model import Prior

LONGEST = 1000  # grid points; a sweep's cost is cubic in them
TRUNCATION = 60  # atoms; enough for a concentration of about 6
_CONCENTRATIONS = {"gamma": ["gamma", 2.0, 2.0], "alpha": ["gamma", 2.0, 1.0]}


class ProcessModel(SampledModel):
    """Groups are the cells of one or two factors."""

    _observed_name, _takes = "y", frozenset({"missing"})
    _names: ClassVar[tuple[str, ...]]
    _top_names: ClassVar[tuple[str, ...]] = ()
    _grid: np.ndarray

    def __init__(self, formula: str, data: Any, options: dict[str, Any]) -> None:
        check_choice("kernel", options["kernel"], KERNELS)
        super().__init__(formula, data, options)
        design = self._design
        if design.covariates:
            raise InputError(
                f"{type(self).__name__} compares groups, and {design.covariates[0]!r} is numeric. Write "
                f"C({design.covariates[0]}) if it holds labels, or use WFMM or the exact model for a covariate."
            )
        if len(design.factors) > 2:
            raise InputError(
                f"{type(self).__name__} takes one or two factors, not {len(design.factors)}. Use WFMM for more."
            )
        self._cells = (
            Factor.crossing(data.design, list(design.factors))
            if design.factors
            else Factor("", ("all",), np.zeros(len(data), int))
        )
        self._given = read_priors(options["priors"], self._names + self._top_names)
        if self._top_names:
            check_count("truncation", options["truncation"], 2)
        self._count = options.get("truncation", len(self._cells.levels))

    def _check_grid(self, advice: str = "") -> None:
        if len(self._grid) > LONGEST:
            raise InputError(
                f"The grid has {len(self._grid)} points. A Gaussian process costs their cube, so the "
                f"limit is {LONGEST}. "
                f"{advice}Use WFMM or the exact model (--model wfmm, exact), whose cost is linear."
            )
        if len(self._grid) < 2:
            raise InputError("A Gaussian process needs at least 2 distinct positions.")

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self._grid[0]) / np.ptp(self._grid)

    def _geometry_at(self, x: np.ndarray) -> Geometry:
        return Geometry(self._scaled(x), self._options["kernel"], bool(self._options.get("deviation")))

    @cached_property
    def _geometry(self) -> Geometry:
        return self._geometry_at(self._grid)

    def _unit(self, name: str, scale: float) -> float:
        """What takes a hyperparameter from standardised units to the data's."""
        return (
            float(np.ptp(self._grid))
            if "length" in name
            else 1.0
            if name.startswith(("ratio", "gamma", "alpha"))
            else scale**2
        )

    def _laws(self, defaults: Mapping[str, Law], scale: float) -> dict[str, Law]:
        given = {name: rescale(law, self._unit(name, scale)) for name, law in self._given.items()}
        return {name: _CONCENTRATIONS[name] for name in self._top_names} | dict(defaults) | given

    def _hyper_of(self, prior: Prior) -> Hyperparameters:
        return Hyperparameters(prior["laws"], self._names, ("tau2", "alpha_local"), len(self._cells.levels))

    @cached_property
    def _hyper(self) -> Hyperparameters:
        return self._hyper_of(self._prior)

    @cached_property
    def _top(self) -> Hyperparameters | None:
        return Hyperparameters(self._prior["laws"], self._top_names, (), 0) if self._top_names else None

    def _coords(self) -> dict[str, Any]:
        return {
            "x": self._grid,
            "group": self._cells.levels,
            "atom": range(self._count),
            "break": range(self._count - 1),
        }

    def _hyper_variables(self) -> dict[str, Any]:
        """Inside a PyMC model: every hyperparameter, and the atoms' correlation as ``K``."""
        laws, groups = self._prior["laws"], len(self._cells.levels)
        h = {
            name: variable(name, laws[name], groups * (name in ("tau2", "alpha_local")))
            for name in self._names + self._top_names
        }
        return h | {"K": self._correlation(h["length"]) + JITTER * np.eye(len(self._grid))}

    def _correlation(self, length: Any) -> Any:
        x = self._geometry.x
        return correlation(self._options["kernel"], np.abs(x[:, None] - x), length, pt.exp)

    def _weight_variables(self, h: dict[str, Any]) -> Any:
        """Inside a PyMC model: beta ~ GEM(gamma), or with a group level each pi_u ~ DP(alpha, beta)."""
        beta = stick_weights(pm.Exponential("stick", h["gamma"], dims="break"), pt)
        if "alpha" not in h:
            return beta
        return pt.special.softmax(
            dirichlet_variable("log_weight", h["alpha"] * beta, ("group", "atom")), axis=-1
        )

    def _describe(self) -> list[str]:
        cells = (
            f"Each of the {len(self._cells.levels)} combinations of levels is a group; main effects are "
            "averages over them."
        )
        return super()._describe() + [cells] * (len(self._design.factors) > 1)
