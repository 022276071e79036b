"""What all models share: data, a design, options, and values learnt from the data before fitting."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesfanova._errors import InputError, listing, warn
from bayesfanova.data.curves import Curves, fill_gaps, is_evenly_spaced
from bayesfanova.data.matrices import Matrices
from bayesfanova.design.design import Design
from bayesfanova.design.matrices import MatrixDesign
from bayesfanova.wavelets.transform import Transform, get_transform

Prior = dict[str, Any]


class Model:
    """A formula, data and options. Printing it shows what will be fitted."""

    _kind: ClassVar[str]  # the model's name in saved fits, which must never change
    _title: ClassVar[str]
    _takes: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, formula: str | Matrices, data: Any, options: dict[str, Any]) -> None:
        if isinstance(data, str) and not isinstance(formula, str | Matrices):
            raise InputError("The formula comes first, then the curves.")
        if not isinstance(data, Curves) and "points" not in self._takes:
            raise InputError(
                f"{type(self).__name__} needs Curves, not {type(data).__name__}: use read_curves or Curves. "
                "Only NestedHDPANOVA (nested-hdp) takes points."
            )
        self.formula, self.data, self._options = formula, data, options
        if isinstance(formula, Matrices):
            if "random" not in self._takes:
                raise InputError("Raw matrices are for the wfmm and robust models. Give this one a formula.")
            self._design: Design = MatrixDesign(formula, len(data))
        else:
            self._design = self._read_formula(formula)
        if self._design.random and "random" not in self._takes:
            term = self._design.random[0]
            raise InputError(
                f"{type(self).__name__} has no random effects, so it cannot fit ({term.name}). Write "
                f"C({term.name.split('|')[-1]}) for a fixed factor, or use WFMM or RobustWFMM (wfmm, robust)."
            )
        if "missing" not in self._takes and (count := np.isnan(data.values).sum()):
            raise InputError(
                f"The curves have {count} missing values, which {type(self).__name__} cannot take. WFMM, RobustWFMM, "
                "GPANOVA, SDPANOVA, HDPANOVA and NestedHDPANOVA can (--model wfmm, robust, gp, sdp, hdp, nested-hdp)."
            )
        for doubt in self._doubts():
            warn(doubt)

    def _read_formula(self, formula: str) -> Design:
        return Design(formula, self.data.design, self._options.get("coding", "symmetric"))

    def _doubts(self) -> list[str]:
        return self._design.doubts()

    def _learn(self) -> Prior:
        """Scales and hyperparameters from the data. A saved fit stores them, so they are never learnt twice."""
        raise NotImplementedError

    @cached_property
    def _prior(self) -> Prior:
        return self._learn()

    def _on(self, data: Any, formula: Any = None, **options: Any) -> Self:
        """The same model for other data or options."""
        return type(self)(self.formula if formula is None else formula, data, **(self._options | options))  # type: ignore[call-arg]

    def _on_rows(self, rows: np.ndarray) -> Self:
        formula = self.formula
        if isinstance(formula, Matrices):
            formula = Matrices(formula.X[rows], [Z[rows] for Z in formula.Z])
        return self._on(self.data[rows], formula)

    def _describe(self) -> list[str]:
        settings = ", ".join(
            f"{k}={'array' if isinstance(v, np.ndarray) else repr(v)}"
            for k, v in self._options.items()
            if v is not None
        )
        return [
            f"{self._title}: {self.formula}",
            str(self.data),
            *(f"  {line}" for line in self._design.describe()),
            f"Settings: {settings}",
        ]

    def __repr__(self) -> str:
        return "\n".join(self._describe())


def spread_of(values: np.ndarray, robust: bool = False) -> tuple[float, float]:
    """A centre and a scale that take the data's units out of a model."""
    centre = float(np.median(values) if robust else values.mean())
    distance = np.abs(values - centre)
    if not distance.max() > 1e-14 * abs(centre):
        raise InputError(f"Every value is {centre:g}, so there is nothing to analyse.")
    if robust:
        return centre, float(np.median(distance[distance > 0]))
    return centre, float(distance.max() * np.sqrt(np.mean((distance / distance.max()) ** 2)))


class WaveletModel(Model):
    """A model of the coefficients d = W (y - centre) / scale."""

    def __init__(self, formula: str | Matrices, data: Any, options: dict[str, Any]) -> None:
        super().__init__(formula, data, options)
        self._transform: Transform = get_transform(len(data.grid), options["wavelet"], options["boundary"])
        if "missing" in self._takes and (unseen := np.isnan(data.values).all(axis=0)).any():
            raise InputError(f"No curve has a value at x = {listing(data.grid[unseen])}. Remove that column.")

    def _doubts(self) -> list[str]:
        uneven = len(self.data.grid) > 2 and not is_evenly_spaced(self.data.grid)
        note = (
            "The grid is not evenly spaced. Wavelet models work on the index of a point, not its "
            "position; the gp model uses positions."
        )
        return super()._doubts() + [note] * uneven

    @cached_property
    def _constant(self) -> np.ndarray:
        """The b with X b = 1, or zeros if there is none, in which case the data cannot be centred."""
        X = self._design.X
        if (X[:, 0] == 1).all():
            return np.eye(X.shape[1])[0]
        b = np.linalg.lstsq(X, np.ones(len(X)))[0]
        return b if np.allclose(X @ b, 1) else np.zeros_like(b)

    def _standardise(self, robust: bool = False) -> tuple[Prior, np.ndarray]:
        """The centre and scale, and the coefficients (n, T) with gaps filled."""
        centre, scale = spread_of(fill_gaps(self.data), robust)
        units = {"centre": centre if self._constant.any() else 0.0, "scale": scale}
        return units, self._coefficients_of(fill_gaps(self.data), units)

    def _coefficients_of(self, values: np.ndarray, units: Prior) -> np.ndarray:
        return self._transform.forward((values - units["centre"]) / units["scale"])
