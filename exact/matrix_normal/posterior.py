"""What stands behind a matrix normal fit: its draws, evidence and predictive densities."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from bayesfanova._errors import InputError, without_warnings
from bayesfanova.core.draws import draws_dataset
from bayesfanova.core.forecasts import Forecast, averaged
from bayesfanova.core.problem import constant_of
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.estimates.residuals import unexplained
from bayesfanova.exact.matrix_normal.independent import IndependentCurves
from bayesfanova.exact.matrix_normal.penalised import Penalised
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem, learn, pose
from bayesfanova.exact.matrix_normal.regression import ConjugateRegression
from bayesfanova.exact.matrix_normal.repeated import RepeatedMeasures
from bayesfanova.exact.matrix_normal.solver import Solver
from bayesfanova.exact.permutation import Permutations, PermutationTest, Statistic, TermTest, by_whole_units
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.exact.projections import Projections
from bayesfanova.posterior import arviz
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.seeds import Stream

if TYPE_CHECKING:
    from bayesfanova.exact.grove.posterior import GrovePosterior


def _log_bayes_factors(projections: Projections, tested: np.ndarray, designs: np.ndarray) -> np.ndarray:
    return projections.log_bayes_factors(designs[:, :, tested])


def _log_factor(tests: list[TermTest]) -> float:
    """A term that only incomplete subjects show has no test, and so no evidence."""
    return float(
        averaged(np.array([test.projections.log_bayes_factor(test.tested) for test in tests] or [0.0]))
    )


class MatrixNormalPosterior(ExactPosterior):
    problem: MatrixProblem
    prior: MatrixPrior

    @cached_property
    def solver(self) -> Solver:
        flat = (RepeatedMeasures if self.problem.subjects else IndependentCurves)(self.problem, self.prior)
        return Penalised(self.problem, self.prior, flat) if self.problem.design.penalised else flat

    def _require_whole_curves(self) -> None:
        if np.isnan(self.problem.data.values).any():
            raise InputError(
                f"The closed form gives no densities for curves with gaps. Use {FAMILIES['wfmm'].name}."
            )

    @property
    def exact(self) -> ConjugateRegression:
        """The conjugate posterior of independent curves, given their groups' spreads."""
        if not isinstance(self.solver, IndependentCurves):
            raise InputError(
                "This needs a matrix normal fit of independent curves, without random or smooth terms."
            )
        return self.solver.conjugate

    def make_draws(self) -> xr.Dataset:
        require_memory(
            4 * self.draw_bytes, f"{self.run.draws} draws", "Ask for fewer draws; means need none."
        )
        B = self.draw_effects(self.draws.rng(Stream.EFFECTS))
        return draws_dataset({"B": (("column", "node"), B[None])}, {"column": self.problem.design.columns})

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return self.solver.draw(self.run.draws, rng)

    def derived(self) -> dict[str, xr.Variable]:
        """Every term is on everywhere, and s, the diagonal of Sigma, is drawn from its own marginal."""
        if self.problem.subjects or self.problem.design.penalised:
            return {}
        shape, exact = (*self.draws.shape, len(self.problem.grid)), self.exact
        on = np.broadcast_to(np.int8(1), (*shape[:2], len(self.problem.design.terms), shape[2]))
        s = arviz.lazy(
            ("chain", "draw", "node"),
            shape,
            lambda: exact.diagonal / self.draws.rng(Stream.LATENT).chisquare(exact.df, shape),
        )
        return {"gamma": xr.Variable(("chain", "draw", "term", "node"), on), "s": s}

    def mean_effects(self) -> np.ndarray:
        return self.solver.mean

    def log_densities(self) -> np.ndarray:
        self._require_whole_curves()
        chunks = self.draws.chunks(len(self.problem.term) * max(self.problem.d.shape))
        densities = np.concatenate([self.solver.given(self.effects(chunk)) for chunk in chunks])
        return densities + self.problem.units.log_jacobian(self.problem.data.values)

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        d, units = self.problem.coefficients(curves.values), range(unit.max() + 1)
        densities = np.array(
            [[self.solver.predictive(d[unit == code], curves.design[unit == code]) for code in units]]
        )
        return densities + np.bincount(unit, self.problem.units.log_jacobian(curves.values))

    def exact_loo(self) -> np.ndarray:
        self._require_whole_curves()
        return self.solver.leave_one_out() + self.problem.units.log_jacobian(self.problem.data.values)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        return self.problem.to_curves(self.problem.X @ self.effects(draw) + self.solver.replicate_errors(rng))

    def forecast(self, curves: Curves) -> Forecast:
        if isinstance(self.solver, RepeatedMeasures):
            return self.solver.forecast(curves.design)
        return super().forecast(curves)

    def new_mean(self, row: pd.DataFrame, trials: float, rng: np.random.Generator) -> np.ndarray:
        level = float(np.round(self.problem.design.rows(row)[0] @ self.problem.constant, 12))
        return self.problem.to_curves(self.solver.new_mean(row, trials, len(self.draws), rng), level)

    def _tests(
        self, term: int, given: Collection[int] | None = None, shape_only: bool = False, weighted: bool = True
    ) -> list[TermTest]:
        """Beside the terms ``given``, by default all others.

        The units are taken from those terms alone, so that the tested one cannot choose the directions.
        """
        problem, values, found = self.problem, self.problem.filled, []
        assert values is not None
        tested = problem.term == term
        kept = ~tested if given is None else np.isin(problem.term, list(given))
        if shape_only:
            values = problem.data.domain.centred(values)
        for curves, others, columns in self.solver.regressions(values, tested, kept, weighted):
            residual = unexplained(curves.reshape(len(curves), -1), others).reshape(curves.shape)
            size = np.sqrt((residual**2).mean(axis=(0, 1)))
            typical = problem.data.domain.by_channel(size).mean(axis=1).repeat(len(problem.data.axis))
            scaled = problem.transform.forward(residual / np.maximum(size, 1e-4 * typical + 1e-300))
            found.append(TermTest(Projections(scaled.reshape(len(curves), -1), others), others, columns))
        return found

    def term_factor(self, term: int, given: Collection[int]) -> float:
        return _log_factor(self._tests(term, given))

    def _test(self, term: int, shape_only: bool) -> tuple[float, float, float]:
        log_factor = _log_factor(self._tests(term, shape_only=shape_only))
        null = self.problem.options.prior_null
        return null, float(expit(log_factor - logit(null))), log_factor

    def null_test(self, term: int) -> tuple[float, float, float]:
        return self._test(term, False)

    def shape_probability(self, term: int) -> float:
        return self._test(term, True)[1]

    def statistic(self, term: int) -> Statistic:
        (test,) = self._tests(term, weighted=False)
        return partial(_log_bayes_factors, test.projections, self.problem.term == term)

    def permuted(self, term: int, plan: Permutations) -> PermutationTest:
        if not (subjects := self.problem.subjects):
            return super().permuted(term, plan)
        tests = self._tests(term, weighted=False)
        return by_whole_units(self.problem.design.terms[term], subjects.unit.name, tests, plan)

    def evidence_of(self, terms: Collection[int]) -> float:
        problem, values = self.problem, self.problem.data.values
        evidence = 0.0  # with subjects, it is relative to the formula that has no term
        if not problem.subjects:
            plain = pose(self.engine.family, "1", problem.data, replace(problem.options, strata=False), None)
            evidence = ConjugateRegression(plain.d, plain.X, learn(plain).psi, 1.0).log_evidence()
            evidence += float(
                plain.units.log_jacobian(values[1:]).sum() - len(problem.grid) * np.log(len(values)) / 2
            )
        if problem.design.terms[0] != "Intercept" or len(problem.term) == 1:
            return evidence if len(problem.term) == 1 and constant_of(problem.X).any() else np.nan
        return evidence + self.log_factor(set(terms) - {0}, {0})

    @cached_property
    def log_evidence(self) -> float:
        """That of one mean curve for all, plus each term's log Bayes factor given the stronger ones.

        With random terms the first part is unknown, and counts as 0.
        """
        return self.evidence_of(range(len(self.problem.design.terms)))

    @cached_property
    def grove(self) -> GrovePosterior:
        """The exact Markov grove of the same formula and curves."""
        options, formula = self.problem.options, str(self.engine.formula)
        with without_warnings():
            model = FAMILIES["exact"].model(
                formula, self.problem.data, wavelet=options.wavelet, boundary=options.boundary
            )
        return model.internals.run(self.run)
