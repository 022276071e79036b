"""What the wavelet models' fits share."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesfanova.core.draws import Chosen
from bayesfanova.core.fit import Fit
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.posterior import arviz
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime import spill


class WaveletFit(Fit):
    """A fit whose basic functions are the fixed effects B, held as wavelet coefficients."""

    posed: WaveletProblem

    def effects(self, chosen: Chosen) -> np.ndarray:
        """B for the chosen pooled draws, shape (..., p, nodes), in standard units."""
        slab = self.draws["slab"][chosen].astype(float)
        return slab * self.draws["gamma"][chosen][..., self.posed.term, :] if "gamma" in self.draws else slab

    def mean_effects(self) -> np.ndarray | None:
        """E[B], where it is known exactly."""
        return None

    def derived(self) -> dict[str, xr.Variable]:
        if "slab" not in self.draws:
            return {}
        slab = self.draws.dataset["slab"]
        return {
            "B": arviz.lazy(slab.dims, slab.shape, lambda: self.draws.by_chain(self.effects(slice(None))))
        }

    def combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        problem = self.posed
        level = float(np.round(weights @ problem.constant, 12))

        def draws() -> np.ndarray:
            shape = len(self.draws), len(problem.grid)
            result = spill.empty(shape, float, 16 * shape[0] * shape[1] > spill.MOST_IN_MEMORY)
            for chunk in self.draws.chunks(len(weights) * len(problem.grid)):
                result[chunk] = problem.to_curves(weights @ self.effects(chunk), level)
            return result

        mean = self.mean_effects()
        return self.function(draws, name, None if mean is None else problem.to_curves(weights @ mean, level))
