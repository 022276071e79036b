"""The factor models of formats 2 to 4, whose random terms shared their factors and whose effects had no trends."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr


def prior_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """With the values at which today's prior is that earlier one."""
    variance, components = fields["variance"], len(fields["psi"].median)
    return {
        "trends": np.zeros((0, len(variance))),
        "spectra": np.tile(variance, (components, 1)),
        "owner": np.zeros(fields["factors"], int),
        "spike_unit": fields["error"][:, None] * variance,
        "multiplier": np.ones(len(fields["wild"])),
    } | fields


def posterior(draws: xr.Dataset, problem: Any, prior: Any) -> xr.Dataset:
    """Formats 2 and 3 kept the parts of B and not their sum, and format 2 the scores and not their totals.

    ``problem`` and ``prior`` are a mixed model's, whose classes lie in a higher layer.
    """
    if "loadings" not in draws:
        return draws
    if "B" not in draws:
        slab, spike, a, loadings = (
            draws[name].values.astype(float) for name in ("slab", "spike", "a", "loadings")
        )
        B = slab * (draws["gamma"].values[:, :, problem.term] if "gamma" in draws else 1) + spike
        B[..., prior.loaded] += a @ loadings
        draws = draws.assign(B=(draws["spike"].dims, B))
    if "unit_scores" in draws and "score_totals" not in draws and problem.options.noise.normal:
        totals = [[problem.structure.totals(name) for name in chain] for chain in draws["scores"].values]
        draws = draws.assign(score_totals=(("chain", "draw", "stratum", "unit", "factor"), np.array(totals)))
    return draws
