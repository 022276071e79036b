"""The Markov grove as a PyMC model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.api.fit import Fit
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.problem import Options, Specification, Standardisation, curves_only
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.parts import at_few_points
from bayesfanova.exact.grove import predictions
from bayesfanova.exact.grove.model import GroveEngine, grove_options
from bayesfanova.exact.grove.prior import GroveOptions, GrovePrior, GroveProblem, pose, with_slabs
from bayesfanova.exact.grove.search import Given
from bayesfanova.exact.grove.solution import GroveSolution
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.library import Tensor, pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.quantities import wavelet_quantities
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.selection import often_on


def markov_grove(problem: GroveProblem, prior: GrovePrior) -> pm.Model:
    """d_jk ~ N(X b_jk, s_jk I), with b = gamma * slab and a Markov tree of states gamma for each term."""
    starts, tier, parent = problem.transform.starts, problem.transform.tier, problem.transform.parent
    coords = {
        "curve": range(len(problem.d)),
        "node": range(len(tier)),
        "column": problem.design.columns,
        "term": problem.design.terms,
    }
    coords |= {f"node_{t}": range(first, end) for t, (first, end) in enumerate(zip(starts, starts[1:]))}
    with pm.Model(coords=coords) as model:
        states: list[Tensor] = []
        for t, on in enumerate(prior.on):  # the scaling coefficient, the root, then each level given the last
            above = states[-1][:, parent[tier == t] - starts[t - 1]] if t > 1 else 0
            states.append(
                pm.Bernoulli(f"gamma_{t}", pt.switch(above, on[:, 1:], on[:, :1]), dims=("term", f"node_{t}"))
            )
        gamma = pm.Deterministic("gamma", pt.concatenate(states, axis=1), dims=("term", "node"))
        s = prior.noise[tier]
        if prior.spread:
            s = pm.InverseGamma("s", alpha=problem.shape(prior), beta=s / prior.spread, dims="node")
        slab = pm.Normal("slab", 0, pt.sqrt(prior.slab[tier].T[problem.term] * s), dims=("column", "node"))
        B = pm.Deterministic("B", gamma[problem.term] * slab, dims=("column", "node"))
        pm.Normal("d", problem.X @ B, pt.sqrt(s), observed=problem.d, dims=("curve", "node"))
    return model


class SampledGrovePosterior(Posterior):
    problem: GroveProblem
    prior: GrovePrior
    log_densities = predictions.log_densities
    replicate = predictions.replicate
    unit_densities = predictions.unit_densities

    @cached_property
    def exact(self) -> GroveSolution:
        return GroveSolution(self.problem.nodes, self.prior.tables)


class SampledGroveEngine(SampledEngine[SampledGrovePosterior]):
    """Its problem and its prior are those of the exact grove."""

    family = FAMILIES["grove"]
    problem: GroveProblem
    prior: GrovePrior

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> GroveProblem:
        assert isinstance(options, GroveOptions)
        return pose(cls.family, formula, curves_only(cls.family, data), options, units)

    @property
    def priors(self) -> pd.DataFrame:
        return GroveEngine.of(self.problem, self.prior).priors

    def with_sizes(self, factor: float) -> dict[str, Self]:
        priors = with_slabs(self.problem, self.prior, factor)
        return {name: self.of(self.problem, prior) for name, prior in priors.items()}

    def find_warnings(self) -> list[str]:
        return GroveEngine.of(self.problem).warnings()

    def _gamma(self, values: State) -> np.ndarray:
        return np.concatenate([values[f"gamma_{t}"] for t in range(len(self.prior.on))], axis=-1)

    def dataset(self, values: State) -> xr.Dataset:
        gamma = self._gamma(values)
        posterior = super().dataset(values | {"gamma": gamma})
        s = np.broadcast_to(self.prior.noise[self.problem.transform.tier], gamma[:, :, 0].shape)
        return posterior if "s" in values else posterior.assign(s=(("chain", "draw", "node"), s))

    def shortened(self) -> Self:
        return self.varied(at_few_points(self.problem.data, 16))

    @property
    def miniature_note(self) -> str:
        return " Indicators that would seldom be on are made likelier."

    def miniature(self) -> Self:
        small = self.shortened()
        return small.of(small.problem, replace(small.prior, on=often_on(small.prior.on)))

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        gamma = self._gamma(state)
        B = gamma[self.problem.term] * state["slab"]
        return wavelet_quantities(state, gamma, B, self.problem.X, observed)


class MarkovGrove(SampledModel[Fit]):
    """The model of `bayesfanova.exact.MarkovGrove`, with the same arguments, sampled by MCMC.

    The hyperparameters are fixed at the exact model's values, so both have one posterior. Use the
    exact model for analysis, and this one to watch a sampler reach a known answer.
    """

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        paper: bool = False,
        wavelet: str | None = None,
        boundary: str | None = None,
        coding: str | None = None,
        noise: str | None = None,
        shift: bool | None = None,
        states: str = "markov",
        sparsity: str = "shared",
        prior_null: float = 0.5,
        hyperparameters: Given | None = None,
    ) -> None:
        options = grove_options(
            paper, wavelet, boundary, coding, noise, shift, states, sparsity, prior_null, hyperparameters
        )
        super().__init__(SampledGroveEngine, formula, curves, options)
