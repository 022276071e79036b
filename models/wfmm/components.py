"""Variance components: which curves and random effects share a variance, and how they are correlated."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesfanova._errors import InputError
from bayesfanova.data.curves import as_numbers
from bayesfanova.data.factors import Factor, column
from bayesfanova.design.design import RandomTerm

RESIDUAL = "residual"


@dataclass(frozen=True)
class AR1:
    """Correlation rho^|t - t'| within each level of ``by``, with rho sampled, uniform on (-1, 1).

    Parameters
    ----------
    time : str
        A design column of whole numbers, such as the visit.
    by : str, optional
        The column that marks a series, such as the subject. Without it there is one series.
    """

    time: str
    by: str | None = None


@dataclass(frozen=True)
class CompoundSymmetry:
    """One correlation rho between any two members of a level of ``by``, sampled, uniform on its valid range.

    Parameters
    ----------
    by : str
    """

    by: str


@dataclass(frozen=True, eq=False)
class Correlation:
    """P or R for a term's units: a ``known`` matrix, or rho^lag within each ``series``."""

    series: np.ndarray
    known: np.ndarray | None = None
    time: np.ndarray | None = None
    parameter: int = -1
    lower: float = -1.0

    def matrix(self, units: np.ndarray, rho: Any) -> Any:
        """The block for ``units``; ``rho`` may be a NumPy array or a PyTensor vector."""
        if self.known is not None:
            return self.known[np.ix_(units, units)]
        same = self.series[units, None] == self.series[units]
        lag = (
            units[:, None] != units
            if self.time is None
            else np.abs(self.time[units, None] - self.time[units])
        )
        apart = same & (lag > 0)
        return rho[self.parameter] ** np.where(apart, lag, 1).astype(int) * (1.0 * apart) + np.eye(len(units))


@dataclass(frozen=True, eq=False)
class Component:
    """One variance v, which adds v Z P Z' to a coefficient's covariance. ``term`` is None for the residual."""

    name: str
    term: int | None
    stratum: str | None
    units: np.ndarray  # the curves, or the term's columns of Z, that have this variance
    Z: Any  # (n, len(units))
    correlation: Correlation | None

    def between(self, columns: np.ndarray, rho: Any) -> Any:
        """P for some of this component's columns."""
        return (
            np.eye(len(columns))
            if self.correlation is None
            else self.correlation.matrix(self.units[columns], rho)
        )


def _unit_values(values: np.ndarray, Z: Any, name: str, owner: str) -> np.ndarray:
    """A curve-level column as one value for each column of Z."""
    rows, units = Z.tocoo().coords
    result = np.full(Z.shape[1], values[0])
    result[units] = values[rows]
    if (result[units] != values[rows]).any():
        raise InputError(f"{name!r} varies within the units of ({owner}), so it cannot describe them.")
    return result


def _correlation(given: Any, frame: pd.DataFrame, Z: Any, owner: str, parameter: int) -> Correlation:
    size = Z.shape[1]
    if not isinstance(given, AR1 | CompoundSymmetry):
        known = as_numbers(given, f"The correlation of {owner}")
        if (
            known.shape != (size, size)
            or not np.allclose(known, known.T)
            or np.linalg.eigvalsh(known)[0] <= 0
        ):
            raise InputError(
                f"The correlation of {owner} must be a symmetric positive definite {size} x {size} matrix."
            )
        return Correlation(connected_components(known != 0)[1], known)
    series = (
        np.zeros(size, int)
        if given.by is None
        else _unit_values(Factor.read(frame, given.by).codes, Z, given.by, owner)
    )
    longest = np.bincount(series).max()
    if longest < 2:
        raise InputError(
            f"Each level of {given.by!r} has one member, so there is no correlation to estimate."
        )
    if isinstance(given, CompoundSymmetry):
        return Correlation(series, parameter=parameter, lower=-1 / (longest - 1))
    time = column(frame, given.time).to_numpy()
    if time.dtype.kind not in "iuf" or (time % 1).any():
        raise InputError(f"AR1 needs whole numbers in {given.time!r}, such as the number of the visit.")
    time = _unit_values(time.astype(int), Z, given.time, owner)
    if len(set(zip(series, time))) < size:
        raise InputError(
            f"{given.time!r} repeats within a series. Name the column that marks a series with by=."
        )
    return Correlation(series, time=time, parameter=parameter)


def build_components(
    frame: pd.DataFrame, random: list[RandomTerm], find: Callable[[str], int], strata: Any, correlation: Any
) -> tuple[list[Component], dict[int | None, Factor]]:
    """The components, residual ones first, and the stratifying factor of each term that has one."""
    owners: dict[int | None, tuple[str, Any]] = {None: (RESIDUAL, sparse.eye_array(len(frame), format="csr"))}
    owners |= {t: (term.name, term.Z) for t, term in enumerate(random)}

    def by_owner(option: Any) -> dict[int | None, Any]:
        if not isinstance(option, Mapping):
            return {} if option is None else {None: option}
        return {None if name == RESIDUAL else find(name): value for name, value in option.items()}

    factors = {owner: Factor.read(frame, name) for owner, name in by_owner(strata).items()}
    correlations, components, parameters = by_owner(correlation), [], 0
    for owner, (name, Z) in owners.items():
        between = (
            _correlation(correlations[owner], frame, Z, name, parameters) if owner in correlations else None
        )
        parameters += between is not None and between.known is None
        factor = factors.get(owner)
        codes = (
            np.zeros(Z.shape[1], int) if factor is None else _unit_values(factor.codes, Z, factor.name, name)
        )
        if between is not None and len(set(zip(between.series, codes))) > len(set(between.series)):
            raise InputError(
                f"Correlated units of {name} lie in different strata. Keep each series within one."
            )
        for code, level in enumerate([None] if factor is None else factor.levels):
            units = np.flatnonzero(codes == code)
            if len(units) < 2:
                raise InputError(
                    f"Stratum {level!r} of {name} has one member, too few for a variance of its own."
                )
            components.append(
                Component(
                    name if level is None else f"{name}[{level}]", owner, level, units, Z[:, units], between
                )
            )
    return components, factors
