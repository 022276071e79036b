"""How well a measurement repeats: the ICC, the errors in the data's units, and the limits of agreement."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayesfanova._errors import InputError, check_choice, check_count, listing, without_warnings, worded
from bayesfanova.data.factors import Factor
from bayesfanova.exact.matrix_normal.model import MatrixNormal
from bayesfanova.exact.variation.pivots import TINY, Pivot, Side
from bayesfanova.exact.variation.sources import Sources, cells, is_within
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.function import FunctionPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Z = float(special.ndtri(0.975))


def _session(study: Study, name: str | None) -> Factor | None:
    found = {factor.name: factor for factor in study.repeated_factors}
    if name is not None:
        check_choice("factor that varies within subjects:", name, found)
        return found[name]
    if len(found) > 1:
        raise InputError(
            f"{listing(found)} all vary within subjects. Say which is the session, rater or device, with "
            f"{worded('session=', '--session')}."
        )
    return next(iter(found.values()), None)


class Reliability:
    """What `Variation.reliability` returns. At each x::

        ICC = subjects' variance / (subjects' variance + error variance)
        SEM = sqrt(error variance),    MDC = 1.96 sqrt(2) SEM

    Attributes
    ----------
    form : str
        Shrout and Fleiss's name for the ICC, such as "ICC(2,1)".
    description : str
        What is measured, and what counts as error.
    icc, sem, mdc : FunctionPosterior
        The intraclass correlation, the standard error of measurement and the minimal detectable change.
    """

    def __init__(self, study: Study, trials: int, agreement: bool, session: str | None) -> None:
        check_count("trials", trials)
        if study.subject is None:
            raise InputError(
                "Reliability needs several curves of each subject. Add a term such as (1|subject)."
            )
        self._study, self._session, design = study, _session(study, session), study.design
        factor, inner = self._session, [grouping.codes for grouping in study.groupings[1:]]
        # What a subject's sessions share, such as a stride that two devices both measured, is no error.
        true = [study.unit, *(codes for codes in inner if factor and is_within(factor, codes))]
        others = [codes for codes in inner if not any(codes is shared for shared in true)]
        sessions = None
        if factor:
            others.insert(0, cells(study.unit, factor.codes))
            used = [factor.name in design.term_variables(term) for term in design.term_of_column]
            sessions = np.append(used, False), factor.codes
        sources = Sources(study.values, study.X, true + others, study.unit, study.units, sessions)
        if 0 not in sources.kept:
            raise InputError(
                f"The fixed terms leave nothing to tell the levels of {study.subject.name!r} from their errors."
            )
        self._sources, kept = sources, np.array(sources.kept)
        replicated = bool((kept >= len(true)).any())  # whether sessions can be told from their trials
        self._true = np.append(kept < len(true), [False] * (1 + bool(factor))) * 1.0
        self._consistency = np.append(kept >= len(true), [1 / trials] + [0] * bool(factor))
        error = self._consistency.copy()
        if factor and agreement:
            error[-1] = 1 if replicated else 1 / trials
        self.form = f"ICC({1 if factor is None else 2 if agreement else 3},{trials})"
        what = "one curve" if trials == 1 else f"the mean of {trials} curves"
        what += " from one session" if replicated and trials > 1 else ""
        self.description = f"the reliability of {what}"
        if factor:
            shift = "counts as error (agreement)" if agreement else "is no error (consistency)"
            self.description += f", where a shift between the levels of {factor.name} {shift}"
        self.icc = self._icc(error)
        self.sem = study.sd(sources.variance(error), "standard error of measurement")
        self.mdc = study.sd(sources.variance(2 * Z**2 * error), "minimal detectable change")

    def _icc(self, error: np.ndarray) -> FunctionPosterior:
        """At the estimate, the subjects' mean squares equal a sum of the others. Their ratio is the pivot."""
        sources = self._sources
        true, total = sources.variance(self._true), sources.variance(self._true + error)
        upper = self._true[:, None] > 0
        weights = true.weights - (true.parts.sum(axis=0) / total.value).clip(-1e6, 1 - 1e-12) * total.weights
        top, bottom = Side(sources.squares, weights * upper), Side(sources.squares, -weights * ~upper)

        def value(logs: np.ndarray) -> np.ndarray:
            above, below = (
                np.exp(logs) * (side.parts * upper).sum(axis=0) + (side.parts * ~upper).sum(axis=0)
                for side in (true, total)
            )
            return above / np.maximum(below, np.maximum(-above, TINY))

        f = self._study.function(Pivot(top, bottom, self._study.robust), value, (self.form, "ICC"), (-1, 1))
        f.is_difference = True
        return f

    @property
    def has_limits(self) -> bool:
        """Whether there are just two sessions or devices, as `bias` and `limits` need."""
        return self._session is not None and len(self._session.levels) == 2

    @cached_property
    def bias(self) -> FunctionPosterior:
        """The mean of the second session or device less that of the first."""
        if self._session is None or not self.has_limits:
            raise InputError(
                "Limits of agreement need a factor with two levels, such as 'device + (1|subject)'."
            )
        study, (second, first) = self._study, self._session.levels
        with without_warnings():
            fit = MatrixNormal(study.design.formula.text, study.curves).fit(
                study.draws, random_seed=study.seed
            )
        return fit.contrast(self._session.name, first, second)

    @cached_property
    def limits(self) -> tuple[FunctionPosterior, FunctionPosterior]:
        """Bland and Altman's limits of agreement, between which 95% of the differences lie: bias ± 1.96 sd."""
        bias, reach = self.bias, self._study.sd(self._sources.variance(2 * Z**2 * self._consistency), "")
        lower, upper = bias - reach, bias + reach
        for f, side in ((lower, "lower"), (upper, "upper")):
            f.name, f.is_difference, f.skewed = f"{side} limit of agreement", False, True
        return lower, upper

    def plot(self, level: float = 0.95, *, channel: str | None = None) -> Figure:
        """Draw the ICC, the SEM and any limits of agreement, of one channel or the first; returns the Figure."""
        from bayesfanova.plots.style import legend_below, panels

        channel = channel or next(iter(self.icc.channels), None)
        figure, grid = panels(1, 2 + (self.has_limits and not self.icc.surface), 4.2, 3.9)
        for f, ax in zip((self.icc, self.sem), grid):
            f.channel(channel).plot(level, ax=ax)
        for ax in grid[2:]:
            for f, name in zip((self.bias, *self.limits), ("bias", "lower limit", "upper limit")):
                f.channel(channel).plot(level, ax=ax, label=name)
            ax.set_title("limits of agreement", loc="left", fontsize="medium")
        for ax in grid:
            legend_below(ax)
        return figure

    def __repr__(self) -> str:
        icc = self.icc.flat.mean.values
        return (
            f"{self.form}, {self.description}. It runs from {icc.min():.2f} to {icc.max():.2f}. See .icc, .sem, .mdc"
            f"{', .bias, .limits' if self.has_limits else ''} and .plot()."
        )
