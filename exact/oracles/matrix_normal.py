"""The matrix normal model as an oracle, for a sampler of the user's own."""

from __future__ import annotations

import numpy as np

from bayesfanova.exact.matrix_normal.regression import ConjugateRegression
from bayesfanova.exact.oracles.marginals import Marginals, log_inverse_gamma_mixture, student_mixture


def matrix_marginals(posterior: ConjugateRegression, chosen: np.ndarray) -> dict[str, Marginals]:
    """``B`` (column, node), which is t, and the log of Sigma's diagonal, at the ``chosen`` nodes and flattened."""
    squares, df, whole = posterior.diagonal[chosen], posterior.df, np.ones((1, 1))
    scale = np.sqrt(np.outer(posterior.unscaled.diagonal(), squares) / df)
    return {
        "B": student_mixture(whole, posterior.mean[:, chosen].reshape(1, -1), scale.reshape(1, -1), df),
        "log s": log_inverse_gamma_mixture(whole, df / 2, squares[None] / 2),
    }
