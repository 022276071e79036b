"""Whether a PyMC model is still the one that a compiled sweep was written for."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from bayesfanova.models.sampling.library import Tensor, ancestors, pm


def fingerprint(model: pm.Model, variables: Sequence[Tensor]) -> list[object]:
    """The variables' graphs, with their constants, observations, transforms and initial values."""
    marks: list[object] = []
    for node in ancestors(
        [*variables, *(model.rvs_to_values[rv] for rv in variables if rv in model.rvs_to_values)]
    ):
        marks += [id(node), id(node.owner.op) if node.owner else None]
        if isinstance(data := getattr(node, "data", None), np.ndarray):
            marks.append(
                zlib.crc32(np.ascontiguousarray(data).view(np.uint8).data)
                if data.size and data.ndim
                else repr(data)
            )
    for settings in (model.rvs_to_transforms, model.rvs_to_initial_values):
        marks += [id(settings.get(rv)) for rv in variables]
    return marks


def densities(model: pm.Model) -> list[Tensor]:
    """Everything that adds to the log density."""
    return [*model.basic_RVs, *model.potentials]


def dependants(model: pm.Model, own: Sequence[Tensor]) -> list[str]:
    """The other parts of the log density that involve the variables ``own``."""
    others = [part for part in densities(model) if part not in own]
    return [part.name for part in others if not set(own).isdisjoint(ancestors([part]))]
