"""A fitted GP with the paper's priors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from bayesfanova._errors import InputError
from bayesfanova.core.fit import At, Level
from bayesfanova.models.process.curve_fit import CurveFit
from bayesfanova.posterior.measures import measure_number, window_weights


def _expected(number: str, m: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The mean of a measure's integrand, for f ~ N(m, s²)."""
    if number == "1":
        return m**2 + s**2
    return stats.norm.cdf(m / s) if number == "2" else m * stats.norm.cdf(m / s) + s * stats.norm.pdf(m / s)


class GPFit(CurveFit):
    """A fitted `GPANOVA` with the paper's priors. It also has everything that `ProcessFit` and `Fit` have."""

    @cached_property
    def pi(self) -> np.ndarray:
        count = self.posed.count
        return np.broadcast_to(np.eye(count), (len(self.draws), count, count))

    def expected_distance(
        self,
        kind: str,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        start: float | None = None,
        end: float | None = None,
        window: float | None = None,
    ) -> pd.DataFrame:
        """The posterior mean of d1, d2 or d3, Rao-Blackwellised over up to 200 draws of the hyperparameters.

        Given those, the contrast is N(m, C) with pointwise sd s, and with z = m / s the means are the
        integrals of m² + s², of Phi(z), and of m Phi(z) + s phi(z) (section 3.1, corrected).

        Parameters
        ----------
        kind, start, end, window
            As in `FunctionPosterior.measure`.
        variable, first, second, at
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row for each window's ``start``, with the ``mean``, and for d1 also the posterior ``sd``.
        """
        number, c = measure_number(kind), self.difference(variable, first, second, at)
        if not c.any():
            raise InputError("Name two different levels.")
        labelled = window_weights(self.posed.grid, start, end, window)
        weights, means, variances = np.atleast_2d(labelled.values), [], []
        for draw in self.draws.some(200):
            _, found, given = self.conditional(draw)
            back = self.posed.units.size * found.B @ found.V
            m = back @ (c @ (given.offset + given.follow * given.centre))
            C = back * (c**2 @ given.variance + (c @ given.follow) ** 2 * given.spread) @ back.T
            means.append(weights @ _expected(number, m, np.sqrt(C.diagonal())))
            variances.append((weights @ (2 * C**2 + 4 * np.outer(m, m) * C) * weights).sum(axis=1))
        first_start = self.posed.grid[0] if start is None else start
        index = pd.Index([first_start] if window is None else labelled["start"].values, name="start")
        table = pd.DataFrame({"mean": np.mean(means, axis=0)}, index)
        if number == "1":
            table["sd"] = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
        return table
