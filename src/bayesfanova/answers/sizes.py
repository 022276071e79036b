"""How large a difference is: against the curves' spread, against their level, and at their peaks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, check_choice, check_probability, warn
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.steps import At, without
from bayesfanova.data.counts import per_unit
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import label
from bayesfanova.design.concurrent import CurvePredictor
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Level, Step
from bayesfanova.estimates.residuals import blocking_factor, coarsest, like_subjects, residuals_of
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Stream


def _compared(design: Design, step: Step, at: At) -> np.ndarray:
    """Which curves are in the contrasted groups, as far as that leaves enough. Other groups may vary more, or less."""
    compared = np.ones(len(design.X), bool)
    held: list[tuple[str, tuple[Level, ...]]] = [(key, (level,)) for key, level in (at or {}).items()]
    for key, levels in [*held, (step.variable, step[1:])]:
        if factor := design.factors.get(design.variable_name(key)):
            narrowed = compared & np.isin(factor.codes, [factor.index(level) for level in levels])
            compared = narrowed if narrowed.sum() > 2 else compared
    return compared


def spread(fit: Posterior, step: Step, at: At) -> FunctionPosterior:
    """The sd of the contrasted groups' curves about their fixed effects, by the Bayesian bootstrap of whole units."""
    data = fit.problem.data
    if not isinstance(data, Curves) or not np.array_equal(data.grid, fit.problem.grid):
        raise InputError("A between-curve sd needs whole curves, on the grid of the fit.")
    design = fit.problem.design
    if any(isinstance(predictor, CurvePredictor) for predictor in design.numeric.values()):
        raise InputError("An effect size in sds is not given beside a curve as a covariate. Use contrast.")
    contrasted = design.variable_name(step.variable)
    blocks = blocking_factor(design, contrasted)
    for name in like_subjects(design).keys() - {contrasted, blocks and blocks.name}:
        warn(
            f"{name!r} is a fixed factor, so the differences between its levels are not in the sd, and the effect size "
            f"may be far too large. Write (1|{name}) to have them in."
        )
    residuals = residuals_of(
        per_unit(data), design, blocks or coarsest(design), with_units=blocks is not None
    )
    compared = _compared(design, step, at)
    units = [rows[compared[rows]] for rows in residuals.units if compared[rows].any()]
    squares = np.array([np.nansum(residuals.values[rows] ** 2, axis=0) for rows in units])
    counts = np.array([np.isfinite(residuals.values[rows]).sum(axis=0) for rows in units])

    def draws() -> np.ndarray:
        rng, n = fit.draws.rng(Stream.SPREAD), max(len(squares), 2)
        weights = rng.standard_exponential((len(fit.draws), len(squares)))
        estimate = squares.sum(axis=0) / counts.sum(axis=0)
        ratio = np.divide(
            weights @ squares / (weights @ counts), estimate, where=estimate > 0, out=0 * weights @ squares
        )
        # The bootstrap takes the scatter of the units' squares as known. With it unknown, a log ratio is Student's t.
        return np.sqrt(
            estimate * ratio ** np.sqrt((n + 1) / rng.chisquare(n - 1, (len(weights), 1))).clip(max=8)
        )

    return fit.function(draws, "sd between curves")


def effect_size(
    fit: Posterior, variable: str, first: Level, second: Level, scale: str, at: At
) -> FunctionPosterior:
    check_choice("scale", scale, ("sd", "percent"))
    at = without(fit.problem.design, at, variable)
    contrast = fit.difference([Step(variable, first, second)], at)
    if scale == "sd":
        divisor, unit = spread(fit, Step(variable, first, second), at), "between-curve sd"
    else:
        divisor = fit.mean_curve({**(at or {}), variable: second}) / 100
        unit = f"% of {label(second)}"
        lower, upper = divisor.flat.band(0.999)
        if count := int((lower.values * upper.values <= 0).sum()):
            warn(
                f"The mean curve of {label(second)} may be zero at {count} points, where percentages mean nothing."
            )
    bottom = np.abs(divisor.flat.draws.values)
    # Where all curves agree there is no difference either, but for rounding.
    ratio = np.divide(
        contrast.flat.draws.values, bottom, out=np.zeros(bottom.shape), where=bottom > 1e-14 * bottom.max()
    )
    result = contrast.derived(lambda: ratio, contrast.name)
    result.labels = contrast.labels[0], unit
    return result


def peaks(
    fit: Posterior,
    factor: str,
    start: float | None,
    end: float | None,
    lowest: bool,
    channel: str | None,
    level: float,
) -> pd.DataFrame:
    check_probability("level", level)
    design = fit.problem.design
    name = design.variable_name(factor)
    found = {
        label(value): fit.mean_curve({name: value}).channel(channel).peak(start, end, lowest=lowest)
        for value in design.predictors[name].levels
    }
    found |= {
        str(step): found[label(step.first)] - found[label(step.second)]
        for step in design.predictors[name].steps()
    }
    rows = {
        (quantity, key): np.quantile(draws[quantity], [0.5, (1 - level) / 2, (1 + level) / 2])
        for quantity in ("height", "position")
        for key, draws in found.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["quantity", name])
    return pd.DataFrame(list(rows.values()), index, ["median", "lower", "upper"])
