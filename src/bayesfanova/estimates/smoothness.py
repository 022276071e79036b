"""How large the bends of a smooth term are, if they have the prior N(0, g Sigma).

An effect lies in a few of Sigma's directions, and all the others vote for none. So the evidence of all directions
together would smooth it away. The weights of g are the mean of the evidences of single directions: the leading
principal components, and points along x.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesfanova.data.grids import spread_out
from bayesfanova.estimates.normal_curves import principal_axes

SIZES = np.exp(np.linspace(-3, 12, 61))  # of g, over the squared standard error of the gentlest bend
COMPONENTS, POINTS = 8, 16  # the directions


def bend_sizes(
    bends: np.ndarray, unscaled: np.ndarray, noise: np.ndarray, df: int, shares: np.ndarray
) -> np.ndarray:
    """The quantiles of g at these ``shares``.

    The estimates ``bends`` (J, T) have the covariance ``unscaled`` (J, J) ⊗ Sigma, and the cross-product of ``noise``
    (rows, T) is an estimate of ``df`` times Sigma.
    """
    errors, vectors = np.linalg.eigh(unscaled)
    rows = np.vstack([(vectors / np.sqrt(errors)).T @ bends, noise])
    size = np.linalg.norm(rows, axis=0)
    rows = rows[:, size > 1e-8 * size.max()] / size[size > 1e-8 * size.max()]
    components = principal_axes(rows)[: min(COMPONENTS, df)]
    views = np.hstack([rows @ components.T, rows[:, spread_out(rows.shape[1], POINTS)]]) ** 2
    sizes = SIZES * errors[0]
    variance = 1 + np.append(0, sizes)[:, None] / errors
    squares = 1 / variance @ views[: len(errors)] + views[len(errors) :].sum(axis=0)
    logs = -np.log(variance).sum(axis=1, keepdims=True) / 2 - (len(errors) + df) / 2 * np.log(squares)
    weights = special.softmax(special.logsumexp(logs[1:] - logs[0], axis=1))
    return np.exp(np.interp(shares, np.cumsum(weights) - weights / 2, np.log(sizes)))
