"""The setting in which the robust sampler has an oracle."""

from __future__ import annotations

import numpy as np

from bayesfanova.exact.oracles import lattice
from bayesfanova.models.factor import oracle as factor
from bayesfanova.models.mixed.estimates import VariancePrior
from bayesfanova.models.mixed.oracle import quadrature
from bayesfanova.models.robust.model import RobustEngine
from bayesfanova.models.robust.prior import RobustOptions, RobustPrior
from bayesfanova.models.sampling.setting import Plan


def _unit_prior(variances: VariancePrior) -> RobustPrior:
    ones = np.ones((2, 3))
    return RobustPrior(
        **vars(variances), pi_on=ones, pi_off=ones, nu2_rate=ones, pi=lattice.PI * ones, nu2=2 * ones
    )


def settings(model: RobustEngine) -> Plan:
    if model.problem.options.factored:
        return factor.settings(model)
    df = model.problem.options.fixed_df
    tails: lattice.Shape
    if df == 0:
        options, tails = RobustOptions("haar", "interval", tails="laplace"), lattice.laplace
    else:
        options, tails = RobustOptions("haar", "interval", df=df or 4.0), lattice.student(df or 4.0)
    return Plan([quadrature(model, options, _unit_prior, tails, lattice.laplace)], ["the rest of your data"])
