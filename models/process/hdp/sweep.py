"""A collapsed Gibbs sampler for the default HDP.

With the atoms and their covariance integrated out, it jumps between one cluster and several (`jump`) and moves the
partition. Given the partition it draws the atoms, their covariance, the tails' weights, and the missing points.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfanova._compiled import inner, kernel
from bayesfanova.models.gaps import draw_gaps
from bayesfanova.models.linear.tails import DF_RATE, DF_SHAPE
from bayesfanova.models.numerics import back_solve, cholesky
from bayesfanova.models.process import partition
from bayesfanova.models.process.atoms import Atoms, pooled_atoms
from bayesfanova.models.process.hdp.jump import Clustering, Jump
from bayesfanova.models.process.hdp.prior import SPREAD_SD, MixturePrior
from bayesfanova.models.process.problem import CurveProblem
from bayesfanova.models.process.sticks import Sticks, scattered_start
from bayesfanova.models.sampling.sweeper import State, Sweeper
from bayesfanova.models.scales import update_variances


@kernel
def draw_atoms(
    inverse: np.ndarray, freedom: float, weight: np.ndarray, first: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """L, with L L' = Omega^-1 ~ Wishart(freedom, inverse); and the atoms, from their sums as `pooled` has them."""
    D = len(inverse)
    scale, root, atoms = inverse.copy(), np.zeros((D, D)), np.empty(first.shape)
    cholesky(scale, D)
    for b in range(D):  # Bartlett's factor, a column at a time
        for c in range(b, D):
            value = math.sqrt(2 * rng.standard_gamma((freedom - b) / 2)) if c == b else rng.standard_normal()
            for a in range(c, D):
                root[a, b] += scale[a, c] * value
    for k in range(len(atoms)):
        atom = atoms[k]
        for a in range(D):
            atom[a] = rng.standard_normal()
        back_solve(root, D, atom)
        for a in range(D):
            atom[a] = first[k, a] / weight[k] + atom[a] / math.sqrt(weight[k])
    return root, atoms


@inner
def _log_density(df: float, logs: np.ndarray, squares: np.ndarray, group: np.ndarray, D: int) -> float:
    centre, total = 0.0, DF_SHAPE * math.log(df) - DF_RATE * df
    for log in logs:
        centre += log / len(logs)
        total -= (log / SPREAD_SD) ** 2 / 2
    for i in range(len(squares)):
        shift = logs[group[i]] - centre
        total -= (D * shift + (df + D) * math.log1p(squares[i] * math.exp(-shift) / df)) / 2
    return total + len(squares) * (math.lgamma((df + D) / 2) - math.lgamma(df / 2) - D / 2 * math.log(df))


@kernel
def update_tails(
    df: float,
    logs: np.ndarray,
    proposal_scale: np.ndarray,
    squares: np.ndarray,
    group: np.ndarray,
    D: int,
    rng: np.random.Generator,
) -> float:
    """Move the groups' log spreads in place, and return a new df. The curves' weights are integrated out.

    ``squares`` are the curves' squared distances from their atoms under Omega.
    """
    current, trial = _log_density(df, logs, squares, group, D), np.empty(len(logs))
    for turn in range(4):
        new = df * math.exp(0.7 * rng.standard_normal()) if turn % 2 else df
        for u in range(len(logs)):
            trial[u] = logs[u] if turn % 2 else logs[u] + proposal_scale[u] * rng.standard_normal()
        proposed = _log_density(new, trial, squares, group, D)
        if proposed - current > -rng.standard_exponential():
            df, current = new, proposed
            for u in range(len(logs)):
                logs[u] = trial[u]
    return df


OFFER_CENTRE, OFFER_SD = -2.0, 2.0  # of the log of a proposed weight: from that of an outlying curve to 1


def relative_spread(spread: np.ndarray) -> np.ndarray:
    """Each group's factor on the covariance. Their geometric mean is 1, as the covariance has a size of its own."""
    return spread / math.exp(np.log(spread).sum() / len(spread))


