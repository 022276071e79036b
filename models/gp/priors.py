"""Covariance kernels, and priors on positive hyperparameters that the kernels and PyMC both read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayesfanova._errors import InputError, check_choice
from bayesfanova.models._numerics import inner
from bayesfanova.models._pymc import pm

KERNELS = ("matern32", "matern52", "matern12", "squared_exponential")
JITTER = 1e-6  # on the atoms' correlation, which is otherwise singular on a fine grid
Law = list[
    Any
]  # ["fixed", value, 0], ["lognormal", median, sd], ["gamma", shape, rate] or ["invgamma", shape, scale]


def correlation(kernel: str, distance: np.ndarray, length: Any, exp: Any = np.exp) -> Any:
    """The kernel at ``distance``; ``exp`` may be PyTensor's."""
    r = distance / length
    if kernel == "squared_exponential":
        return exp(-(r**2) / 2)
    if kernel == "matern12":
        return exp(-r)
    r = r * math.sqrt(3 if kernel == "matern32" else 5)
    return (1 + r if kernel == "matern32" else 1 + r + r**2 / 3) * exp(-r)


def read_priors(given: Mapping[str, Any] | None, names: tuple[str, ...]) -> dict[str, Law]:
    """Users' priors, checked, and still in the data's units."""
    laws = {}
    for name, value in (given or {}).items():
        check_choice("hyperparameter", name, (*names, "omega"))
        law: Law = (
            ["fixed", value, 1]
            if isinstance(value, Real)
            else list(value)
            if isinstance(value, list | tuple)
            else []
        )
        if len(law) != 3 or not all(isinstance(part, Real) and 0 < float(part) < np.inf for part in law[1:]):
            raise InputError(
                f"The prior of {name} must be a positive number, ('lognormal', median, sd), ('gamma', shape, rate) "
                f"or ('invgamma', shape, scale), not {value!r}."
            )
        check_choice("prior family", law[0], ("fixed", "lognormal", "gamma", "invgamma"))
        if name == "omega":
            if law[0] != "fixed" or "length" in (given or {}):
                raise InputError(
                    "omega takes a number and fixes length at 1 / sqrt(2 omega). Give one of the two."
                )
            name, law = "length", ["fixed", (2 * law[1]) ** -0.5, 1]
        laws[name] = [law[0], float(law[1]), float(law[2])]
    return laws


def rescale(law: Law, unit: float) -> Law:
    """The law of the parameter divided by ``unit``."""
    family, a, b = law
    return (
        [family, a, b * unit]
        if family == "gamma"
        else [family, a, b / unit]
        if family == "invgamma"
        else [family, a / unit, b]
    )


def typical(law: Law) -> float:
    """The mode on the log scale."""
    family, a, b = law
    return a / b if family == "gamma" else b / a if family == "invgamma" else a


def coefficients(law: Law) -> list[float]:
    """What `log_prior` takes; the last entry is 1 for a sampled parameter and 0 for a fixed one."""
    family, a, b = law
    if family == "fixed":
        return [0, 0, 0, 0, 0, 0]
    return (
        [a, b, 0, 0, 0, 1]
        if family == "gamma"
        else [-a, 0, b, 0, 0, 1]
        if family == "invgamma"
        else [0, 0, 0, math.log(a), b**-2, 1]
    )


@inner
def log_prior(law: np.ndarray, log_value: float) -> float:
    """The density of the parameter's logarithm, up to a constant."""
    if abs(log_value) > 200:
        return -np.inf
    value = math.exp(log_value)
    return law[0] * log_value - law[1] * value - law[2] / value - law[4] * (log_value - law[3]) ** 2 / 2


def variable(name: str, law: Law, groups: int = 0) -> Any:
    """Inside a PyMC model: the hyperparameter, with one value for each of ``groups`` if that is given."""
    (family, a, b), dims = law, "group" if groups else None
    if family == "fixed":
        return pm.math.constant(np.full(groups or (), a))
    if family == "lognormal":
        return pm.LogNormal(name, math.log(a), b, dims=dims)
    return (pm.Gamma if family == "gamma" else pm.InverseGamma)(name, alpha=a, beta=b, dims=dims)


class Hyperparameters:
    """The logs of named hyperparameters in one vector. Those in ``by_group`` have an entry for each group."""

    def __init__(
        self, laws: Mapping[str, Law], names: tuple[str, ...], by_group: tuple[str, ...], groups: int
    ) -> None:
        self.slices: dict[str, Any] = {}
        owners: list[str] = []
        for name in names:
            self.slices[name] = slice(len(owners), len(owners) + groups) if name in by_group else len(owners)
            owners += [name] * (groups if name in by_group else 1)
        self.laws = np.array([coefficients(laws[name]) for name in owners], float)
        self.typical = np.log([typical(laws[name]) for name in owners])
        self.free = self.laws[:, -1] == 1
        self.sampled = [name for name in names if laws[name][0] != "fixed"]

    def pack(self, state: Mapping[str, np.ndarray]) -> np.ndarray:
        logs = self.typical.copy()
        for name in self.sampled:
            logs[self.slices[name]] = np.log(state[name])
        return logs

    def unpack(self, logs: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.exp(logs[self.slices[name]]) for name in self.sampled}

    def log_prior(self, logs: np.ndarray) -> float:
        return _total_log_prior(self.laws, logs)


@inner
def _total_log_prior(laws: np.ndarray, logs: np.ndarray) -> float:
    total = 0.0
    for i in range(len(logs)):
        total += log_prior(laws[i], logs[i])
    return total
