"""The matrix normal model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core import assumptions
from bayesfanova.core.model import prior_table
from bayesfanova.core.problem import Options, Specification, Units, curves_only
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.exact.matrix_normal.fit import MatrixNormalFit
from bayesfanova.exact.matrix_normal.prior import MatrixOptions, MatrixPrior, MatrixProblem, learn, pose
from bayesfanova.exact.model import ExactModel
from bayesfanova.wavelets.transform import DEFAULT_WAVELET


class MatrixNormal(ExactModel[MatrixNormalFit]):
    """Functional ANOVA with a full covariance, in closed form.

    ::

        y_i ~ N(B' x_i, Sigma),  B flat,  Sigma ~ InvWishart(T, weight S0)

    S0 has independent wavelet coefficients, and the curves' own variance along x. A contrast is then multivariate
    t about its least-squares estimate: nothing is shrunk, and the bands hold for an effect of any shape.

    Parameters
    ----------
    formula : str
        Fixed effects: factors, covariates and interactions.
    curves : Curves
        Independent, without missing points, and more than there are fixed effects.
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

    family, fit_type = FAMILIES["matrix-normal"], MatrixNormalFit
    saved_types = (MatrixOptions, MatrixPrior)
    problem: MatrixProblem
    prior: MatrixPrior

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        weight: float = 2.0,
        prior_null: float = 0.5,
    ) -> None:
        super().__init__(formula, curves, MatrixOptions(wavelet, boundary, weight, prior_null))

    @classmethod
    def pose(
        cls, formula: Specification, data: Curves | Points, options: Options, units: Units | None = None
    ) -> MatrixProblem:
        assert isinstance(options, MatrixOptions)
        return pose(cls.family, formula, curves_only(cls.family, data), options, units)

    def learn(self) -> MatrixPrior:
        return learn(self.problem)

    @property
    def priors(self) -> pd.DataFrame:
        """The two numbers that can be set, and the size of S0 in the data's units."""
        options, sd = self.problem.options, self.problem.units.size * float(np.sqrt(self.prior.psi.mean()))
        rows = {
            "weight": (
                f"curves' worth of a covariance of sd {sd / np.sqrt(options.weight):.4g}",
                options.weight,
            ),
            "prior_null": ("the chance that a term has no effect", options.prior_null),
        }
        return prior_table(rows)

    def draw_prior(self, count: int, seed: int) -> tuple[MatrixNormalFit, np.ndarray]:
        raise InputError(
            "The matrix normal model's effects have a flat prior, from which nothing can be drawn."
        )

    def find_doubts(self) -> list[str]:
        return super().find_doubts() + assumptions.unequal_variances(self.problem)
