"""The hyperparameters' posterior with the atoms integrated out, and its mode."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesfanova.models.process import spectrum
from bayesfanova.models.process.geometry import Geometry, Spectrum
from bayesfanova.models.process.laws import Hyperparameters
from bayesfanova.models.process.spectrum import SIGMA2, TAU2, Sums


class _Coordinates(NamedTuple):
    spectrum: Spectrum
    y: np.ndarray
    rotated: np.ndarray  # y V


class Target:
    """The hyperparameters' log posterior given a partition. It remembers its last few factorisations."""

    def __init__(
        self, geometry: Geometry, hyper: Hyperparameters, y: np.ndarray, group: np.ndarray, atom: np.ndarray
    ) -> None:
        self._geometry, self._hyper, self.y, self._group, self.atom = geometry, hyper, y, group, atom
        self._recent: dict[bytes, _Coordinates] = {}

    def _coordinates(self, logs: np.ndarray) -> _Coordinates:
        key = logs[:SIGMA2].tobytes()
        found = self._recent.pop(key, None)
        if found is None or found.y is not self.y:  # drawing the missing points replaces y
            spectrum = self._geometry.spectrum(logs) if found is None else found.spectrum
            found = _Coordinates(spectrum, self.y, self.y @ spectrum.V)
        self._recent = dict(list(self._recent.items())[-3:]) | {key: found}
        return found

    def spectrum(self, logs: np.ndarray) -> Spectrum:
        return self._coordinates(logs).spectrum

    def rotated(self, logs: np.ndarray) -> np.ndarray:
        """The curves in the coordinates of `spectrum`."""
        return self._coordinates(logs).rotated

    def sums(self, logs: np.ndarray) -> Sums:
        return spectrum.summed(self.rotated(logs), self.atom, self._group)

    def __call__(self, logs: np.ndarray) -> float:
        prior = self._hyper.log_prior(logs)
        with suppress(np.linalg.LinAlgError):  # a proposal too extreme to factorise is refused
            if prior > -np.inf:
                found = self.spectrum(logs)
                return prior + spectrum.log_marginal(logs, found.values, found.log_det, self.sums(logs))
        return -np.inf


def laplace(
    target: Callable[[np.ndarray], float], hyper: Hyperparameters, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a covariance near ``start``, with all groups' noise moving together."""
    moves = np.eye(len(start))[: TAU2 + 1]
    moves[TAU2, TAU2:] = 1
    # The slow directions last, so that the others share a factorisation.
    moves = moves[hyper.free[: TAU2 + 1]][::-1]
    if not len(moves):
        return start, np.zeros((len(start),) * 2)

    def loss(step: np.ndarray) -> float:
        return min(-target(start + step @ moves), 1e100)

    found = optimize.minimize(
        loss,
        np.zeros(len(moves)),
        method="L-BFGS-B",
        bounds=[(-20, 20)] * len(moves),
        options={"eps": 1e-5, "ftol": 1e-8, "maxiter": 60},
    )
    h, hessian = 0.03 * np.eye(len(moves)), np.zeros((len(moves),) * 2)
    up, down = (np.array([loss(found.x + sign * step) for step in h]) for sign in (1, -1))
    for a in range(len(moves)):
        hessian[a, a] = up[a] + down[a] - 2 * found.fun
        for b in range(a):
            both = loss(found.x + h[a] + h[b]) + loss(found.x - h[a] - h[b])
            hessian[a, b] = (both - up[a] - down[a] - up[b] - down[b] + 2 * found.fun) / 2
    values, vectors = np.linalg.eigh(hessian / 0.03**2)
    return start + found.x @ moves, moves.T @ (vectors / np.maximum(values, 0.25)) @ vectors.T @ moves
