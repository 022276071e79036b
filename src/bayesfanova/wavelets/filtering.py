"""The compiled filter for long curves. It has a file of its own so that short ones need not load the compiler."""

from __future__ import annotations

import numpy as np

from bayesfanova._compiled import kernel


@kernel
def apply_filters(
    data: np.ndarray,
    filters: np.ndarray,
    size: int,
    offset: int,
    pairs: int,
    smooth: int,
    detail: int,
    forward: bool,
) -> None:
    """Apply one level's filters, or their transpose, in place. Even and odd samples are split to vectorise."""
    order = filters.shape[1] // 2
    even, odd = np.empty(pairs + order - 1), np.empty(pairs + order - 1)
    low, high = np.empty(pairs), np.empty(pairs)
    for r in range(data.shape[0]):
        row = data[r]
        at = offset % size
        if forward:
            for i in range(len(even)):
                even[i] = row[at]
                at = at + 1 if at + 1 < size else 0
                odd[i] = row[at]
                at = at + 1 if at + 1 < size else 0
            low[:] = 0.0
            high[:] = 0.0
        else:
            for i in range(pairs):
                low[i], high[i] = row[smooth + i], row[detail + i]
            even[:] = 0.0
            odd[:] = 0.0
        for t in range(order):
            h0 = filters[0, 2 * t]
            h1 = filters[0, 2 * t + 1]
            g0 = filters[1, 2 * t]
            g1 = filters[1, 2 * t + 1]
            e, o = even[t:], odd[t:]
            if forward:
                for i in range(pairs):
                    low[i] += h0 * e[i] + h1 * o[i]
                    high[i] += g0 * e[i] + g1 * o[i]
            else:
                for i in range(pairs):
                    e[i] += h0 * low[i] + g0 * high[i]
                    o[i] += h1 * low[i] + g1 * high[i]
        if forward:
            for i in range(pairs):
                row[smooth + i], row[detail + i] = low[i], high[i]
        else:
            row[:size] = 0.0
            for i in range(len(even)):
                row[at] += even[i]
                at = at + 1 if at + 1 < size else 0
                row[at] += odd[i]
                at = at + 1 if at + 1 < size else 0
