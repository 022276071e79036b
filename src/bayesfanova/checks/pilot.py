"""The user's curves as a pilot study, from which new data sets with a known effect are made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from bayesfanova._errors import InputError, warn, without_warnings, worded
from bayesfanova.api.fit import Fit
from bayesfanova.api.model import Model
from bayesfanova.checks.planting import Estimate, Score, score
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.wavelet import WaveletOptions
from bayesfanova.data.counts import Counts, per_unit
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Step
from bayesfanova.estimates.residuals import (
    Residuals,
    blocking_factor,
    coarsest,
    groupings,
    like_subjects,
    residuals_of,
)
from bayesfanova.runtime.seeds import Stream
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

Chosen = str | tuple[str, str | float, str | float] | None  # a variable, perhaps with two of its levels
MOST_TREATMENTS = (
    5  # a fixed factor with more levels, beside the one that is contrasted, is taken for the units
)


def _step(design: Design, chosen: Chosen) -> Step:
    if isinstance(chosen, tuple | list):
        if len(chosen) != 3 or chosen[1] == chosen[2]:
            raise InputError(
                "contrast is a variable, or a variable and two levels, such as ('group', 'b', 'a')."
            )
        return Step(design.variable_name(chosen[0]), *chosen[1:])
    names = [name for name in design.predictors if name not in groupings(design)]
    if blocks := blocking_factor(design, "", MOST_TREATMENTS):
        names.sort(key=lambda name: name == blocks.name)
    names = names if chosen is None else [design.variable_name(chosen)]
    steps = [step for name in names for step in design.predictors[name].steps()]
    if not steps:
        raise InputError("The formula has no factor or covariate in which to plant an effect.")
    return steps[0]


def _unit(design: Design, step: Step, user: str) -> Factor | None:
    """What is resampled as a whole, unless the user says. None stands for single curves."""
    unit = coarsest(design) or blocking_factor(design, step.variable, MOST_TREATMENTS)
    for name in like_subjects(design).keys() - {step.variable} if unit is None else ():
        option = worded(f"unit={name!r}", f"--unit {name}")
        warn(f"{user} takes the curves to be independent. If {name!r} names subjects, give {option}.")
    return unit


def _weights(design: Design, step: Step) -> np.ndarray:
    """The weights on the curves that give the contrast's least-squares estimate."""
    first, second = (design.rows(design.setting({step.variable: level}))[0] for level in step[1:])
    return (first - second) @ np.linalg.pinv(design.X)


def _exposure(design: Design, step: Step) -> np.ndarray:
    """How much of a unit contrast each curve gets: a pattern that the formula can fit."""
    factor = design.factors.get(step.variable)
    dose = (
        design.frame[step.variable].to_numpy(float)
        if factor is None
        else factor.codes == factor.index(step.first)
    )
    fitted = design.X @ np.linalg.lstsq(design.X, dose - dose.mean())[0]
    return fitted / (_weights(design, step) @ fitted)


