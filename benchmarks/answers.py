"""Every public answer, and what makes it false. claims.py counts that on real curves, and the tests reword a study.

In a `Study`, the factor g and the covariate z have no effect. Level b of the factor h has a known bump.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

import bayesfanova as bf
from bayesfanova.api.fit import Fit
from bayesfanova.exact.fit import ExactFit

MODELS = ("matrix-normal", "wfmm", "robust", "gp")
HEIGHT = 1.5  # of the bump, in sd of the curves


def bump(length: int, centre: float, width: float) -> np.ndarray:
    return np.clip(1 - ((np.linspace(0, 1, length) - centre) / width) ** 2, 0, None) ** 2


@dataclass(frozen=True)
class Study:
    """Its curves have a typical sd of ``unit``. ``words`` has any other names for its columns and levels."""

    formula: str
    curves: bf.Curves
    effect: np.ndarray  # (T,): of h, in that sd
    sd: np.ndarray  # (T,): the population's, likewise
    new: bf.Curves  # one more curve of that population
    unit: float = 1.0
    words: Mapping[str, str] = field(default_factory=dict)

    def say(self, *names: str) -> list[str]:
        return [self.words.get(name, name) for name in names]


def planted(formula: str, noise: bf.Curves, new: bf.Curves, sd: np.ndarray, height: float = HEIGHT) -> Study:
    """From curves with no effects. All of them also get a peak, so that there is one to find."""
    length = len(noise.grid)
    effect, peak = height * bump(length, 0.65, 0.15), 4 * height * bump(length, 0.25, 0.2)

    def with_effects(curves: bf.Curves) -> bf.Curves:
        return curves.with_values(curves.values + peak + np.outer(curves.design["h"] == "b", effect))

    return Study(formula, with_effects(noise), effect, sd, with_effects(new))


class Reply(NamedTuple):
    false: bool
    interval: np.ndarray | None = None  # (2, ...): that which the claim rests on, free of the data's units


def _band(f: bf.FunctionPosterior, unit: float = 1.0) -> np.ndarray:
    return np.array(f.band(simultaneous=True)) / unit


def _holding(interval: np.ndarray, truth: np.ndarray | float) -> Reply:
    return Reply(not ((interval[0] <= truth) & (truth <= interval[1])).all(), interval)


def _central(draws: xr.DataArray) -> np.ndarray:
    return np.quantile(draws, [0.025, 0.975], method="nearest")


def _null(fit: Fit, study: Study) -> bf.FunctionPosterior:
    return fit.contrast(*study.say("g", "q", "p"))


def _real(fit: Fit, study: Study) -> bf.FunctionPosterior:
    return fit.contrast(*study.say("h", "b", "a"))


def regions(fit: Fit, study: Study) -> Reply:
    """There is a region."""
    return Reply(len((f := _null(fit, study)).regions()) > 0, _band(f, study.unit))


def delta(fit: Fit, study: Study) -> Reply:
    """There is a region for a tenth of an sd."""
    return Reply(len(_null(fit, study).regions(0.1 * study.unit)) > 0)


def equivalence(fit: Fit, study: Study) -> Reply:
    """A point at which the bump is over the margin is called equivalent. The margin is nine tenths of its height."""
    margin, x = 0.9 * study.effect.max(), study.curves.grid
    spans = (f := _real(fit, study)).equivalence(margin * study.unit)[["start", "end"]].to_numpy()
    false = any((study.effect[(start <= x) & (x <= end)] > margin).any() for start, end in spans)
    return Reply(false, _band(f, study.unit))


def effect(fit: Fit, study: Study) -> Reply:
    """The whole term g matters somewhere."""
    return Reply(len(fit.effect(*study.say("g")).regions()) > 0)


def families(fit: Fit, study: Study) -> Reply:
    """Some pair of g's three levels has a region."""
    family = fit.contrasts(*study.say("g"))
    widths = np.diff(family.band(), axis=0).mean(axis=(0, 1)) / study.unit
    return Reply(len(family.regions()) > 0, np.array([-widths, widths]) / 2)


