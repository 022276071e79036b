"""The matrix normal model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, warn
from bayesfanova.answers import new_curves
from bayesfanova.api.model import forwarded, model_of
from bayesfanova.assumptions import residuals as assumptions
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import Options, Specification, Standardisation, curves_only
from bayesfanova.core.registry import FAMILIES
from bayesfanova.core.steps import At
from bayesfanova.data.curves import Curves, Points, detached
from bayesfanova.data.images import Images
from bayesfanova.estimates.spreads import Spreads
from bayesfanova.exact.fit import ExactFit
from bayesfanova.exact.matrix_normal.pointwise import Pointwise
from bayesfanova.exact.matrix_normal.pointwise_posterior import PointwisePosterior, refuse
from bayesfanova.exact.matrix_normal.posterior import MatrixNormalPosterior
from bayesfanova.exact.matrix_normal.prior import (
    LEAST_WEIGHT,
    MatrixOptions,
    MatrixPrior,
    MatrixProblem,
    learn,
    pose,
)
from bayesfanova.exact.model import ExactEngine, ExactModel
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.display import and_list
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

if TYPE_CHECKING:
    from bayesfanova.exact.grove.fit import GroveFit

_THE_GROVES = "pmap", "calls", "plot_pmap", "hyperparameters", "converged"  # earlier releases gave them here


class _NoGrove(InputError, AttributeError):
    """So that hasattr is simply False."""


class MatrixNormalFit(ExactFit):
    """A fitted `MatrixNormal`. It also has everything that `ExactFit` and `Fit` have."""

    internals: MatrixNormalPosterior

    @cached_property
    def grove(self) -> GroveFit:
        """The exact Markov grove of the same formula and curves. It is another model, and takes no random terms."""
        from bayesfanova.exact.grove.fit import GroveFit  # loads the compiler

        try:
            return GroveFit(model_of(self.internals.grove.engine), self.internals.grove)
        except InputError as error:
            raise _NoGrove(str(error)) from None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name not in ("grove", *_THE_GROVES):
                return forwarded(self, name)
            if name == "grove":  # the property failed, and says why again
                return type(self).grove.func(self)
            answer = getattr(self.grove, name)
            warn(
                f"{name} is the answer of a Markov grove, not of this matrix normal model. Write fit.grove.{name}."
            )
            return answer

    def predict(self, at: At = None, *, noise: bool = True) -> FunctionPosterior:
        """The posterior predictive distribution of a new curve.

        Parameters
        ----------
        at : dict, optional
            Design values, as in `mean_curve`. A subject that was seen brings its own effects; a new label, or none,
            is a new subject. Calls with different settings give independent draws.
        noise : bool
            False leaves out the curve's own error, which gives the subject's mean curve. For a new subject that is
            the mean of as many trials as the fitted subjects had.
        """
        row = new_curves.described(self.internals.problem.design, at, self.internals.engine.spread_columns)
        curves = self.internals.new_mean(
            row, 1 if noise else np.inf, new_curves.stream(self.internals.draws, *new_curves.labels(row))
        )
        return self.internals.function(lambda: curves, "new curve" if noise else "unit's mean curve")

    def problem(self) -> xr.Dataset:
        """The standardised data and prior whose posterior this is, for checking a sampler of your own.

        ::

            d_i ~ N(B' X_i, Sigma),  B flat,  Sigma ~ InvWishart(df, diag(psi))

        Returns
        -------
        Dataset
            ``d`` (curve, node), ``X`` (curve, column), ``term_of_column``, ``psi`` (node) and ``df``. Where groups
            differ in spread, each row of ``d`` and ``X`` is already divided by the root of its ``multiple`` (curve).
            A fit with random terms has no such problem.
        """
        fit, exact = self.internals, self.internals.exact
        multiple = fit.prior.spreads[0].by_row if fit.prior.spreads else np.ones(len(exact.X))
        variables = {
            "d": (("curve", "node"), fit.problem.d / np.sqrt(multiple)[:, None]),
            "X": (("curve", "column"), exact.X),
            "term_of_column": ("column", fit.problem.term),
            "multiple": ("curve", multiple),
            "psi": ("node", fit.prior.psi),
            "df": len(fit.prior.psi) - 1 + fit.prior.df,
        }
        return xr.Dataset(variables, {"column": fit.problem.design.columns}).copy(deep=True)


class MatrixNormalEngine(ExactEngine[MatrixNormalPosterior]):
    family = FAMILIES["matrix-normal"]
    learns_scale = True
    problem: MatrixProblem
    prior: MatrixPrior

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> MatrixProblem:
        assert isinstance(options, MatrixOptions)
        return pose(cls.family, formula, curves_only(cls.family, data), options, units)

    def learn(self) -> MatrixPrior:
        return learn(self.problem)

    @property
    def data(self) -> Curves:
        return detached(self.problem.given)

    def refuse_edits(self, user: str) -> None:
        if self.problem.covariates:
            refuse(self.problem, f"the refits that {user} needs")

    def why_no_refits(self, unit: np.ndarray) -> str:
        return "" if self.problem.filled is not None else refuse(self.problem, "predictions")

    @property
    def priors(self) -> pd.DataFrame:
        """The two numbers that can be set, and the size of S0 in the data's units."""
        if self.problem.filled is None:
            return prior_table({})
        options = self.problem.options
        psi = self.prior.subjects.psi[:, 0, 0] if self.prior.subjects else self.prior.psi
        sd = self.problem.units.size * float(np.sqrt(psi.mean()))
        rows = {
            "weight": (
                f"curves' worth of a covariance of sd {sd / np.sqrt(max(options.weight, LEAST_WEIGHT)):.4g}",
                options.weight,
            ),
            "prior_null": ("the chance that a term has no effect", options.prior_null),
        }
        return prior_table(rows)

    def draw_prior(self, count: int, seed: int) -> tuple[MatrixNormalPosterior, np.ndarray]:
        raise InputError(
            "The matrix normal model's effects have a flat prior, from which nothing can be drawn."
        )

    def on_scale_of(self, other: Self) -> Self:
        scaled = self.in_units_of(other)
        prior, theirs = scaled.prior, other.prior
        if prior.subjects is None or theirs.subjects is None:
            alike = prior.subjects is theirs.subjects
            return self.of(scaled.problem, replace(prior, psi=theirs.psi) if alike else prior)
        alike = prior.subjects.psi.shape == theirs.subjects.psi.shape
        subjects = replace(prior.subjects, psi=theirs.subjects.psi) if alike else prior.subjects
        return self.of(scaled.problem, replace(prior, psi=theirs.psi, subjects=subjects))

    def with_sizes(self, factor: float) -> dict[str, Self]:
        if self.problem.filled is None:
            refuse(self.problem, "a prior to vary")
        options = replace(self.problem.options, weight=factor * self.problem.options.weight)
        return {"weight": self.of(replace(self.problem, options=options))}

    @property
    def spread_columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, spreads in self._spreads() for name in spreads.columns))

    def _spreads(self) -> list[tuple[str, Spreads]]:
        """Each with the name of what it is the spread of."""
        subjects, subject_prior = self.problem.subjects, self.prior.subjects
        if subjects is None or subject_prior is None:
            return [("", spreads) for spreads in self.prior.spreads]
        names = np.array(["mean curve", *(term.name for term in subjects.terms[1:])])[subjects.term]
        each = enumerate(self.prior.spreads)
        return [
            *((", ".join(dict.fromkeys(names[subject_prior.spread == j])), one) for j, one in each),
            ("trials", subject_prior.trials),
        ]

    def find_warnings(self) -> list[str]:
        if self.problem.filled is None:  # the checks of residuals would see only a covariate's stand-in
            general = self.problem.given.warnings() if self.problem.covariates else super().find_warnings()
            return general + Pointwise(self.problem).warnings()
        if self.problem.subjects:
            return super().find_warnings() + self.problem.subjects.warnings()
        return super().find_warnings() + assumptions.unequal_variances(self.problem, self.spread_columns)

    def describe(self) -> list[str]:
        *lines, settings = super().describe()
        if subjects := self.problem.subjects:
            names = [f"effect of {term.name}" if term.variables else "mean curve" for term in subjects.terms]
            lines.append(f"Each {subjects.unit.name} enters by its own {and_list(names)}.")
        for name, spreads in self._spreads():
            lines += [(f"{name}: " if name else "") + spreads.describe()] if spreads.columns else []
        if self.problem.filled is None:
            what = f"The response, {self.problem.data.y_label}," if self.problem.covariates else "It"
            return [
                *lines,
                f"{what} is fitted by least squares at each x, with bands that are joined along x.",
            ]
        if gaps := np.isnan(self.problem.data.values).sum():
            lines.append(
                f"At the {gaps} missing values, the same subject's other trials give its own effects."
            )
        return [*lines, settings]

    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> MatrixNormalPosterior:
        return (PointwisePosterior if self.problem.filled is None else MatrixNormalPosterior)(
            self, run, groups
        )

    def fit_type(self) -> type[MatrixNormalFit]:
        return MatrixNormalFit


