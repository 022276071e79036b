"""Least squares at each x, for a design that changes along x: with a curve as a covariate, or with gaps.

At one x this is ordinary least squares, on the curves or else on each subject's own effects. Its error is that of the
same fit to normal curves which are correlated as the residuals are, over their own estimated sd. Wherever leaving out
each unit in turn shows a larger error, that one is used.
"""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.registry import FAMILIES
from bayesfanova.design.concurrent import at_each_x
from bayesfanova.estimates.normal_curves import NormalCurves, principal_axes
from bayesfanova.estimates.residuals import far_from_normal
from bayesfanova.exact.matrix_normal.gaps import inverse_at_each_x
from bayesfanova.exact.matrix_normal.prior import MatrixProblem
from bayesfanova.runtime.display import position
from bayesfanova.runtime.limits import require_memory

MOST_ROWS = 40  # of normal curves in a draw, beyond one for each effect
LEAST_DF = 2


def _power(covariance: np.ndarray, exponent: float, least: float = 0.0) -> np.ndarray:
    """Of symmetric matrices, with eigenvalues raised to ``least``. Those that are zero stay so."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, least)
    kept = values > 1e-13 * values[..., -1:]
    return vectors * (kept * np.where(kept, values, 1) ** exponent)[..., None, :] @ vectors.swapaxes(-1, -2)


def _by_unit(problem: MatrixProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's own effects (T, units, q), their design (T, units, q, p), whether it has them, and B's scale."""
    frame, subjects, y = (
        problem.design.frame,
        problem.subjects,
        problem.units.standardise(problem.data.values).T,
    )
    require_memory(40.0 * y.size * problem.X.shape[1], "A design at each x", "Use fewer points or terms.")
    seen = np.isfinite(y + sum(values.T for values in problem.covariates.values()))[..., None]
    X, scale = at_each_x(problem.design.rows, frame, problem.covariates)
    both = seen * np.dstack([np.nan_to_num(y), np.broadcast_to(X, (len(y), *X.shape[1:]))])
    if subjects is None:
        return both[..., :1], both[:, :, None, 1:], seen[..., 0], scale
    W = seen * at_each_x(subjects.rows_for, frame, problem.covariates)[0]
    inverses, ranks = zip(*(inverse_at_each_x(W[:, rows]) for rows in subjects.rows))
    used = np.transpose(ranks) == W.shape[2]
    own = used[..., None, None] * np.stack(
        [one @ both[:, rows] for one, rows in zip(inverses, subjects.rows)], 1
    )
    return own[..., 0], own[..., 1:] * (np.abs(own[..., 1:]) > 1e-8), used, scale


