"""What is done to curves between reading and fitting. Each step leaves a note in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, listing, warn, worded
from bayesfanova.data.angles import nearest_turn
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.factors import key, label
from bayesfanova.data.samples import Samples


@dataclass(frozen=True)
class Steps:
    """As `read_curves` takes them."""

    missing: float | Sequence[float] | None = None
    period: float | None = None
    events: ArrayLike | pd.DataFrame | None = None
    normalise: int | None = None
    grid: ArrayLike | None = None

    @property
    def none(self) -> bool:
        return all(step is None for step in vars(self).values())

    def __post_init__(self) -> None:
        if self.normalise is not None and self.grid is not None:
            raise InputError(f"Give {worded('normalise= or grid=', '--normalise or --grid')}, not both.")
        if self.period is not None and not (
            isinstance(self.period, Real) and 0 < float(self.period) < np.inf
        ):
            raise InputError(f"period is a full turn, such as 360, not {self.period!r}.")


def _events_of(events: ArrayLike | pd.DataFrame, design: pd.DataFrame) -> list[np.ndarray]:
    if not isinstance(events, pd.DataFrame):
        return [as_numbers(events, "events").ravel()] * len(design)
    keys = events.columns.intersection(design.columns)
    others = events.columns.difference(design.columns)
    if len(others) != 1:
        raise InputError(
            "The events need one column of times beside those that name a recording, and have "
            f"{listing(others) or 'none'}."
        )
    times, theirs = as_numbers(events[others[0]], "events"), events[keys].map(key).to_numpy()
    return [times[(theirs == recording).all(axis=1)] for recording in design[keys].map(key).to_numpy()]


def _on_one_turn(curves: Curves, period: float, lowest: float, angles: Sequence[int]) -> Curves:
    """Move each unwrapped curve by whole periods, to lie nearest the circular mean curve."""
    values = curves.values.copy()
    for channel in angles:
        angle = values[:, curves.stretches[channel]]
        seen = np.isfinite(angle).any(axis=0)
        turns = np.angle(np.nansum(np.exp(2j * np.pi * angle[:, seen] / period), axis=0))
        mean = np.unwrap(turns) * period / (2 * np.pi)
        mean -= period * np.floor((np.median(mean) - lowest) / period)
        angle[:, seen] = nearest_turn(angle[:, seen], mean, period)
    which = f" {listing(curves.channels[c] for c in angles)}" if curves.channels else ""
    turned = curves.changed(f"unwrapped{which} as angles with a period of {period:g}", values)
    turned.periods = {(curves.channels or [""])[c]: float(period) for c in angles}
    return turned


def prepared(read: Curves | Samples, steps: Steps) -> Curves:
    if isinstance(read, Curves) and steps.none:
        return read
    samples = Samples.of(read) if isinstance(read, Curves) else read
    if steps.missing is not None:
        samples = samples.without_codes(steps.missing)
    signed = False
    # Of several channels, one that spans more than a turn cannot have wrapped, and may be no angle at all.
    spans = np.fmax.reduce(samples.y) - np.fmin.reduce(samples.y)
    angles = [
        c for c, span in enumerate(spans) if len(spans) == 1 or 0.5 < span / (steps.period or np.inf) <= 1.001
    ]
    if steps.period is not None:
        samples, signed = samples.unwrapped(steps.period, angles), bool((samples.y[:, angles] < 0).any())
    if any(step is not None for step in (steps.events, steps.grid, steps.normalise)):
        warnings = [
            warning for warning in samples.warnings() if steps.period is None or "period" not in warning
        ]
        samples = replace(
            samples, notes=(*samples.notes, *(f"doubt: {warning.rstrip('.')}" for warning in warnings))
        )
        for warning in warnings:
            warn(warning)
    if steps.events is not None:
        samples = samples.cut(_events_of(steps.events, samples.design))
    if steps.grid is not None:
        curves = samples.on_grid(steps.grid)
    elif steps.normalise is not None or steps.events is not None:
        curves = samples.normalised(101 if steps.normalise is None else steps.normalise)
    else:
        curves = samples.as_they_are()
    return (
        curves
        if steps.period is None
        else _on_one_turn(curves, steps.period, -steps.period / 2 * signed, angles)
    )


def varying_channels(curves: Curves) -> Curves:
    """Without the channels that hold one value throughout, or none, as that of an unplugged sensor does."""
    ends = [
        (np.fmin.reduce(curves.values[:, part], None), np.fmax.reduce(curves.values[:, part], None))
        for part in curves.stretches
    ]
    live = [name for name, (low, high) in zip(curves.channels, ends) if low < high]
    if len(live) == len(curves.channels):
        return curves
    dead = [
        f"{name!r} {'has no values' if np.isnan(low) else f'is always {low + 0.0:g}'}"
        for name, (low, _) in zip(curves.channels, ends)
        if name not in live
    ]
    text = ", ".join(dead[:6]) + (f" and {len(dead) - 6} more channels do not vary" if len(dead) > 6 else "")
    if not live:
        raise InputError(f"There is nothing to analyse: {text}.")
    warn(f"Left out of the analysis: the channel {text}.", urgent=True)
    kept = curves.channel(*live)
    kept.notes.append(f"channels left out: {text}")
    kept.announced = curves.announced
    return kept


def bridged(curves: Curves) -> Curves:
    """With the columns that have no value at all interpolated, for the models that need some curve at every x."""
    empty, values = np.isnan(curves.values).all(axis=0), curves.values.copy()
    if not empty.any():
        return curves
    for part in curves.stretches:
        channel, gap, x = values[:, part], empty[part], curves.axis
        channel[:, gap] = [np.interp(x[gap], x[~gap], row[~gap]) for row in channel]
    note = f"no curve has a value at x = {listing(map(label, curves.grid[empty]), 5)}, so each is interpolated there"
    warn(f"N{note[1:]}. Results at those points only repeat their neighbours'.")
    return curves.changed(note, values)