class MatrixNormal(ExactModel[MatrixNormalFit]):
    """Functional ANOVA with a full covariance, in closed form.

    ::

        y_i ~ N(B' x_i, m_i Sigma),  B flat,  Sigma ~ InvWishart(T - 1, weight S0)

    S0 has independent wavelet coefficients, and the curves' own variance along x. A contrast is then multivariate
    t about its least-squares estimate: nothing is shrunk, and the bands hold for an effect of any shape. The
    multiple m_i is 1, unless curve i is in a group of another spread.

    With a random term such as ``(1|subject)``, each subject's own effects are estimated first: its mean curve, and
    its differences and slopes for whatever varies within subjects. Those curves are the y_i.

    Parameters
    ----------
    formula : str
        Factors, covariates and interactions; and random terms of one kind of unit, such as ``(1|subject)``,
        ``(1|subject/condition)`` or ``(speed|subject)``. ``s(age)`` is a smooth effect. In ``"knee ~ group + hip"``,
        where hip is a channel, each x is regressed on the value of hip at that x.
    curves : Curves or Images
        More than there are fixed effects. Trials may have missing points if the formula has a random term.
    strata : str or False, optional
        A column whose levels each have their own spread. By default the formula's groups have, if they clearly differ.
        False gives all curves one covariance.
    wavelet, boundary
        As for `MarkovGrove`.
    weight : float
        How many curves' worth of S0 is added to the residuals' cross-product.
    prior_null : float
        The prior probability that a term has no effect, for ``pjap``.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.exact.MatrixNormal("period", bf.load_example("elnino")).fit(random_seed=1)
    >>> round(float(fit.contrast("period", "1990-2010", "1950-1969").mean.mean()), 2)
    0.58
    """

    def __init__(
        self,
        formula: str,
        curves: Curves | Images,
        *,
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        weight: float = 2.0,
        prior_null: float = 0.5,
        strata: str | Literal[False] | None = None,
    ) -> None:
        super().__init__(
            MatrixNormalEngine, formula, curves, MatrixOptions(wavelet, boundary, weight, prior_null, strata)
        )