def precision_root(psi: np.ndarray, diagonal: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """L with L L' = Omega^-1, from Bartlett's factor of a standard Wishart matrix."""
    root = np.diag(np.sqrt(diagonal))
    root[np.tril_indices(len(psi), -1)] = lower
    return root / np.sqrt(psi)[:, None]


class MixtureSweeper(Sweeper):
    parts, cases = partition.PARTS, 2000

    def __init__(self, problem: CurveProblem, prior: MixturePrior) -> None:
        self._observed, self._group, self._gaps, self._prior = problem.y, problem.group, problem.gaps, prior
        self._top = problem.top(prior)
        self._count = problem.count
        self._modes = len(prior.size)
        self._member = 1.0 * (self._group == np.arange(problem.groups)[:, None])
        self._sizes, self._mean_precision = self._member.sum(axis=1), 1 / prior.mean_variance
        # The number of clusters mixes mostly by splits and merges, and each costs a pass over two clusters.
        self._attempts = int(np.clip(1000 // len(problem.y), 4, min(len(problem.y) + 4, 24)))
        self._proposal_scale = 2.4 / np.sqrt(problem.groups * (self._modes * self._sizes / 4 + 2))

    def observe(self, observed: np.ndarray) -> None:
        self._observed = observed

    def start(self, rng: np.random.Generator) -> State:
        prior, D, (groups, n) = self._prior, self._modes, self._member.shape
        scores = self._observed[:, :D]
        seeds = scores[rng.permutation(n)[: min(rng.integers(6, 16), self._count)]]
        clusters = {
            "z": ((scores[:, None] - seeds) ** 2)
            .sum(axis=2)
            .argmin(axis=1),  # clusters merge faster than they form
            "psi": rng.exponential(1 / prior.psi_rate, D),
            "bartlett_diagonal": np.ones(D),
            "bartlett_lower": np.zeros(D * (D - 1) // 2),
            "scores": np.zeros((self._count, D)),
            "df": np.exp(rng.uniform(1, 3, ())),
            "weight": np.ones(n),
            "spread": np.ones(groups),
            "tau2": np.full(groups, prior.laws["tau2"].typical),
            "mu": np.zeros((groups, len(prior.rest))),
            "gap": np.zeros(self._gaps.size),
        }
        state = scattered_start(self._top, n, groups, self._count, True, rng) | clusters
        return {name: value for name, value in state.items() if np.size(value)}

    def begin(self, state: State) -> None:
        self._sticks, self._z = Sticks(self._top, state, True), np.array(state["z"], np.int64)
        self._psi, self._weight, self._spread, self._tau2, self._mu, self._atoms = (
            np.array(state[name], float) for name in ("psi", "weight", "spread", "tau2", "mu", "scores")
        )
        self._root = precision_root(
            self._psi, state["bartlett_diagonal"], state.get("bartlett_lower", np.zeros(0))
        )
        self._df, self._log_weight = float(state["df"]), state["log_weight"]
        self._gap = np.array(state.get("gap", []), float)
        self._y = self._gaps.added(self._observed, self._gap)

    @property
    def _precision(self) -> np.ndarray:
        """Of each curve's scores, over Omega's."""
        return self._weight / relative_spread(self._spread)[self._group]

    def _loaded(self, scores: np.ndarray) -> Atoms:
        atoms = pooled_atoms(
            self._precision, scores, self._psi, self._prior.dof, self._prior.kappa, self._count
        )
        partition.load(atoms, self._z)
        return atoms

    def _offers(self, rng: np.random.Generator) -> partition.Offers:
        """A new weight for each curve, from a wide lognormal."""
        old, new = np.log(self._weight), rng.normal(OFFER_CENTRE, OFFER_SD, len(self._weight))
        prior = ((self._df + self._modes) * (new - old) - self._df * (np.exp(new) - self._weight)) / 2
        proposal = ((old - OFFER_CENTRE) ** 2 - (new - OFFER_CENTRE) ** 2) / (2 * OFFER_SD**2)
        return partition.Offers(np.exp(new - old), proposal - prior - rng.standard_exponential(len(old)))

    def _jump(self, scores: np.ndarray, rng: np.random.Generator) -> None:
        jump = Jump(self._precision, scores, self._group, self._prior, self._sticks)
        self._z, self._psi, stick = jump(Clustering(self._z, self._psi, self._sticks.stick), rng)
        if stick is not self._sticks.stick:
            self._sticks.replace(stick)

    def _update_partition(self, scores: np.ndarray, rng: np.random.Generator) -> None:
        atoms, sticks = self._loaded(scores), self._sticks
        seating = partition.seat(self._z, self._group, len(self._sizes), sticks.base, 1.0)
        partition.move(atoms, seating, self._attempts, self.isolated, rng, self._offers(rng))
        self._weight = atoms.precision * relative_spread(self._spread)[self._group]
        self._z, counts = sticks.update(seating, rng)
        self._log_weight = sticks.draw_weights(counts, rng)

    def _update_atoms(self, scores: np.ndarray, rng: np.random.Generator) -> None:
        """Omega with the atoms integrated out, the atoms, and Omega's prior scales."""
        atoms, D, prior = self._loaded(scores), self._modes, self._prior
        freedom = float(prior.dof + len(scores))
        self._root, self._atoms = draw_atoms(atoms.second[-1], freedom, atoms.weight, atoms.first, rng)
        self._psi = rng.standard_gamma(1 + prior.dof / 2, D) / (
            prior.psi_rate + (self._root**2).sum(axis=1) / 2
        )

    def _update_scales(self, scores: np.ndarray, rng: np.random.Generator) -> None:
        """The groups' spreads and df, with the curves' weights integrated out; then those."""
        D, squares = self._modes, (((scores - self._atoms[self._z]) @ self._root) ** 2).sum(axis=1)
        level = rng.normal(0, SPREAD_SD / math.sqrt(len(self._sizes)))  # which no curve sees
        logs = np.log(relative_spread(self._spread)) + level
        self._df = update_tails(self._df, logs, self._proposal_scale, squares, self._group, D, rng)
        self._spread = np.exp(logs)
        rate = (self._df + squares / relative_spread(self._spread)[self._group]) / 2
        self._weight = rng.standard_gamma((self._df + D) / 2, len(rate)) / rate

    def _update_rest(self, others: np.ndarray, rng: np.random.Generator) -> None:
        prior, law = self._prior, self._prior.laws["tau2"]
        noise = self._tau2[:, None] * prior.rest
        precision = self._sizes[:, None] / noise + self._mean_precision
        rhs = self._member @ others / noise + np.sqrt(precision) * rng.standard_normal(precision.shape)
        self._mu = rhs / precision
        squares = self._member @ ((others - self._mu[self._group]) ** 2 @ (1 / prior.rest))
        centre = np.full(len(squares), math.log(law.a))
        update_variances(self._tau2, self._sizes * len(prior.rest), squares, centre, law.b, rng)

    def _update_gaps(self, rng: np.random.Generator) -> None:
        gaps, D, prior = self._gaps, self._modes, self._prior
        rows, group = gaps.curves, self._group[gaps.curves]
        basis = gaps.basis.toarray()
        basis[:, :D] = basis[:, :D] / prior.size @ self._root
        departure = (self._y[rows, :D] / prior.size - self._atoms[self._z[rows]]) @ self._root
        residual = np.hstack([departure, self._y[rows, D:] - self._mu[group]])
        precision = np.hstack(
            [np.tile(self._precision[rows, None], D), 1 / (self._tau2[group, None] * prior.rest)]
        )
        draw_gaps(gaps.in_basis(basis), residual, precision, self._gap, rng.standard_normal(len(self._gap)))
        self._y = gaps.added(self._observed, self._gap)

    def probe(self, state: State, rng: np.random.Generator) -> dict[str, float]:
        self.begin(state)
        psi, z = self._psi, self._z
        for _ in range(12):
            self._jump(self._y[:, : self._modes] / self._prior.size, rng)
        jumped = {
            "a jump's scales": np.log(self._psi / psi).sum(),
            "a jump's clusters": self._z.max() - z.max(),
        }
        return {name: float(change) for name, change in jumped.items()}

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        scores = self._y[:, : self._modes] / self._prior.size
        if self.isolated != partition.GIBBS:
            self._jump(scores, rng)
        self._update_partition(scores, rng)
        self._update_atoms(scores, rng)
        self._update_scales(scores, rng)
        self._update_rest(self._y[:, self._modes :], rng)
        if len(self._gap):
            self._update_gaps(rng)

    def state(self) -> State:
        bartlett = self._root * np.sqrt(self._psi)[:, None]
        state = {
            "z": self._z,
            "log_weight": self._log_weight,
            "psi": self._psi,
            "bartlett_diagonal": bartlett.diagonal() ** 2,
            "bartlett_lower": bartlett[np.tril_indices(self._modes, -1)],
            "scores": self._atoms,
            "df": np.asarray(self._df),
            "weight": self._weight,
            "spread": self._spread,
            "tau2": self._tau2,
            "mu": self._mu,
            "gap": self._gap,
        }
        return self._sticks.state() | {name: value for name, value in state.items() if value.size}
