"""From a formula and curves to the arrays of a regression: the outcome, the other columns, and cosine coefficients."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.sparse.csgraph import connected_components

from bayesfanova._errors import InputError, listing
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor, column
from bayesfanova.data.images import surface_of
from bayesfanova.design.design import Design
from bayesfanova.design.formula import parse
from bayesfanova.estimates.residuals import groupings
from bayesfanova.exact.prediction.classes import corners

MOST_CLASSES = 30
LEAST_DF = 5


def read_formula(formula: str) -> tuple[str, bool, str]:
    """The outcome, whether C() makes classes of it, and the other terms."""
    pattern = r"\s*(C\()?\s*(`[^`]+`|[^~+`]+?)(?(1)\s*\))\s*(?:[~+](.*))?"
    if not isinstance(formula, str) or not (parts := re.fullmatch(pattern, formula, re.S)):
        raise InputError(
            "The formula comes first, and names the outcome, as in 'fat' or 'score ~ age + (1|subject)'."
        )
    return parts[2].strip("`"), bool(parts[1]), (parts[3] or "1").strip()


def columns_of(formula: str) -> list[str]:
    outcome, _, rest = read_formula(formula)
    return [outcome, *parse(rest).columns]


def means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    counts = np.bincount(codes)
    return sparse.csr_array((1 / counts[codes], (codes, np.arange(len(codes))))) @ values


class Cosines:
    """An orthogonal transform of each channel, or of an image. Channels may differ in units, so each gets one sd."""

    def __init__(self, curves: Curves) -> None:
        self._domain, self._surface = curves.domain, surface_of(curves)
        self._centre = curves.values.mean(axis=0)
        sd = np.sqrt(curves.domain.by_channel(curves.values.var(axis=0)).mean(axis=1))
        if not sd.any():
            raise InputError("The curves are all the same, so they can predict nothing.")
        self._sd = np.where(sd > 0, sd, np.inf).repeat(len(curves.axis))
        self._axes = (-2, -1) if self._surface else (-1,)
        shape = self._arranged(self._centre).shape
        self._shape, self.frequency = (
            shape,
            1 + np.linalg.norm(np.indices(shape)[-len(self._axes) :], axis=0).ravel(),
        )

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        return (
            np.nan_to_num(self._surface.as_images(values))
            if self._surface
            else self._domain.by_channel(values)
        )

    def features(self, values: np.ndarray) -> np.ndarray:
        arranged = self._arranged((values - self._centre) / self._sd)
        return fft.dctn(arranged, axes=self._axes, norm="ortho").reshape(len(values), -1)

    def coefficient(self, weights: np.ndarray) -> np.ndarray:
        """From the features' weights (draws, features) to beta(x), whose integral with a curve is their sum."""
        arranged = fft.idctn(weights.reshape(-1, *self._shape), axes=self._axes, norm="ortho")
        if self._surface:
            return self._surface.flattened(arranged) / self._surface.areas / self._sd
        return (arranged / np.gradient(self._domain.axis)).reshape(len(weights), -1) / self._sd


class Rows(NamedTuple):
    """One for each prediction."""

    X: np.ndarray
    F: np.ndarray
    index: pd.Index
    counts: np.ndarray  # of the curves that each is the mean of


class Cases:
    """What is fitted. Where a unit has one outcome, its curves are averaged; otherwise each curve is a case.

    Attributes
    ----------
    unit : ndarray, shape (cases,)
        Those that must stay on one side of a split: of one unit, or copies of each other.
    """

    def __init__(self, formula: str, curves: Curves) -> None:
        self.outcome, as_classes, rest = read_formula(formula)
        values = column(curves.design, self.outcome)
        if self.outcome in parse(rest).columns:
            raise InputError(
                f"{self.outcome!r} is the outcome, so it cannot be on the right of the formula too."
            )
        self.design, self.cosines = Design(rest, curves.design), Cosines(curves)
        design = self.design
        if (
            len(design.random) > 1
            or any(t.term and t.term.variables for t in design.random)
            or design.penalised
        ):
            raise InputError(
                "Beside the curves go plain terms, such as age or bs(age, df=4), and one (1|sample)."
            )
        if design.terms[0] != "Intercept":
            raise InputError("A prediction needs its intercept. Leave the 0 out of the formula.")
        self.classes = (
            Factor.read(curves.design, self.outcome) if as_classes or values.dtype.kind not in "iuf" else None
        )
        if values.nunique() < 2 or (self.classes is None and not np.isfinite(values).all()):
            raise InputError(f"{self.outcome!r} must vary and be finite, or there is nothing to predict.")
        Z = (
            corners(len(self.classes.levels))[self.classes.codes]
            if self.classes
            else values.to_numpy(float)[:, None]
        )
        self.subject = next(iter(groupings(design).values()), None)
        subject = self.subject.codes if self.subject else np.arange(len(Z))
        first = np.unique(subject, return_index=True)[1]
        self.averaged = self.subject is not None and bool((Z[first][subject] == Z).all())
        copy = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(curves.values), index=False))[0]
        self.copies = len(copy) - int(copy.max()) - 1
        links = sparse.csr_array((np.ones(len(Z)), (subject, copy)))
        unit = connected_components(links @ links.T, directed=False)[1][subject]
        kept = first if self.averaged else np.arange(len(Z))
        self.Z, self.unit, self.rows = Z[kept], unit[kept], self.rows_of(curves)
        self.codes = self.classes.codes[kept] if self.classes else None
        self._check_enough()

    def _check_enough(self) -> None:
        if (count := self.unit.max() + 1) - self.rows.X.shape[1] < LEAST_DF:
            raise InputError(
                f"{count} independent curves are too few to learn a prediction from, and to check it."
            )
        if np.linalg.matrix_rank(self.rows.X) < self.rows.X.shape[1]:
            raise InputError(
                "A term of the formula is the same for every unit, once its curves are averaged. Drop it."
            )
        if self.classes is None or self.codes is None:
            return
        if len(self.classes.levels) > MOST_CLASSES:
            raise InputError(
                f"{self.outcome!r} is text with {len(self.classes.levels)} values, and the limit is {MOST_CLASSES} "
                "classes. If it should be a number, look for a cell that is not one."
            )
        units = pd.Series(self.unit).groupby(self.codes).nunique()
        if rare := [self.classes.levels[code] for code in units.index[units < 3]]:
            raise InputError(
                f"Each class needs three or more independent curves, and {listing(rare)} has fewer."
            )

    def rows_of(self, curves: Curves) -> Rows:
        """A unit's curves give one row, if the fitted ones did and these name their units."""
        if lacking := [name for name in self.design.predictors if name not in curves.design]:
            raise InputError(f"The prediction uses {listing(lacking)}, which the new curves' design lacks.")
        X, names = (
            self.design.rows(curves.design),
            [name for t in self.design.random for name in t.group_columns],
        )
        if not self.averaged or not set(names) <= set(curves.design):
            index = pd.RangeIndex(len(X), name="curve")
            return Rows(X, self.cosines.features(curves.values), index, np.ones(len(X)))
        unit = Factor.crossing(curves.design, names)
        F = self.cosines.features(means(curves.values, unit.codes))
        return Rows(means(X, unit.codes), F, pd.Index(unit.levels, name=unit.name), np.bincount(unit.codes))
