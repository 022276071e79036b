"""What stands in for a threshold, so that a small change in the data makes a small change in the answer."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def ramp(ratio: ArrayLike, start: float, end: float) -> np.ndarray:
    """0 up to ``start``, 1 from ``end``, and a straight line in the logarithm of the ``ratio`` between them."""
    return np.log(np.clip(ratio, start, end) / start) / np.log(end / start)
