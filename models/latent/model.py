"""The WFMM for binary and count curves, which `WFMM` becomes when it is given a ``family``."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.engine import Engine, prior_table
from bayesfanova.core.problem import Options, Specification, Standardisation, curves_only
from bayesfanova.core.registry import LATENT
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.grids import spread_out
from bayesfanova.models.latent.fit import LatentFit
from bayesfanova.models.latent.prior import CAP, largest_variances
from bayesfanova.models.latent.problem import LatentOptions, LatentProblem, pose
from bayesfanova.models.mixed import variables
from bayesfanova.models.mixed.engine import MixedEngine, unestimable_warnings
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.sampling.library import Tensor, pm, pt
from bayesfanova.models.sampling.sweeper import State


def latent_wfmm(problem: LatentProblem, prior: FactorPrior, pi: Tensor | None = None) -> pm.Model:
    """y_it ~ family(eta_it), where eta_i has the coefficients  B' x_i + Lambda' (f_i + G' z_i) + u' z_i + e_i."""
    layout, seen = FactorLayout(problem, prior), problem.seen
    structure, (largest, largest_loading) = layout.structure, largest_variances(layout)
    with pm.Model(coords=variables.coords(layout)) as model:
        # Each sd is a uniform fraction of its cap.
        v = largest * pm.Uniform("sd", 0, 1, dims=("component", "level"))[:, layout.resolution] ** 2
        loading_sd = pm.Uniform("loading_sd", 0, 1, dims=("factor", "level"))[:, layout.resolution]
        Lambda = pm.Normal("loadings", 0, loading_sd * np.sqrt(largest_loading), dims=("factor", "loaded"))
        psi = pm.Deterministic("psi", pt.as_tensor(prior.psi.median), dims=("component", "factor"))
        pm.Deterministic("s", v[: structure.strata], dims=("stratum", "node"))

        B = variables.fixed_effects(layout, *variables.sparse_slab(layout, pi), Lambda)
        scores = pm.Normal("scores", 0, pt.sqrt(variables.by_curve(layout, psi)), dims=("curve", "factor"))
        d = (scores + variables.random_effects(layout, "unit_scores", "factor", psi)) @ Lambda
        d += pm.Normal("e", 0, pt.sqrt(variables.by_curve(layout, v)), dims=("curve", "node"))
        if structure.m:
            pm.Deterministic("q", v[structure.strata :], dims=("random", "node"))
            sd = pt.sqrt(v[structure.component[structure.n :]])
            d += problem.times_Z(pm.Normal("u", 0, sd, dims=("unit", "node")))
        pm.Deterministic("mean_square", (d**2).mean())

        # A missing point adds no term.
        eta = (problem.units.centre + (problem.X @ B + d) @ problem.basis).ravel()[np.flatnonzero(seen)]
        problem.response.variable(eta, problem.data.sizes[seen], problem.data.values[seen].astype(int))
    return model


class LatentEngine(MixedEngine):
    family = LATENT
    problem: LatentProblem
    prior: FactorPrior
    brief_draws, brief_thin, learns_scale = 600, 1, False
    least_worth = 1 / 8  # since its sweeps are dear

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> LatentProblem:
        assert isinstance(options, LatentOptions)
        curves = curves_only(cls.family, data)
        return pose(
            cls.family,
            formula,
            curves if isinstance(curves, Counts) else Counts(curves, np.ones(1)),
            options,
            units,
        )

    def fit_type(self) -> type[LatentFit]:
        return LatentFit

    @property
    def default_thin(self) -> int:
        return 2

    @property
    def priors(self) -> pd.DataFrame:
        """On the link's scale. The sizes cannot be set."""
        levels = len(FactorLayout(self.problem, self.prior).sizes)
        quantity = self.problem.response.link_quantity
        table = super().priors.filter(like="effect_sd", axis=0)
        cap = {
            "largest_sd": (
                f"the most by which a curve, or a random term, moves the {quantity}",
                CAP * (2 * levels) ** 0.5,
            )
        }
        return pd.concat([table, prior_table(cap), self._choice_table()])

    def with_sizes(self, factor: float) -> dict[str, Self]:
        found = {}
        for t, term in enumerate(self.problem.indicators):
            more = np.where(np.arange(len(self.prior.error)) == t, factor**2, 1)
            prior = replace(
                self.prior, error=more * self.prior.error, spike_scale=more[:, None] * self.prior.spike_scale
            )
            found[f"effect_sd[{term}]"] = self.of(self.problem, prior)
        return found

    def _at_points(self, count: int, complete: bool) -> Self:
        """With small counts and narrow priors, so that no count simulated from it overflows."""
        data, chosen = self.problem.data, spread_out(len(self.problem.grid), count)
        values = np.minimum(data.values[:, chosen], 20)
        sizes = np.nan_to_num(data.sizes[:, chosen], nan=1)
        unseen = np.isnan(values) | (sizes == 0)
        filled = complete | unseen.all(axis=1, keepdims=True)
        values = np.where(unseen, np.where(filled, 0, np.nan), values)
        sizes = np.where(unseen, 1, sizes)
        small = self.varied(Counts(Curves(values, data.axis[chosen], data.design), sizes))
        narrowed = {
            name: getattr(small.prior, name) / 20 for name in ("error", "spike_scale", "baseline_variance")
        }
        return small.of(small.problem, replace(small.prior, **narrowed))

    def simulate(self, count: int, seed: int) -> tuple[State, np.ndarray]:
        try:
            return super().simulate(count, seed)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                "This prior allows rates so high that their counts cannot be simulated."
            ) from None

    @property
    def miniature_note(self) -> str:
        return " Counts are cut at 20, and the effects' prior variances are divided by 20."

    def miniature(self) -> Self:
        return self._at_points(12, False)

    def shortened(self) -> Self:
        return self._at_points(16, True)

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        values = np.nan_to_num(self.problem.to_data(observed))
        found = {
            "first effect": state["B"][-1, 0],
            "last effect": state["B"][-1, -1],
            "sd": state["sd"].mean(),
        }
        found["errors along the counts"] = np.mean(state["e"] @ self.problem.basis * np.log1p(values))
        found["mean along the counts"] = np.mean(
            self.problem.X @ state["B"] @ self.problem.basis * np.log1p(values)
        )
        return {name: float(value) for name, value in found.items()}

    def why_no_refits(self, unit: np.ndarray) -> str:
        shared = len(np.unique(unit)) < len(unit)
        return "is a fit of counts, whose curves can be scored only one at a time" if shared else ""

    def find_warnings(self) -> list[str]:
        problem = self.problem
        return (
            problem.data.warnings()
            + problem.design.warnings()
            + problem.grid_warnings()
            + unestimable_warnings(problem, ~problem.seen)
        )

    def describe(self) -> list[str]:
        response = self.problem.response
        rates = (
            "For the size of a difference, the matrix normal model of the observed rates is usually the better "
            "estimate: on real counts from few units, this model's squared error was up to 1.45 times as large. This "
            "model keeps its bands within the possible values, and takes crossed terms."
        )
        return [
            *Engine.describe(self),
            f"Family: {self.problem.options.family}. Mean curves and contrasts are on the scale of the "
            f"{response.quantity}, averaged over units and curves. Whole terms and variances are on that of the "
            f"{response.link_quantity}.",
            *([] if response.bounded else [rates]),
        ]
