"""A model of counts that is small enough for quadrature, cut from the user's data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfanova.core.posterior import Posterior
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves
from bayesfanova.exact.oracles.counts import TwoGroups, count_marginals
from bayesfanova.models.latent.families import NegativeBinomial, observed
from bayesfanova.models.latent.model import LatentEngine
from bayesfanova.models.latent.prior import CAP, learn
from bayesfanova.models.mixed.prior import Lognormal
from bayesfanova.models.validation.cases import Case, Plan, small_design

MOST = 6  # counts and trials; larger ones would need a finer lattice
OFF = Lognormal(1e-12, 0.01)


def _small(model: LatentEngine) -> tuple[Counts, np.ndarray]:
    """Six curves at the four points where they vary most, and their groups."""
    problem = model.problem
    rows, x, _ = small_design(problem, units=3, repeats=2)
    group, data = np.argsort(np.argsort(x, kind="stable")) * 2 // len(x), problem.data[rows]
    y, size, _ = observed(data)
    points = np.argsort(-y.var(axis=0), kind="stable")[:4]
    y, size = np.minimum(y[:, points], MOST), size[:, points]
    size = size.clip(1, MOST) if problem.response.bounded else (size / size.max()).clip(0.2)
    y[0, 0], y[-1, 0] = 0, max(y[-1, 0], 1)  # so that they vary
    return Counts(Curves(y, design={"x": group - 0.5}), size), group


def latent_cases(model: LatentEngine) -> Plan:
    counts, group = _small(model)
    options = replace(
        model.problem.options, wavelet="haar", boundary="interval", strata=None, selection="term"
    )
    problem = model.pose("x", counts, options)
    # One variance at every coefficient, and no factors or trends, leave the points independent.
    unit, ones = np.ones(4) / problem.units.size**2, np.ones((2, 1))
    learnt = learn(problem)
    prior = replace(
        learnt,
        baseline_variance=unit,
        spike_scale=ones * unit,
        c=Lognormal(0.5, 0.001),
        tau=OFF,
        g=OFF,
        w=OFF,
        kappa=Lognormal(np.full((learnt.factors, 1), 1e-12), 0.0),
    )
    rows, law = problem.design.rows(pd.DataFrame({"x": [-0.5, 0.5]})), NegativeBinomial.alpha
    covariance = rows @ np.diag([1.5, 0.5]) @ rows.T
    shape = float(law.median), law.sd
    exact = count_marginals(
        TwoGroups(
            counts.values,
            counts.sizes,
            group,
            options.family,
            float(problem.units.centre),
            covariance,
            CAP,
            shape,
        )
    )

    def draws(fit: Posterior) -> dict[str, np.ndarray]:
        found = {"means": problem.to_curves(rows @ fit.effects(slice(None))), "sd": fit.draws["sd"]}
        found |= {"log shape": np.log(fit.draws["shape"])} if "shape" in fit.draws else {}
        return {name: fit.draws.by_chain(values) for name, values in found.items()}

    description = (
        f"The {options.family} family against quadrature: 4 points of {len(counts)} of your curves, in two groups, "
        f"with counts cut at {MOST}. The slab, the factors and the trends are switched off, so that the points are "
        "independent, and the baseline's prior sd is near 1."
    )
    return Plan(
        [Case("quadrature", description, model.of(problem, prior), exact, draws)], ["the rest of your data"]
    )
