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
from bayesfanova.design.terms import RandomTerm


class MatrixDesign(Design):
    """A design of ``n`` curves in which each column of X is a term, and each Z a block of its own.

    Its ``formula`` names the columns of X, and only describes the design: no formula can rebuild Z.
    """

    def __init__(self, matrices: Matrices, n: int) -> None:
        if len(matrices.X) != n:
            raise InputError(f"X has {len(matrices.X)} rows, but there are {n} curves.")
        self.X = matrices.X
        self.terms = self.columns = self.covariates = [f"X{i + 1}" for i in range(self.X.shape[1])]
        self.formula = Formula(repr(matrices), tuple(self.terms))
        self.frame = pd.DataFrame(self.X, columns=self.columns)
        self.term_of_column = np.arange(len(self.terms))
        self.variables = {}
        self.factors = {}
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

    def doubts(self) -> list[str]:
        return []