def slopes(fit: Fit, study: Study) -> Reply:
    """The slope in z at z = 1 has a region."""
    (z,) = study.say("z")
    return Reply(len((f := fit.slope(z, at={z: 1.0})).regions()) > 0, _band(f, study.unit))


def response(fit: Fit, study: Study) -> Reply:
    """The mean rises or falls with z somewhere, on the map over z and x."""
    return Reply(len(fit.response(*study.say("z"), np.linspace(-1.5, 1.5, 5)).slope.regions()) > 0)


def derivatives(fit: Fit, study: Study) -> Reply:
    """A contrast of g rises or falls somewhere."""
    f = _null(fit, study).derivative(np.ptp(study.curves.grid) / 10)
    return Reply(len(f.regions()) > 0, _band(f, study.unit))


def integrals(fit: Fit, study: Study) -> Reply:
    """The interval misses the area under the bump."""
    area = np.trapezoid(study.effect, study.curves.grid)
    return _holding(_central(_real(fit, study).integral()) / study.unit, area)


def peaks(fit: Fit, study: Study) -> Reply:
    """The interval for the difference between two levels' peak heights excludes zero."""
    g, first, second = study.say("g", "q", "p")
    heights = fit.peaks(g).loc["height", ["lower", "upper"]] / study.unit
    pair = f"{first} − {second}"
    return _holding(
        heights.loc[pair].to_numpy()
        if pair in heights.index
        else -heights.loc[f"{second} − {first}"].to_numpy()[::-1],
        0,
    )


def onset(fit: Fit, study: Study) -> Reply:
    """The interval misses the x at which the bump reaches half of its true height."""
    size, x = study.effect.max() / 2, study.curves.grid
    rising = slice(int(np.argmax(study.effect > 0)) - 1, int(study.effect.argmax()) + 1)
    draws = _real(fit, study).onset(size=size * study.unit).fillna(x[-1])
    return _holding(_central(draws), np.interp(size, study.effect[rising], x[rising]))


def effect_size(fit: Fit, study: Study) -> Reply:
    """The band misses the bump over the population's sd."""
    return _holding(_band(fit.effect_size(*study.say("h", "b", "a"))), study.effect / study.sd)


def deviations(fit: Fit, study: Study) -> Reply:
    """A new curve of the same population lies outside."""
    found = fit.deviations(study.new)
    (usual,) = found.ranges
    return Reply(
        bool(found.table["outside"].any()),
        (np.array([usual.lower, usual.upper]) - study.new.values) / study.unit,
    )


def evidence(fit: Fit, study: Study) -> Reply | None:
    """g has a PJAP over 0.95. The sampled models give none."""
    return Reply(bool(fit.pjap[study.say("g")[0]] > 0.95)) if isinstance(fit, ExactFit) else None


def findings(fit: Fit, study: Study) -> Reply:
    """The sentence on z says anything but that there is no clear difference."""
    (z,) = study.say("z")
    (sentence,) = [text for text in fit.summary().findings if text.startswith((f"{z}:", f"{z} "))]
    return Reply(not sentence.startswith(f"{z}: no clear difference"))


class Answer(NamedTuple):
    ask: Callable[[Fit, Study], Reply | None]
    names: str  # the public methods and attributes that it stands for


ANSWERS = {
    answer.ask.__name__: answer
    for answer in [
        Answer(regions, "contrast mean_curve band band_scores regions"),
        Answer(delta, "probability error_rates roc"),
        Answer(equivalence, "equivalence"),
        Answer(effect, "effect statistic threshold simple_effects"),
        Answer(families, "contrasts"),
        Answer(slopes, "slope"),
        Answer(response, "response"),
        Answer(derivatives, "derivative"),
        Answer(integrals, "integral"),
        Answer(peaks, "peaks peak"),
        Answer(onset, "onset"),
        Answer(effect_size, "effect_size"),
        Answer(deviations, "deviations predict"),
        Answer(evidence, "evidence pjap log_bayes_factor"),
        Answer(findings, "summary report"),
    ]
}
