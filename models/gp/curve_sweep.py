"""The Markov chain of the three curve models: GP, SDP and HDP."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy import optimize

from bayesfanova.models._gaps import Gaps, draw_gaps
from bayesfanova.models._step import State, Sweeper
from bayesfanova.models.gp import partition, spectrum
from bayesfanova.models.gp.atoms import whole_atoms
from bayesfanova.models.gp.priors import Hyperparameters
from bayesfanova.models.gp.spectrum import SIGMA2, TAU2, Geometry, Spectrum, Sums
from bayesfanova.models.gp.sticks import Sticks, draw_dirichlet, scattered_start
from bayesfanova.models.gp.walk import Walk


class Target:
    """The hyperparameters' log posterior given a partition. It remembers its last few factorisations."""

    def __init__(
        self, geometry: Geometry, hyper: Hyperparameters, y: np.ndarray, group: np.ndarray, atom: np.ndarray
    ) -> None:
        self._geometry, self._hyper, self.y, self._group, self.atom = geometry, hyper, y, group, atom
        self._recent: dict[bytes, Spectrum] = {}

    def spectrum(self, logs: np.ndarray) -> Spectrum:
        key = logs[:SIGMA2].tobytes()
        found = self._recent.pop(key, None) or self._geometry.spectrum(logs)
        self._recent = dict(list(self._recent.items())[-3:]) | {key: found}
        return found

    def sums(self, logs: np.ndarray) -> Sums:
        return spectrum.summed(self.y @ self.spectrum(logs).V, self.atom, self._group)

    def __call__(self, logs: np.ndarray) -> float:
        prior = self._hyper.log_prior(logs)
        with suppress(np.linalg.LinAlgError):  # a proposal too extreme to factorise is refused
            if prior > -np.inf:
                found = self.spectrum(logs)
                return prior + spectrum.log_marginal(logs, found.values, found.log_det, self.sums(logs))
        return -np.inf


