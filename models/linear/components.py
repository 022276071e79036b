"""Variance components: which curves and random effects share a variance, and how they are correlated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesfanova._errors import InputError, unknown
from bayesfanova.data.curves import as_numbers
from bayesfanova.data.factors import Factor, column
from bayesfanova.design.design import RandomTerm
from bayesfanova.models.sampling.library import Tensor

RESIDUAL = "residual"
T = TypeVar("T")
Numbers: TypeAlias = np.ndarray | Tensor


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


Structure = AR1 | CompoundSymmetry | ArrayLike
Correlations = Structure | Mapping[str, Structure] | None
Strata = str | Mapping[str, str] | None


@dataclass(frozen=True, eq=False)
class Correlation:
    """P or R for a term's units: a ``known`` matrix, or rho^lag within each ``series``."""

    series: np.ndarray
    known: np.ndarray | None = None
    time: np.ndarray | None = None
    parameter: int = -1
    lower: float = -1.0

    def matrix(self, units: np.ndarray, rho: Numbers) -> Numbers:
        """The block for ``units``."""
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
    Z: sparse.csr_array  # (n, len(units))
    correlation: Correlation | None

    @property
    def diagonal(self) -> float:
        """The mean of P's diagonal."""
        known = None if self.correlation is None else self.correlation.known
        return 1.0 if known is None else float(known.diagonal().mean())

    @property
    def size(self) -> float:
        """What a unit of this variance adds to a curve that has it, so that the units of Z and P do not matter."""
        return float((self.Z**2).sum() / (abs(self.Z).sum(axis=1) > 0).sum() * self.diagonal)

    def between(self, columns: np.ndarray, rho: Numbers) -> Numbers:
        """P for some of this component's columns."""
        return (
            np.eye(len(columns))
            if self.correlation is None
            else self.correlation.matrix(self.units[columns], rho)
        )


class Components(NamedTuple):
    parts: list[Component]  # those of the residual come first
    factors: dict[int | None, Factor]  # the stratifying factor of each term that has one

    @property
    def strata(self) -> int:
        return sum(part.term is None for part in self.parts)

    def of(self, term: int | None, frame: pd.DataFrame) -> np.ndarray:
        """Which component each new curve's error has, or its unit in a random term."""
        first, factor = [part.term for part in self.parts].index(term), self.factors.get(term)
        if factor is None:
            return np.full(len(frame), first)
        if factor.name not in frame:
            raise InputError(f"The variances differ by {factor.name!r}, so give its level for the new curve.")
        return first + np.array([factor.index(level) for level in frame[factor.name]])


def find_random(random: Sequence[RandomTerm], name: str) -> int:
    names, plain = [term.name for term in random], str(name).strip("() ").replace(" | ", "|")
    for candidate in (plain, f"1|{plain}"):
        if candidate in names:
            return names.index(candidate)
    raise unknown("random term", name, names)


def _by_owner(option: T | Mapping[str, T] | None, random: Sequence[RandomTerm]) -> dict[int | None, T]:
    if not isinstance(option, Mapping):
        return {} if option is None else {None: option}
    return {None if name == RESIDUAL else find_random(random, name): value for name, value in option.items()}


def _unit_values(values: np.ndarray, Z: sparse.csr_array, name: str, owner: str) -> np.ndarray:
    """A curve-level column as one value for each column of Z."""
    rows, units = Z.tocoo().coords
    result = np.full(Z.shape[1], values[0])
    result[units] = values[rows]
    if (result[units] != values[rows]).any():
        raise InputError(f"{name!r} varies within the units of ({owner}), so it cannot describe them.")
    return result


def _correlation(
    given: Structure, frame: pd.DataFrame, Z: sparse.csr_array, owner: str, parameter: int
) -> Correlation:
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


def sampled_correlations(
    correlation: Correlations, random: Sequence[RandomTerm], frame: pd.DataFrame
) -> dict[int | None, Correlation]:
    """Between new curves, for the residual (None) and each random term that has a sampled correlation."""
    given: dict[int | None, Structure] = _by_owner(correlation, random)
    found: dict[int | None, Correlation] = {}
    for owner in (None, *range(len(random))):  # the order of their parameters
        if isinstance(chosen := given.get(owner), AR1 | CompoundSymmetry):
            series = np.zeros(len(frame), int) if chosen.by is None else Factor.read(frame, chosen.by).codes
            time = column(frame, chosen.time).to_numpy(int) if isinstance(chosen, AR1) else None
            found[owner] = Correlation(series, time=time, parameter=len(found))
    return found


def build_components(
    frame: pd.DataFrame, random: Sequence[RandomTerm], strata: Strata, correlation: Correlations
) -> Components:
    owners: dict[int | None, tuple[str, sparse.csr_array]] = {
        None: (RESIDUAL, sparse.eye_array(len(frame), format="csr"))
    }
    owners |= {t: (term.name, term.Z) for t, term in enumerate(random)}
    factors = {owner: Factor.read(frame, name) for owner, name in _by_owner(strata, random).items()}
    correlations: dict[int | None, Structure] = _by_owner(correlation, random)
    components, parameters = [], 0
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
    return Components(components, factors)
