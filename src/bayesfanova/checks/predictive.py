"""Posterior predictive checks: do data simulated from the fit look like the real ones?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_count
from bayesfanova.api.fit import Fit
from bayesfanova.core.problem import Problem
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.images import Images, Pixels
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.seeds import Stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class PredictiveCheck:
    """What `predictive_check` returns. It prints as a table.

    Attributes
    ----------
    observed : Series
        Statistics of the data's least-squares residuals.
    replicated : DataFrame
        The same, with a row for each simulated data set.
    example : Curves, Points or Images
        One simulated data set.
    """

    observed: pd.Series
    replicated: pd.DataFrame
    example: Curves | Points | Images
    _data: Curves | Points

    @property
    def table(self) -> pd.DataFrame:
        """Each statistic, the central 95% of its replicates, and the share of them that are at least as large."""
        low, high = self.replicated.quantile([0.025, 0.975]).to_numpy()
        return pd.DataFrame(
            {
                "observed": self.observed,
                "2.5%": low,
                "97.5%": high,
                "p_value": (0.5 + (self.replicated >= self.observed).sum()) / (1 + len(self.replicated)),
            }
        ).dropna()

    def plot(self) -> Figure:
        """Draw the data beside a simulated set, and each statistic among its replicates; returns the Figure."""
        from bayesfanova.plots.checks import plot_predictive

        data, example = (
            curves.channel(curves.channels[0]) if isinstance(curves, Curves) and curves.channels else curves
            for curves in (
                self._data,
                Pixels.of(self.example) if isinstance(self.example, Images) else self.example,
            )
        )
        drawers = {
            "observed": lambda ax: data.plot(ax=ax),
            "simulated from the fit": lambda ax: example.plot(ax=ax),
        }
        return plot_predictive(drawers, self.observed, self.replicated)

    def __repr__(self) -> str:
        table = self.table
        missed = table.index[(table["p_value"] < 0.005) | (table["p_value"] > 0.995)]
        verdict = (
            "The model reproduces all of these."
            if len(self.replicated) >= 100
            else "A verdict needs 100 replicates."
        )
        if len(missed):
            verdict = f"The model does not reproduce the data's {', '.join(missed)}."
        return f"{table.to_string(float_format='{:.3g}'.format)}\n\n{verdict}"


def _residual_maker(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """One rule for real and simulated data alike. It ignores the fit, which follows the real data more closely."""
    if isinstance(problem.data, Points):
        place = np.abs(problem.data.x[:, None] - problem.grid).argmin(axis=1)
        cell = np.unique(np.column_stack([problem.design.X, place]), axis=0, return_inverse=True)[1].ravel()
        cell = cell if cell.max() + 1 < len(cell) else 0 * cell
        return lambda y: y - (np.bincount(cell, y) / np.bincount(cell))[cell]
    X = problem.design.X
    basis = np.linalg.qr(X if len(X) > X.shape[1] else X[:, : len(X) - 1])[0]

    def residuals(values: np.ndarray) -> np.ndarray:
        typical = np.ma.masked_invalid(values).mean(axis=0).filled(0)
        return values - basis @ (basis.T @ np.where(np.isnan(values), typical, values))

    return residuals


def _statistics(residual: np.ndarray) -> dict[str, float]:
    sd = np.sqrt(np.nanmean(residual**2))
    z = residual / sd
    local = np.sqrt(np.ma.masked_invalid(z * z).mean(axis=0))  # at each x, for curves
    even = z / np.where(np.ma.filled(local, 0) > 1e-8, local, np.nan)
    result = {
        "spread": sd,
        "skewness": np.nanmean(even * even * even),
        "kurtosis": np.nanmean((even * even) ** 2),
    }
    if residual.ndim == 2:
        result["roughness"] = sd * np.sqrt(np.nanmean(np.diff(z) ** 2))
        result["spread of curve means"] = sd * np.nanmean(z, axis=1).std()
        result["unevenness along x"] = local.std()
    return result


def _of_counts(y: np.ndarray, binary: bool) -> dict[str, float]:
    found = {"share of zeros": float((y == 0).sum() / np.isfinite(y).sum())}
    return found | ({"switches": float(np.nansum(np.abs(np.diff(y))) / len(y))} if binary else {})


def predictive_check(fit: Fit, replicates: int = 200) -> PredictiveCheck:
    """Compare the data with data sets simulated from the posterior, for the same design and subjects.

    The statistics are those of the least-squares residuals from the fixed effects. A ``p_value`` near 0 or 1 marks a
    feature that the model misses. Counts also have their share of zeros, and binary curves their mean number of
    ``switches`` between 0 and 1.

    Parameters
    ----------
    fit : Fit
    replicates : int
    """
    if not isinstance(fit, Fit):
        raise InputError(f"predictive_check takes a fit, not {type(fit).__name__}. Call .fit() first.")
    check_count("replicates", replicates, 2)
    data, posterior = fit.internals.engine.data, fit.internals
    values = data.values if isinstance(data, Curves) else data.y
    draws = posterior.draws.some(replicates)
    residuals = _residual_maker(posterior.problem)
    rng = posterior.draws.rng(Stream.PREDICTIVE_CHECK)

    def statistics(y: np.ndarray) -> dict[str, float]:
        return _statistics(residuals(y)) | (
            _of_counts(y, np.nanmax(values) == 1) if posterior.discrete else {}
        )

    # Adding 0 * values gives them the data's gaps.
    simulated = (statistics(posterior.replicate(draw, rng) + 0 * values) for draw in draws)
    rows = collect(simulated, len(draws), f"{posterior.engine.family.title}: simulating data")
    one, example = posterior.replicate(0, posterior.draws.rng(Stream.EXAMPLE)) + 0 * values, data
    if isinstance(data, Curves):
        example = data.with_values(one)
    else:
        example = Points(data.x, one, data.design, x_label=data.x_label, y_label=data.y_label)
    return PredictiveCheck(
        pd.Series(statistics(values)),
        pd.DataFrame(rows),
        example.images if isinstance(example, Pixels) else example,
        data,
    )