@dataclass(frozen=True, eq=False)
class Pilot:
    """``step`` is the contrast in which effects are planted."""

    model: Engine[Posterior]
    curves: Curves
    residuals: Residuals
    step: Step

    @classmethod
    def of(cls, given: Model | Fit, contrast: Chosen, unit: str | None, user: str) -> Pilot:
        given = given.model if isinstance(given, Fit) else given
        if not isinstance(given, Model):
            raise InputError(
                f"{user} takes a model, such as bf.exact.MatrixNormal(formula, curves), or a fit of one."
            )
        model = given.internals
        model.refuse_edits(user)
        if not isinstance(model.data, Curves) or isinstance(model.formula, Matrices):
            raise InputError(
                f"{user} resamples whole curves by their design, so it needs curves and a formula."
            )
        design = model.problem.design
        curves, step = per_unit(model.data), _step(design, contrast)
        factor = _unit(design, step, user) if unit is None else Factor.read(curves.design, unit)
        pilot = (CountPilot if isinstance(model.data, Counts) else Pilot)(
            model.of(model.problem), curves, residuals_of(curves, design, factor), step
        )
        if len(pilot.residuals.units) < 4:
            raise InputError(
                f"{user} needs at least 4 independent units, and there are {len(pilot.residuals.units)}."
            )
        if not pilot.standard_error.all():
            raise InputError("The curves do not vary about their means, so there is nothing to resample.")
        return pilot

    @property
    def design(self) -> Design:
        return self.model.problem.design

    @property
    def units(self) -> str:
        unit = self.residuals.unit
        return f"{len(self.residuals.units)} {'curves' if unit is None else f'levels of {unit.name}'}"

    @cached_property
    def estimate(self) -> np.ndarray:
        """Of the contrast, by least squares."""
        return _weights(self.design, self.step) @ fill_gaps(self.curves)

    @cached_property
    def shape(self) -> np.ndarray:
        """The `estimate` without the fine details that noise alone would give, which no true effect has."""
        if len(self.curves.axis) < 4:
            return self.estimate
        transform = WaveletOptions(DEFAULT_WAVELET, "interval").transform(self.curves)
        d = transform.forward(self.estimate)
        variance = (transform.forward(self._by_unit) ** 2).sum(axis=0)
        limit = stats.t.isf(0.025 / len(d), len(self._by_unit) - 1)
        return transform.inverse(d * ((transform.tier <= 2) | (d**2 > limit**2 * variance)))

    @cached_property
    def _by_unit(self) -> np.ndarray:
        """(units, T): what each unit's residuals add to the estimate."""
        parts = _weights(self.design, self.step)[:, None] * np.nan_to_num(self.residuals.values)
        return np.array([parts[rows].sum(axis=0) for rows in self.residuals.units])

    @cached_property
    def variance(self) -> np.ndarray:
        """The estimate's, at each x."""
        return (self._by_unit**2).sum(axis=0)

    @cached_property
    def standard_error(self) -> np.ndarray:
        """As a root mean square over x in each channel."""
        return np.sqrt([self.variance[part].mean() for part in self.curves.stretches])

    @cached_property
    def baseline(self) -> np.ndarray:
        """(n, T): the fitted means of the terms without the step's variable."""
        design, values = self.design, fill_gaps(self.curves)
        others = [i for i in range(len(design.terms)) if self.step.variable not in design.term_variables(i)]
        X = np.column_stack([np.ones(len(values)), design.X[:, np.isin(design.term_of_column, others)]])
        return X @ np.linalg.lstsq(X, values)[0]

    def flipped(self, rng: np.random.Generator) -> Curves:
        """The same design with no effect: each unit's residuals get a random sign."""
        values = self.baseline.copy()
        for rows in self.residuals.units:
            values[rows] += rng.choice([-1, 1]) * self.residuals.values[rows]
        return self.curves.with_values(values)

    @property
    def method(self) -> str:
        """How its data sets are made."""
        return f"on the residuals of your {self.units}, with a random sign for each"

    def planted(
        self, null: Curves, pattern: np.ndarray, effect: np.ndarray, seed: int
    ) -> tuple[Curves, np.ndarray]:
        """The curves with ``pattern`` (n,) times the effect in them, and the effect that they then have."""
        return null.with_values(null.values + np.outer(pattern, effect)), effect

    def run(self, null: Curves, effect: np.ndarray, level: float, seed: int) -> Score:
        """Plant the effect in curves that have none, refit, and score the contrast."""
        design = Design(self.design.formula, null.design)
        curves, effect = self.planted(null, _exposure(design, self.step), effect, seed)
        with without_warnings():
            f = self.model.varied(curves).sketch(seed).difference([self.step])
        raw = _weights(design, self.step) @ fill_gaps(per_unit(curves))
        if len(f.grid) != len(effect):  # a model that bins x
            effect, raw = (np.interp(f.grid, curves.grid, values) for values in (effect, raw))
        return score(Estimate.of(f, level), effect, raw)


class CountPilot(Pilot):
    """Counts stay counts: labels are shuffled to remove an effect, and counts are thinned to plant one."""

    @property
    def counts(self) -> Counts:
        assert isinstance(counts := self.model.problem.data, Counts)
        return counts

    @property
    def method(self) -> str:
        return (
            f"by shuffling the labels of your {self.units} and thinning their counts, by at most nine tenths"
        )

    def shuffled(self, counts: Curves, units: Sequence[np.ndarray], rng: np.random.Generator) -> Curves:
        """The step's variable moves between units if each has one value of it, and otherwise within them."""
        labels, source = counts.design[self.step.variable], np.arange(len(counts))
        between = all(labels.iloc[rows].nunique() == 1 for rows in units)
        for rows, other in zip(units, rng.permutation(len(units))):
            source[rows] = units[other][0] if between else rng.permutation(rows)
        design = counts.design.assign(**{self.step.variable: labels.iloc[source].reset_index(drop=True)})
        return counts.with_values(counts.values, design)

    def flipped(self, rng: np.random.Generator) -> Curves:
        return self.shuffled(self.counts, self.residuals.units, rng)

    def planted(
        self, null: Curves, pattern: np.ndarray, effect: np.ndarray, seed: int
    ) -> tuple[Curves, np.ndarray]:
        mean = pd.DataFrame(self.curves.values).mean().fillna(0).to_numpy()
        rng = np.random.default_rng([seed, Stream.THINNING])
        most = 0.9 * mean / np.ptp(pattern)
        effect = effect.clip(-most, most)
        shift = np.outer(pattern, effect)
        kept = 1 - (shift.max(axis=0) - shift) / np.maximum(mean, 1e-300)
        y = np.nan_to_num(null.values).astype(int)
        # Zeros and ones share one uniform variate along a curve, so that its long runs are not broken up.
        thinned = y * (rng.random((len(y), 1)) < kept) if y.max() == 1 else rng.binomial(y, kept)
        return null.with_values(thinned + 0 * null.values), effect
