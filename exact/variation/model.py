"""The public class for how curves vary."""

from __future__ import annotations

from typing import Unpack

from bayesfanova._errors import InputError, check_count, warn
from bayesfanova.api.response import with_response
from bayesfanova.core.steps import At, named
from bayesfanova.data.curves import Curves, detached
from bayesfanova.data.filling import without_gaps
from bayesfanova.data.images import Images, Pixels
from bayesfanova.data.warnings import unheard
from bayesfanova.design.design import Design
from bayesfanova.design.predictors import Level, Step
from bayesfanova.exact.variation import findings
from bayesfanova.exact.variation.components import Components
from bayesfanova.exact.variation.correlation import correlation
from bayesfanova.exact.variation.ratio import sd_ratio
from bayesfanova.exact.variation.reliability import Reliability
from bayesfanova.exact.variation.study import Study
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.runtime.seeds import Seed, resolve_seed


class Variation:
    """How curves vary about their fixed effects, in closed form. At each x::

        y = fixed effects + subject + (subject in a session) + error

    The variances of those parts come from an analysis of variance. An answer's ``mean`` is its classical estimate, and
    its draws are joined along x, so that it has a simultaneous band and regions.

    Parameters
    ----------
    formula : str
        The fixed terms to take out, or "1" for none. A term such as ``(1|subject)`` names the independent units.
    curves : Curves or Images
        Subjects may have unequal numbers of curves, and may lack a session. Small gaps are interpolated.
    robust : bool
        True widens an interval wherever leaving out each subject in turn shows more uncertainty than normal curves
        would have. False gives the classical interval at each x.
    draws : int
    random_seed : int, optional
        Of the draws. Pointwise bands do not depend on it.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> variation = bf.exact.Variation("airport + (1|day)", bf.load_example("airports"))
    >>> variation.reliability().form
    'ICC(2,1)'
    """

    def __init__(
        self,
        formula: str,
        curves: Curves | Images,
        robust: bool = True,
        *,
        draws: int = 2000,
        random_seed: Seed = 0,
    ) -> None:
        check_count("draws", draws, 100)
        rest, data = with_response(formula, Pixels.of(curves) if isinstance(curves, Images) else curves)
        if not isinstance(data, Curves) or not isinstance(rest, str):
            raise InputError("Variation takes a formula and then curves, as in Variation('group', curves).")
        self.formula, self.random_seed = rest, resolve_seed(random_seed)
        data = without_gaps(detached(data), "Variation")
        design = Design(rest, data.design)
        design.refuse_unreplicated()
        self._study = Study(design, data, robust, draws, self.random_seed)
        for warning in unheard(self.warnings(), data.announced):
            warn(warning)

    def sd(self, at: At = None) -> FunctionPosterior:
        """The sd of single curves about their fixed effects, which includes the subjects' differences.

        ``at`` takes only the curves with some levels, such as ``{"group": "patient"}``.
        """
        study = self._study
        return study.sd(study.total(study.rows(at)), ", ".join(["sd", *named(at)]))

    def sd_ratio(self, factor: str, first: Level, second: Level, *, at: At = None) -> FunctionPosterior:
        """The `sd` where ``factor`` is ``first``, over that where it is ``second``. Its regions are set against 1."""
        return sd_ratio(self._study, Step(factor, first, second), at)

    def correlation(
        self, first: str, second: str | None = None, *, within: bool = False
    ) -> FunctionPosterior:
        """Pearson's correlation at each x, with the fixed terms taken out of both sides.

        Parameters
        ----------
        first, second : str
            Two channels; or one column of numbers, such as a clinical score, which is set beside the curves.
        within : bool
            With subjects, False correlates their means: do subjects who are high in one tend to be high in the other?
            True correlates each curve's departure from its subject's mean. The result's name says which it is.
        """
        return correlation(self._study, first, second, within)

    def reliability(
        self, trials: int = 1, agreement: bool = True, *, session: str | None = None
    ) -> Reliability:
        """The ICC, the standard error of measurement and the minimal detectable change.

        Parameters
        ----------
        trials : int
            How many curves a measurement is the mean of. If the data have several curves in each session, those are of
            one session. Otherwise they are of so many sessions.
        agreement : bool
            Whether a shift between sessions, common to all subjects, counts as error. False gives consistency.
        session : str, optional
            The factor of sessions, raters or devices, if more than one factor varies within subjects.
        """
        return Reliability(self._study, trials, agreement, session)

    def components(self, count: int = 3, *, level: float = 0.95) -> Components:
        """The first principal components, with intervals of this ``level`` for their shares of the variance."""
        return Components(self._study, count, level)

    def warnings(self) -> list[str]:
        """Reasons to doubt the answers."""
        study = self._study
        return study.curves.warnings() + study.design.warnings() + study.warnings()

    def summary(self, level: float = 0.95, **questions: Unpack[findings.Questions]) -> Summary:
        """Each answer that the study allows, in words.

        Parameters
        ----------
        level : float
            Of the bands.
        **questions
            ``correlate``, a list of columns to set beside the curves; ``within``, as for `correlation`; ``trials``,
            ``agreement`` and ``session``, as for `reliability`; and the number of ``components``.
        """
        return findings.Findings(self._study, level, questions).summary(self.warnings())

    def report(
        self,
        folder: Place,
        level: float = 0.95,
        *,
        overwrite: bool = False,
        **questions: Unpack[findings.Questions],
    ) -> Summary:
        """Write report.html, summary.json, variation.csv and scores.csv; returns the `summary`."""
        return findings.Findings(self._study, level, questions).report(
            self.warnings(), as_path(folder), overwrite
        )

    def __repr__(self) -> str:
        return "\n".join(findings.description(self._study))
