"""What stands behind a fit of the exact grove: its draws, evidence and predictive densities."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import worded
from bayesfanova.core.draws import Chosen, draws_dataset
from bayesfanova.exact.grove import predictions
from bayesfanova.exact.grove.nodes import without_curve
from bayesfanova.exact.grove.objective import FLAT_SLAB, tabulate
from bayesfanova.exact.grove.prior import GrovePrior, GroveProblem
from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.exact.permutation import Statistic
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.seeds import Stream


def _dataset(problem: GroveProblem, B: np.ndarray, gamma: np.ndarray, s: np.ndarray) -> xr.Dataset:
    variables = {
        "B": (("column", "node"), B[None]),
        "gamma": (("term", "node"), gamma[None]),
        "s": (("node",), s[None]),
    }
    return draws_dataset(variables, {"column": problem.design.columns, "term": problem.design.terms})


def prior_draws(problem: GroveProblem, prior: GrovePrior, count: int, rng: np.random.Generator) -> xr.Dataset:
    tier, parent = problem.transform.tier, problem.transform.parent
    gamma = np.zeros((count, prior.on.shape[1], len(tier)), np.int8)
    for t, on in enumerate(prior.on):
        above = gamma[..., parent[tier == t]] * (t > 1)
        gamma[..., tier == t] = rng.random(above.shape) < np.where(above, on[:, 1:], on[:, :1])
    s = np.tile(prior.noise[tier], (count, 1))
    if prior.spread:
        s /= prior.spread * rng.standard_gamma(problem.shape(prior), s.shape)
    B = rng.normal(0, np.sqrt(prior.slab[tier].T[problem.term] * s[:, None])) * gamma[:, problem.term]
    return _dataset(problem, B, gamma, s)


def _log_bayes_factor(problem: GroveProblem, term: int, X: np.ndarray) -> float:
    nodes, search = problem.reduce(X), problem.search
    tables = tabulate(search.run(nodes, problem.units.size)[0], search.structure)
    return GroveSolution(nodes, tables).null_test(term, int(not search.shift))[2]


def _log_bayes_factors(problem: GroveProblem, term: int, designs: np.ndarray) -> np.ndarray:
    return np.array([_log_bayes_factor(problem, term, X) for X in designs])


class GrovePosterior(ExactPosterior):
    problem: GroveProblem
    prior: GrovePrior
    log_densities = predictions.log_densities
    replicate = predictions.replicate
    unit_densities = predictions.unit_densities

    @cached_property
    def exact(self) -> GroveSolution:
        return GroveSolution(self.problem.nodes, self.prior.tables)

    @cached_property
    def states_and_effects(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(self.draw_bytes, f"{self.run.draws} draws", "Ask for fewer draws; means need none.")
        return self.exact.draw(self.run.draws, self.draws.rng(Stream.EFFECTS))

    def make_draws(self) -> xr.Dataset:
        states, B = self.states_and_effects
        gamma = np.moveaxis(self.exact.bits.astype(np.int8)[:, states], 0, 1)
        return _dataset(self.problem, B, gamma, self.exact.draw_variances(B, self.draws.rng(Stream.LATENT)))

    def effects(self, chosen: Chosen) -> np.ndarray:
        return np.ascontiguousarray((self.draws["B"] if self.groups else self.states_and_effects[1])[chosen])

    def mean_effects(self) -> np.ndarray:
        return self.exact.mean

    @property
    def log_evidence(self) -> float:
        """The log marginal density of all the curves in their own units, given the hyperparameters."""
        return self.evidence_of(range(len(self.problem.design.terms)))

    def _with(self, terms: Collection[int]) -> GroveSolution:
        absent = [term for term in range(len(self.problem.design.terms)) if term not in terms]
        return GroveSolution(self.problem.nodes, self.prior.tables, absent) if absent else self.exact

    def term_factor(self, term: int, given: Collection[int]) -> float:
        return self._with({term, *given}).null_test(term, int(not self.problem.options.shift))[2]

    def evidence_of(self, terms: Collection[int]) -> float:
        problem, flat = self.problem, self.problem.search.flat
        height = flat * len(problem.grid) * np.log(FLAT_SLAB) / 2  # a flat baseline's prior has density 1
        return self._with(terms).log_evidence + float(
            height + problem.units.log_jacobian(problem.data.values[int(flat) :]).sum()
        )

    def null_test(self, term: int) -> tuple[float, float, float]:
        return self.exact.null_test(term, int(not self.problem.options.shift))

    def shape_probability(self, term: int) -> float:
        return self.exact.null_test(term, 1)[1]

    def statistic(self, term: int) -> Statistic:
        return partial(_log_bayes_factors, self.problem, term)

    def exact_loo(self) -> np.ndarray:
        problem, exact = self.problem, self.exact
        rest = (
            GroveSolution(without_curve(exact.nodes, x, d), exact.tables).log_evidence
            for x, d in zip(problem.X, problem.d)
        )
        evidence = np.array(collect(rest, len(problem.d), f"{self.engine.family.title}: leaving out curves"))
        return exact.log_evidence - evidence + problem.units.log_jacobian(problem.data.values)

    def warnings(self) -> list[str]:
        advice = worded(" Fix some with hyperparameters=, such as nu or alpha.", "")
        stopped = f"{self.engine.family.title}: the hyperparameter search did not converge.{advice}"
        return super().warnings() + ([stopped] if not self.prior.converged else [])

    def tables(self) -> dict[str, pd.DataFrame]:
        title = "Evidence for each term (PJAP runs high on real curves: confirm it with a permutation test)"
        return {title: self.evidence} if len(self.evidence) else {}
