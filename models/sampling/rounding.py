"""Rounding that no answer can feel. The digits it clears are noise, and are most of a large saved fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from bayesfanova.core.draws import Draws
from bayesfanova.core.storage import MOST_ROUNDED, ROUNDED
from bayesfanova.models.sampling.recorder import LARGE

STEPS = 5  # in a conditional sd, give or take a factor of √2; that adds at most 1/150 to a variance


def rounded(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """To a power of two near sd / STEPS, which leaves the later bits zero."""
    step = np.exp2(np.round(np.log2(sd / STEPS)))
    return np.round(values / step) * step + 0.0  # -0.0 is another byte


def round_draws(draws: Draws, spreads: Callable[[slice], Mapping[str, np.ndarray]]) -> None:
    """In place, given some variables' conditional sds at each draw. Small and huge fits are left as they are."""
    dataset = draws.dataset
    size = sum(item.size for item in dataset.values())
    if 8 * size <= LARGE or dataset.nbytes > MOST_ROUNDED:
        return
    for chunk in draws.chunks(size // len(draws)):
        for name, sd in spreads(chunk).items():
            draws[name][chunk] = rounded(draws[name][chunk], sd)
            dataset[name].attrs[ROUNDED] = f"about 1/{STEPS} of its conditional sd"
