"""The closed form for repeated measures: a matrix normal model of each subject's own effects.

The own effects b_u (q, T) are independent between subjects, with the mean M_u B and one full covariance over all q T
values, so nothing like sphericity is assumed. B is estimated by generalised least squares, and its error is
multivariate t with each own effect's residual degrees of freedom. The curves' departures from their subject's effects
have a covariance of their own, which only predictions need.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesfanova._errors import InputError
from bayesfanova.core.forecasts import Forecast
from bayesfanova.data.factors import Factor
from bayesfanova.data.grids import spread_out
from bayesfanova.design.terms import Term
from bayesfanova.estimates.spreads import multiples_for
from bayesfanova.exact.matrix_normal.prior import MatrixPrior, MatrixProblem
from bayesfanova.exact.matrix_normal.solver import Regression, Solver, estimation_errors
from bayesfanova.exact.matrix_normal.subjects import ZERO, OwnDesign, Subjects, between_design
from bayesfanova.exact.matrix_normal.wishart import InverseWishart, log_t_constant
from bayesfanova.runtime.progress import collect


class RepeatedMeasures(Solver):
    """With ``without``, that one of the ``subjects`` is left out of the estimates."""

    def __init__(
        self,
        problem: MatrixProblem,
        prior: MatrixPrior,
        subjects: Subjects | None = None,
        without: int | None = None,
    ) -> None:
        assert prior.subjects is not None
        self._problem, self._prior = problem, prior
        self._subjects = subjects or problem.weighted_subjects(prior.subjects.trials)
        subjects, used = self._subjects, np.arange(len(self._subjects.M)) != without
        self._psi, self._trials = prior.subjects.psi, prior.subjects.trials
        self._spreads = [prior.spreads[j] for j in prior.subjects.spread]
        self._multiple = prior.subjects.excess * np.transpose([spread.by_row for spread in self._spreads])
        self._effects = subjects.own_effects(problem.d)
        self._residual, self._dof = subjects.residuals(self._effects, self._multiple, used)
        self._working = prior.subjects.working(subjects, self._residual, self._dof)
        self.unscaled, gain = subjects.weighted(self._working, self._multiple, used)
        self.mean, self._gain = np.tensordot(gain, self._effects), gain * np.sqrt(self._multiple)

    def noise(self, columns: np.ndarray) -> tuple[np.ndarray, int]:
        own = np.flatnonzero(
            np.abs(self._subjects.M[self._subjects.complete][..., columns]).max(axis=(0, 2)) > ZERO
        )
        white = np.linalg.solve(np.linalg.cholesky(self._working[np.ix_(own, own)]), self._residual[:, own])
        return white.reshape(-1, white.shape[2]) / np.sqrt(len(own)), int(self._dof[own].min())

    @cached_property
    def _psi_root(self) -> np.ndarray:
        """(T, q, q), and symmetric, so that rounding cannot turn it."""
        values, vectors = np.linalg.eigh(self._psi)
        return vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2)

    def _trial_multiples(self, frame: pd.DataFrame) -> np.ndarray:
        return multiples_for(frame, self._problem.design.frame, self._trials.columns, self._trials.by_row)

    @cached_property
    def _within(self) -> InverseWishart:
        subjects = self._subjects
        if not subjects.within_dof:
            raise InputError(f"No {subjects.unit.name} has repeated trials, so how those vary is unknown.")
        return InverseWishart(
            subjects.within_residuals(self._problem.d), self._prior.psi, subjects.within_dof
        )

    def _errors(self, count: int, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, rows, q, T) of own effects less their mean. Each own effect is t with its own dof."""
        normal = np.tensordot(rng.standard_normal((count, rows, len(self._residual))), self._residual, 1)
        normal += np.einsum(
            "tkl,crlt->crkt", self._psi_root, rng.standard_normal(normal.shape), optimize=True
        )
        return normal / np.sqrt(special.chdtri(self._dof, rng.random((count, 1))))[:, None, :, None]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.mean + estimation_errors(
            self._gain, self._spreads, partial(self._errors, rng=rng), count, rng
        )

    def _multiples(self, row: pd.DataFrame) -> np.ndarray:
        """(q,), for a new subject."""
        return np.array(
            [
                multiples_for(row, self._subjects.frame, spread.columns, spread.by_row)[0]
                for spread in self._spreads
            ]
        )

    def _seen(self, frame: pd.DataFrame) -> np.ndarray:
        """Each new curve's subject, or -1 for one that was not seen."""
        unit, columns = self._subjects.unit, self._subjects.columns
        if not set(columns) <= set(frame):
            return np.full(len(frame), -1)
        named = Factor.crossing(frame, columns)
        return pd.Index(unit.levels).get_indexer(named.levels)[named.codes]

    def _trial_variance(self, w: np.ndarray, variance: float) -> float:
        """How much more of the errors within subjects a mean with this ``variance`` has than an own estimate w'b."""
        subjects = self._subjects
        typical = np.mean(
            [design.leverage(w) for design, whole in zip(subjects.designs, subjects.complete) if whole]
        )
        return max(variance - float(typical), 0.0) if subjects.within_dof else 0.0

    def new_mean(self, row: pd.DataFrame, trials: float, count: int, rng: np.random.Generator) -> np.ndarray:
        subjects, (seen,) = self._subjects, self._seen(row)
        x, w = self._problem.design.rows(row)[0], subjects.rows_for(row)[0]
        (noisier,) = self._trial_multiples(row)
        if seen >= 0:
            if np.isinf(leverage := subjects.designs[seen].leverage(w)):
                raise InputError(
                    f"{subjects.unit.name} {subjects.unit.levels[seen]!r} has no curves at these settings."
                )
            return (
                w @ self._effects[seen]
                + np.sqrt(leverage + noisier / trials) * self._within.errors(count, 1, rng)[:, 0]
            )
        # The new subject is one more unit, beside those whose errors the estimate holds.
        gain = np.vstack([np.tensordot(x, self._gain, 1), w * np.sqrt(self._multiples(row))])
        mixing = np.linalg.qr(gain, mode="r")
        result = x @ self.mean + np.einsum("rk,crkt->ct", mixing, self._errors(count, len(mixing), rng))
        if more := self._trial_variance(w, noisier / trials):
            result += np.sqrt(more) * self._within.errors(count, 1, rng)[:, 0]
        return result

    def replicate_errors(self, rng: np.random.Generator) -> np.ndarray:
        subjects = self._subjects
        effects = self._errors(1, len(subjects.M), rng)[0] * np.sqrt(self._multiple)[..., None]
        result = np.einsum("ik,ikt->it", subjects.W, effects[subjects.unit.codes])
        if subjects.within_dof:
            root = np.sqrt(self._trials.by_row)[:, None]
            result += root * subjects.within_residuals(root * self._within.errors(1, len(result), rng)[0])
        return result

    def _effects_density(self, departure: np.ndarray, directions: np.ndarray, variance: np.ndarray) -> float:
        """Of a subject's own effects less their mean (q, T), along orthonormal ``directions`` (q, k).

        ``variance`` (q,) is in multiples of the covariance. Woodbury's identity keeps the cost linear in T.
        """
        df = self._dof.min()
        scaled = directions.T * np.sqrt(variance * df / self._dof)
        root = np.linalg.cholesky(scaled @ self._psi @ scaled.T)
        sides = np.concatenate([(directions.T @ departure)[None], scaled @ self._residual])
        white = np.linalg.solve(root, sides.T).reshape(-1, len(sides))
        before, after = (np.log1p(linalg.svdvals(part) ** 2).sum() for part in (white[:, 1:], white))
        log_det = 2 * np.log(root.diagonal(0, 1, 2)).sum() + before
        return float(log_t_constant(df, len(white)) - log_det / 2 - (df + len(white)) / 2 * (after - before))

    def subject_density(self, old: np.ndarray, d: np.ndarray, frame: pd.DataFrame) -> float:
        """Of one subject's new curves, given its ``old`` rows of the data.

        They are rotated into errors within the subject, and the own effects that the old rows leave open.
        """
        subjects, problem = self._subjects, self._problem
        root = np.sqrt(np.append(self._trials.by_row[old], self._trial_multiples(frame)))[:, None]
        W = np.vstack([subjects.W[old], subjects.rows_for(frame)]) / root
        X = np.vstack([problem.X[old], problem.design.rows(frame)]) / root
        d = np.vstack([problem.d[old], d]) / root
        before = OwnDesign.of(W[: len(old)])
        after = OwnDesign.of(W)
        total = d.shape[1] * float(
            np.log(before.sizes).sum() - np.log(after.sizes).sum() - np.log(root[len(old) :]).sum()
        )
        used = np.pad(linalg.null_space(before.curves.T), ((0, len(frame)), (0, 0))) if len(old) else W[:, :0]
        errors = linalg.null_space(np.hstack([after.curves, used]).T).T @ d
        if len(errors):
            total += self._within.density(errors, np.eye(len(errors)))
        if len(after.sizes) > len(before.sizes):
            if self._dof.min() < 1:
                return -np.inf
            M, V = after.solve(X), after.effects
            leverage = np.linalg.solve(V.T @ self._working @ V, V.T @ M @ self.unscaled @ M.T @ V)
            variance = self._multiples(frame) + leverage.diagonal().mean()
            departure = after.solve(d) - M @ self.mean
            total += self._effects_density(departure, after.effects, variance)
            total -= self._effects_density(departure, before.effects, variance) if len(old) else 0.0
        return total

    def predictive(self, d: np.ndarray, frame: pd.DataFrame) -> float:
        seen, subjects = self._seen(frame), self._subjects
        named = set(subjects.columns) <= set(frame)
        subject = Factor.crossing(frame, subjects.columns).codes if named else np.arange(len(frame))
        total = 0.0
        for rows in (np.flatnonzero(subject == code) for code in np.unique(subject)):
            old = subjects.rows[seen[rows[0]]] if seen[rows[0]] >= 0 else rows[:0]
            total += self.subject_density(old, d[rows], frame.iloc[rows])
        return total

    @cached_property
    def _left_out(self) -> np.ndarray:
        subjects, problem, leverage = self._subjects, self._problem, self._subjects.leverage
        result = self._within.left_out(leverage) if subjects.within_dof else np.zeros(len(leverage))
        result -= problem.d.shape[1] * np.log(self._trials.by_row) / 2

        def from_the_others(i: int) -> float:
            """For a curve that its subject's other curves cannot predict."""
            subject = subjects.unit.codes[i]
            rest, rows = RepeatedMeasures(problem, self._prior, subjects, subject), subjects.rows[subject]
            return rest.subject_density(rows[rows != i], problem.d[[i]], problem.design.frame.iloc[[i]])

        alone = np.flatnonzero(leverage > 1 - 1e-9)
        result[alone] = collect(map(from_the_others, alone.tolist()), len(alone), "Leaving out each curve")
        return result

    def leave_one_out(self) -> np.ndarray:
        return self._left_out

    def given(self, B: np.ndarray) -> np.ndarray:
        """B is integrated out too, so all draws agree."""
        return np.tile(self._left_out, (len(B), 1))

    def forecast(self, frame: pd.DataFrame) -> Forecast:
        """In the data's units, from the residuals alone."""
        problem, subjects = self._problem, self._subjects
        X, W = problem.design.rows(frame), subjects.rows_for(frame)
        residual = problem.to_curves(self._residual, 0.0) / np.sqrt(self._dof)[:, None]
        covariance = np.einsum("ukt,ult->klt", residual, residual)
        errors = problem.to_curves(subjects.within_residuals(problem.d), 0.0)
        within, rows = (errors**2).sum(axis=0) / max(subjects.within_dof, 1), []
        for i, (x, w, noisier, seen) in enumerate(zip(X, W, self._trial_multiples(frame), self._seen(frame))):
            leverage = subjects.designs[seen].leverage(w) if seen >= 0 else np.inf
            if leverage < noisier * (1 - 1e-9):
                rows.append((w @ self._effects[seen], leverage * within, noisier * within))
                continue
            gain = np.tensordot(x, self._gain, 1)
            weights = w * np.sqrt(self._multiples(frame.iloc[[i]]))
            noise = (
                np.tensordot(np.outer(weights, weights), covariance)
                + self._trial_variance(w, noisier) * within
            )
            rows.append((x @ self.mean, np.tensordot(gain.T @ gain, covariance), noise))
        mean, uncertainty, noise = map(np.array, zip(*rows))
        return Forecast(problem.to_curves(mean), uncertainty, noise)

    def _cells(self, term: Term) -> np.ndarray:
        """Rows of W at each combination of the term's levels, and at an even spread of its covariates' values."""
        codes = Factor.crossing(self._problem.design.frame, sorted(term.frame_columns)).codes
        first = np.unique(codes, return_index=True)[1]
        return self._subjects.W[first[spread_out(len(first), 4 * len(term.column_names))]]

    def regressions(
        self, values: np.ndarray, tested: np.ndarray, kept: np.ndarray, weighted: bool
    ) -> list[Regression]:
        subjects, found = self._subjects, []
        effects, M = subjects.own_effects(values)[subjects.complete], subjects.M[subjects.complete]
        for j, term in enumerate(subjects.terms):
            columns = subjects.term == j
            root = np.sqrt(self._multiple[subjects.complete][:, columns][:, :1]) ** weighted
            others = between_design(M[:, columns][..., kept])
            both = between_design(np.hstack([others, M[:, columns][..., tested].reshape(len(M), -1)]))
            if both.shape[1] > others.shape[1]:
                # The effects are taken at levels or values, so that the order of levels and the basis cannot matter.
                curves = (
                    effects[:, columns]
                    if columns.sum() == 1
                    else self._cells(term)[:, columns] @ effects[:, columns]
                )
                found.append(
                    Regression(curves / root[..., None], others / root, both[:, others.shape[1] :] / root)
                )
        return found
