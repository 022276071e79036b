"""What is done to curves between reading and fitting. Each step leaves a note in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.factors import label
from bayesfanova.data.samples import Samples


@dataclass(frozen=True)
class Steps:
    """As `read_curves` takes them."""

    missing: float | Sequence[float] | None = None
    period: float | None = None
    events: ArrayLike | pd.DataFrame | None = None
    normalise: int | None = None
    grid: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.normalise is not None and self.grid is not None:
            raise InputError(f"Give {worded('normalise= or grid=', '--normalise or --grid')}, not both.")
        if self.period is not None and not 0 < self.period < np.inf:
            raise InputError(f"period is a full turn, such as 360, not {self.period}.")


def _events_of(events: ArrayLike | pd.DataFrame, design: pd.DataFrame) -> list[np.ndarray]:
    if not isinstance(events, pd.DataFrame):
        return [as_numbers(events, "events").ravel()] * len(design)
    keys, others = events.columns.intersection(design.columns), events.columns.difference(design.columns)
    if len(others) != 1:
        raise InputError(
            "The events need one column of times beside those that name a recording, and have "
            f"{listing(others) or 'none'}."
        )
    times, theirs = as_numbers(events[others[0]], "events"), events[keys].map(label).to_numpy()
    return [times[(theirs == own).all(axis=1)] for own in design[keys].map(label).to_numpy()]


def _on_one_turn(curves: Curves, period: float, lowest: float) -> Curves:
    """Move each unwrapped curve by whole periods, to lie nearest the circular mean curve."""
    values = curves.values.copy()
    for part in curves.stretches:
        own = values[:, part]
        seen = np.isfinite(own).any(axis=0)
        angles = np.angle(np.nansum(np.exp(2j * np.pi * own[:, seen] / period), axis=0))
        mean = np.unwrap(angles) * period / (2 * np.pi)
        mean -= period * np.floor((np.median(mean) - lowest) / period)
        offsets = pd.DataFrame(own[:, seen] - mean).median(axis=1).fillna(0).to_numpy()
        own -= period * np.round(offsets / period)[:, None]
    return curves.changed(f"unwrapped as angles with a period of {period:g}", values)


def prepared(read: Curves | Samples, steps: Steps) -> Curves:
    if isinstance(read, Curves) and all(step is None for step in vars(steps).values()):
        return read
    samples = Samples.of(read) if isinstance(read, Curves) else read
    if steps.missing is not None:
        samples = samples.without_codes(steps.missing)
    signed = bool((samples.y < 0).any())
    if steps.period is not None:
        samples = samples.unwrapped(steps.period)
    if steps.events is not None:
        samples = samples.cut(_events_of(steps.events, samples.design))
    if steps.grid is not None:
        curves = samples.on_grid(steps.grid)
    elif steps.normalise is not None or steps.events is not None:
        curves = samples.normalised(101 if steps.normalise is None else steps.normalise)
    else:
        curves = samples.as_they_are()
    return curves if steps.period is None else _on_one_turn(curves, steps.period, -steps.period / 2 * signed)


def bridged(curves: Curves) -> Curves:
    """With the columns that have no value at all interpolated, for the models that need some curve at every x."""
    empty, values = np.isnan(curves.values).all(axis=0), curves.values.copy()
    if not empty.any():
        return curves
    for part in curves.stretches:
        own, gap, x = values[:, part], empty[part], curves.axis
        if gap.all():
            raise InputError("A channel has no values. Leave it out.")
        own[:, gap] = [np.interp(x[gap], x[~gap], row[~gap]) for row in own]
    note = f"no curve has a value at x = {listing(map(label, curves.grid[empty]), 5)}, so each is interpolated there"
    warn(f"N{note[1:]}. Results at those points only repeat their neighbours'.")
    return curves.changed(note, values)
