"""The flexible HDP's coordinates and prior. Clusters are sought among the curves' leading principal components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfanova.core.problem import Standardisation, units_of
from bayesfanova.models.process.laws import Law
from bayesfanova.models.process.problem import CurveProblem, ProcessPrior
from bayesfanova.wavelets.pooling import pooled_resolution, steadied
from bayesfanova.wavelets.waves import Waves

MOST_MODES, CURVES_A_MODE = 6, 6
LEAST_SHARE = 0.005  # of the variance, that a mode must hold; slight ones would make clusters of trifles
WIDE = 100.0  # the prior variance of a group's mean outside the modes, over that of a curve
SPREAD_SD = 0.7  # of the log of a group's own variance along the modes
FEW_KINDS = Law("gamma", 1.0, 20.0)  # under a larger gamma, stray curves take atoms of their own
FLOOR = 1e-12  # of the data's variance


@dataclass(frozen=True, eq=False)
class Modes(Standardisation):
    """Units that also rotate: the first coordinates are principal components, and the rest are close to cosines."""

    mirrors: np.ndarray  # (D, T): Householder's unit vectors, in the basis of cosines

    @cached_property
    def _waves(self) -> Waves:
        return Waves(self.mirrors.shape[1])

    def rotated(self, values: np.ndarray) -> np.ndarray:
        return _reflected(self._waves.forward(values), self.mirrors)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return self.rotated(super().standardise(values))

    def restore(self, values: np.ndarray, baseline: float = 1.0) -> np.ndarray:
        return super().restore(self._waves.inverse(_reflected(values, self.mirrors[::-1])), baseline)


def _reflected(values: np.ndarray, mirrors: np.ndarray) -> np.ndarray:
    for mirror in mirrors:
        values = values - 2 * (values @ mirror)[..., None] * mirror
    return values


def _components(d: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and directions, with outlying curves weighed down.

    A direction that one curve has to itself would make that curve a cluster.
    """
    _, sizes, directions = np.linalg.svd(d, full_matrices=False)
    weight = np.ones(len(d))
    for _ in range(4):
        centred = d - np.average(d, 0, weight**2)
        scores = centred @ directions[:count].T / np.maximum(sizes[:count], 1e-6 * sizes[0] + FLOOR)
        squares = (scores**2).sum(axis=1) + FLOOR
        typical = np.median(squares)
        if typical < 1e-6 * squares.mean():  # most curves are the same, so the others are all there is
            break
        # Weights only fall, or a curve would return as soon as its direction had left.
        weight = np.minimum(weight, typical / squares)
        _, sizes, directions = np.linalg.svd(centred * weight[:, None], full_matrices=False)
    return sizes, directions


def modes_of(values: np.ndarray, count: int | None = None) -> Modes:
    """For complete curves (n, T). The groups play no part, so the choice favours no contrast."""
    (n, length), centre = values.shape, values.mean(axis=0)
    scale = units_of(values - centre).size
    most = count or max(1, min(MOST_MODES, n // CURVES_A_MODE, length - 1))
    sizes, directions = _components(Waves(length).forward((values - centre) / scale), most)
    count = count or int(np.clip((sizes**2 >= LEAST_SHARE * sizes @ sizes).sum(), 1, most))
    mirrors = np.zeros((count, length))
    for j in range(count):
        mirror = _reflected(directions[j], mirrors)
        mirror[j] += np.copysign(1, mirror[j])
        mirrors[j] = mirror / np.linalg.norm(mirror)
    return Modes(centre, scale, mirrors)


@dataclass(frozen=True, eq=False)
class MixturePrior(ProcessPrior):
    size: np.ndarray  # (D,): the sd of each score
    rest: np.ndarray  # (T - D,): the other coordinates' relative variances
    kappa: float = 0.01  # atoms ~ N(0, Omega / kappa), so a new cluster must lie well apart from the others
    shifted: bool = False  # whether the groups' means depart from their atoms'; not in format 2
    wide: float = 1e4  # `WIDE`, as formats 2 to 5 had it

    def crowded(self) -> MixturePrior:
        """For validation: atoms that lie close, and several of them, so that many partitions are plausible."""
        gamma = self.laws["gamma"]
        laws = {**self.laws, "gamma": Law("gamma", 2.0, 2.0) if gamma == FEW_KINDS else gamma}
        return replace(self, laws=laws, kappa=0.3)

    @property
    def dof(self) -> int:
        """Of the inverse Wishart."""
        return len(self.size) + 2

    @property
    def psi_rate(self) -> float:
        """Its scales are exponential, so that a cluster is expected to hold under a third of a score's variance."""
        return 1 / (0.3 * self.dof)

    @property
    def mean_variance(self) -> np.ndarray:
        """Of a group's mean at each of the other coordinates."""
        return self.wide * self.laws["tau2"].typical * self.rest


def learn(problem: CurveProblem) -> MixturePrior:
    assert isinstance(problem.units, Modes)
    count, (n, length) = len(problem.units.mirrors), problem.y.shape
    scores, others = np.split(problem.y, [count], axis=1)
    if n - 1 <= count:  # the modes have taken everything, which says nothing of a new curve
        others = np.full(others.shape, problem.y.std())
    variance = np.maximum((others**2).sum(axis=0) / max(n - 1 - count, 1), FLOOR)
    variance = steadied(variance, max(n - 1 - count, 1), pooled_resolution(Waves(length).tier[count:]))
    laws = problem.laws({"tau2": Law("lognormal", float(variance.mean()), 1.0), "gamma": FEW_KINDS})
    size = np.sqrt(np.maximum(scores.var(axis=0), FLOOR))
    return MixturePrior(laws, size, variance / variance.mean(), shifted=True, wide=WIDE)
