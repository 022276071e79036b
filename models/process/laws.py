"""Covariance kernels, and priors on positive hyperparameters that the kernels and PyMC both read."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from bayesfanova._compiled import inner
from bayesfanova._errors import InputError, check_choice
from bayesfanova.models.sampling.library import Tensor, pm

KERNELS = ("matern32", "matern52", "matern12", "squared_exponential", "periodic")
JITTER = 1e-6  # on the atoms' correlation, which is otherwise singular on a fine grid
Given = Mapping[str, float | Sequence[str | float]]
BY_GROUP = ("tau2", "alpha_local")


def correlation(
    kernel: str, distance: np.ndarray, length: float | Tensor, exp: Callable[[Tensor], Tensor] = np.exp
) -> Tensor:
    """The kernel at ``distance``; ``exp`` may be PyTensor's. For "periodic", that is the `chord`."""
    r = distance / length
    if kernel == "squared_exponential":
        return exp(-(r**2) / 2)
    if kernel == "matern12":
        return exp(-r)
    r = r * math.sqrt(5 if kernel == "matern52" else 3)
    return (1 + r + r**2 / 3 if kernel == "matern52" else 1 + r) * exp(-r)


def chord(distance: np.ndarray, period: float) -> np.ndarray:
    """The straight distance between two points on a circle, so far apart along it."""
    return np.abs(np.sin(np.pi * distance / period)) * period / np.pi


@dataclass(frozen=True)
class Law:
    """("fixed", value, 1), ("lognormal", median, sd), ("gamma", shape, rate) or ("invgamma", shape, scale)."""

    family: str
    a: float
    b: float = 1.0

    def over(self, unit: float) -> Law:
        """The law of the parameter divided by ``unit``."""
        if self.family == "gamma":
            return replace(self, b=self.b * unit)
        return replace(self, b=self.b / unit) if self.family == "invgamma" else replace(self, a=self.a / unit)

    @property
    def typical(self) -> float:
        """The mode on the log scale."""
        return {"gamma": self.a / self.b, "invgamma": self.b / self.a}.get(self.family, self.a)

    @property
    def coefficients(self) -> list[float]:
        """What `log_prior` takes; the last entry is 1 for a sampled parameter and 0 for a fixed one."""
        a, b = self.a, self.b
        by_family = {
            "gamma": [a, b, 0, 0, 0, 1],
            "invgamma": [-a, 0, b, 0, 0, 1],
            "lognormal": [0, 0, 0, math.log(a), b**-2, 1],
        }
        return by_family.get(self.family, [0.0] * 6)

    def variable(self, name: str, groups: int) -> Tensor:
        """Inside a PyMC model: the hyperparameter."""
        dims = "group" if name in BY_GROUP else None
        if self.family == "fixed":
            return pm.math.constant(np.full(groups if dims else (), self.a))
        if self.family == "lognormal":
            return pm.LogNormal(name, math.log(self.a), self.b, dims=dims)
        return (pm.Gamma if self.family == "gamma" else pm.InverseGamma)(
            name, alpha=self.a, beta=self.b, dims=dims
        )

    def __str__(self) -> str:
        return "fixed" if self.family == "fixed" else f"{self.family}({self.a:.4g}, {self.b:.4g})"


def _law(name: str, value: object) -> Law:
    parts = list(value) if isinstance(value, list | tuple) else ["fixed", value, 1]
    if len(parts) != 3 or not all(isinstance(part, Real) and 0 < float(part) < np.inf for part in parts[1:]):
        raise InputError(
            f"The prior of {name} must be a positive number, ('lognormal', median, sd), ('gamma', shape, rate) "
            f"or ('invgamma', shape, scale), not {value!r}."
        )
    check_choice("prior family", parts[0], ("fixed", "lognormal", "gamma", "invgamma"))
    return Law(str(parts[0]), *np.array(parts[1:], float).tolist())


def read_priors(given: Given | None, names: tuple[str, ...]) -> dict[str, Law]:
    """Users' priors, checked, and still in the data's units."""
    for name in given or {}:
        check_choice("hyperparameter", name, (*names, "omega"))
    laws = {name: _law(name, value) for name, value in (given or {}).items()}
    if omega := laws.pop("omega", None):
        if omega.family != "fixed" or "length" in laws:
            raise InputError(
                "omega takes a number and fixes length at 1 / sqrt(2 omega). Give one of the two."
            )
        laws["length"] = Law("fixed", (2 * omega.a) ** -0.5)
    return laws


@inner
def log_prior(law: np.ndarray, log_value: float) -> float:
    """The density of the parameter's logarithm, up to a constant."""
    if abs(log_value) > 200:
        return -np.inf
    value = math.exp(log_value)
    return law[0] * log_value - law[1] * value - law[2] / value - law[4] * (log_value - law[3]) ** 2 / 2


class Hyperparameters:
    """The logs of named hyperparameters in one vector. Those in BY_GROUP have an entry for each group."""

    def __init__(self, laws: Mapping[str, Law], names: tuple[str, ...], groups: int) -> None:
        self.slices: dict[str, slice | int] = {}
        owners: list[str] = []
        for name in names:
            self.slices[name] = slice(len(owners), len(owners) + groups) if name in BY_GROUP else len(owners)
            owners += [name] * (groups if name in BY_GROUP else 1)
        self.laws = np.array([laws[name].coefficients for name in owners], float)
        self.typical = np.log([laws[name].typical for name in owners])
        self.free = self.laws[:, -1] == 1
        self.sampled = [name for name in names if laws[name].family != "fixed"]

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
