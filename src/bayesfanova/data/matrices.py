"""Raw design matrices, and the input files of MD Anderson's wfmm program that hold them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import io, sparse

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves, as_numbers

Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


def _matrix(values: Matrix, name: str) -> np.ndarray:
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
        self.X = _matrix(X, "X")
        if Z is None:
            Z = []
        self.Z = [_matrix(term, "Z") for term in (Z if isinstance(Z, list | tuple) else [Z])]
        if any(len(Z) != len(self.X) for Z in self.Z):
            raise InputError(f"X has {len(self.X)} rows, and each Z needs as many.")

    def __repr__(self) -> str:
        return f"X {self.X.shape}" + "".join(f" + Z{i + 1} {Z.shape}" for i, Z in enumerate(self.Z))


def _load(path: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Y, and the fields of ``model`` that are not empty."""
    try:
        content = io.loadmat(path, appendmat=False)
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with save(name, '-v7').") from None
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise InputError(f"Cannot read {path} as a MATLAB file: {error}") from None
    fields = (content["model"].dtype.names or ()) if "model" in content else ()
    if "Y" not in content or "X" not in fields:
        raise InputError(f"{path} is not a wfmm input file: it needs Y and a struct model with the field X.")
    model = {name: content["model"][name][0, 0] for name in fields}
    return content["Y"], {name: value for name, value in model.items() if name == "X" or min(value.shape)}


def _random_matrices(model: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Z may be a cell array, one matrix, or several side by side whose widths are in ``m``."""
    if "Z" not in model:
        return []
    if model["Z"].dtype == object:
        return list(model["Z"].ravel())
    widths = model.get("m", np.array([])).ravel().astype(int)
    return np.split(_matrix(model["Z"], "Z"), np.cumsum(widths)[:-1], axis=1)


def _marked_units(marks: np.ndarray) -> np.ndarray | None:
    """The labels 1, 2, ... if each row marks one column."""
    if np.isin(marks, (0, 1)).all() and (marks.sum(axis=1) == 1).all():
        return (marks.argmax(axis=1) + 1).astype(str)
    return None


def _strata(marks: np.ndarray) -> np.ndarray:
    if (units := _marked_units(marks)) is not None:
        return units
    if min(marks.shape) > 1:
        raise InputError(
            "model.C must put each curve in one stratum, by indicators or by a vector of labels."
        )
    return marks.ravel().astype(int).astype(str)


def read_wfmm(path: str | os.PathLike[str]) -> tuple[Curves, Matrices]:
    """Read a MATLAB input file of MD Anderson's ``wfmm``: ``Y``, ``model.X``, ``model.Z``, ``model.C``.

    Returns
    -------
    curves : Curves
        Its design has the columns ``X1``, ``X2``, ...; ``Z1``, ... for each Z that marks one unit a curve;
        and ``stratum`` for ``model.C``.
    matrices : Matrices
        X, and Z as a list, whether the file has a matrix or a cell array.
    """
    Y, model = _load(os.path.expanduser(path))
    matrices = Matrices(model["X"], _random_matrices(model))
    design = {f"X{i + 1}": values for i, values in enumerate(matrices.X.T)}
    for i, Z in enumerate(matrices.Z):
        if (units := _marked_units(Z)) is not None:
            design[f"Z{i + 1}"] = units
    if "C" in model:
        design["stratum"] = _strata(_matrix(model["C"], "model.C"))
    return Curves(Y, design=design), matrices
