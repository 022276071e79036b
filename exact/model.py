"""What the models with a closed form share."""

from __future__ import annotations

from dataclasses import replace
from typing import Generic, TypeVar, cast

from bayesfanova._errors import check_count
from bayesfanova.api.fit import Fit, fit_of
from bayesfanova.api.model import Model
from bayesfanova.assumptions.general import general_warnings
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.exact.posterior import ExactPosterior
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed

FitT = TypeVar("FitT", bound=Fit, covariant=True)
ExactT = TypeVar("ExactT", bound=ExactPosterior, covariant=True)


class ExactEngine(Engine[ExactT]):
    def run(self, run: Run, cores: int | None = None) -> ExactT:
        with working(f"{self.family.title}: fitting"):
            return self.fitted(run, {})

    def find_warnings(self) -> list[str]:
        return general_warnings(self.problem, self.family.subjects and bool(self.problem.design.random))

    def extended(
        self, posterior: Posterior, draws: int, cores: int | None, progressbar: bool | None
    ) -> ExactT:
        return self.run(replace(posterior.run, draws=posterior.run.draws + draws))


class ExactModel(Model, Generic[FitT]):
    def fit(self, draws: int = 2000, *, random_seed: Seed = None) -> FitT:
        """Compute the posterior. The independent ``draws`` are made when first needed; means need none."""
        check_count("draws", draws)
        posterior = self.internals.run(Run(resolve_seed(random_seed), int(draws)))
        posterior.issue_warnings()
        return cast(FitT, fit_of(posterior, self))
