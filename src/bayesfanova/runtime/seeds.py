"""Seeds that can be recorded."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from bayesfanova._errors import check_count

Seed = int | np.random.Generator | None


class Stream(IntEnum):
    """What a seed's further random numbers are for. Saved fits rely on the values, which must not change.

    Names that share a value are never used for the same answer.
    """

    EFFECTS = 0
    LATENT = STUDY = 1  # what a fit did not keep; and a check's simulated study
    NEW_CURVE = THINNING = 2
    FORECAST = 3
    PREDICTIVE_CHECK = 5
    EXAMPLE = 6
    EXPORT = 7
    TABLES = 8
    SPREAD = SIGNS = 9
    BOOTSTRAP = 10
    SHIFTS = 11
    SCORES = 12
    EFFECT_PARTS = 13
    LATENT_CURVES = 14
    COUNT_DENSITY = 15
    VARIATION = 16


def resolve_seed(seed: Seed) -> int:
    """An integer that can be recorded with the result, drawn afresh when none is given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("random_seed", seed, 0)
    return int(seed)
