"""What to tell a user whose sampler may not have converged."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import worded
from bayesfanova.core.draws import Run

ENOUGH, RHAT = 400, 1.01  # effective draws, and the limit of R-hat, for every model
_SPELLINGS = (", ", "{}={}"), (" ", "--{} {}")  # of settings, in Python and in the command


def mixes_well(diagnostics: pd.DataFrame, wanted: float) -> bool:
    """Whether the chains agree, and each contrast has the ``wanted`` effective draws."""
    return bool(diagnostics["r_hat"].max() <= RHAT and diagnostics["ess_bulk"].min() >= max(wanted, ENOUGH))


def almost_agrees(diagnostics: pd.DataFrame) -> bool:
    """Whether R-hat is too high, but so little that chains of twice the length may pass."""
    return bool(RHAT < diagnostics["r_hat"].max() <= 1 + 2.5 * (RHAT - 1))


def _signs(draws: int, rhat: pd.Series, ess: pd.Series) -> list[str]:
    if draws < 4 or rhat.isna().any() or rhat.empty:
        return ["there are too few distinct draws to judge it"]
    signs = {
        f"R-hat reaches {np.ceil(1000 * rhat.max()) / 1000:.3f} (aim for {RHAT})": rhat.max() > RHAT,
        f"bulk ESS falls to {np.floor(ess.min()):.0f} (aim for {ENOUGH})": ess.min() < ENOUGH,
    }
    return [sign for sign, seen in signs.items() if seen]


def _longer_run(chains: int, draws: int, thin: int, rhat: float, ess: float) -> str:
    """The settings that should be enough. R-hat's excess over 1 falls about as fast as the run grows."""
    shortfall = np.clip(np.nan_to_num(max(ENOUGH / ess, (rhat - 1) / (RHAT - 1)), nan=1), 1, 25)
    sweeps = 2 * chains * draws * thin * shortfall  # with a margin
    now = {"draws": draws, "chains": chains, "thin": thin}
    wanted = {"draws": max(draws, 1000), "chains": max(chains, 4)}
    wanted["thin"] = max(math.ceil(sweeps / (wanted["draws"] * wanted["chains"])), thin)
    changed = {name: count for name, count in wanted.items() if count != now[name]}
    return worded(*(glue.join(form.format(*one) for one in changed.items()) for glue, form in _SPELLINGS))


def sampling_warnings(
    run: Run, shape: tuple[int, int], diagnostics: pd.DataFrame, statistics: xr.Dataset | None
) -> list[str]:
    """``shape`` has the chains and draws that were made, and ``statistics`` are those of NUTS."""
    (chains, draws), rhat, ess, found = shape, diagnostics["r_hat"], diagnostics["ess_bulk"], []
    if chains * draws < run.chains * run.draws:
        found.append(
            f"sampling was interrupted. This is a partial result: {chains} chain(s) of {draws} draws."
        )
    if signs := _signs(draws, rhat, ess):
        advice = _longer_run(chains, draws, run.thin, rhat.max(), ess.min())
        found.append(f"the sampler may not have converged: {' and '.join(signs)}. Try {advice}.")
    if statistics is not None and "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        found.append(f"NUTS diverged {count} times. Raise target_accept.")
    return found
