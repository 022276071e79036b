"""Nguyen and Gelfand's Gibbs sampler for the nested HDP (their appendix 4), in the Chinese restaurant franchise.

It draws each point's atom given the atoms. It then moves whole tables of points, and the kernel's hyperparameters, with
the atoms integrated out; and then draws the atoms given the points, and the noise given both.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from bayesfanova.models.process import partition
from bayesfanova.models.process.atoms import local_atoms
from bayesfanova.models.process.nested import kernel
from bayesfanova.models.process.nested.cells import reseat_cells
from bayesfanova.models.process.nested.kernel import shift_noise, update_concentrations, update_noise
from bayesfanova.models.process.nested.prior import NestedPrior, NestedProblem
from bayesfanova.models.process.nested.swaps import swap_stretches
from bayesfanova.models.process.sticks import SMALLEST, Sticks, draw_dirichlet, scattered_start
from bayesfanova.models.process.walk import Walk, probe_walk
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import update_variances

BLUR = 1e-9  # of the points' variance about the common mean


class NestedSweeper(Sweeper):
    parts, cases = partition.PARTS, 1500

    def __init__(self, problem: NestedProblem, prior: NestedPrior) -> None:
        y, group, place, mean, spread = problem.y, problem.group, problem.place, prior.mean, prior.spread
        self._m, self._groups, self._count = len(mean), problem.groups, problem.count
        self._mean, self._spread, self._geometry = mean, spread, problem.geometry
        self._hyper = problem.hyper(prior)
        self._top = problem.top(prior)
        self._noise_sd = prior.noise_sd
        self._order = np.lexsort([y, place, group])  # so that row order cannot change a single draw
        self._group, self._place = group[self._order], place[self._order]
        self._cell = self._group * self._m + self._place
        self._bounds = np.searchsorted(self._cell, np.arange(self._groups * self._m + 1))
        self._moving = self._hyper.free & (np.arange(len(self._hyper.free)) < 2)  # the length and sigma2
        self._sizes = np.diff(self._bounds).reshape(self._groups, -1)
        self.observe(y)

    def observe(self, observed: np.ndarray) -> None:
        y = (observed[self._order] - self._mean[self._place]) / self._spread[self._place]
        self.cells = kernel.Cells(y, self._bounds, BLUR * float(y @ y) / len(y))

    def start(self, rng: np.random.Generator) -> State:
        hyper, shape = self._hyper, (self._count, self._m)
        state = hyper.unpack(hyper.typical + rng.normal(size=len(hyper.typical)) / 2) | scattered_start(
            self._top, len(self._cell), self._groups, self._count, True, rng
        )
        if self._noise_sd:
            state["noise"] = np.ones((self._groups, self._m))
        return state | {
            "z": state["z"][np.argsort(self._order)],
            "atoms": np.broadcast_to(self._mean, shape).copy(),
            "log_local": np.zeros((self._groups, *shape[::-1])),
        }

    def begin(self, state: State) -> None:
        self.logs, self.sticks = self._hyper.pack(state), Sticks(self._top, state, True)
        self.z = np.array(state["z"], np.int64)[self._order]
        self.atoms, self._log_weight = (state["atoms"] - self._mean) / self._spread, state["log_weight"]
        self._noise = np.array(state.get("noise", np.ones((self._groups, self._m))), float, order="C")
        self._log_local: np.ndarray | None = state["log_local"]
        self._walk = Walk(np.flatnonzero(self._moving), self.logs, np.diag(0.1 * self._moving))
        self._sweeps = 0

    def _value(self, name: str) -> np.ndarray:
        return np.exp(self.logs[self._hyper.slices[name]])

    def _variance(self) -> np.ndarray:
        """Of the noise in each cell."""
        return (self._value("tau2")[:, None] * self._noise).ravel()

    def _local_base(self) -> np.ndarray:
        weights = np.exp(self._log_weight - self._log_weight.max(axis=1, keepdims=True))
        return np.maximum(weights * (self._value("alpha_local") / weights.sum(axis=1))[:, None], SMALLEST)

    def covariance(self, logs: np.ndarray) -> np.ndarray:
        return math.exp(logs[1]) * self._geometry.K(logs)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each atom's precision and precision-weighted sum at each x."""
        precision = 1 / self._variance()[self._cell]
        return kernel.sums_by_atom(
            self.z, self._place, precision, precision * self.cells.y, self._count, self._m
        )

    def _move_cells(self, local_base: np.ndarray, rng: np.random.Generator) -> None:
        none = np.zeros(0)
        atoms = local_atoms(none, none, self._place[:0], self.covariance(self.logs), self._count)
        kernel.load_tables(atoms, *self.totals())
        tau2 = self._value("tau2")
        reseat_cells(self.cells, self.z, atoms, local_base, tau2, self._noise, self._noise_sd, rng)

    def _move_tables(self, local_base: np.ndarray, rng: np.random.Generator) -> None:
        table, member = kernel.seat_points(self.cells, self.z, self._m, local_base, rng)
        group = self._group[member]
        at = self._hyper.slices["alpha_local"]
        update_concentrations(self.logs[at], self._hyper.laws[at], np.bincount(group), self._sizes, rng)
        precision = 1 / self._variance()[self._cell[member]]
        atoms = local_atoms(
            np.bincount(table) * precision,
            np.bincount(table, self.cells.y) * precision,
            self._place[member],
            self.covariance(self.logs),
            self._count,
        )
        seating = partition.seat(self.z[member], group, self._groups, self.sticks.base, 1.0)
        swap_stretches(atoms, seating, 50, rng)
        sums = kernel.sums_by_atom(
            seating.z, atoms.place, atoms.precision, atoms.total.ravel(), self._count, self._m
        )
        kernel.load_tables(atoms, *sums)
        # A split costs more, and succeeds less, the more tables there are.
        partition.move(atoms, seating, int(rng.random() * len(member) < 200), self.isolated, rng)
        labels, counts = self.sticks.update(seating, rng)
        self.z, self._log_weight = labels[table], self.sticks.draw_weights(counts, rng)

    def _update_noise(self, rng: np.random.Generator) -> None:
        errors = (self.cells.y - self.atoms[self.z, self._place]) ** 2 + self.cells.blur
        squares = np.bincount(self._cell, errors, self._noise.size).reshape(self._noise.shape)
        at, sizes, sd = self._hyper.slices["tau2"], self._sizes, self._noise_sd
        logs, laws = self.logs[at], self._hyper.laws[at]
        if sd:
            update_variances(self._noise, 1.0 * sizes, squares / np.exp(logs)[:, None], 0.0 * sizes, sd, rng)
            shift_noise(logs, laws, self._noise, sd, rng.standard_normal(len(logs)), rng.random(len(logs)))
        if "tau2" in self._hyper.sampled:
            update_noise(logs, laws, sizes.sum(axis=1), (squares / self._noise).sum(axis=1), rng)

    def _log_target(self, precision: np.ndarray, total: np.ndarray, logs: np.ndarray) -> float:
        """With the atoms integrated out, given their `totals`."""
        prior = self._hyper.log_prior(logs)
        return (
            prior + kernel.log_marginal(self.covariance(logs), precision, total) if prior > -np.inf else prior
        )

    def probe(self, state: State, rng: np.random.Generator) -> dict[str, float]:
        self.begin(state)
        target = partial(self._log_target, *self.totals())
        logs, current = self.logs, (before := target(self.logs))
        for _ in range(6):
            logs, current = self._walk.move(logs, current, target, rng, False)
        gains = {"the hyperparameters": current - before} | probe_walk(rng)
        return gains | (self._probe_cells(rng) if self._noise_sd else {})

    def _probe_cells(self, rng: np.random.Generator) -> dict[str, float]:
        def summaries() -> np.ndarray:
            logs, used = np.log(self._noise), np.unique(self._cell * self._count + self.z)
            return np.array([logs.sum(), (logs**2).sum(), len(used)])

        before = summaries()
        for _ in range(6):
            self._move_cells(self._local_base(), rng)
        names = "the cells' noise", "the spread of the cells' noise", "the cells' atoms"
        return dict(zip(names, summaries() - before))

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        local_base = self._local_base()
        if self._noise_sd and self._sweeps % 2:
            self._move_cells(local_base, rng)
        elif self._sweeps:  # the first sweep keeps the starting partition, and fits the atoms to it
            kernel.assign_points(self.cells, self.z, self.atoms, local_base, self._variance(), rng)
        self._sweeps, self._rng, self._log_local = self._sweeps + 1, rng, None
        self._move_tables(local_base, rng)
        precision, total = self.totals()
        if self._sweeps % 2:  # the kernel's parameters mix faster than the partition
            target = partial(self._log_target, precision, total)
            self.logs = self._walk.move(self.logs, target(self.logs), target, rng, tune)[0]
        covariance = self.covariance(self.logs)
        self.atoms = rng.standard_normal(precision.shape) @ np.linalg.cholesky(covariance).T
        kernel.condition_atoms(covariance, precision, total, self.atoms, rng.standard_normal(precision.shape))
        self._update_noise(rng)

    def state(self) -> State:
        if self._log_local is None:  # nothing else depends on the local weights
            counts = np.bincount(
                self._cell * self._count + self.z, minlength=self._groups * self._m * self._count
            )
            by_group = zip(self._local_base(), counts.reshape(self._groups, self._m, -1))
            self._log_local = np.array([draw_dirichlet(base, local, self._rng) for base, local in by_group])
        z = np.empty_like(self.z)
        z[self._order] = self.z
        drawn = {
            "z": z,
            "atoms": self.atoms * self._spread + self._mean,
            "log_weight": self._log_weight,
            "log_local": self._log_local,
        }
        if self._noise_sd:
            drawn["noise"] = self._noise
        return self._hyper.unpack(self.logs) | self.sticks.state() | drawn
