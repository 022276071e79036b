"""A fitted robust WFMM."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesfanova._errors import check_probability
from bayesfanova.models._mixed import DROPPED_DF
from bayesfanova.models._mixed_fit import MixedFit
from bayesfanova.models.robust.outliers import Outliers, find_outliers
from bayesfanova.models.robust.tails import log_constant
from bayesfanova.posterior import _arviz


def _log_pdf(value: np.ndarray, scale: np.ndarray, df: float) -> np.ndarray:
    if df == 0:
        return -np.abs(value) * np.sqrt(2 / scale) - np.log(2 * scale) / 2
    return log_constant(df) - np.log(scale) / 2 - (df + 1) / 2 * np.log1p(value**2 / (df * scale))


class RobustFit(MixedFit):
    """A fitted `RobustWFMM`. It also has everything that `MixedFit` and `Fit` have."""

    @property
    def _dropped_law(self) -> Any:
        return stats.t(DROPPED_DF)

    def _df(self, draw: int, term: int | None) -> float:
        df = self._flat("df")[draw] if "df" in self._posterior else self.model._fixed["df"]
        return float(df[0 if term is None else term + 1])

    def _random_effects(self, draw: int) -> list[np.ndarray]:
        return (
            np.split(self._flat("u")[draw].astype(float), self.model._layout.terms[1:-1])
            if "u" in self._posterior
            else []
        )

    def _new_variance(self, draw: Any, term: int | None, frame: pd.DataFrame | None = None) -> np.ndarray:
        return (self._flat("s")[draw] if term is None else self._flat("q")[draw, term : term + 1]).astype(
            float
        )

    def _noise(
        self, draw: int, term: int | None, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        df = self._df(draw, term)
        return rng.standard_t(df, shape) if df else rng.laplace(0, np.sqrt(0.5), shape)

    def _own_errors(self, draw: int) -> np.ndarray:
        errors = self._residuals(draw)
        for term, u in zip(self.model._design.random, self._random_effects(draw)):
            errors -= term.Z @ u
        return errors

    def _errors(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self._new_variance(draw, None)) * self._noise(
            draw, None, self.model._coefficients.shape, rng
        )

    @property
    def _scored(self) -> np.ndarray:
        # With heavy tails, missing points cannot be integrated out in closed form.
        return np.flatnonzero(np.isfinite(self.model.data.values).all(axis=1))

    def _log_likelihood(self) -> np.ndarray:
        rows = self._scored
        densities = [
            _log_pdf(self._own_errors(draw)[rows], self._new_variance(draw, None), self._df(draw, None)).sum(
                axis=1
            )
            for draw in self._all_draws("Computing log-likelihoods")
        ]
        return np.array(densities) + self._outside(self.model.data.values[rows])

    def _log_density(
        self,
        draw: int,
        residual: np.ndarray,
        unseen: list[Any],
        frame: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        parts = [(None, self._new_variance(draw, None))]
        for term, values in unseen:
            parts += [
                (term, self._new_variance(draw, term) * np.maximum(column[:, None] ** 2, 1e-30))
                for column in values.T
            ]
        laws = [(scale, self._df(draw, term)) for term, scale in parts]
        if not unseen:
            return _log_pdf(residual, *laws[0])
        # The density of a sum of effects and an error. Each in turn takes what the others' draws leave
        # over, and the balance heuristic weighs these, since no one choice suits all their scales.
        drawn = [np.sqrt(scale) * self._noise(draw, term, residual.shape, rng) for term, scale in parts]
        inverse, left = (
            np.array([-_log_pdf(value, *law) for value, law in zip(drawn, laws)]),
            residual - sum(drawn),
        )
        total = np.full(residual.shape, -np.inf)
        for k, (value, law) in enumerate(zip(drawn, laws)):
            others = np.logaddexp.reduce(np.delete(inverse, k, axis=0))
            total = np.logaddexp(total, -np.logaddexp(others, -_log_pdf(left + value, *law)))
        return total

    def outliers(self, alpha: float = 0.01) -> Outliers:
        """Scores and flags for curves and random effects, and the stretches where they stand out.

        Scores sum the local variances lambda (curves) and phi (random effects), kept as running means over
        up to 400 draws. As in the paper, a flag needs 1.5 interquartile ranges above the median.

        Parameters
        ----------
        alpha : float
            That rule alone flags some curves in any data. So a flag also needs a score that Gaussian data
            would reach, in any member, with about this probability.
        """
        check_probability("alpha", alpha)
        return find_outliers(self, alpha)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if "df" in self._posterior:
            df = self._posterior["df"]
            table = pd.DataFrame(
                np.quantile(df, [0.5, 0.025, 0.975], axis=(0, 1)).T,
                df["component"].values,
                ["median", "2.5%", "97.5%"],
            )
            tables["Degrees of freedom"] = table.assign(r_hat=_arviz.diagnostic("rhat", df.values))
        found = self.outliers()
        flagged = {
            f"curve in data row {i + 1}": score for i, score in found.curves.query("flagged")["score"].items()
        }
        flagged |= {
            f"({row.term}) {row.level}": row.score for row in found.units.query("flagged").itertuples()
        }
        title = f"Outliers: the highest of {len(flagged)} flagged"
        return tables | ({title: pd.Series(flagged, name="score").nlargest(10).to_frame()} if flagged else {})
