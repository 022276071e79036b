"""Whether a mixed model's own variances can be believed.

They serve its bands, and all its terms share one scale along x. So they can be far off at a single x.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.answers.findings import place
from bayesfanova.core.convergence import RHAT
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import MOST_INTERPOLATED, fill_gaps
from bayesfanova.data.grids import spread_out
from bayesfanova.exact.variation.sources import Sources
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.convergence import rhat_and_ess
from bayesfanova.runtime.display import plain

LEVEL = 0.95  # of the band that the model's sd must leave, which is the one that `Variation` shows
LOOSE = 1 + 5 * (RHAT - 1)  # for the worst of many points


def unconverged(name: str, draws: np.ndarray) -> list[str]:
    """For draws (chain, draw, T) of a variance or a share."""
    draws = draws[..., spread_out(draws.shape[2], 256)]
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 0]
    worst = np.nan_to_num(rhat_and_ess(draws)[0], nan=1).max(initial=1)
    if worst <= LOOSE:
        return []
    return [
        f"The {name} has not converged: its R-hat reaches {worst:.2f}. The fit's own diagnostics cover only its "
        f"contrasts. For variances, use {worded('bf.exact.Variation', 'bayesfanova variation')}."
    ]


def disagreements(fit: Posterior, variances: Mapping[str, np.ndarray]) -> list[str]:
    """Where the model's "residual" or "total" variance (T,) lies outside the band of an analysis of variance."""
    data = fit.problem.data
    if fit.discrete:  # its variances are on the link's scale, and the curves' own are not
        return []
    if not isinstance(data, Curves) or np.isnan(data.values).mean() > MOST_INTERPOLATED / 2:
        return []
    try:
        study = Study(fit.problem.design, data.with_values(fill_gaps(data)), True, 1000, fit.run.random_seed)
    except InputError:  # random slopes or crossed terms
        return []
    codes = [grouping.codes for grouping in study.groupings]
    sources, found = Sources(study.values, study.X, codes, study.unit, study.units), []
    count = len(sources.weights)
    for name, variance in variances.items():
        f = study.sd(sources.variance(np.eye(count)[-1] if name == "residual" else np.ones(count)), name)
        sd, (lower, upper) = np.sqrt(variance), (part.values for part in f.band(LEVEL, simultaneous=True))
        beyond = np.maximum(sd / np.maximum(upper, 1e-300), lower / np.maximum(sd, 1e-300)) * (upper > 0)
        if beyond[at := int(beyond.argmax())] > 1:
            found.append(
                f"This model's {name} sd disagrees with the curves' own at {(beyond > 1).sum()} of {len(sd)} points. "
                f"At {place(f, at)} it is {plain(sd[at], 3)}, where an analysis of variance gives "
                f"{plain(float(f.mean[at]), 3)}. For an sd or an ICC, use "
                f"{worded('bf.exact.Variation', 'bayesfanova variation')}."
            )
    return found
