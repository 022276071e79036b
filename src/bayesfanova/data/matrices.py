"""Raw design matrices, and the input files of MD Anderson's wfmm program that hold them."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import io, sparse

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.design import Design, RandomTerm
from bayesfanova.data.variables import column


def _matrix(values: Any, name: str) -> np.ndarray:
    matrix = as_numbers(values.toarray() if sparse.issparse(values) else values, name)
    if matrix.ndim not in (1, 2) or not matrix.size or np.isnan(matrix).any():
        raise InputError(f"{name} must be a matrix with a row for each curve and no missing values.")
    return matrix.reshape(len(matrix), -1)


@dataclass(eq=False)
class Matrices:
    """Design matrices for Y = X B + Z U + E, to give to a mixed model in place of a formula.

    Parameters
    ----------
    X : array_like, shape (n, p)
        Used as it is, with no intercept added. Its columns are the covariates ``X1``, ``X2``, ...
    Z : array_like, shape (n, m), or a list of them, optional
        The random terms ``Z1``, ``Z2``, ..., each with a variance of its own.
    """

    X: Any
    Z: Any = None

    def __post_init__(self) -> None:
        self.X = _matrix(self.X, "X")
        terms = [] if self.Z is None else self.Z if isinstance(self.Z, list | tuple) else [self.Z]
        self.Z = [_matrix(Z, "Z") for Z in terms]
        if any(len(Z) != len(self.X) for Z in self.Z):
            raise InputError(f"X has {len(self.X)} rows, and each Z needs as many.")

    def __repr__(self) -> str:
        return f"X {self.X.shape}" + "".join(f" + Z{i + 1} {Z.shape}" for i, Z in enumerate(self.Z))


class MatrixDesign(Design):
    """A design in which each column of X is a term."""

    def __init__(self, matrices: Matrices, n: int) -> None:
        if len(matrices.X) != n:
            raise InputError(f"X has {len(matrices.X)} rows, but there are {n} curves.")
        self.terms = self.columns = self.covariates = [f"X{i + 1}" for i in range(matrices.X.shape[1])]
        self.frame = pd.DataFrame(matrices.X, columns=self.columns)
        self.X, self.term_of_column = matrices.X, np.arange(len(self.terms))
        self.variables, self.factors = {}, {}
        self.random = [
            RandomTerm(f"Z{i + 1}", sparse.csr_array(Z), tuple(str(b + 1) for b in range(Z.shape[1])))
            for i, Z in enumerate(matrices.Z)
        ]
        self._check_rank()

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([column(frame, name) for name in self.columns]).astype(float)

    def doubts(self) -> list[str]:
        return []


def read_wfmm(path: str | PathLike[str]) -> tuple[Curves, Matrices]:
    """Read a MATLAB input file of MD Anderson's ``wfmm``: ``Y``, ``model.X``, ``model.Z``, ``model.C``.

    Returns
    -------
    curves : Curves
        Its design has the columns ``X1``, ``X2``, ...; ``Z1``, ... for each Z that marks one unit a curve;
        and ``stratum`` for ``model.C``.
    matrices : Matrices
        X, and Z as a list, whether the file has a matrix or a cell array.
    """
    try:
        content = io.loadmat(path, appendmat=False)
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with save(name, '-v7').") from None
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise InputError(f"Cannot read {path} as a MATLAB file: {error}") from None
    fields = (content["model"].dtype.names or ()) if "model" in content else ()
    if "Y" not in content or "X" not in fields:
        raise InputError(f"{path} is not a wfmm input file: it needs Y and a struct model with the field X.")
    model = {name: content["model"][name][0, 0] for name in fields if min(content["model"][name][0, 0].shape)}
    Z = model.get("Z")
    if Z is not None and Z.dtype == object:
        Z = list(Z.ravel())
    elif Z is not None and "m" in model and model["m"].size > 1:
        Z = np.split(_matrix(Z, "Z"), np.cumsum(model["m"].ravel().astype(int))[:-1], axis=1)
    matrices = Matrices(model["X"], Z)
    design = {f"X{i + 1}": values for i, values in enumerate(matrices.X.T)}
    labels = {f"Z{i + 1}": Z for i, Z in enumerate(matrices.Z)}
    if "C" in model:
        labels["stratum"] = _matrix(model["C"], "model.C")
    for name, marks in labels.items():
        if np.isin(marks, (0, 1)).all() and (marks.sum(axis=1) == 1).all():
            design[name] = (marks.argmax(axis=1) + 1).astype(str)
        elif name == "stratum" and min(marks.shape) == 1:
            design[name] = marks.ravel().astype(int).astype(str)
        elif name == "stratum":
            raise InputError(
                "model.C must put each curve in one stratum, by indicators or by a vector of labels."
            )
    return Curves(content["Y"], design=design), matrices
