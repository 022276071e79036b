"""What stands behind a fit of the paper's robust WFMM, whose coefficients are independent."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesfanova.models.linear.tails import log_pdf, variates
from bayesfanova.models.mixed.new_units import NewUnits, Unseen, heavy_density
from bayesfanova.models.mixed.outliers import find_outliers
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.runtime.seeds import Stream


class DiagonalRobustPosterior(MixedPosterior):
    def random_effects(self, draw: int) -> list[np.ndarray]:
        sizes = [len(term.levels) for term in self.problem.design.random]
        return np.split(self.draws["u"][draw].astype(float), np.cumsum(sizes)[:-1]) if sizes else []

    def new_errors(self, draw: int, frame: pd.DataFrame | None, rng: np.random.Generator) -> np.ndarray:
        shape = len(self.problem.d if frame is None else frame), len(self.problem.nodes)
        return np.sqrt(self.variances(draw)[0]) * variates(self.df(draw)[0], shape, rng)

    def new_effects(
        self, draw: int, unseen: list[Unseen], frame: pd.DataFrame, streams: list[np.random.Generator]
    ) -> np.ndarray:
        total = np.zeros((1, len(self.problem.nodes)))
        for (term, loadings, _), rng in zip(unseen, streams):
            effects = variates(self.df(draw)[term + 1], (loadings.shape[1], total.size), rng)
            total += np.sqrt(self.variances(draw)[term + 1]) * (loadings @ effects)
        return total

    def log_densities(self) -> np.ndarray:
        rows = self.scored

        def at(draw: int) -> np.ndarray:
            return log_pdf(self.own_errors(draw)[rows], self.variances(draw)[0], self.df(draw)[0]).sum(axis=1)

        return np.array(self.draws.map(at, "Computing log-likelihoods")) + self.outside(
            self.problem.data.values[rows]
        )

    def scorer(self, new: NewUnits) -> Callable[[int, np.ndarray], np.ndarray]:
        rng = self.draws.rng(Stream.FORECAST)

        def score(draw: int, residual: np.ndarray) -> np.ndarray:
            scales = self.variances(draw)
            shared = [values.T[..., None] * np.sqrt(scales[term + 1]) for term, values, _ in new.unseen]
            spread = new.spread(np.broadcast_to(scales[0], residual.shape), shared)
            return heavy_density(residual, spread, new, self.df(draw), rng)

        return score

    def warnings(self) -> list[str]:
        gross = self.problem.options.noise.df == 0 and (find_outliers(self).curves["score"] > 3).any()
        note = (
            f"{self.engine.family.title}: a gross outlier inflates the scale that all curves share under "
            "Laplace tails, so the bands are too wide. Use Student's tails, or the default covariance."
        )
        return super().warnings() + ([note] if gross else [])
