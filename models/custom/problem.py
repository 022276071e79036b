"""A user's builder, and what it must return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayesfanova._errors import InputError
from bayesfanova.core.problem import Options, Problem
from bayesfanova.data.curves import Curves
from bayesfanova.models.sampling.library import pm

Builder = Callable[[np.ndarray, np.ndarray, np.ndarray], pm.Model]


@dataclass(frozen=True, eq=False)
class CustomOptions(Options):
    name: str
    build: Builder | None = field(default=None, metadata={"saved": False})

    def __str__(self) -> str:
        return f"build={self.name}"


@dataclass(frozen=True, eq=False)
class CustomProblem(Problem):
    data: Curves
    options: CustomOptions

    @property
    def grid(self) -> np.ndarray:
        return self.data.grid

    def built(self, X: np.ndarray, y: np.ndarray) -> pm.Model:
        if self.options.build is None:
            raise InputError(
                f"This needs the model's builder, which is not saved. Use load(path, build={self.options.name})."
            )
        with pm.Model(model=None) as model:
            self.options.build(X, self.grid, y)
        shape = (X.shape[1], len(self.grid))
        if "B" not in model.named_vars or tuple(model["B"].shape.eval(mode="FAST_COMPILE")) != shape:
            raise InputError(
                f"The builder must make a variable named 'B' of shape {shape}: a curve for each column of X."
            )
        seen = [model.rvs_to_values[rv].eval(mode="FAST_COMPILE") for rv in model.observed_RVs]
        if len(seen) != 1 or not np.array_equal(seen[0], y):
            raise InputError("The builder must make one observed variable, with observed=y.")
        return model
