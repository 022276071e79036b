"""Labels for results whose channels lie side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd


def along(grid: np.ndarray, channels: tuple[str, ...]) -> dict[str, object]:
    """The coordinates of the dimension x."""
    return {
        "x": grid,
        **({"channel": ("x", np.repeat(channels, len(grid) // len(channels)))} if channels else {}),
    }


def with_channels(
    table: pd.DataFrame, runs: list[slice], length: int, channels: tuple[str, ...]
) -> pd.DataFrame:
    """A table with a row for each of ``runs``, and their channels in front if there are several."""
    if channels:
        table.insert(0, "channel", [channels[run.start * len(channels) // length] for run in runs])
    return table
