"""Data from a model's prior, in the form in which the user gave their own."""

from __future__ import annotations

import numpy as np

from bayesfanova._errors import warn
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.images import Images, Pixels
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.runtime.limits import require_memory

WIDE = 30.0  # sds of the data, from which a prior's reach is worth a word


def simulated_data(model: SampledEngine[Posterior], draws: int, seed: int) -> Curves | Points | Images:
    data = model.problem.data
    seen = data.values if isinstance(data, Curves) else data.y
    require_memory(80.0 * draws * seen.size, f"{draws} data sets", "Lower draws.")
    values = model.problem.to_data(model.simulate(draws, seed)[1]) + 0 * seen
    if (reach := np.nanquantile(np.abs(values - np.nanmean(seen)), 0.95) / np.nanstd(seen)) > WIDE:
        warn(
            f"{model.family.title}: this prior is very wide. A twentieth of its values lie over {reach:,.0f} sds from "
            "the data's mean. The cause is a wide prior that you set, or a model that leaves its baseline flat."
        )
    design = data.design.iloc[np.tile(np.arange(len(data)), draws)].copy()
    design["prior_draw" if "draw" in design else "draw"] = np.arange(draws).repeat(len(data))
    note = "simulated from the prior"
    if isinstance(data, Points):
        labels = {"x_label": data.x_label, "y_label": data.y_label}
        return Points(np.tile(data.x, draws), values.ravel(), design, **labels, notes=[note])
    if isinstance(data, Pixels):
        pixels = data.with_values(values.reshape(len(design), -1), design)
        assert isinstance(pixels, Pixels)
        return pixels.images
    values = values.reshape(len(design), -1)
    return Curves(
        values,
        data.axis,
        design,
        x_label=data.x_label,
        y_label=data.y_label,
        notes=[note],
        channels=data.channels,
    )
