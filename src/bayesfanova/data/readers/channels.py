"""Channels that lie in different rows or sheets, brought together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, listing
from bayesfanova.data.alike import check_alike, units_in
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import column, label
from bayesfanova.data.samples import Samples


def from_rows(read: Curves | Samples, name: str) -> Samples:
    """Curves that agree in all the design but the column ``name`` are channels of one, matched in their order."""
    samples = Samples.of(read) if isinstance(read, Curves) else read
    if len(samples.names) > 1:
        raise InputError(
            f"The columns {listing(samples.names)} are channels already, so {name!r} cannot add more."
        )
    channel, names = pd.factorize(column(samples.design, name).map(label))
    rest = samples.design.drop(
        columns=[name, *({"file", "curve"} & set(samples.design) if len(samples.design.columns) > 2 else ())]
    )
    rest = rest.drop(
        columns=[
            key
            for key, values in rest.items()
            if values.nunique() > 1 and values.groupby(channel).nunique().max() <= 1
        ]
    )
    same = rest.assign(**{name: 0}).groupby([*rest, name], sort=False, dropna=False, observed=True).ngroup()
    repeat = same.groupby([same, channel]).cumcount()
    curve = same.groupby([same, repeat], sort=False).ngroup().to_numpy()
    if (lacking := np.flatnonzero(np.bincount(curve)[curve] < len(names))).size:
        raise InputError(
            f"The curve with {samples.design.iloc[lacking[0]].to_dict()} has no partner in each of the channels "
            f"{listing(names)}. They are matched by all the other columns."
        )
    points, point = np.unique(np.column_stack([curve[samples.row], samples.x]), axis=0, return_inverse=True)
    y = np.full((len(points), len(names)), np.nan)
    y[point.ravel(), channel[samples.row]] = samples.y[:, 0]
    design = rest.iloc[np.unique(curve, return_index=True)[1]].reset_index(drop=True)
    note = f"channels from {name!r}"
    return Samples(
        points[:, 0].astype(int),
        points[:, 1],
        y,
        design,
        samples.x_label,
        tuple(names),
        (*samples.notes, note),
    )


def from_parts(parts: Mapping[str, Curves | Samples]) -> Samples:
    """A sheet for each channel."""
    each = [Samples.of(part) if isinstance(part, Curves) else part for part in parts.values()]
    if any(len(part.names) > 1 or set(part.design) != set(each[0].design) for part in each):
        raise InputError(
            f"The sheets {listing(parts)} must have the same design columns, and one channel each."
        )
    check_alike((f"Sheet {name!r}", units_in([part.x_label])) for name, part in zip(parts, each))
    starts = np.cumsum([0, *(len(part.design) for part in each)])
    stacked = replace(
        each[0],
        row=np.concatenate([part.row + start for part, start in zip(each, starts)]),
        x=np.concatenate([part.x for part in each]),
        y=np.vstack([part.y for part in each]),
        design=pd.concat(
            [part.design.assign(sheet=name) for name, part in zip(parts, each)], ignore_index=True
        ),
        notes=tuple(dict.fromkeys(note for part in each for note in part.notes)),
    )
    return from_rows(stacked, "sheet")
