"""Hamiltonian moves within Gibbs, with the centred and non-centred forms interwoven (Yu and Meng, 2011).

The counts come in through three Hamiltonian moves: of the effects and loadings, with the curves' own parts fixed; of
the sds, with what they scale moving along; and of each latent curve. The factor model's Gibbs sweep then takes those
curves as its data. The first two moves are what weak data need, and the Gibbs sweep what strong data need.

In each move, ``pulled`` takes the likelihood's slope in eta to the gradient in the move's own coordinates.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from bayesfanova.models.latent.families import NegativeBinomial, Observed, observed
from bayesfanova.models.latent.hamiltonian import Hamiltonian, Target
from bayesfanova.models.latent.likelihood import Likelihood
from bayesfanova.models.latent.prior import largest_variances
from bayesfanova.models.latent.problem import LatentProblem
from bayesfanova.models.linear import batched
from bayesfanova.models.mixed.gibbs import scores
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.prior import FactorPrior
from bayesfanova.models.sampling.sweeper import State

MOST_UNITS = 200  # random effects that join the first move, whose cost is cubic in them
# Leapfrog steps of the three moves. The first and the last take long paths, since their masses overstate how tightly
# a run of equal values holds a curve.
STEPS = 10, 6, 12
NEARLY_ONE = 1 - 1e-6  # the largest share of its cap that single precision can keep for an sd


def draw_fractions(counts: np.ndarray, squares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """r ~ Uniform(0, 1), given so many N(0, r²) values with this sum of squares: 1 / r² is a gamma, cut at 1."""
    shape, rate, uniform = (counts - 1) / 2, squares / 2, 1 - rng.random(squares.shape)
    tail = special.gammaincc(shape, rate)
    # So far out that the tail underflows, it is exponential.
    far = 1 - np.log(uniform) / np.maximum(rate - shape + 1, 1)
    precision = np.where(tail > 1e-250, special.gammainccinv(shape, uniform * tail) / rate, far)
    return np.minimum(precision**-0.5, NEARLY_ONE)


class LatentSweeper(FactorSweeper):
    """``fractions`` (components + factors, levels) holds each sd over its cap."""

    cases = 600

    def __init__(self, problem: LatentProblem, prior: FactorPrior) -> None:
        super().__init__(problem, prior)
        self._response, self._seen, self._basis = problem.response, problem.seen, problem.basis
        self._centre, self._data = problem.units.centre, observed(problem.data)
        self._caps = np.vstack(largest_variances(self._layout))
        self._basis32 = problem.basis.astype(np.float32)
        self._components, structure = len(self._structure.member), self._structure
        self._Z = structure.Z[:, : structure.m * (structure.m <= MOST_UNITS)].toarray()
        self._Z32 = structure.Z.astype(np.float32)
        self._Zt32 = self._Z32.T.tocsr()
        self._levels = [slice(*ends) for ends in pairwise([0, *np.cumsum(self._layout.sizes)])]
        stratum = structure.component[: structure.n]
        self._strata: list[slice | np.ndarray] = [
            np.flatnonzero(stratum == code) for code in range(structure.strata)
        ]
        if structure.strata == 1:
            self._strata = [slice(None)]  # which copies nothing
        self._psi = np.asarray(prior.psi.median, float)
        self.observe(self._data.y[self._seen])

    def observe(self, observed: np.ndarray) -> None:
        y, size = np.zeros(self._seen.shape), self._data.size
        y[self._seen] = observed
        self._data = Observed(y, size)
        typical = size[self._seen].mean()
        share = (
            (y + 0.5) / (size + 1)
            if self._response.bounded
            else (y + 0.5) / np.where(self._seen, size, typical)
        )
        self._first_guess = np.where(self._seen, self._response.link(share), self._centre)
        super().observe(np.linalg.solve(self._basis.T, (self._first_guess - self._centre).T).T.copy())

    def start(self, rng: np.random.Generator) -> State:
        self.observe(self._data.y[self._seen])
        state, shape = super().start(rng), (len(self._caps), len(self._layout.sizes))
        fractions, structure = rng.uniform(0.3, 0.9, shape), self._structure
        sd = np.sqrt(self._caps) * fractions[:, self._resolution]
        state["u"] = sd[structure.component[structure.n :]] * rng.standard_normal((structure.m, sd.shape[1]))
        total = state["scores"] + structure.Z @ state.get("unit_scores", np.zeros((0, self._prior.factors)))
        state["e"] = self._d - structure.X @ state["B"] - total @ state["loadings"] - structure.Z @ state["u"]
        if self._response.dispersed:
            # Latent curves that start on the counts take the noise from alpha, and can keep it for hundreds of sweeps.
            state |= {name: 0.1 * state[name] for name in ("e", "scores")}
        return self._named(
            state | self._sd_state(fractions, rng.uniform(0.2, 1)) | self._mean_square(state["B"])
        )

    def _named(self, state: State) -> State:
        """This model has sds in place of the shares and kappa, and its slopes regress only in their scores."""
        absent = "share", "kappa", "u_beta", "score_totals"
        return super()._named({name: value for name, value in state.items() if name not in absent})

    def _variances(self, fractions: np.ndarray) -> np.ndarray:
        """v, and below it the loadings' variances."""
        return self._caps * fractions[:, self._resolution] ** 2

    def _sd_state(self, fractions: np.ndarray, alpha: float) -> State:
        s, q, _ = np.split(self._variances(fractions), [self._structure.strata, self._components])
        sd, loading_sd = np.split(fractions, [self._components])
        shape = {"shape": np.array(alpha)} if self._response.dispersed else {}
        return {"sd": sd, "loading_sd": loading_sd, "s": s, "q": q, "psi": self._psi} | shape

    def _covariance_state(self, v: np.ndarray, psi: np.ndarray) -> State:
        return self._sd_state(self.fractions, self._data.alpha)

    def _begin_pooled(self, state: State) -> None:
        self.fractions = np.vstack([state["sd"], state["loading_sd"]], dtype=float)

    def _variances_in(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return self._variances(self.fractions)[: self._components], self._psi.copy()

    def begin(self, state: State) -> None:
        self._d = np.zeros(self._seen.shape)
        super().begin(state)
        # The errors are now minus the latent curves' means.
        self._d = state["e"] - self.coefficients.e
        self.coefficients.e = np.array(state["e"], float, order="C")
        self._set_alpha(float(state.get("shape", np.inf)), self._centre + self._d @ self._basis)
        self._set_information(
            self._response.information(self._first_guess, self._data._replace(alpha=np.inf))
        )
        self._sd_information = np.ones(self.fractions.shape) + self._information.sum() / self.fractions.size
        self._paths = [Hamiltonian(count, steps) for count, steps in zip((1, 1, len(self._d)), STEPS)]

    def _set_alpha(self, alpha: float, eta: np.ndarray) -> None:
        self._data = self._data._replace(alpha=alpha)
        self._likelihood = Likelihood(self._response, self._data, eta)

    def _set_information(self, information: np.ndarray) -> None:
        """W (n, T), which the masses take as a curve's mean times a shape along x, here between nodes."""
        by_point = information.mean(axis=0)
        self._information, self._by_curve = information, information.mean(axis=1)
        self._by_node = (self._basis * by_point / by_point.mean()) @ self._basis.T

    def _loading_weight(self) -> np.ndarray:
        return 1 / self._variances(self.fractions)[self._components :]

    def _set_fractions(self, fractions: np.ndarray) -> None:
        self.fractions = fractions
        self.coefficients.v[:] = self._variances(fractions)[: self._components]
        self.coefficients.refresh()

    def _follow(
        self, move: int, first: np.ndarray, gradient: Target, gain: Target, rng: np.random.Generator
    ) -> np.ndarray:
        end, accepted = self._paths[move].move(first, gradient, gain, rng, self.tuning)
        self._likelihood.settle(accepted)
        return end

    def move_effects(self, rng: np.random.Generator) -> None:
        """theta, u and Lambda given the counts and each curve's own part: Hamiltonian.

        The mass in each level is X' W X plus the prior's mean precision there, for X = [fixed, random, scores].
        """
        nodes, effects, counts, m = self.coefficients, self.effects, self._likelihood, self._Z.shape[1]
        X = np.hstack([self._structure.X, self._Z, self._total_scores()])
        start = np.vstack([effects.theta, nodes.u[:m], self.loadings]).T
        ridge = np.vstack([1 / effects.variance, nodes.effect_weight[:m], self._loading_weight()]).T
        gram = (X.T * self._by_curve) @ X * self._problem.units.size**2
        roots = [batched.inverse_root(gram + np.diag(ridge[level].mean(axis=0))) for level in self._levels]
        X32, basis32 = X.astype(np.float32), self._basis32

        def change_at(x: np.ndarray) -> np.ndarray:
            values = x.reshape(start.shape)
            return np.concatenate([values[level] @ root for level, root in zip(self._levels, roots)])

        def pulled(slope: np.ndarray, values: np.ndarray) -> np.ndarray:
            total = basis32 @ (slope.T @ X32) - ridge * values
            parts = [total[level] @ root.T for level, root in zip(self._levels, roots)]
            return np.concatenate(parts).reshape(1, -1)

        def gradient(x: np.ndarray) -> np.ndarray:
            change = change_at(x)
            return pulled(counts.slope(X32 @ (change.astype(np.float32).T @ basis32)), start + change)

        def gain(x: np.ndarray) -> np.ndarray:
            change = change_at(x)
            prior = (ridge * change * (start + change / 2)).sum()
            return counts.gain(X @ (change.T @ self._basis)).sum() - prior

        change = change_at(self._follow(0, pulled(counts.slope(), start), gradient, gain, rng))
        self._d += X @ change.T
        effects.theta, nodes.u[:m], self.loadings = np.split(
            (start + change).T.copy(), np.cumsum([len(effects.theta), m])
        )

    def move_sds(self, rng: np.random.Generator) -> None:
        """The logits of the ``fractions``, with the errors, random effects and loadings in proportion to them."""
        nodes, structure, counts = self.coefficients, self._structure, self._likelihood
        by_resolution, basis32, m = self._layout.by_resolution, self._basis32, structure.m
        # The rows that many curves share, and the row of ``fractions`` that scales each.
        S, shared = self._total_scores(), np.vstack([nodes.u, self.loadings])
        owner = np.append(
            structure.component[structure.n :], self._components + np.arange(len(self.loadings))
        )
        owned = 1.0 * (np.arange(len(self.fractions))[:, None] == owner)
        if self.tuning:
            weight = self._by_curve * self._problem.units.size**2
            found = owned @ (np.append(self._Zt32**2 @ weight, weight @ S**2)[:, None] * shared**2)
            found[: structure.strata] = [weight[rows] @ nodes.e[rows] ** 2 for rows in self._strata]
            found = found @ by_resolution * (1 - self.fractions) ** 2
            self._sd_information += 0.05 * (1 + found - self._sd_information)
        unit, first = self._sd_information**-0.5, special.logit(self.fractions)
        S32, e32 = S.astype(np.float32), nodes.e.astype(np.float32)
        # For each stratum, what each level of its errors adds to eta: (levels, curves * T).
        errors = [
            np.array([(e32[rows][:, level] @ basis32[level]).ravel() for level in self._levels])
            for rows in self._strata
        ]

        def fractions_at(x: np.ndarray) -> np.ndarray:
            return special.expit(first + unit * x.reshape(unit.shape))

        def pulled(slope: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            along = np.concatenate([self._Zt32 @ slope, S32.T @ slope]) @ basis32.T
            total = owned @ (along * shared @ by_resolution)
            total[: structure.strata] = [
                part @ slope[rows].ravel() for rows, part in zip(self._strata, errors)
            ]
            total *= fractions / self.fractions
            return (unit * (total * (1 - fractions) + 1 - 2 * fractions)).reshape(1, -1)

        def gradient(x: np.ndarray) -> np.ndarray:
            fractions = fractions_at(x)
            growth = (fractions / self.fractions - 1).astype(np.float32)
            shapes = (shared * growth[owner][:, self._resolution]).astype(np.float32) @ basis32
            change = S32 @ shapes[m:] + self._Z32 @ shapes[:m]
            for rows, part, own in zip(self._strata, errors, growth):
                change[rows] += (own @ part).reshape(-1, change.shape[1])
            return pulled(counts.slope(change), fractions)

        def changes(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """In the errors, in ``shared``, and in the latent curves' coefficients."""
            growth = (fractions / self.fractions - 1)[:, self._resolution]
            e, more = nodes.e * growth[structure.component[: structure.n]], shared * growth[owner]
            return e, more, e + structure.Z @ more[:m] + S @ more[m:]

        def gain(x: np.ndarray) -> np.ndarray:
            fractions = fractions_at(x)
            jacobian = np.log(fractions * (1 - fractions) / (self.fractions * (1 - self.fractions))).sum()
            return counts.gain(changes(fractions)[2] @ self._basis).sum() + jacobian

        end = self._follow(1, pulled(counts.slope(), self.fractions), gradient, gain, rng)
        if end.any():
            e, more, d = changes(fractions := fractions_at(end))
            nodes.e += e
            self._d += d
            nodes.u, self.loadings = np.split(shared + more, [m])
            self._set_fractions(fractions)

    def move_curves(self, rng: np.random.Generator) -> None:
        """Each curve's own part, with its scores integrated out. The mass is its prior precision plus W."""
        nodes, counts = self.coefficients, self._likelihood
        departure = nodes.e + self.scores.e @ self.loadings
        modes, start, spread = [], np.empty(departure.shape), np.empty(departure.shape, np.float32)
        for rows, psi, v in zip(self._strata, self._psi, nodes.v):
            root = np.linalg.cholesky((self.loadings.T * psi) @ self.loadings + np.diag(v))
            values, vectors = np.linalg.eigh(root.T @ self._by_node @ root)
            modes.append((root @ vectors).T)
            spread[rows] = 1 / np.sqrt(1 + np.outer(self._by_curve[rows], values.clip(0)))
            start[rows] = departure[rows] @ linalg.solve_triangular(root, vectors, lower=True, trans="T")
        shapes = np.array(modes) @ self._basis
        shapes32, start32 = shapes.astype(np.float32), start.astype(np.float32)

        def times(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            """Each curve's row, by its stratum's matrix."""
            result = values @ matrices[0]
            for rows, matrix in zip(self._strata[1:], matrices[1:]):
                result[rows] = values[rows] @ matrix
            return result

        def gradient(x: np.ndarray) -> np.ndarray:
            z = x * spread
            return (times(counts.slope(times(z, shapes32)), shapes32.mT) - start32 - z) * spread

        def gain(x: np.ndarray) -> np.ndarray:
            z = x * spread
            return counts.gain(times(z, shapes)) - np.vecdot(z, start + z / 2)

        first = (times(counts.slope(), shapes32.mT) - start32) * spread
        change = times(self._follow(2, first, gradient, gain, rng) * spread, np.array(modes))
        self._d += change
        nodes.e += change
        scores.update_curves(nodes, self.scores, self.loadings, self._score_normals(rng))

    def update_alpha(self, rng: np.random.Generator) -> None:
        """The negative binomial's log shape given the latent curves: Metropolis steps of several sizes."""
        if not self._response.dispersed:
            return
        law, seen = NegativeBinomial.alpha, self._seen
        eta, data = self._likelihood.eta[seen], Observed(self._data.y[seen], self._data.size[seen])
        values, counts = np.unique(data.y, return_counts=True)

        def log_density(alpha: float) -> float:
            constant = counts @ (
                special.gammaln(values + alpha) - special.gammaln(alpha) - values * math.log(alpha)
            )
            prior = -((math.log(alpha / law.median) / law.sd) ** 2) / 2
            return constant + prior + self._response.kernel(eta, data._replace(alpha=alpha)).sum()

        alpha, current = self._data.alpha, log_density(self._data.alpha)
        for size in (1.5, 0.3, 0.06):
            proposed = alpha * math.exp(size * rng.standard_normal())
            if (density := log_density(proposed)) - current > -rng.standard_exponential():
                alpha, current = proposed, density
        self._set_alpha(alpha, self._likelihood.eta)

    def _change_basis(
        self,
        values: np.ndarray,
        precision: np.ndarray,
        psi: np.ndarray,
        slopes: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The scores' variances are fixed, so the factors are sheared and not stretched."""
        both = self._sheared(values, precision, slopes, rng).T.copy()
        self.effects.a = both[len(values) :]
        return both[: len(values)]

    def update_variances(self, rng: np.random.Generator) -> None:
        """The slopes' regressions given the scores: normal. Each sd given what it scales: a cut inverse gamma."""
        nodes, member, by_resolution = self.coefficients, self._structure.member, self._layout.by_resolution
        self.scores.update_slopes(self._prior.slope_sd, rng)
        squares = np.vstack([member @ np.vstack([nodes.e, nodes.u]) ** 2, self.loadings**2]) / self._caps
        counts = np.outer(np.append(member.sum(axis=1), np.ones(len(self.loadings))), self._layout.sizes)
        self._set_fractions(draw_fractions(counts, squares @ by_resolution, rng))

    def adapt_masses(self, rng: np.random.Generator) -> None:
        """During warm-up, W follows the counts' information at the latent curves."""
        if self.tuning:
            found = self._response.information(self._likelihood.eta, self._data)
            self._set_information(self._information + 0.05 * (found - self._information))

    def update_units(self, rng: np.random.Generator) -> None:
        """The units' scores given the latent curves, with u integrated out: normal."""
        self._update_units(self.coefficients, rng)

    moves = (
        adapt_masses,
        move_effects,
        move_sds,
        move_curves,
        update_alpha,
        update_units,
        FactorSweeper.update_basis,
        update_variances,
        FactorSweeper.update_effects,
    )

    def sweep(self, rng: np.random.Generator, tune: bool) -> None:
        with np.errstate(
            over="ignore", invalid="ignore", divide="ignore"
        ):  # a path that overflows is refused
            super().sweep(rng, tune)

    def state(self) -> State:
        state = super().state() | {"e": self.coefficients.e}
        return state | self._mean_square(state["B"])

    def _mean_square(self, B: np.ndarray) -> State:
        return {"mean_square": np.array(((self._d - self._structure.X @ B) ** 2).mean())}
