"""The fit of binary or count curves that a user holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import check_choice
from bayesfanova.core.steps import At
from bayesfanova.design.predictors import Level
from bayesfanova.models.latent.posterior import LatentPosterior
from bayesfanova.models.mixed.fit import GaussianFit
from bayesfanova.posterior.convergence import intervals_with_rhat
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from bayesfanova.plots.style import Drawn


class LatentFit(GaussianFit):
    """A `WFMM` that was fitted with a ``family``. It also has everything that `GaussianFit` and `Fit` have.

    Mean curves, contrasts, slopes and predictions are probabilities or rates. ``scale="link"`` gives log odds or log
    rates, and so does every method of `link`. Whole terms, random effects and variances are always on that scale.
    """

    internals: LatentPosterior

    @cached_property
    def link(self) -> GaussianFit:
        """The same fit, with all of its answers on the link's scale."""
        return GaussianFit(self.model, self.internals.link)

    def _on(self, scale: str) -> GaussianFit:
        check_choice("scale", scale, ("data", "response", "link"))
        return self.link if scale == "link" else GaussianFit(self.model, self.internals)

    def mean_curve(
        self, at: At = None, *, x: ArrayLike | None = None, channel: str | None = None, scale: str = "data"
    ) -> FunctionPosterior:
        """As `Fit.mean_curve`: on the data's ``scale`` the mean over new units and curves, or else on the "link"."""
        return self._on(scale).mean_curve(at, x=x, channel=channel)

    def contrast(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        x: ArrayLike | None = None,
        channel: str | None = None,
        scale: str = "data",
    ) -> FunctionPosterior:
        """As `Fit.contrast`: the difference of two `mean_curve` on this ``scale``."""
        return self._on(scale).contrast(variable, first, second, at=at, x=x, channel=channel)

    def contrasts(
        self,
        factor: str,
        *,
        by: str | Sequence[str] | None = None,
        against: Level | None = None,
        at: At = None,
        scale: str = "data",
    ) -> ContrastFamily:
        """As `Fit.contrasts`, on this ``scale``."""
        return self._on(scale).contrasts(factor, by=by, against=against, at=at)

    def slope(self, covariate: str, *, at: At = None, scale: str = "data") -> FunctionPosterior:
        """As `Fit.slope`, on this ``scale``."""
        return self._on(scale).slope(covariate, at=at)

    def effect(self, term: str) -> TermEffect:
        return self.link.effect(term)

    def random_effect(self, term: str, level: Level) -> FunctionPosterior:
        return self.link.random_effect(term, level)

    def predict(self, at: At = None, *, noise: bool = True, scale: str = "data") -> FunctionPosterior:
        """As `MixedFit.predict`: a new curve's own probability or rate, before any count is drawn from it."""
        f = self.link.predict(at, noise=noise)
        if self._on(scale) is self.link:
            return f
        pooled = f.draws.values.reshape(-1, len(f.grid))
        return self.internals.within_limits(lambda: self.internals.problem.response.mean(pooled), f.name)

    def tables(self) -> dict[str, pd.DataFrame]:
        quantity, draws = self.internals.link.y_label, self.internals.draws
        tables = {f"{title} ({quantity})": table for title, table in self.link.tables().items()}
        if "shape" in draws:
            tables["Negative binomial"] = intervals_with_rhat(
                draws.by_chain(draws["shape"])[..., None], ["alpha"]
            )
        return tables

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        return self.link.figures()
