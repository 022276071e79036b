"""The Markov grove as a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesfanova.exact.fit import GroveDraws
from bayesfanova.exact.grove import GroveModel
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models._sampling import SampledFit, SampledModel
from bayesfanova.models._step import State
from bayesfanova.models.grove.sweep import GroveSweeper


class SampledGroveFit(SampledFit, GroveDraws):
    """A Markov grove fitted by MCMC. It has everything that `Fit` has."""


class MarkovGrove(GroveModel, SampledModel):
    """The model of `bayesfanova.exact.MarkovGrove`, with the same arguments, sampled by MCMC.

    The hyperparameters are fixed at the exact model's values, so both have one posterior. Use the
    exact model for analysis, and this one to watch a sampler reach a known answer.
    """

    _kind, _title, _fit_class, _default_thin = "grove", "Markov grove by MCMC", SampledGroveFit, 1

    @property
    def _selector(self) -> np.ndarray:
        return self._design.term_of_column

    def _build(self) -> Any:
        prior, design, starts, tier = self._prior, self._design, self._transform.starts, self._transform.tier
        coords = {
            "curve": range(len(self.data)),
            "node": range(len(tier)),
            "column": design.columns,
            "term": design.terms,
        }
        coords |= {f"node_{t}": range(first, end) for t, (first, end) in enumerate(zip(starts, starts[1:]))}
        with pm.Model(coords=coords) as model:
            states: list[Any] = []
            for t, on in enumerate(
                prior["on"]
            ):  # the scaling coefficient, the root, then each level given the last
                above = states[-1][:, self._transform.parent[tier == t] - starts[t - 1]] if t > 1 else 0
                states.append(
                    pm.Bernoulli(
                        f"gamma_{t}", pt.switch(above, on[:, 1:], on[:, :1]), dims=("term", f"node_{t}")
                    )
                )
            gamma = pm.Deterministic("gamma", pt.concatenate(states, axis=1), dims=("term", "node"))
            noise, spread = prior["noise"][tier], prior["spread"]
            s = pm.InverseGamma("s", alpha=1 / spread, beta=noise / spread, dims="node") if spread else noise
            slab = pm.Normal(
                "slab", 0, pt.sqrt(prior["slab"][tier].T[self._selector] * s), dims=("column", "node")
            )
            B = pm.Deterministic("B", gamma[self._selector] * slab, dims=("column", "node"))
            pm.Normal("d", design.X @ B, pt.sqrt(s), observed=self._coefficients, dims=("curve", "node"))
        return model

    def _sweeper(self, observed: np.ndarray | None = None) -> GroveSweeper:
        return GroveSweeper(
            self._coefficients if observed is None else observed, self._design, self._transform, self._prior
        )

    def _dataset(self, values: State) -> xr.Dataset:
        gamma = np.concatenate([values[f"gamma_{t}"] for t in range(len(self._prior["on"]))], axis=-1)
        posterior = super()._dataset(values | {"gamma": gamma})
        s = np.broadcast_to(self._prior["noise"][self._transform.tier], gamma[:, :, 0].shape)
        return posterior if "s" in values else posterior.assign(s=(("chain", "draw", "node"), s))
