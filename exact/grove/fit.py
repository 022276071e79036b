"""An exact fit: probabilities of effects, Bayes factors, and predictive densities."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import worded
from bayesfanova.core.draws import Chosen, draws_dataset
from bayesfanova.exact.evidence import EvidenceFit
from bayesfanova.exact.grove.nodes import without_curve
from bayesfanova.exact.grove.objective import FLAT_SLAB, tabulate
from bayesfanova.exact.grove.posterior import GrovePosterior
from bayesfanova.exact.grove.predictions import GroveDraws
from bayesfanova.exact.grove.prior import GrovePrior, GroveProblem
from bayesfanova.exact.grove.search import Given
from bayesfanova.exact.permutation import Statistic
from bayesfanova.posterior import discoveries
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import collect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn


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
    return GrovePosterior(nodes, tables).null_test(term, int(not search.shift))[2]


def _log_bayes_factors(problem: GroveProblem, term: int, designs: np.ndarray) -> np.ndarray:
    return np.array([_log_bayes_factor(problem, term, X) for X in designs])


class GroveFit(GroveDraws, EvidenceFit):
    """The exact posterior of a `MarkovGrove`. It also has everything that `EvidenceFit` and `Fit` have."""

    @cached_property
    def states_and_effects(self) -> tuple[np.ndarray, np.ndarray]:
        require_memory(self.draw_bytes, f"{self.run.draws} draws", "Ask for fewer draws; means need none.")
        return self.exact.draw(self.run.draws, self.draws.rng(0))

    def make_draws(self) -> xr.Dataset:
        states, B = self.states_and_effects
        gamma = np.moveaxis(self.exact.bits.astype(np.int8)[:, states], 0, 1)
        return _dataset(self.posed, B, gamma, self.exact.draw_variances(B, self.draws.rng(1)))

    def effects(self, chosen: Chosen) -> np.ndarray:
        return np.ascontiguousarray((self.draws["B"] if self.groups else self.states_and_effects[1])[chosen])

    def mean_effects(self) -> np.ndarray:
        return self.exact.mean

    @property
    def log_evidence(self) -> float:
        """The log marginal density of all the curves in their own units, given the hyperparameters."""
        return self.evidence_of(range(len(self.posed.design.terms)))

    def _with(self, terms: Collection[int]) -> GrovePosterior:
        absent = [term for term in range(len(self.posed.design.terms)) if term not in terms]
        return GrovePosterior(self.posed.nodes, self.prior.tables, absent) if absent else self.exact

    def term_factor(self, term: int, given: Collection[int]) -> float:
        return self._with({term, *given}).null_test(term, int(not self.posed.options.shift))[2]

    def evidence_of(self, terms: Collection[int]) -> float:
        problem, flat = self.posed, self.posed.search.flat
        height = flat * len(problem.grid) * np.log(FLAT_SLAB) / 2  # a flat baseline's prior has density 1
        return self._with(terms).log_evidence + float(
            height + problem.units.log_jacobian(problem.data.values[int(flat) :]).sum()
        )

    @property
    def hyperparameters(self) -> Given:
        """The values used, in a form that ``MarkovGrove(hyperparameters=...)`` takes."""
        return dict(self.prior.hyperparameters)

    @property
    def converged(self) -> bool:
        """Whether the hyperparameter search converged."""
        return self.prior.converged

    @property
    def grove(self) -> GroveFit:
        return self

    def null_test(self, term: int) -> tuple[float, float, float]:
        return self.exact.null_test(term, int(not self.posed.options.shift))

    def shape_probability(self, term: int) -> float:
        return self.exact.null_test(term, 1)[1]

    def statistic(self, term: int) -> Statistic:
        return partial(_log_bayes_factors, self.posed, term)

    @cached_property
    def pmap(self) -> pd.DataFrame:
        """P(term on | data): a column for each term, and a row for each node, indexed by ``level`` and ``k``.

        Level 0 is the root, and level -1 the scaling coefficient.
        """
        tier, starts = self.posed.transform.tier, self.posed.transform.starts
        index = pd.MultiIndex.from_arrays(
            [tier - 1, np.arange(len(tier)) - starts[tier]], names=["level", "k"]
        )
        return pd.DataFrame(self.exact.pmap.T, index=index, columns=self.posed.design.terms)

    def calls(self, term: str, fdr: float = 0.1) -> pd.DataFrame:
        """The nodes at which ``term`` is called at a Bayesian FDR: ``level``, ``k``, position ``x`` and ``pmap``."""
        problem, grid = self.posed, self.posed.grid
        table = self.pmap[problem.design.term_name(term)].rename("pmap").reset_index()
        table.insert(
            2, "x", np.interp(problem.transform.location * len(grid) - 0.5, np.arange(len(grid)), grid)
        )
        table = table if problem.options.shift else table.iloc[1:]
        return table[discoveries.flag(table["pmap"].to_numpy(), fdr)].reset_index(drop=True)

    def plot_pmap(self, term: str, *, ax: Axes | None = None) -> Axes:
        """Draw a term's PMAP by location and scale; returns the Axes."""
        from bayesfanova.plots.wavelet import plot_pmap

        problem, term = self.posed, self.posed.design.term_name(term)
        return plot_pmap(
            self.pmap[term].to_numpy(), problem.transform, problem.grid, problem.data.x_label, term, ax
        )

    def exact_loo(self) -> np.ndarray:
        problem, exact = self.posed, self.exact
        rest = (
            GrovePosterior(without_curve(exact.nodes, x, d), exact.tables).log_evidence
            for x, d in zip(problem.X, problem.d)
        )
        evidence = np.array(collect(rest, len(problem.d), f"{self.model.family.title}: leaving out curves"))
        return exact.log_evidence - evidence + problem.units.log_jacobian(problem.data.values)

    def problem(self) -> xr.Dataset:
        """The standardised data and prior whose posterior this is, for checking a sampler of your own.

        Returns
        -------
        Dataset
            ``d`` (curve, node), ``X`` (curve, column), ``term_of_column``, ``parent`` (-1 at a root, whose
            parent counts as off), ``slab`` (term, node), ``p_on`` (term, node, parent_state), and the inverse-gamma
            ``s_shape`` and ``s_rate`` (node). With an infinite nu, ``s`` (node) replaces those two.
        """
        problem, prior, tier = self.posed, self.prior, self.posed.transform.tier
        variables: dict[str, object] = {
            "d": (("curve", "node"), problem.d),
            "X": (("curve", "column"), problem.X),
            "term_of_column": ("column", problem.term),
            "parent": ("node", problem.transform.parent),
            "slab": (("term", "node"), prior.slab[tier].T),
            "p_on": (("term", "node", "parent_state"), prior.on[tier].transpose(1, 0, 2)),
        }
        if prior.spread:
            variables |= {
                "s_shape": problem.shape(prior),
                "s_rate": ("node", prior.noise[tier] / prior.spread),
            }
        else:
            variables["s"] = ("node", prior.noise[tier])
        return xr.Dataset(
            variables, coords={"column": problem.design.columns, "term": problem.design.terms}
        ).copy(deep=True)

    def doubts(self) -> list[str]:
        advice = worded(" Fix some with hyperparameters=, such as nu or alpha.", "")
        stopped = f"{self.model.family.title}: the hyperparameter search did not converge.{advice}"
        return super().doubts() + [stopped] * (not self.converged)

    def tables(self) -> dict[str, pd.DataFrame]:
        title = "Evidence for each term (PJAP runs high on real curves: confirm it with a permutation test)"
        return {title: self.evidence} if len(self.evidence) else {}

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        for term in self.posed.design.terms[1:]:
            yield f"Probability of an effect of {term}", self.plot_pmap(term)
