"""A fitted matrix normal model."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from bayesfanova._errors import without_doubts
from bayesfanova.core.draws import Chosen, draws_dataset
from bayesfanova.core.residuals import unexplained
from bayesfanova.core.wavelet import constant_of
from bayesfanova.data.curves import Curves
from bayesfanova.exact.evidence import EvidenceFit
from bayesfanova.exact.grove.fit import GroveFit
from bayesfanova.exact.grove.model import MarkovGrove
from bayesfanova.exact.grove.search import Given
from bayesfanova.exact.matrix_normal.posterior import MatrixPosterior
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem, learn, pose
from bayesfanova.exact.permutation import Statistic
from bayesfanova.exact.projections import Projections
from bayesfanova.posterior import arviz
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _log_bayes_factors(projections: Projections, tested: np.ndarray, designs: np.ndarray) -> np.ndarray:
    return projections.log_bayes_factors(designs[:, :, tested])


class MatrixNormalFit(EvidenceFit):
    """The exact posterior of a `MatrixNormal`. It also has everything that `EvidenceFit` and `Fit` have.

    Questions about single coefficients and their tree have no meaning in this model. ``pmap``, ``calls``,
    ``plot_pmap``, ``hyperparameters``, ``converged`` and ``problem`` are answered by `grove`.
    """

    posed: MatrixProblem
    prior: MatrixPrior

    @cached_property
    def exact(self) -> MatrixPosterior:
        return MatrixPosterior(self.posed.d, self.posed.X, self.prior.psi, self.prior.df)

    def make_draws(self) -> xr.Dataset:
        require_memory(
            4 * self.draw_bytes, f"{self.run.draws} draws", "Ask for fewer draws; means need none."
        )
        B = self.exact.draw(self.run.draws, self.draws.rng(0))
        return draws_dataset({"B": (("column", "node"), B[None])}, {"column": self.posed.design.columns})

    def derived(self) -> dict[str, xr.Variable]:
        """Every term is on everywhere, and s, the diagonal of Sigma, is drawn from its own marginal."""
        shape, exact = (*self.draws.shape, len(self.posed.grid)), self.exact
        on = np.broadcast_to(np.int8(1), (*shape[:2], len(self.posed.design.terms), shape[2]))
        s = arviz.lazy(
            ("chain", "draw", "node"),
            shape,
            lambda: exact.diagonal / self.draws.rng(1).chisquare(exact.df, shape),
        )
        return {"gamma": xr.Variable(("chain", "draw", "term", "node"), on), "s": s}

    def effects(self, chosen: Chosen) -> np.ndarray:
        return self.draws["B"][chosen]

    def mean_effects(self) -> np.ndarray:
        return self.exact.mean

    def log_densities(self) -> np.ndarray:
        chunks = self.draws.chunks(len(self.posed.term) * max(self.posed.d.shape))
        densities = np.concatenate([self.exact.given(self.effects(chunk)) for chunk in chunks])
        return densities + self.posed.units.log_jacobian(self.posed.data.values)

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        X, d = self.posed.design.rows(curves.design), self.posed.coefficients(curves.values)
        densities = np.array(
            [[self.exact.predictive(d[unit == own], X[unit == own]) for own in range(unit.max() + 1)]]
        )
        return densities + np.bincount(unit, self.posed.units.log_jacobian(curves.values))

    def exact_loo(self) -> np.ndarray:
        return self.exact.leave_one_out() + self.posed.units.log_jacobian(self.posed.data.values)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        X = self.posed.X
        return self.posed.to_curves(X @ self.effects(draw) + self.exact.errors(1, len(X), rng)[0])

    def _projections(self, kept: np.ndarray, shape_only: bool = False) -> Projections:
        """Given the columns ``kept``, and in units taken from them alone, so that no other can choose directions."""
        values, others = self.posed.data.values, self.posed.X[:, kept]
        if shape_only:
            parts = [values[:, part] for part in self.posed.data.stretches]
            values = np.hstack([own - own.mean(axis=1, keepdims=True) for own in parts])
        residual = unexplained(values, others)
        size = np.sqrt((residual**2).mean(axis=0))
        typical = np.repeat(
            [size[part].mean() for part in self.posed.data.stretches], len(self.posed.data.axis)
        )
        scaled = residual / np.maximum(size, 1e-4 * typical + 1e-300)
        return Projections(self.posed.transform.forward(scaled), others)

    def _test(self, term: int, shape_only: bool) -> tuple[float, float, float]:
        tested, null = self.posed.term == term, self.posed.options.prior_null
        log_factor = self._projections(~tested, shape_only).log_bayes_factor(self.posed.X[:, tested])
        return null, float(expit(log_factor - logit(null))), log_factor

    def null_test(self, term: int) -> tuple[float, float, float]:
        return self._test(term, False)

    def shape_probability(self, term: int) -> float:
        return self._test(term, True)[1]

    def statistic(self, term: int) -> Statistic:
        tested = self.posed.term == term
        return partial(_log_bayes_factors, self._projections(~tested), tested)

    def term_factor(self, term: int, given: Collection[int]) -> float:
        projections = self._projections(np.isin(self.posed.term, list(given)))
        return projections.log_bayes_factor(self.posed.X[:, self.posed.term == term])

    def evidence_of(self, terms: Collection[int]) -> float:
        problem, values = self.posed, self.posed.data.values
        plain = pose(self.model.family, "1", problem.data, problem.options, None)
        prior = learn(plain)
        evidence = MatrixPosterior(plain.d, plain.X, prior.psi, prior.df).log_evidence()
        evidence += float(
            plain.units.log_jacobian(values[1:]).sum() - len(problem.grid) * np.log(len(values)) / 2
        )
        if problem.design.terms[0] != "Intercept" or len(problem.term) == 1:
            return evidence if len(problem.term) == 1 and constant_of(problem.X).any() else np.nan
        return evidence + self.log_factor(set(terms) - {0}, {0})

    @cached_property
    def log_evidence(self) -> float:
        """That of one mean curve for all, plus each term's log Bayes factor given the stronger ones."""
        return self.evidence_of(range(len(self.posed.design.terms)))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"Evidence for each term": self.evidence} if len(self.evidence) else {}

    @cached_property
    def grove(self) -> GroveFit:
        """The exact Markov grove of the same formula and curves."""
        options = self.posed.options
        with without_doubts():
            model = MarkovGrove(
                str(self.model.formula), self.posed.data, wavelet=options.wavelet, boundary=options.boundary
            )
        return model.run(self.run)

    @property
    def pmap(self) -> pd.DataFrame:
        return self.grove.pmap

    @property
    def hyperparameters(self) -> Given:
        return self.grove.hyperparameters

    @property
    def converged(self) -> bool:
        return self.grove.converged

    def calls(self, term: str, fdr: float = 0.1) -> pd.DataFrame:
        return self.grove.calls(term, fdr)

    def plot_pmap(self, term: str, *, ax: Axes | None = None) -> Axes:
        return self.grove.plot_pmap(term, ax=ax)

    def problem(self) -> xr.Dataset:
        return self.grove.problem()
