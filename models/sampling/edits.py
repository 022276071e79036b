"""What a user has put in a PyMC model that a compiled sweep, or a draw from the prior, would not know of."""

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


def dependants(model: pm.Model, variables: Sequence[Tensor]) -> list[str]:
    """The other parts of the log density that involve the ``variables``."""
    others = [part for part in densities(model) if part not in variables]
    return [part.name for part in others if not set(variables).isdisjoint(ancestors([part]))]


def without_prior_draws(model: pm.Model) -> dict[str, str]:
    """The parts of the log density that simulating forwards would miss or fail on, each with the reason."""
    flat = [rv for rv in model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]
    return {rv.name: "is flat (pm.Flat or pm.HalfFlat), which is no distribution" for rv in flat} | {
        part.name: "is a pm.Potential, which draws would ignore" for part in model.potentials
    }
