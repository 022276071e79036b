"""The setting in which the nested HDP's sampler has an oracle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova.data.curves import Points
from bayesfanova.data.parts import spread_out, unit_scale
from bayesfanova.exact.oracles.process import Observations
from bayesfanova.models.nested.model import NestedEngine
from bayesfanova.models.process.oracle import SHAPE, partition_plan, small_setting
from bayesfanova.models.sampling.setting import Plan


def settings(model: NestedEngine) -> Plan:
    problem, prior = model.problem, model.prior
    residual = (problem.y - prior.mean[problem.place]) / prior.spread[problem.place]
    ordered = residual[np.lexsort([residual, problem.place, problem.group])]
    y = unit_scale(np.resize(ordered[spread_out(len(residual), 6)], 6))
    group, place, x = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 0, 1]), np.array([0.0, 1.0])
    mean = (np.bincount(place, y) / np.bincount(place))[place]
    data = Observations(y - mean, np.arange(6), place, np.arange(6), np.ones(6), x)
    options = replace(problem.options, bins=None, spread="common", trend=False)
    points = Points(x[place], y, {"group": group.astype(str)})
    fixed = SHAPE | {"length": 1.5, "alpha_local": 1.5}
    part = "6 of your values, standardised, in 2 groups at 2 positions"
    return partition_plan(small_setting(model, options, points, data, mean, group, fixed, part))
