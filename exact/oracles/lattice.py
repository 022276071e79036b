"""A small mixed model, Gaussian or heavy-tailed, by enumerating its indicators and quadrature over the rest.

At each coefficient d_i = b_0 + b_1 x_i + u_unit(i) + e_i. The priors are fixed: each b is zero with
probability 1 - PI and otherwise has variance 1; s ~ InvGamma(1, 1); and q ~ chi-squared(1). The
lattices are fine and wide enough for a few curves with d and x of unit scale.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from bayesfanova.exact.oracles.marginals import Marginals, indicators, mixture

PI = 0.5
Shape = Callable[[np.ndarray], np.ndarray]  # a log density at unit scale, up to a constant

_EFFECT = np.append(0.0, np.arange(-40, 41) / 8)  # the spike, then the slab's lattice
_LEVEL = np.arange(-144, 145) / 16  # b_0 + u
_LOG_S = np.arange(-13, 13) * 0.3
_ROOT_Q = (np.arange(28) + 0.5) * 0.16


def normal(z: np.ndarray) -> np.ndarray:
    return -(z**2) / 2


def laplace(z: np.ndarray) -> np.ndarray:
    return -np.sqrt(2) * np.abs(z)


def student(df: float) -> Shape:
    return lambda z: -(df + 1) / 2 * np.log1p(z**2 / df)


def _masses(shape: Shape, offsets: np.ndarray, scale: np.ndarray, step: float) -> np.ndarray:
    """A density's values at lattice points, as shares of its total over a lattice without end."""
    total = np.exp(shape(np.arange(-4000, 4001) * step / scale[..., None])).sum(axis=-1)
    return np.exp(shape(offsets / scale)) / total


def _joint(d: np.ndarray, x: np.ndarray, unit: np.ndarray | None, tails: Shape, slab: Shape) -> np.ndarray:
    """The posterior's mass on the lattice (b_0, q, b_1, s)."""
    level, sd = _EFFECT if unit is None else _LEVEL, np.exp(_LOG_S / 2)
    spread = _masses(tails, level - _EFFECT[:, None, None], _ROOT_Q[:, None], 1 / 16)
    joint = np.ones((len(_EFFECT), 1 if unit is None else len(_ROOT_Q), len(_EFFECT), len(sd)))
    for rows in [np.arange(len(d))] if unit is None else [np.flatnonzero(unit == u) for u in np.unique(unit)]:
        fit = sum(tails((d[i] - level[:, None, None] - _EFFECT[:, None] * x[i]) / sd) for i in rows)
        likelihood = np.exp(fit - len(rows) * np.log(sd))
        joint *= likelihood[:, None] if unit is None else np.tensordot(spread, likelihood, 1)
    effect = np.append(1 - PI, PI * _masses(slab, _EFFECT[1:], np.ones(1), 1 / 8))
    joint *= effect[:, None, None, None] * effect[:, None] * stats.invgamma.pdf(sd**2, 1) * sd**2
    if unit is not None:
        joint *= stats.halfnorm.pdf(_ROOT_Q)[:, None, None]
    return joint / joint.sum()


def lattice_marginals(
    d: np.ndarray, x: np.ndarray, unit: np.ndarray | None, tails: Shape, slab: Shape
) -> dict[str, Marginals]:
    """``B`` and ``gamma`` (2, nodes), flattened, and ``log s`` and ``q`` (nodes), for d of shape (n, nodes)."""
    margins: list[list[np.ndarray]] = [[], [], [], []]
    for column in d.T:
        joint = _joint(column, x, unit, tails, slab)
        for axis, margin in enumerate(margins):
            margin.append(joint.sum(axis=tuple({0, 1, 2, 3} - {axis})))
    effects = np.transpose(margins[0] + margins[2])
    result = {
        "B": mixture(effects, _EFFECT[:, None]),
        "gamma": indicators(1 - effects[0]),
        "log s": mixture(np.transpose(margins[3]), _LOG_S[:, None]),
    }
    return (
        result if unit is None else result | {"q": mixture(np.transpose(margins[1]), _ROOT_Q[:, None] ** 2)}
    )
