"""Raw design matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bayesfanova._errors import InputError
from bayesfanova.data.curves import as_numbers

Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


def as_matrix(values: Matrix, name: str) -> np.ndarray:
    matrix = as_numbers(sparse.csr_array(values).toarray() if sparse.issparse(values) else values, name)
    if matrix.ndim not in (1, 2) or not matrix.size or np.isnan(matrix).any():
        raise InputError(f"{name} must be a matrix with a row for each curve and no missing values.")
    return matrix.reshape(len(matrix), -1)


@dataclass(eq=False, init=False)
class Matrices:
    """Design matrices for Y = X B + Z U + E, to give to a mixed model in place of a formula.

    Parameters
    ----------
    X : array_like, shape (n, p)
        Used as it is, with no intercept added. Its columns are the covariates ``X1``, ``X2``, ...
    Z : array_like, shape (n, m), or a list of them, optional
        The random terms ``Z1``, ``Z2``, ..., each with a variance of its own.
    """

    X: np.ndarray
    Z: list[np.ndarray]

    def __init__(self, X: Matrix, Z: Matrix | Sequence[Matrix] | None = None) -> None:
        self.X = as_matrix(X, "X")
        if Z is None:
            Z = []
        self.Z = [as_matrix(term, "Z") for term in (Z if isinstance(Z, list | tuple) else [Z])]
        if any(len(Z) != len(self.X) for Z in self.Z):
            raise InputError(f"X has {len(self.X)} rows, and each Z needs as many.")

    def __repr__(self) -> str:
        return f"X {self.X.shape}" + "".join(f" + Z{i + 1} {Z.shape}" for i, Z in enumerate(self.Z))
