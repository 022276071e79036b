"""What stands behind a fit of the user's own model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr

from bayesfanova._errors import InputError, listing
from bayesfanova.core.forecasts import Forecast, by_unit
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.models.custom.problem import CustomProblem
from bayesfanova.models.sampling.library import Tensor, graph_replace, pm
from bayesfanova.models.sampling.run import uncompiled


def _shapes(model: pm.Model) -> dict[str, tuple[int, ...]]:
    return {rv.name: tuple(rv.shape.eval(mode="FAST_COMPILE")) for rv in model.free_RVs}


class CustomPosterior(Posterior):
    problem: CustomProblem

    def derived(self) -> dict[str, xr.Variable]:
        return {}

    def _given_draw(self, model: pm.Model, output: Tensor) -> Callable[[int, int], np.ndarray]:
        """``output`` as a function of a draw's number and a seed, with the free variables at that draw."""
        inputs = [rv.type() for rv in model.free_RVs]
        given = graph_replace(output, dict(zip(model.free_RVs, inputs)), strict=False)
        with uncompiled():
            function = pm.compile(inputs, given, on_unused_input="ignore")
        generators = pm.pytensorf.find_rng_nodes([given])

        def at(draw: int, seed: int) -> np.ndarray:
            if generators:
                pm.pytensorf.reseed_rngs(generators, seed)
            return np.asarray(
                function(*(np.asarray(self.draws[rv.name][draw], rv.dtype) for rv in model.free_RVs))
            )

        return at

    def _densities(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        model = self.problem.built(X, y)
        at = self._given_draw(model, pm.logp(model.observed_RVs[0], y))
        if at(0, 0).shape[:1] != (len(y),):
            raise InputError("The observed variable's log density must have a row for each curve.")
        return np.array(
            self.draws.map(
                lambda draw: at(draw, 0).reshape(len(y), -1).sum(axis=1), "Computing log-likelihoods"
            )
        )

    def log_densities(self) -> np.ndarray:
        return self._densities(self.problem.design.X, self.problem.data.values)

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        X, y = self.problem.design.X, self.problem.data.values
        every = _shapes(self.problem.built(X, y))
        fewer = _shapes(self.problem.built(X[1:], y[1:]))
        if by_curve := [name for name in every if every[name] != fewer[name]]:
            raise InputError(
                f"{listing(by_curve)} has a value for each curve, which a new curve lacks. Integrate it out."
            )
        return by_unit(self._densities(self.problem.design.rows(curves.design), curves.values), unit)

    @cached_property
    def _simulator(self) -> Callable[[int, int], np.ndarray]:
        model = self.problem.built(self.problem.design.X, self.problem.data.values)
        return self._given_draw(model, model.observed_RVs[0])

    def forecast(self, curves: Curves) -> Forecast:
        try:
            return super().forecast(curves)
        except NotImplementedError:  # a distribution with a density and no way to draw from it
            return Forecast(*np.full((3, *curves.values.shape), np.nan))

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        return self._simulator(draw, int(rng.integers(2**31)))
