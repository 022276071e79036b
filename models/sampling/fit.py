"""What all fits by MCMC share: the judgement of convergence."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from bayesfanova._errors import check_count, worded
from bayesfanova.core.fit import Fit
from bayesfanova.posterior import arviz

if TYPE_CHECKING:
    from bayesfanova.models.sampling.model import SampledModel

ENOUGH, RHAT = 400, 1.01  # effective draws, and the limit of R-hat, for every model
_SPELLINGS = (", ", "{}={}"), (" ", "--{} {}")  # of settings, in Python and in the command


def intervals(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    """A row for each series of draws (chain, draw, series)."""
    return pd.DataFrame(
        np.quantile(draws, [0.5, 0.025, 0.975], axis=(0, 1)).T, names, ["median", "2.5%", "97.5%"]
    )


def intervals_with_rhat(draws: np.ndarray, names: list[str]) -> pd.DataFrame:
    return intervals(draws, names).assign(r_hat=arviz.diagnostic("rhat", draws))


class SampledFit(Fit):
    """A fit by MCMC."""

    model: SampledModel[SampledFit]
    redrawn: ClassVar[tuple[str, ...]] = ()  # free variables that are large, and are drawn again on demand
    stand_ins: ClassVar[tuple[str, ...]] = ()  # deterministic ones that are kept for that

    def restored(self, draw: int) -> dict[str, np.ndarray]:
        """The `redrawn` variables at one pooled draw, for a chain to go on from."""
        return {}

    def monitored(self) -> dict[str, np.ndarray]:
        """Contrast curves, at up to 768 points in all."""
        comparisons = list(self.comparisons())
        comparisons = comparisons[:: -(-len(comparisons) // 24) or 1]
        step = -(-len(self.posed.grid) * max(len(comparisons), 1) // 768)
        functions = (self.contrast(*pair) for pair in comparisons) if comparisons else [self.mean_curve()]
        return {f.name: f.draws.values[:, :, i % step :: step].copy() for i, f in enumerate(functions)}

    def extend(self, draws: int, *, cores: int | None = None, progressbar: bool | None = None) -> Self:
        """A longer fit, whose chains go on from this one's last draws. A loaded fit can be extended too.

        Parameters
        ----------
        draws : int
            How many to add to each chain, after a short warm-up that is not kept.
        cores, progressbar
            As for the model's ``fit``.
        """
        check_count("draws", draws)
        longer = self.model.extended(self, draws, cores, progressbar)
        assert isinstance(longer, type(self))
        longer.warn_of_doubts()
        return longer

    def _convergence(self) -> list[str]:
        rhat, ess = self.diagnostics["r_hat"], self.diagnostics["ess_bulk"]
        if self.draws.shape[1] < 4 or rhat.isna().any() or rhat.empty:
            return ["there are too few distinct draws to judge it"]
        signs = {
            f"R-hat reaches {np.ceil(1000 * rhat.max()) / 1000:.3f} (aim for {RHAT})": rhat.max() > RHAT,
            f"bulk ESS falls to {np.floor(ess.min()):.0f} (aim for {ENOUGH})": ess.min() < ENOUGH,
        }
        return [sign for sign, seen in signs.items() if seen]

    def _longer_run(self) -> str:
        """The settings that should be enough. R-hat's excess over 1 falls about as fast as the run grows."""
        (chains, draws), thin = self.draws.shape, self.run.thin or 1
        shortfall = max(
            ENOUGH / self.diagnostics["ess_bulk"].min(), (self.diagnostics["r_hat"].max() - 1) / (RHAT - 1)
        )
        needed = (
            2 * chains * draws * thin * np.clip(np.nan_to_num(shortfall, nan=1), 1, 25)
        )  # sweeps, with a margin
        now = {"draws": draws, "chains": chains, "thin": thin}
        wanted = {"draws": max(draws, 1000), "chains": max(chains, 4)}
        wanted["thin"] = max(math.ceil(needed / (wanted["draws"] * wanted["chains"])), thin)
        changed = {name: count for name, count in wanted.items() if count != now[name]}
        return worded(*(glue.join(form.format(*one) for one in changed.items()) for glue, form in _SPELLINGS))

    def doubts(self) -> list[str]:
        found = []
        if self.interrupted:
            found.append(
                "sampling was interrupted. This is a partial result: {} chain(s) of {} draws.".format(
                    *self.draws.shape
                )
            )
        if signs := self._convergence():
            found.append(
                f"the sampler may not have converged: {' and '.join(signs)}. Try {self._longer_run()}."
            )
        statistics = self.groups.get("sample_stats", {})
        if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
            found.append(f"NUTS diverged {count} times. Raise target_accept.")
        return [f"{self.model.family.title}: {doubt}" for doubt in found]
