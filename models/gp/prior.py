"""The flexible GP's options and prior: the factor model in a basis of waves, with a kernel for each term."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Real
from typing import ClassVar

import numpy as np

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.curves import Curves
from bayesfanova.data.grids import is_evenly_spaced
from bayesfanova.models.mixed import engine as factor
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.prior import FactorPrior, Kernel, Lognormal
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.process.laws import KERNELS
from bayesfanova.wavelets.waves import LONGEST_UNEVEN, Cycles, UnevenWaves, Waves

LENGTH = "effect_length"
_SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "periodic": 1.5, "squared_exponential": 1e4}


@dataclass(frozen=True, eq=False, kw_only=True)
class FlexibleOptions(MixedOptions):
    wavelet: str = ""
    boundary: str = ""
    covariance: str = "factor"
    variant: str
    kernel: str
    other_priors: ClassVar[tuple[str, ...]] = (LENGTH,)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        length = (self.priors or {}).get(LENGTH, 1)
        if not isinstance(length, Real) or not 0 < float(length) < np.inf:
            raise InputError(f"{LENGTH} is a positive number in the units of x, not {length!r}.")

    @property
    def periodic(self) -> bool:
        return self.kernel == "periodic"

    @property
    def may_turn_sparse(self) -> bool:
        return True

    def _by_position(self, curves: Curves) -> bool:
        return self.kernel != "periodic" and len(curves.axis) <= LONGEST_UNEVEN

    def transform(self, curves: Curves) -> Waves:
        if self._by_position(curves) and not is_evenly_spaced(curves.axis):
            return UnevenWaves(curves.axis)
        return (Cycles if self.kernel == "periodic" else Waves)(len(curves.axis))

    def about_uneven(self, curves: Curves) -> list[str]:
        note = (
            f"The grid is not evenly spaced. With a periodic kernel, or over {LONGEST_UNEVEN} points, distances are "
            "counted in points and not in x."
        )
        return [] if self._by_position(curves) else [note]

    def __str__(self) -> str:
        shown = ("variant", "kernel", "selection", "strata", "priors")
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return ", ".join(f"{name}={values[name]!r}" for name in shown if values[name] is not None)


def learn(problem: MixedProblem) -> FactorPrior:
    options, waves = problem.options, problem.transform
    assert isinstance(options, FlexibleOptions) and isinstance(waves, Waves)
    span = float(np.ptp(problem.grid))
    length = (options.priors or {}).get(LENGTH, span / 10)
    laws = Lognormal(float(np.asarray(length)) / span, 1.0), Lognormal(4.0, 1.5)
    return factor.learn_factors(problem, Kernel(waves.frequency, _SMOOTHNESS[options.kernel], *laws))
