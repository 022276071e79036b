"""Seeds that can be recorded."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import check_count

Seed = int | np.random.Generator | None


def resolve_seed(seed: Seed) -> int:
    """An integer that can be recorded with the result, drawn afresh when none is given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("random_seed", seed, 0)
    return int(seed)
