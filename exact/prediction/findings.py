"""How well a prediction does on the curves that were left out, in numbers, words and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfanova._errors import listing
from bayesfanova.data.curves import Curves
from bayesfanova.data.measures import in_brief
from bayesfanova.exact.prediction.cases import Cases, means
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.display import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CLEAR = 2.0  # standard errors, by which the curves must lower the loss
TIED = 1e-6  # classes whose probabilities are this close share the guess, or rounding error would choose
STAND_IN = "neighbouring points can stand in for each other"
METHOD = (
    "The outcome was regressed on the curves' cosine coefficients, with a normal prior whose size and smoothness were "
    "averaged over by their evidence. For classes, their indicators were regressed so, and a discriminant of the "
    "left-out fits gave the probabilities. Errors are those of leaving out each independent unit in turn."
)


def description(formula: str, curves: Curves, cases: Cases) -> list[str]:
    kind = f"the classes {listing(cases.classes.levels)}" if cases.classes else "a number"
    lines = [f"Prediction: {formula}", str(curves), f"  {cases.outcome}: {kind}"]
    lines += [f"  {predictor.describe()}" for predictor in cases.design.predictors.values()]
    if cases.subject and cases.averaged:
        lines.append(f"The curves of each {cases.subject.name} are averaged, and give one prediction.")
    elif cases.subject:
        lines.append(
            f"{cases.outcome} varies within the levels of {cases.subject.name}, so each curve gets its own prediction. "
            f"A {cases.subject.name}'s curves count as one, and are left out together."
        )
    if cases.copies:
        lines.append(
            f"{cases.copies} curves are copies of others. Copies count as one, and are left out together."
        )
    return lines


def labelled(predictions: pd.DataFrame, design: pd.DataFrame) -> pd.DataFrame:
    """For a file: with the flags, and with the labels of single curves."""
    table = predictions.assign(unusual=predictions.index.isin(predictions.attrs["unusual"])).reset_index()
    names = [run[0] for run in in_brief(design).values() if len(run) == 1 and run[0] not in table]
    return (
        pd.concat([table, design[names]], axis=1) if isinstance(predictions.index, pd.RangeIndex) else table
    )


def shown(predictions: pd.DataFrame, design: pd.DataFrame) -> pd.DataFrame:
    """For a reader, to whom a probability of 3e-19 would claim too much."""
    rounded = predictions if list(predictions) == ["mean", "lower", "upper"] else predictions.round(3)
    return labelled(rounded, design).set_index(predictions.index.name)


class Check:
    """From left-out predictions (cases, 1), or probabilities (cases, classes), with the curves and without them."""

    def __init__(self, cases: Cases, predicted: np.ndarray, guessed: np.ndarray) -> None:
        self._cases, self._predicted, self._guessed = cases, predicted, guessed

    def table(self) -> pd.DataFrame:
        cases = self._cases
        table = pd.DataFrame(
            self._predicted, cases.rows.index, list(cases.classes.levels) if cases.classes else ["mean"]
        )
        observed = (
            np.take(cases.classes.levels, cases.codes)
            if cases.classes and cases.codes is not None
            else cases.Z[:, 0]
        )
        table.insert(0, "observed", observed, allow_duplicates=True)
        return table

    def _losses(self, predicted: np.ndarray) -> np.ndarray:
        """(units,): squared errors, or log losses."""
        codes = self._cases.codes
        if codes is None:
            return means((predicted - self._cases.Z)[:, 0] ** 2, self._cases.unit)
        return means(-np.log(predicted[np.arange(len(codes)), codes].clip(1e-300)), self._cases.unit)

    def _errors(self) -> pd.DataFrame:
        rows, codes = {}, self._cases.codes
        for name, predicted in (("with the curves", self._predicted), ("with no curve", self._guessed)):
            loss = self._losses(predicted).mean()
            if codes is None:
                rows[name] = {"root mean squared error": np.sqrt(loss)}
            else:
                best = predicted > predicted.max(axis=1, keepdims=True) - TIED
                right = best[np.arange(len(codes)), codes] / best.sum(axis=1)
                wrong = 1 - means(right, self._cases.unit).mean()
                rows[name] = {"share wrong": wrong, "log loss": loss}
        return pd.DataFrame.from_dict(rows, orient="index")

    def summary(self, description: list[str], warnings: list[str]) -> Summary:
        cases, errors = self._cases, self._errors()
        tables, ours, guess = {"Error on left-out curves": errors}, errors.iloc[0], errors.iloc[1]
        other = "the other columns alone" if cases.design.predictors else "guessing with no curve"
        if cases.classes is None or cases.codes is None:
            error, without = (plain(row.iloc[0], 3) for row in (ours, guess))
            size = f"The typical error in {cases.outcome} is {error}, against {without} for {other}."
        else:
            size = (
                f"The class is wrong for {ours.iloc[0]:.1%} of curves, against {guess.iloc[0]:.1%} for {other}. The "
                f"log loss is {ours.iloc[1]:.3f}, against {guess.iloc[1]:.3f}."
            )
            counts, levels = np.zeros((len(cases.classes.levels),) * 2, int), cases.classes.levels
            np.add.at(counts, (cases.codes, self._predicted.argmax(axis=1)), 1)
            confusion = pd.DataFrame(
                counts, pd.Index(levels, name="true"), pd.Index(levels, name="predicted")
            )
            tables["Confusion table"] = confusion
        gain = self._losses(self._guessed) - self._losses(self._predicted)
        if gain.mean() > CLEAR * gain.std(ddof=1) / np.sqrt(len(gain)):
            verdict = f"The curves clearly help to predict {cases.outcome}."
        else:
            verdict = f"The curves add nothing clear to the prediction of {cases.outcome}: any gain is within chance."
        caution = f"The weights along x do not locate a cause, since {STAND_IN}."
        rule = "judged on curves that were left out"
        findings = [verdict, size, caution]
        return Summary(
            description, rule, findings, pd.DataFrame(), tables, warnings, heading="What the curves predict"
        )

    def plot(self, ax: Axes | None) -> Axes:
        from bayesfanova.plots.predictions import plot_calibration, plot_predicted

        if self._cases.codes is None:
            return plot_predicted(self._cases.Z[:, 0], self._predicted[:, 0], self._cases.outcome, ax)
        return plot_calibration(self._predicted, self._cases.codes, ax)
