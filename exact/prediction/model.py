"""A number or a class from a curve: the model, and its fit."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayesfanova._errors import InputError, check_count, check_probability, listing, warn
from bayesfanova.answers.new_curves import like_fitted
from bayesfanova.core.draws import Run
from bayesfanova.data.curves import Curves, detached
from bayesfanova.data.filling import without_gaps
from bayesfanova.data.images import Images, Pixels
from bayesfanova.data.warnings import COPIES, unheard
from bayesfanova.design.predictors import Level
from bayesfanova.exact.prediction import findings
from bayesfanova.exact.prediction.cases import Cases
from bayesfanova.exact.prediction.classes import Classifier, corners
from bayesfanova.exact.prediction.regression import Regression
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.surface import function_on
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import Place, as_path, check_folder
from bayesfanova.runtime.limits import require_memory
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Seed, Stream, resolve_seed
from bayesfanova.saving import storage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNUSUAL = 1.25  # times the distance of the furthest fitted curve from the others


def _as_curves(data: object) -> Curves:
    if not isinstance(data, Curves | Images):
        raise InputError(f"Give Curves or Images, with their design, and not {type(data).__name__}.")
    return Pixels.of(data) if isinstance(data, Images) else data


class ScalarOnFunction:
    """Predict a number or a class from a curve, in closed form and with nothing to tune.

    ::

        z_i = x_i' a + ∫ y_i(x) beta(x) dx + e_i,    beta's cosine coefficients ~ N(0, g s² / frequency^alpha)

    The size g and the smoothness alpha are averaged over by their evidence. For classes, z stands for their indicators,
    and a discriminant of the left-out fits gives the probabilities.

    Parameters
    ----------
    formula : str
        The outcome's column, such as "fat", and any other columns, as in "score ~ age + sex". A column of text, or one
        within C(), gives classes. ``(1|sample)`` keeps a unit's curves on one side of every split, and averages them
        if they share their outcome. Copied curves are kept together too.
    curves : Curves or Images
        Small gaps are interpolated.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> coffee = bf.load_example("coffee")
    >>> fit = bf.exact.ScalarOnFunction("origin", coffee[1:]).fit()
    >>> fit.predict(coffee[:1]).idxmax(axis=1).item() == coffee.design["origin"][0]
    True
    """

    def __init__(self, formula: str, curves: Curves | Images) -> None:
        if isinstance(curves, str):
            raise InputError("The formula comes first, then the curves.")
        self.formula, self._curves = formula, without_gaps(detached(_as_curves(curves)), "A prediction")
        n, length = self._curves.values.shape
        require_memory(
            8.0 * (8 * n + 10 * min(n, length)) * length, "This prediction", "Use fewer points or curves."
        )
        self._cases = Cases(formula, self._curves)
        for warning in unheard(self.warnings(), self._curves.announced):
            warn(warning)

    @property
    def data(self) -> Curves | Images:
        """A copy of the curves or images."""
        return self._curves.images if isinstance(self._curves, Pixels) else detached(self._curves)

    def warnings(self) -> list[str]:
        """Signs that the data or the formula mislead. Copied curves are allowed for, so they are not among them."""
        found = [text for text in self._curves.warnings() if COPIES not in text]
        return found + [
            text for text in self._cases.design.warnings() if repr(self._cases.outcome) not in text
        ]

    def fit(self, draws: int = 2000, *, random_seed: Seed = None) -> PredictionFit:
        """Compute the posterior. Only the band of `PredictionFit.coefficient` needs the ``draws`` and the seed."""
        check_count("draws", draws)
        with working("Fitting the prediction"):
            return PredictionFit(self, self._curves, self._cases, Run(resolve_seed(random_seed), draws))

    def __repr__(self) -> str:
        return "\n".join(findings.description(self.formula, self._curves, self._cases))


class PredictionFit:
    """A fitted `ScalarOnFunction`.

    Attributes
    ----------
    model : ScalarOnFunction
    random_seed : int
    """

    def __init__(self, model: ScalarOnFunction, curves: Curves, cases: Cases, run: Run) -> None:
        self.model, self.random_seed = model, run.random_seed
        self._curves, self._cases, self._run = curves, cases, run
        self._regression = Regression(
            cases.Z, cases.rows.X, cases.rows.F, cases.cosines.frequency, cases.unit
        )

    def _classifier(self, regression: Regression) -> Classifier | None:
        cases = self._cases
        return None if cases.codes is None else Classifier(regression, cases.Z, cases.codes, cases.unit)

    def predict(self, new_curves: Curves | Images, level: float = 0.95) -> pd.DataFrame:
        """The outcome of new curves, which must lie on the fitted grid.

        It warns of curves that are unlike any that was fitted, since their predictions may be far off.

        Returns
        -------
        DataFrame
            A row for each curve, or for each unit whose curves are averaged. For a number: its ``mean``, and the
            interval from ``lower`` to ``upper`` that holds it with the probability ``level``. For classes: a column of
            probabilities for each. ``attrs["unusual"]`` lists the rows that are unlike the fitted ones.
        """
        check_probability("level", level)
        cases, regression = self._cases, self._regression
        rows = cases.rows_of(without_gaps(like_fitted(_as_curves(new_curves), self._curves), "A prediction"))
        if cases.classes and (classifier := self._classifier(regression)):
            table = pd.DataFrame(
                classifier.probabilities(rows.X, rows.F), rows.index, list(cases.classes.levels)
            )
        else:
            mean, scale = (part[:, 0] for part in regression.predict(rows.X, rows.F))
            half = special.stdtrit(regression.df, (1 + level) / 2) * scale
            table = pd.DataFrame({"mean": mean, "lower": mean - half, "upper": mean + half}, rows.index)
        table.attrs["unusual"] = unusual = rows.index[regression.distances(rows.X, rows.F) > UNUSUAL].tolist()
        if unusual:
            named = f"{rows.index.name} {listing(unusual)}" + (
                " (counting from 0)" if rows.index.name == "curve" else ""
            )
            warn(
                f"{len(unusual)} of the {len(table)} new curves are unlike any that was fitted: {named}. Their "
                "predictions may be far off, whatever their intervals or probabilities say."
            )
        if (usual := np.median(cases.rows.counts)) >= 2 * rows.counts.min():
            warn(
                f"The fitted units were each the mean of {usual:g} curves, and some new ones have only "
                f"{rows.counts.min():g}. Their errors may be larger than stated."
            )
        return table

    @cached_property
    def _check(self) -> findings.Check:
        cases, predictions = self._cases, []
        without_curves = Regression(cases.Z, cases.rows.X, 0 * cases.rows.F[:, :1], np.ones(1), cases.unit)
        for regression in (self._regression, without_curves):
            classifier = self._classifier(regression)
            predictions.append(classifier.left_out() if classifier else cases.Z - regression.left_out)
        return findings.Check(cases, predictions[0], predictions[1])

    @property
    def left_out(self) -> pd.DataFrame:
        """Each fitted case's ``observed`` outcome, and its ``mean`` or probabilities from a fit without its unit."""
        return self._check.table()

    def coefficient(self, level: Level | None = None) -> FunctionPosterior:
        """The weight beta(x): what a rise in the curve at x adds to the outcome, for each unit of the curve and of x.

        Neighbouring points can stand in for each other, so it does not locate a cause. With classes, it is the weight
        for the indicator of the class ``level``. Of two classes, that is by default the second.
        """
        cases, combination, name = self._cases, np.ones(1), self._cases.outcome
        if (classes := cases.classes) is not None:
            if level is None and len(classes.levels) > 2:
                raise InputError(
                    f"Name one of the classes {listing(classes.levels)}, as each has its own weights."
                )
            code = 1 if level is None else classes.index(level)
            combination, name = corners(len(classes.levels))[code], f"{name} = {classes.levels[code]}"
        elif level is not None:
            raise InputError(
                f"{name!r} is a number, so it has no classes. Call coefficient() with no argument."
            )

        def draws() -> np.ndarray:
            rng = np.random.default_rng([self.random_seed, Stream.EFFECTS])
            return cases.cosines.coefficient(self._regression.draw_weights(combination, self._run.draws, rng))

        mean = cases.cosines.coefficient((self._regression.mean_weights() @ combination)[None])[0]
        f = function_on(self._curves, draws, f"weight for {name} ({findings.STAND_IN})", "weight", mean)
        f.is_difference = True
        return f

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the left-out predictions against the outcomes, or the probabilities' calibration; returns the Axes."""
        return self._check.plot(ax)

    def summary(self) -> Summary:
        """The error on left-out curves beside that of guessing with no curve, and whether the curves add anything."""
        description = findings.description(self.model.formula, self._curves, self._cases)
        return self._check.summary([*description, f"Seed: {self.random_seed}"], self.model.warnings())

    def report(
        self,
        folder: Place,
        level: float = 0.95,
        *,
        new_curves: Curves | Images | None = None,
        overwrite: bool = False,
    ) -> Summary:
        """Write report.html, summary.json, left_out.csv, fit.nc and any predictions.csv; returns the `summary`."""
        from bayesfanova.report import brief

        summary, tables, classes = (
            self.summary(),
            {"left_out.csv": self.left_out.reset_index()},
            self._cases.classes,
        )
        if new_curves is not None:
            table = self.predict(new_curves, level)
            tables["predictions.csv"] = findings.labelled(table, new_curves.design)
            summary.tables["Predictions"] = findings.shown(table, new_curves.design)
        *first, last = summary.findings
        levels: Iterable[Level | None] = classes.levels if classes and len(classes.levels) > 2 else [None]
        sections = [brief.Section("How well the curves predict", " ".join(first), self.plot)]
        sections += [
            brief.Section("The weights", "" if i else last, partial(self.coefficient(name).plot, level))
            for i, name in enumerate(levels)
        ]
        check_folder(as_path(folder), ["fit.nc"], overwrite)
        brief.write(summary, sections, findings.METHOD, tables, as_path(folder), overwrite)
        self.save(as_path(folder) / "fit.nc", overwrite=overwrite)
        return summary

    def save(self, path: Place, *, overwrite: bool = False) -> None:
        """Write the curves, the formula and the seed, from which `bayesfanova.load` computes the same fit."""
        content = {"kind": storage.PREDICTION, "formula": self.model.formula, "run": self._run}
        storage.write(content, self._curves, {}, as_path(path), overwrite)

    def __repr__(self) -> str:
        return f"Prediction of {self.model.formula} from the curves. See .summary() and .predict()."
