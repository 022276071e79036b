"""The sources of variation in a study, by analysis of variance at each x (Henderson's third method).

Each source is what one more grouping takes from the residual sum of squares. Equating those sums to their expectations
gives the variance components, whatever the numbers of trials.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from bayesfanova.data.factors import Factor
from bayesfanova.estimates.residuals import unit_residuals
from bayesfanova.exact.variation.pivots import MeanSquare, Side

ZERO = 1e-9


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """(n, levels), for the levels that occur."""
    codes = np.unique(codes, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def cells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def is_within(factor: Factor, unit: np.ndarray) -> bool:
    """Whether some unit has more than one of its levels."""
    return bool(cells(unit, factor.codes).max() >= len(np.unique(unit)))


class Residual:
    """What least squares leaves, for the columns X and ``groupings`` that each lie within the ``unit``s."""

    def __init__(self, X: np.ndarray, groupings: Sequence[np.ndarray], unit: np.ndarray, units: int) -> None:
        self._members = [np.flatnonzero(unit == code) for code in np.unique(unit)]
        self._by_unit = sparse.csr_array(
            (np.ones(len(unit)), (unit, np.arange(len(unit)))), (units, len(unit))
        )
        self._groups = sparse.csr_array((len(X), 0))
        if groupings:
            blocks = [
                linalg.orth(
                    np.hstack([codes[rows, None] == np.unique(codes[rows]) for codes in groupings]) * 1.0
                )
                for rows in self._members
            ]
            self._groups = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))[
                np.argsort(np.concatenate(self._members))
            ]
        directions, sizes, right = np.linalg.svd(self._beyond_groups(X), full_matrices=False)
        kept = sizes > ZERO * np.linalg.norm(X)
        self._basis, self._solve = directions[:, kept], right[kept].T / sizes[kept]
        self.absorbed = (
            X @ linalg.null_space(right[kept]) if kept.any() else X
        )  # what the groupings hold of X
        self.df = len(X) - self._groups.shape[1] - self._basis.shape[1]

    def _beyond_groups(self, values: np.ndarray) -> np.ndarray:
        return values - self._groups @ (self._groups.T @ values)

    def of(self, values: np.ndarray) -> np.ndarray:
        left = self._beyond_groups(values)
        left -= self._basis @ (self._basis.T @ left)
        return left * (
            np.abs(left).max(axis=0) > 1e-12 * np.abs(values).max(axis=0)
        )  # or rounding would count

    def effects(self, values: np.ndarray) -> np.ndarray:
        """(p, T): those of X that the groupings leave to be estimated."""
        return self._solve @ (self._basis.T @ values)

    def squares(self, values: np.ndarray) -> np.ndarray:
        """(1 + units, T): the sum of squares, and then the same without each unit."""
        left = self.of(values)
        lost = self._by_unit @ unit_residuals(left, self._basis, self._members) ** 2
        return (left**2).sum(axis=0) - np.vstack([0 * lost[0], lost])

    def expected(self, codes: np.ndarray) -> np.ndarray:
        """(1 + units,): what effects of these levels, with unit variance, add to the `squares`."""
        Z = indicators(codes)
        along = self._groups.T @ Z
        of_unit = (self._by_unit @ self._groups**2) @ (along**2).sum(axis=1)
        each = self._by_unit.sum(axis=1) - of_unit
        total = each.sum() - ((Z.T @ self._basis) ** 2).sum()
        return total - np.append(0, each)

    def mean_square(self, values: np.ndarray) -> MeanSquare:
        squares = self.squares(values) / np.maximum(self.expected(np.arange(len(values))), 0.5)[:, None]
        return MeanSquare(squares[0], self.df, squares[1:], self.of(values))


class Sources:
    """Variance components for nested or crossed ``groupings``, the coarsest first, and then the residual.

    A grouping that leaves no degrees of freedom, or takes none, is not ``kept``. ``sessions`` are the columns of X and
    the codes of a fixed factor whose effects also count as a component, which then comes last.

    Attributes
    ----------
    squares : list of MeanSquare
    weights : ndarray, shape (components, sources)
        The components are these sums of the mean squares.
    """

    def __init__(
        self,
        values: np.ndarray,
        X: np.ndarray,
        groupings: Sequence[np.ndarray],
        unit: np.ndarray,
        units: int,
        sessions: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        fits, self.kept = [Residual(X, [], unit, units)], list[int]()
        for j, codes in enumerate(groupings):
            fit = Residual(X, [*(groupings[k] for k in self.kept), codes], unit, units)
            if 0 < fit.df < fits[-1].df:
                fits, self.kept = [*fits, fit], [*self.kept, j]
        effects = [*(groupings[k] for k in self.kept), np.arange(len(X))]
        differences = np.eye(len(fits)) - np.eye(len(fits), k=1)
        if sessions is not None and self.kept:
            fits.append(Residual(X[:, ~sessions[0]], effects[:1], unit, units))
            effects.append(sessions[1])
            differences = linalg.block_diag(differences, 1)
            differences[-1, 1] = -1
        df = differences @ [fit.df for fit in fits]
        sums = np.tensordot(differences, [fit.squares(values) for fit in fits], 1).swapaxes(0, 1)
        expected = np.tensordot(differences, [[fit.expected(codes) for codes in effects] for fit in fits], 1)
        # Leaving a unit out changes the expectations too, so its components are put back on the whole study's scale.
        expected = expected.transpose(2, 0, 1)
        components = np.linalg.pinv(expected, 1e-10) @ sums
        self.weights = np.linalg.pinv(expected[0], 1e-10) * df
        lost = np.linalg.matrix_rank(expected, 1e-8) < len(df)  # a unit that alone shows some source
        squares = expected[0] / df[:, None] @ np.where(lost[:, None, None], components[0], components)
        rows = np.tensordot(differences, [fit.of(values) for fit in fits], 1)
        self.df = fits[0].df
        self.squares = [
            MeanSquare(squares[0, j].clip(0), df[j], squares[1:, j], rows[j]) for j in range(len(df))
        ]

    def variance(self, shares: np.ndarray) -> Side:
        """The sum of the components, each times its share."""
        return Side(self.squares, (shares @ self.weights)[:, None])
