"""What the models with a closed form share."""

from __future__ import annotations

from bayesfanova._errors import check_count
from bayesfanova.core.draws import Run
from bayesfanova.core.model import FitT, Model
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, resolve_seed


class ExactModel(Model[FitT]):
    def run(self, run: Run, cores: int | None = None) -> FitT:
        with working(f"{self.family.title}: fitting"):
            return self.fitted(run, {})

    def fit(self, draws: int = 2000, *, random_seed: Seed = None) -> FitT:
        """Compute the posterior. The independent ``draws`` are made when first needed; means need none."""
        check_count("draws", draws)
        fit = self.run(Run(resolve_seed(random_seed), int(draws)))
        fit.warn_of_doubts()
        return fit
