"""The design of raw matrices."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfanova._errors import InputError
from bayesfanova.data.factors import column
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.design import Design
from bayesfanova.design.formula import Formula
from bayesfanova.design.predictors import Numeric
from bayesfanova.design.terms import RandomTerm


def z_names(term: str, count: int) -> list[str]:
    return [f"{term}[{unit + 1}]" for unit in range(count)]


def some_rows(matrices: Matrices, rows: np.ndarray) -> Matrices:
    return Matrices(matrices.X[rows], [Z[rows] for Z in matrices.Z])


def with_matrices(frame: pd.DataFrame, matrices: Matrices) -> pd.DataFrame:
    """A design table that also holds the matrices' rows, so that a fit can predict those curves."""
    parts = [pd.DataFrame(matrices.X, columns=[f"X{i + 1}" for i in range(matrices.X.shape[1])])]
    parts += [pd.DataFrame(Z, columns=z_names(f"Z{i + 1}", Z.shape[1])) for i, Z in enumerate(matrices.Z)]
    return pd.concat([frame.drop(columns=parts[0].columns, errors="ignore"), *parts], axis=1)


class MatrixDesign(Design):
    """A design of ``n`` curves in which each column of X is a term, and each Z a block of its own.

    Its ``formula`` names the columns of X, and only describes the design: no formula can rebuild Z.
    """

    def __init__(self, matrices: Matrices, n: int) -> None:
        if len(matrices.X) != n:
            raise InputError(f"X has {len(matrices.X)} rows, but there are {n} curves.")
        self.X = matrices.X
        self.terms = self.columns = [f"X{i + 1}" for i in range(self.X.shape[1])]
        self.formula = Formula(repr(matrices), tuple(self.terms))
        self.frame = pd.DataFrame(self.X, columns=self.columns)
        self.term_of_column = np.arange(len(self.terms))
        self.variables = {}
        self.factors = {}
        self.penalised = []
        self.numeric = {name: Numeric(name, self.frame[name]) for name in self.columns}
        self.random = [
            RandomTerm(
                f"Z{i + 1}", sparse.csr_array(Z), tuple(str(b + 1) for b in range(Z.shape[1])), block=i
            )
            for i, Z in enumerate(matrices.Z)
        ]
        self._check_rank()

    def term_variables(self, index: int) -> tuple[str, ...]:
        return (self.terms[index],)

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([column(frame, name) for name in self.columns]).astype(float)

    def warnings(self) -> list[str]:
        return []
