"""The largest difference that does not matter, for one function or for each of its channels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bayesfanova._errors import InputError, listing, unknown
from bayesfanova.data.factors import matching, one_of

Margin = float | Mapping[str, float]


def margins_of(margin: Margin, channels: Sequence[str]) -> list[float]:
    """One for each channel, checked."""
    if isinstance(margin, Mapping):
        if len(channels) > 1:
            given = {one_of("channel", channels, name): size for name, size in margin.items()}
        else:  # a channel that was taken out of several can be given the margins of all
            if not (names := [name for name in margin if matching(channels, name)]):
                raise unknown("channel", next(iter(margin), ""), channels)
            given = {channels[0]: margin[max(names, key=len)]}
        if lacking := [name for name in channels if name not in given]:
            raise InputError(f"There is no margin for {listing(lacking)}. Give one for each channel.")
        return [margins_of(given[name], [name])[0] for name in channels]
    size = np.asarray(margin)
    if size.shape or size.dtype.kind not in "iuf" or not size >= 0:
        raise InputError(
            f"A margin is the size of a difference, or a dict of them by channel, not {margin!r}."
        )
    return [float(margin)] * len(channels)
