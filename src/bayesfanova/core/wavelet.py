"""What the wavelet models share: the problem in coefficients, and the way back to curves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfanova._errors import InputError, worded
from bayesfanova.core.problem import Options, Problem
from bayesfanova.data.curves import Curves
from bayesfanova.data.grids import is_evenly_spaced
from bayesfanova.data.images import surface_of
from bayesfanova.wavelets.transform import DEFAULT_WAVELET, SideBySide, Transform, get_transform


@dataclass(frozen=True, eq=False)
class WaveletOptions(Options):
    wavelet: str
    boundary: str

    def transform(self, curves: Curves) -> Transform:
        if surface := surface_of(curves):
            from bayesfanova.wavelets.samplets import get_samplets  # loads the compiler

            if (self.wavelet, self.boundary) != (DEFAULT_WAVELET, "interval"):
                raise InputError(
                    "Images have a basis of their own, which fits any mask. Leave out wavelet and boundary."
                )
            return get_samplets(surface.lattice)
        one = get_transform(len(curves.axis), self.wavelet, self.boundary)
        return SideBySide(one, len(curves.channels)) if curves.channels else one

    def about_uneven(self, curves: Curves) -> list[str]:
        return [
            "The grid is not evenly spaced. Wavelet models work on the index of a point, not its position; "
            f"{worded('GPANOVA', '--model gp')} uses positions."
        ]


@dataclass(frozen=True, eq=False)
class WaveletProblem(Problem):
    """The coefficients d = W (y - centre) / scale, and the indicator that switches each column of X."""

    data: Curves
    options: WaveletOptions
    d: np.ndarray  # (n, nodes)
    term: np.ndarray  # (p,)

    @property
    def grid(self) -> np.ndarray:
        return self.data.grid

    @property
    def X(self) -> np.ndarray:
        return self.design.X

    @cached_property
    def transform(self) -> Transform:
        return self.options.transform(self.data)

    @property
    def bounds(self) -> np.ndarray:
        """Indicator t owns the columns ``bounds[t]:bounds[t + 1]``."""
        return np.searchsorted(self.term, np.arange(self.term[-1] + 2))

    def term_means(self, values: np.ndarray) -> np.ndarray:
        """From (p, ...) to the mean over each indicator's columns."""
        weights = self.design.column_weights[:, None]
        return np.add.reduceat(weights * values, self.bounds[:-1]) / np.add.reduceat(
            weights, self.bounds[:-1]
        )

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return self.transform.forward(self.units.standardise(values))

    def to_curves(self, coefficients: np.ndarray, baseline: float = 1.0) -> np.ndarray:
        return self.units.restore(self.transform.inverse(coefficients), baseline)

    def grid_warnings(self) -> list[str]:
        return [] if is_evenly_spaced(self.data.axis) else self.options.about_uneven(self.data)