class Pointwise:
    """``mean`` and the draws are wavelet coefficients in standard units, as those of a `Solver` are."""

    def __init__(self, problem: MatrixProblem) -> None:
        self._problem = problem
        effects, M, self._used, self._scale = _by_unit(problem)
        length, units, q, p = M.shape
        gain, rank = inverse_at_each_x(M.reshape(length, -1, p))
        residual, leverage, self._df = np.empty(effects.shape), np.empty(effects.shape), np.empty((length, q))
        for k in range(q):
            inverse, spent = inverse_at_each_x(M[:, :, k])
            residual[..., k] = effects[..., k] - (M[:, :, k] @ (inverse @ effects[..., k, None]))[..., 0]
            leverage[..., k] = np.einsum("tup,tpu->tu", M[:, :, k], inverse)
            self._df[:, k] = self._used.sum(axis=1) - spent
        self._refuse((rank < p) | (self._df.min(axis=1) < LEAST_DF))
        self.mean = self._coefficients((gain @ effects.reshape(length, -1, 1))[..., 0])
        size = np.linalg.norm(residual, axis=1)
        self._rows, gain = residual / np.where(size > 0, size, 1)[:, None], gain.reshape(length, p, units, q)
        self._gain = gain * (size / np.sqrt(self._df))[:, None, None]
        changes = np.einsum("tpuk,tuk->tpu", gain, residual / np.maximum(1 - leverage, 1e-2))
        share = (1 - 1 / self._used.sum(axis=1))[:, None, None]
        usual, jackknife = self._covariance(self._gain), share * changes @ changes.swapaxes(1, 2)
        whiten = _power(usual, -0.5)
        self._root = _power(usual, 0.5) @ _power(whiten @ jackknife @ whiten, 0.5, least=1)

    def _refuse(self, lacking: np.ndarray) -> None:
        if not lacking.any():
            return
        data, at = self._problem.data, int(lacking.argmax())
        where = f"At {lacking.sum()} points, such as {data.x_label} = {position(data.grid[at], data.grid)},"
        if self._problem.covariates:
            raise InputError(
                f"{where} too few curves or subjects have values of the covariate that differ, so it has no slope "
                "there. Analyse a stretch without those points."
            )
        raise InputError(
            f"{where} too few subjects have values for the closed form. Use {FAMILIES['wfmm'].name}."
        )

    def _coefficients(self, B: np.ndarray) -> np.ndarray:
        """From (..., T, p)."""
        return self._problem.transform.forward(np.ascontiguousarray((B * self._scale).swapaxes(-1, -2)))

    def _covariance(self, gain: np.ndarray) -> np.ndarray:
        """(T, p, p), of weights (T, p, rows, q) on independent rows that are like the residuals."""
        flat, correlation = gain.reshape(*gain.shape[:2], -1), self._rows.swapaxes(1, 2) @ self._rows
        return (gain @ correlation[:, None]).reshape(flat.shape) @ flat.swapaxes(1, 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """B (count, p, T). A few rows stand in for the units, and the covariance at each x is then put right."""
        length, p, units, q = self._gain.shape
        white = _power(self._covariance(self._gain), -0.5) @ self._gain.reshape(length, p, -1)
        few = principal_axes(white.reshape(length, p, units, q).transpose(2, 0, 1, 3).reshape(units, -1))
        gain = few[: p + MOST_ROWS].reshape(-1, length, p, q).transpose(1, 2, 0, 3)
        mixing = self._root @ _power(self._covariance(gain), -0.5) @ gain.reshape(length, p, -1)
        curves, df = (
            NormalCurves(self._rows.swapaxes(0, 1).reshape(units, -1)),
            int(min(self._df.min(), MOST_ROWS)),
        )
        result = []
        for some in np.array_split(np.arange(count), min(1 + count * length * q // 2**16, count)):
            variance = (curves.draw((df, len(some)), rng) ** 2).mean(axis=0)
            variance = 1 + (variance - 1) * np.sqrt(df / self._df.ravel())
            errors = curves.draw((gain.shape[2], len(some)), rng) / np.sqrt(variance)
            errors = (
                errors.reshape(-1, len(some), length, q).transpose(2, 0, 3, 1).reshape(length, -1, len(some))
            )
            result.append(self.mean + self._coefficients((mixing @ errors).transpose(2, 0, 1)))
        return np.concatenate(result)

    def warnings(self) -> list[str]:
        found, subjects, lacking = [], self._problem.subjects, (~self._used).sum(axis=1)
        units = self._used.shape[1]
        if lacking.any():
            kind = f"levels of {subjects.unit.name!r}" if subjects else "curves"
            found.append(
                f"At {(lacking > 0).sum()} of {len(lacking)} points, up to {lacking.max()} of the {units} {kind} "
                "have too few values to give their own effects. The others alone count there."
            )
        if (
            self._problem.covariates
            and not subjects
            and (count := far_from_normal(self._rows[..., 0].T, units))
        ):
            found.append(
                f"At {count} of {len(lacking)} points the curves lie about their line far from normally. They may be a "
                "mixture of kinds, and then the slope's band is too narrow. Plot them, and add a factor for the kinds."
            )
        return found
