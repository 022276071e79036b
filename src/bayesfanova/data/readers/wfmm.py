"""The input files of MD Anderson's wfmm program."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.data.curves import Curves
from bayesfanova.data.matrices import Matrices, as_matrix
from bayesfanova.data.readers import matlab


def _load(path: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Y, and the fields of ``model`` that are not empty."""
    content = {name: item for name, item in matlab.load(Path(path)).items() if item is not None}
    struct = np.asarray(content.get("model"))
    fields = struct.dtype.names or ()
    if "Y" not in content or "X" not in fields:
        raise InputError(f"{path} is not a wfmm input file: it needs Y and a struct model with the field X.")
    model = {name: struct[name][0, 0] for name in fields}
    return np.asarray(content["Y"]), {
        name: value for name, value in model.items() if name == "X" or min(value.shape)
    }


def _random_matrices(model: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Z may be a cell array, one matrix, or several side by side whose widths are in ``m``."""
    if "Z" not in model:
        return []
    if model["Z"].dtype == object:
        return list(model["Z"].ravel())
    widths = model.get("m", np.array([])).ravel().astype(int)
    return np.split(as_matrix(model["Z"], "Z"), np.cumsum(widths)[:-1], axis=1)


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
        design["stratum"] = _strata(as_matrix(model["C"], "model.C"))
    return Curves(Y, design=design), matrices