def laplace(target: Target, hyper: Hyperparameters, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and a covariance near ``start``, with all groups' noise moving together."""
    moves = np.eye(len(start))[: TAU2 + 1]
    moves[TAU2, TAU2:] = 1
    moves = moves[hyper.free[: TAU2 + 1]][
        ::-1
    ]  # the slow directions last, so that the others share a factorisation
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


class CurveSweeper(Sweeper):
    """``clustered`` is "" for the GP, "group" for the SDP and "curve" for the HDP."""

    def __init__(
        self,
        y: np.ndarray,
        group: np.ndarray,
        geometry: Geometry,
        gaps: Gaps,
        hyper: Hyperparameters,
        top: Hyperparameters | None,
        clustered: str,
        count: int,
        guess: np.ndarray,
        covariance: np.ndarray,
    ) -> None:
        self._y, self._group, self._geometry, self._gaps, self._hyper, self._top = (
            y,
            group,
            geometry,
            gaps,
            hyper,
            top,
        )
        self._grouped, self._count, self._guess, self._covariance, self._groups = (
            clustered == "curve",
            count,
            guess,
            covariance,
            group.max() + 1,
        )
        self._item = np.arange(len(y)) if self._grouped else group
        self._points = gaps.basis.argmax(axis=1)

    def start(self, rng: np.random.Generator) -> State:
        logs = self._guess + 2 * rng.multivariate_normal(
            0 * self._guess, self._covariance, check_valid="ignore"
        ).clip(-1, 1)
        state = self._hyper.unpack(logs) | {
            "mu": self._y.mean(axis=0),
            "atoms": np.tile(self._y.mean(axis=0), (self._count, 1)),
        }
        if self._top is not None:
            state |= scattered_start(
                self._top, self._item.max() + 1, self._groups, self._count, self._grouped, rng
            )
        return state | ({"gap": np.zeros(len(self._points))} if len(self._points) else {})

    def begin(self, state: State) -> None:
        self.logs, self.z = (
            self._hyper.pack(state),
            np.array(state.get("z", np.arange(self._groups)), np.int64),
        )
        self.sticks = None if self._top is None else Sticks(self._top, state, self._grouped)
        self._gap = np.array(state.get("gap", []), float)
        self.target = Target(
            self._geometry,
            self._hyper,
            self._y + self._gaps.coefficients(len(self._y), self._gap),
            self._group,
            self.z[self._item],
        )
        self._walk = Walk(np.flatnonzero(self._hyper.free[:SIGMA2]), self._guess, self._covariance)
        self._steps, self._sweeps, self._drawn = (
            np.full(len(self.logs), 0.3),
            0,
            {name: state[name] for name in ("mu", "atoms", "log_weight") if name in state},
        )

    def seated(self) -> tuple[partition.Atoms, partition.Seating]:
        assert self.sticks is not None
        found, items = self.target.spectrum(self.logs), np.arange(len(self.z))
        sums = spectrum.summed(self.target.y @ found.V, self._item, self._group)
        precision = np.exp(-self.logs[TAU2 + sums.group])
        atoms = whole_atoms(
            sums.curves * precision,
            sums.total * precision[:, None],
            spectrum.prior_variances(self.logs, found.values),
            self._count,
        )
        partition.load(atoms, self.z)
        return atoms, partition.seat(
            self.z,
            sums.group if self._grouped else 0 * items,
            self._groups,
            self.sticks.base,
            float(self._grouped),
        )

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        self._sweeps += 1
        target = self.target
        if self.sticks is not None:
            atoms, seating = self.seated()
            partition.split_merge(atoms, seating, 12, rng)
            partition.gibbs(atoms, seating, rng)
            self.z, counts = self.sticks.update(seating, rng)
            target.atom = self.z[self._item]
            if self._grouped:
                self._drawn["log_weight"] = draw_dirichlet(self.sticks.base, counts, rng)
        if self._hyper.free[:SIGMA2].any():
            if (
                tune and self._grouped and self._sweeps in (30, 120)
            ):  # clusters can move the mode far from the GP's
                self.logs, covariance = laplace(target, self._hyper, self.logs)
                self._walk = Walk(np.flatnonzero(self._hyper.free[:SIGMA2]), self.logs, covariance)
            current = target(self.logs)
            for _ in range(1 if len(self._geometry.x) > 128 else 2):
                self.logs, current = self._walk.move(self.logs, current, target, rng, tune)
        found, sums = target.spectrum(self.logs), target.sums(self.logs)
        spectrum.update_scales(
            self.logs,
            self._hyper.laws,
            found.values,
            found.log_det,
            sums,
            self._steps,
            tune / math.sqrt(4 + self._sweeps),
            rng,
        )

        given = spectrum.conditional(self.logs, found.values, sums, self._count)
        mu = given.centre + np.sqrt(given.spread) * rng.standard_normal(len(given.centre))
        rotated = (
            given.offset
            + given.follow * mu
            + np.sqrt(given.variance) * rng.standard_normal(given.offset.shape)
        )
        curves = np.vstack([mu, rotated]) @ found.V.T @ found.B
        self._drawn |= {"mu": curves[0], "atoms": curves[1:]}
        if len(self._gap):
            rows = self._gaps.curves
            precision = np.exp(-self.logs[TAU2 + self._group[rows], None]) * np.ones(len(mu))
            residual = target.y[rows] @ found.V - rotated[target.atom[rows]]
            draw_gaps(
                self._gaps._replace(basis=found.V[self._points]),
                residual,
                precision,
                self._gap,
                rng.standard_normal(len(self._gap)),
            )
            target.y = self._y + self._gaps.coefficients(len(self._y), self._gap)

    def state(self) -> State:
        state = self._hyper.unpack(self.logs) | self._drawn | ({"gap": self._gap} if len(self._gap) else {})
        return state if self.sticks is None else state | self.sticks.state() | {"z": self.z}
