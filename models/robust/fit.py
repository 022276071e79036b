"""A fitted robust WFMM."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova.models.mixed.fit import Unseen
from bayesfanova.models.mixed.outliers import HeavyFit
from bayesfanova.models.mixed.tails import log_pdf, variates


class RobustFit(HeavyFit):
    """A fitted `RobustWFMM` with independent coefficients."""

    def random_effects(self, draw: int) -> list[np.ndarray]:
        sizes = [len(term.levels) for term in self.posed.design.random]
        return np.split(self.draws["u"][draw].astype(float), np.cumsum(sizes)[:-1]) if sizes else []

    def new_errors(self, draw: int, frame: pd.DataFrame | None, rng: np.random.Generator) -> np.ndarray:
        shape = len(self.posed.d if frame is None else frame), len(self.posed.nodes)
        return np.sqrt(self.variances(draw)[0]) * variates(self.df(draw)[0], shape, rng)

    def new_effects(
        self, draw: int, unseen: list[Unseen], frame: pd.DataFrame, streams: list[np.random.Generator]
    ) -> np.ndarray:
        total = np.zeros((1, len(self.posed.nodes)))
        for (term, loadings), rng in zip(unseen, streams):
            effects = variates(self.df(draw)[term + 1], (loadings.shape[1], total.size), rng)
            total += np.sqrt(self.variances(draw)[term + 1]) * (loadings @ effects)
        return total

    def log_densities(self) -> np.ndarray:
        rows = self.scored

        def at(draw: int) -> np.ndarray:
            return log_pdf(self.own_errors(draw)[rows], self.variances(draw)[0], self.df(draw)[0]).sum(axis=1)

        return np.array(self.draws.map(at, "Computing log-likelihoods")) + self.outside(
            self.posed.data.values[rows]
        )

    def new_log_density(
        self,
        draw: int,
        residual: np.ndarray,
        unseen: list[Unseen],
        frame: pd.DataFrame,
        rng: np.random.Generator,
    ) -> np.ndarray:
        scales, df = self.variances(draw), self.df(draw)
        laws = [(scales[0], df[0])]
        for term, values in unseen:
            laws += [
                (scales[term + 1] * np.maximum(column[:, None] ** 2, 1e-30), df[term + 1])
                for column in values.T
            ]
        if not unseen:
            return log_pdf(residual, *laws[0])
        # The density of a sum of effects and an error. Each in turn takes what the others' draws leave
        # over, and the balance heuristic weighs these, since no one choice suits all their scales.
        drawn = [np.sqrt(scale) * variates(df, residual.shape, rng) for scale, df in laws]
        inverse = np.array([-log_pdf(value, *law) for value, law in zip(drawn, laws)])
        left = residual - sum(drawn)
        total = np.full(residual.shape, -np.inf)
        for k, (value, law) in enumerate(zip(drawn, laws)):
            others = np.logaddexp.reduce(np.delete(inverse, k, axis=0))
            total = np.logaddexp(total, -np.logaddexp(others, -log_pdf(left + value, *law)))
        return total

    def doubts(self) -> list[str]:
        gross = self.posed.options.fixed_df == 0 and (self.found_outliers.curves["score"] > 3).any()
        note = (
            f"{self.model.family.title}: a gross outlier inflates the scale that all curves share under "
            "Laplace tails, so the bands are too wide. Use Student's tails, or the default covariance."
        )
        return super().doubts() + [note] * bool(gross)
