"""Where a function's values lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Domain:
    """The positions ``axis``, in each of the ``channels``. A function's values are one flat array over all of them."""

    axis: np.ndarray
    channels: tuple[str, ...] = ()

    @cached_property
    def grid(self) -> np.ndarray:
        """Each value's position."""
        grid = np.tile(self.axis, len(self.channels) or 1)
        grid.flags.writeable = False
        return grid

    @property
    def stretches(self) -> list[slice]:
        """Each channel's values."""
        return [slice(start, start + len(self.axis)) for start in range(0, len(self.grid), len(self.axis))]

    def by_channel(self, values: np.ndarray) -> np.ndarray:
        """From (..., values) to (..., channels, positions)."""
        return values.reshape(*values.shape[:-1], -1, len(self.axis))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Less each channel's mean over its positions."""
        each = self.by_channel(values)
        return (each - each.mean(axis=-1, keepdims=True)).reshape(values.shape)
