"""The fit of a matrix normal model, as a user holds it."""

from __future__ import annotations

import numpy as np

from bayesfanova.core import new_curves
from bayesfanova.core.steps import At
from bayesfanova.exact.grove.fit import ExactFit
from bayesfanova.exact.matrix_normal.posterior import MatrixNormalPosterior
from bayesfanova.posterior.function import FunctionPosterior


class MatrixNormalFit(ExactFit):
    """A fitted `MatrixNormal`. It also has everything that `ExactFit` and `Fit` have."""

    internals: MatrixNormalPosterior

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
