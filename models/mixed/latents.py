"""The random effects, factor scores and missing points of a factor model's fit.

They are too many to keep, so most samplers leave them out of their draws. Here they are drawn again, from their
conditional posterior given what was kept. Each draw has a random stream of its own, so it gives the same values
whenever it is asked.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesfanova.core.draws import Chosen
from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.mixed.gibbs import rotated
from bayesfanova.models.mixed.gibbs.scores import update_curves
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.models.mixed.prior import FactorLayout
from bayesfanova.models.mixed.sparse import points
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.runtime.seeds import Stream

Conditional = Callable[[np.ndarray, State, np.random.Generator], State]


class Latents:
    """For a sampler that kept the units' scores, and either u or the totals of the curves' scores."""

    def __init__(self, posterior: MixedPosterior, layout: FactorLayout) -> None:
        self._posterior = posterior
        self._draws = posterior.draws
        self._layout = layout

    def state(self, draw: int) -> State:
        """All that was kept of one pooled draw."""
        return {str(name): self._draws[str(name)][draw] for name in self._draws.dataset}

    def loadings(self, chosen: Chosen) -> np.ndarray:
        """Lambda (..., K, nodes)."""
        return self._layout.at_all(self._draws["loadings"][chosen].astype(float))

    def beta(self, name: str, chosen: Chosen) -> np.ndarray:
        """The regressions (..., pairs, batch) of random slopes on earlier terms, for "u" or "unit_scores"."""
        if f"{name}_beta" in self._draws:
            return self._draws[f"{name}_beta"][chosen].astype(float)
        batch = len(self._layout.resolution) if name == "u" else self._layout.prior.factors
        return np.zeros((*self._draws["psi"][chosen].shape[:-2], len(self._layout.structure.pairs), batch))

    def _kept(self, name: str, draw: int) -> np.ndarray:
        """The model's variables are innovations, so this adds back their regression on earlier terms."""
        return self._layout.structure.effects(self._draws[name][draw].astype(float), self.beta(name, draw))

    def _coefficients(self, draw: int) -> LinearMixedModel:
        """With u drawn given the scores' totals. Its errors still hold what the curves' own scores add."""
        structure = self._layout.structure
        residual = self._posterior.residuals(draw)
        loadings = self.loadings(draw)
        lmm = LinearMixedModel(
            structure,
            self._posterior.variances(draw),
            self.beta("u", draw),
            np.zeros((structure.m, loadings.shape[1])),
            residual,
            row_scale=self._layout.row_scale,
        )
        if structure.m:
            residual -= structure.Z @ (self.unit_scores(draw) @ loadings)
            known = self._draws["score_totals"][draw] @ loadings / lmm.v[: structure.strata, None]
            lmm.redraw_effects(self._draws.rng(Stream.LATENT, draw), known.sum(axis=0))
        return lmm

    def u(self, draw: int) -> np.ndarray:
        """(m, nodes): the part of the random effects that is independent between coefficients."""
        return self._kept("u", draw) if "u" in self._draws else self._coefficients(draw).u

    def unit_scores(self, draw: int) -> np.ndarray:
        """(m, K)."""
        return self._kept("unit_scores", draw)

    def scores(self, draw: int) -> np.ndarray:
        """(n, K): the curves' own."""
        structure, K = self._layout.structure, self._layout.prior.factors
        scores = LinearMixedModel(
            structure,
            self._draws["psi"][draw].astype(float),
            self.beta("unit_scores", draw),
            np.zeros((structure.m, K)),
            np.zeros((structure.n, K)),
            row_scale=self._layout.row_scale,
        )
        normal = self._draws.rng(Stream.SCORES, draw).standard_normal((K, structure.n))
        update_curves(self._coefficients(draw), scores, self.loadings(draw), normal)
        return scores.e

    def gap(self, draw: int) -> np.ndarray:
        """The missing values, less their starting values."""
        return self._draws["gap"][draw]


class CollapsedLatents(Latents):
    """For a sampler that integrated them all out. ``conditional`` draws them jointly, given d and a state."""

    def __init__(self, posterior: MixedPosterior, layout: FactorLayout, conditional: Conditional) -> None:
        super().__init__(posterior, layout)
        self._conditional = conditional
        self._last: tuple[int, State] | None = None  # a caller asks for several parts of one draw

    def _joint(self, draw: int) -> State:
        if self._last is None or self._last[0] != draw:
            rng = self._draws.rng(Stream.LATENT, draw)
            self._last = draw, self._conditional(self._layout.problem.d, self.state(draw), rng)
        return self._last[1]

    def u(self, draw: int) -> np.ndarray:
        return self._joint(draw)["u"]

    def unit_scores(self, draw: int) -> np.ndarray:
        return self._joint(draw)["unit_scores"]

    def scores(self, draw: int) -> np.ndarray:
        return self._joint(draw)["scores"]

    def gap(self, draw: int) -> np.ndarray:
        return super().gap(draw) if "gap" in self._draws else self._joint(draw)["gap"]


def latents_of(posterior: MixedPosterior, layout: FactorLayout) -> Latents:
    if layout.problem.options.sparse:
        conditional = partial(points.draw_latent, layout, points.SeenPoints(layout))
        return CollapsedLatents(posterior, layout, conditional)
    if layout.structure.m and "unit_scores" not in posterior.draws:
        return CollapsedLatents(posterior, layout, partial(rotated.draw_latent, layout))
    return Latents(posterior, layout)
