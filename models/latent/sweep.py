"""Hamiltonian moves within Gibbs, with the centred and non-centred forms interwoven (Yu and Meng, 2011).

The counts come in through three Hamiltonian moves: of the effects and loadings, with the curves' own parts fixed; of
the sds, with what they scale moving along; and of each latent curve. The factor model's Gibbs sweep then takes those
curves as its data. The first two moves are what weak data need, and the Gibbs sweep what strong data need.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, special

from bayesfanova.models.latent.families import NegativeBinomial, Observed, observed
from bayesfanova.models.latent.hamiltonian import Hamiltonian
from bayesfanova.models.latent.prior import largest_variances
from bayesfanova.models.latent.problem import LatentProblem
from bayesfanova.models.mixed.gibbs import scores
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.prior import FactorPrior
from bayesfanova.models.sampling.sweeper import State

MOST_UNITS = 200  # random effects that join the first move, whose cost is cubic in them
STEPS = 6, 6, 8  # leapfrog steps of the three moves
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
        return self._named(state | self._sd_state(fractions, rng.uniform(0.2, 1)))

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
        self._set_alpha(float(state.get("shape", np.inf)))
        self._d = np.zeros(self._seen.shape)
        super().begin(state)
        # The errors are now minus the latent curves' means.
        self._d = state["e"] - self.coefficients.e
        self.coefficients.e = np.array(state["e"], float, order="C")
        self._information = self._response.information(self._first_guess, self._data._replace(alpha=np.inf))
        self._sd_information = np.ones(self.fractions.shape) + self._information.sum() / self.fractions.size
        self._paths = [Hamiltonian(count, steps) for count, steps in zip((1, 1, len(self._d)), STEPS)]

    def _set_alpha(self, alpha: float) -> None:
        self._data = self._data._replace(alpha=alpha)
        self._data32 = Observed(self._data.y.astype(np.float32), self._data.size.astype(np.float32), alpha)

    def _loading_weight(self) -> np.ndarray:
        return 1 / self._variances(self.fractions)[self._components :]

    def _set_fractions(self, fractions: np.ndarray) -> None:
        self.fractions = fractions
        self.coefficients.v[:] = self._variances(fractions)[: self._components]
        self.coefficients.refresh()

    def _eta(self) -> np.ndarray:
        return self._centre + self._d @ self._basis

    def _gradient(self, eta: np.ndarray) -> np.ndarray:
        return self._response.gradient(eta, self._data32)

    def move_effects(self, rng: np.random.Generator) -> None:
        """theta, u and Lambda given the counts and each curve's own part: Hamiltonian.

        The mass in each level is X' W X plus the prior's mean precision there, for X = [fixed, random, scores].
        """
        nodes, effects, layout, m = self.coefficients, self.effects, self._layout, self._Z.shape[1]
        X = np.hstack([self._structure.X, self._Z, self._total_scores()])
        start = np.vstack([effects.theta, nodes.u[:m], self.loadings])
        ridge = np.vstack([1 / effects.variance, nodes.effect_weight[:m], self._loading_weight()])
        gram = (X.T * self._information.mean(axis=1)) @ X * self._problem.units.size**2
        masses = gram + (ridge @ layout.by_resolution / layout.sizes).T[:, :, None] * np.eye(len(gram))
        roots, cuts = np.linalg.inv(np.linalg.cholesky(masses)), np.cumsum(layout.sizes)[:-1]
        eta, X32 = self._eta(), X.astype(np.float32)
        eta32 = eta.astype(np.float32)

        def times(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.hstack(
                [one @ part for one, part in zip(matrices, np.split(values.reshape(start.shape), cuts, 1))]
            )

        def log_density(x: np.ndarray) -> np.ndarray:
            change = times(roots.mT, x)
            likelihood = self._response.kernel(eta + X @ (change @ self._basis), self._data).sum()
            return likelihood - (ridge * (start + change) ** 2).sum() / 2

        def gradient(x: np.ndarray) -> np.ndarray:
            change = times(roots.mT, x)
            slope = X32.T @ self._gradient(eta32 + X32 @ (change @ self._basis).astype(np.float32))
            return times(roots, slope @ self._basis.T - ridge * (start + change)).reshape(1, -1)

        change = times(
            roots.mT, self._paths[0].move(np.zeros((1, start.size)), log_density, gradient, rng, self.tuning)
        )
        self._d += X @ change
        effects.theta, nodes.u[:m], self.loadings = np.split(
            start + change, np.cumsum([len(effects.theta), m])
        )

    def move_sds(self, rng: np.random.Generator) -> None:
        """The logits of the ``fractions``, with the errors, random effects and loadings in proportion to them."""
        nodes = self.coefficients
        structure = self._structure
        by_resolution = self._layout.by_resolution
        S = self._total_scores()
        of_curve, of_unit = np.split(structure.component, [structure.n])
        curves, units = np.split(structure.member, [structure.n], axis=1)
        offset = self._d - nodes.e - structure.Z @ nodes.u - S @ self.loadings
        if self.tuning:
            weight = self._information.mean(axis=1) * self._problem.units.size**2
            of_components = (curves * weight) @ nodes.e**2 + (
                units * ((structure.Z**2).T @ weight)
            ) @ nodes.u**2
            found = np.vstack([of_components, (weight @ S**2)[:, None] * self.loadings**2]) @ by_resolution
            self._sd_information += 0.05 * (1 + found * (1 - self.fractions) ** 2 - self._sd_information)
        unit, first = self._sd_information**-0.5, special.logit(self.fractions)

        def scaled(x: np.ndarray) -> tuple[np.ndarray, ...]:
            fractions = special.expit(first + unit * x.reshape(unit.shape))
            ratio = (fractions / self.fractions)[:, self._resolution]
            e = nodes.e * (ratio[0] if structure.strata == 1 else ratio[of_curve])
            u, loadings = nodes.u * ratio[of_unit], self.loadings * ratio[self._components :]
            return fractions, e, u, loadings, offset + e + structure.Z @ u + S @ loadings

        def log_density(x: np.ndarray) -> np.ndarray:
            fractions, *_, d = scaled(x)
            likelihood = self._response.kernel(self._centre + d @ self._basis, self._data).sum()
            return likelihood + np.log(fractions * (1 - fractions)).sum()

        def gradient(x: np.ndarray) -> np.ndarray:
            fractions, e, u, loadings, d = scaled(x)
            slope = (
                self._gradient(self._centre + d.astype(np.float32) @ self._basis32) @ self._basis32.T
            ).astype(float)
            of_components = curves @ (slope * e) + units @ (structure.Z.T @ slope * u)
            total = np.vstack([of_components, S.T @ slope * loadings]) @ by_resolution
            return (unit * (total * (1 - fractions) + 1 - 2 * fractions)).reshape(1, -1)

        moved = self._paths[1].move(np.zeros((1, unit.size)), log_density, gradient, rng, self.tuning)
        fractions, nodes.e, nodes.u, self.loadings, self._d = scaled(moved)
        self._set_fractions(fractions)

    def move_curves(self, rng: np.random.Generator) -> None:
        """Each curve's own part, with its scores integrated out. The mass is its prior precision plus W."""
        nodes, stratum = self.coefficients, self._structure.component[: self._structure.n]
        departure = nodes.e + self.scores.e @ self.loadings
        by_curve, by_point = self._information.mean(axis=1), self._information.mean(axis=0)
        weighted = (self._basis * by_point / by_point.mean()) @ self._basis.T
        rows, modes = [stratum == code for code in range(self._structure.strata)], []
        start, spread = np.empty(departure.shape), np.empty(departure.shape)
        for code, chosen in enumerate(rows):
            root = np.linalg.cholesky(
                (self.loadings.T * self._psi[code]) @ self.loadings + np.diag(nodes.v[code])
            )
            values, vectors = np.linalg.eigh(root.T @ weighted @ root)
            modes.append((root @ vectors).T)
            spread[chosen] = (1 + np.outer(by_curve[chosen], values.clip(0))) ** -0.5
            start[chosen] = departure[chosen] @ linalg.solve_triangular(root, vectors, lower=True, trans="T")
        shapes = np.array(modes) @ self._basis
        mean = self._centre + (self._d - departure) @ self._basis
        shapes32 = shapes.astype(np.float32)
        mean32 = mean.astype(np.float32)

        def times(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            """Each curve's row, by its stratum's matrix."""
            result = values @ matrices[0]
            for chosen, matrix in zip(rows[1:], matrices[1:]):
                result[chosen] = values[chosen] @ matrix
            return result

        def log_density(x: np.ndarray) -> np.ndarray:
            z = x * spread
            return (self._response.kernel(mean + times(z, shapes), self._data) - z * z / 2).sum(axis=1)

        def gradient(x: np.ndarray) -> np.ndarray:
            z = x * spread
            return (
                times(self._gradient(mean32 + times(z.astype(np.float32), shapes32)), shapes32.mT) - z
            ) * spread

        moved = self._paths[2].move(start / spread, log_density, gradient, rng, self.tuning)
        change = times(moved * spread, np.array(modes)) - departure
        self._d += change
        nodes.e += change
        scores.update_curves(nodes, self.scores, self.loadings, self._score_normals(rng))

    def update_alpha(self, rng: np.random.Generator) -> None:
        """The negative binomial's log shape given the latent curves: Metropolis steps of several sizes."""
        if not self._response.dispersed:
            return
        law, seen = NegativeBinomial.alpha, self._seen
        eta, data = self._eta()[seen], Observed(self._data.y[seen], self._data.size[seen])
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
        self._set_alpha(alpha)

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
            self._information += 0.05 * (
                self._response.information(self._eta(), self._data) - self._information
            )

    def update_units(self, rng: np.random.Generator) -> None:
        """The units' scores given the latent curves, with u integrated out: normal."""
        scores.update_units(self.coefficients, self.scores, self.loadings, rng)

    moves = (
        adapt_masses,
        move_effects,
        move_sds,
        move_curves,
        update_alpha,
        update_units,
        FactorSweeper.update_regressions,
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
        return super().state() | {"e": self.coefficients.e}
