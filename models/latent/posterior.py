"""What stands behind a fit of counts: answers on the scale of the link, and on that of the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import pandas as pd

from bayesfanova.answers import new_curves
from bayesfanova.core.engine import described_curves
from bayesfanova.core.forecasts import DRAWS, Forecast, by_unit, moments
from bayesfanova.core.steps import At
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.design.predictors import Level, Step
from bayesfanova.models.latent.families import Observed, log_marginals, observed
from bayesfanova.models.latent.problem import LatentProblem
from bayesfanova.models.mixed.factor_posterior import FactorPosterior, Redraw
from bayesfanova.models.mixed.fit import GaussianFit
from bayesfanova.models.mixed.new_units import NewUnits
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.progress import collect
from bayesfanova.runtime.seeds import Stream

SCORED_DRAWS = 100  # at which held-out curves are scored; each needs an integral over the latent curve


class LinkPosterior(FactorPosterior):
    """Its functions are on the link's scale, where effects add."""

    problem: LatentProblem
    redrawn, kept_in_their_place = ("slab", "spike", "scores", "e"), ("B", "s", "q", "psi", "mean_square")
    discrete, scale = True, "link"

    def fit_type(self) -> type:
        return GaussianFit

    @property
    def y_label(self) -> str:
        return self.problem.response.link_quantity

    def redraws(self) -> dict[str, Redraw]:
        return self.effect_parts()

    def restored(self, draw: int) -> dict[str, np.ndarray]:
        """The curves' own parts are too large to keep. They start from their prior, and the warm-up finds them."""
        stratum = self.layout.structure.component[: len(self.problem.d)]
        rng = self.draws.rng(Stream.LATENT_CURVES, draw)
        variances = {"e": self.variances(draw), "scores": self.draws["psi"][draw]}
        return super().restored(draw) | {
            name: rng.normal(0, np.sqrt(v[stratum])) for name, v in variances.items()
        }

    @cached_property
    def excess(self) -> float:
        """How many times more the latent curves vary about their fixed effects than the capped covariance says.

        Long runs of equal values press them beyond it. The effects are sized to suit those curves, so a mean over
        narrower ones would overstate every difference. Fits saved in formats up to 5 do not record it.
        """
        if "mean_square" not in self.draws:
            return 1.0
        frame, some = described_curves(self.engine).design, self.draws.some(SCORED_DRAWS)
        new = NewUnits(frame, np.arange(len(frame)), self._all_unseen(frame))

        def expected(draw: int) -> float:
            v, psi = (self.new_variances(draw, new, name).mean(axis=0) for name in ("u", "unit_scores"))
            return float((v + psi @ self.loadings(draw) ** 2).mean())

        return max(float(self.draws["mean_square"][some].sum() / sum(map(expected, some))), 1.0)

    def _simulate(
        self,
        draw: int,
        components: np.ndarray,
        weights: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        return self.excess**0.5 * super()._simulate(draw, components, weights, rng)

    def _alpha(self, draw: int) -> float:
        return float(self.draws["shape"][draw]) if "shape" in self.draws else np.inf

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        problem = self.problem
        law = problem.response.law(
            super().replicate(draw, rng), observed(problem.data).size, self._alpha(draw)
        )
        return np.where(np.isnan(problem.data.values), np.nan, law.rvs(random_state=rng))

    def _latent_laws(
        self, curves: Curves
    ) -> Callable[[int], list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """From a draw to sets of curves with one covariance: their rows, their means, and a root (T, T) of it."""
        problem, (mean, unseen) = self.problem, self._predictor(curves.design)
        new = NewUnits(curves.design, np.arange(len(curves)), unseen)

        def at(draw: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            v, psi = (self.new_variances(draw, new, name) for name in ("u", "unit_scores"))
            _, first, kind = np.unique(np.hstack([v, psi]), axis=0, return_index=True, return_inverse=True)
            eta, loadings = problem.to_curves(mean(draw)), self.loadings(draw)
            roots = (np.linalg.cholesky((loadings.T * psi[i]) @ loadings + np.diag(v[i])) for i in first)
            return [(kind == k, eta[kind == k], root.T @ problem.basis) for k, root in enumerate(roots)]

        return at

    def new_variances(self, draw: int, new: NewUnits, name: str) -> np.ndarray:
        """What each new curve and its unseen units add: at each coefficient for "u", or else in each factor."""
        variances = self.variances(draw) if name == "u" else self.draws["psi"][draw]
        of = self.problem.components.of
        influences = zip(new.unseen, self.influence(draw, new.unseen, name))
        shared = sum(
            (influence**2).sum(axis=0) * variances[of(one.term, new.frame)] for one, influence in influences
        )
        return variances[of(None, new.frame)] + shared

    def _log_marginals(self, curves: Curves, draws: np.ndarray) -> np.ndarray:
        assert isinstance(curves, Counts)
        laws, (y, size, _) = self._latent_laws(curves), observed(curves)

        def at(draw: int) -> np.ndarray:
            result, rng = np.empty(len(y)), self.draws.rng(Stream.COUNT_DENSITY, draw)
            for rows, mean, root in laws(draw):
                seen = Observed(y[rows], size[rows], self._alpha(draw))
                result[rows] = log_marginals(self.problem.response, seen, mean, root, rng)
            return result

        return np.array(collect(map(at, draws), len(draws), "Computing log-likelihoods"))

    def log_densities(self) -> np.ndarray:
        return self._log_marginals(described_curves(self.engine), np.arange(len(self.draws)))

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        return by_unit(self._log_marginals(curves, self.draws.some(SCORED_DRAWS)), unit)

    def forecast(self, curves: Curves) -> Forecast:
        assert isinstance(curves, Counts)
        laws, rng, size = self._latent_laws(curves), self.draws.rng(Stream.FORECAST), observed(curves).size

        def at(draw: int) -> np.ndarray:
            eta = np.empty(size.shape)
            for rows, mean, root in laws(draw):
                eta[rows] = mean + rng.standard_normal(mean.shape) @ root
            return np.nan_to_num(self.problem.response.law(eta, size, self._alpha(draw)).stats("mv"))

        (mean, noise), (spread, _) = moments(map(at, self.draws.some(DRAWS)))
        return Forecast(mean, 0 * mean, noise + spread)


class LatentPosterior(LinkPosterior):
    """Its mean curves and contrasts are probabilities or rates, averaged over new units and curves."""

    scale = "data"

    def on_scale(self, scale: str) -> LinkPosterior:
        return self.link if scale == "link" else self

    def fit_type(self) -> type:
        return self.engine.fit_type()

    @cached_property
    def link(self) -> LinkPosterior:
        return LinkPosterior(self.engine, self.run, self.groups)

    @property
    def y_label(self) -> str:
        return self.problem.response.quantity

    def _variance(self, row: pd.DataFrame) -> np.ndarray:
        """Draws (pooled draws, T) of the latent variance of a new curve of new units."""
        problem, structure, of = self.problem, self.layout.structure, self.problem.components.of
        # How far each component's variates move the curve. Those of a term's first unit stand for all.
        own, weights = int(of(None, row)[0]), {}
        for term, values, _ in self._all_unseen(row):
            for j, value in enumerate(values[0]):
                weights[structure.terms[term] + j] = int(of(term, row)[0]), value
        result = []
        for chunk in self.draws.chunks(self.prior.factors * len(problem.grid)):
            v, psi = self.variances(chunk), self.draws["psi"][0]
            direct = {
                column: np.full((len(v), self.prior.factors), value) for column, (_, value) in weights.items()
            }
            moved = structure.on_innovations(direct, self.latents.beta("unit_scores", chunk))
            nodes = v[:, own] + sum(value**2 * v[:, component] for component, value in weights.values())
            scores = psi[own] + sum(
                moved[column] ** 2 * psi[component] for column, (component, _) in weights.items()
            )
            modes = (self.loadings(chunk) @ problem.basis) ** 2
            result.append(nodes @ problem.basis**2 + (np.atleast_2d(scores)[..., None] * modes).sum(axis=1))
        return self.excess * np.concatenate(result)

    def _marginal_means(self, at: At) -> np.ndarray:
        """Draws of the mean at ``at``, with equal weights on the levels of the other factors and strata."""
        design, strata = self.problem.design, self.engine.spread_columns
        design.setting(at)  # refuses what is no variable
        given = {design.variable_name(name): value for name, value in (at or {}).items()}
        free = [name for name in dict.fromkeys([*design.factors, *strata]) if name not in given]
        cells = list(product(*(Factor.read(design.frame, name).levels for name in free)))
        total, variances = np.zeros(1), dict[bytes, np.ndarray]()
        for levels in cells:
            row = new_curves.described(design, given | dict(zip(free, levels)), strata)
            unseen = self._all_unseen(row)
            key = b"".join([row[strata].to_csv().encode(), *(values.tobytes() for _, values, _ in unseen)])
            if key not in variances:
                variances[key] = self._variance(row)
            eta = self.combination(design.rows(row)[0], "").draws.values.reshape(len(self.draws), -1)
            total = total + self.problem.response.marginal_mean(eta, variances[key]) / len(cells)
        return total

    @cached_property
    def _means(self) -> Callable[[tuple[tuple[str, Level], ...]], np.ndarray]:
        """A report asks for the same few again and again."""
        return lru_cache(maxsize=12)(lambda at: self._marginal_means(dict(at)))

    def _differences(self, steps: Sequence[Step], at: Mapping[str, Level]) -> np.ndarray:
        if not steps:
            return self._means(tuple(at.items()))
        (name, first, second), *rest = steps
        return self._differences(rest, {**at, name: first}) - self._differences(rest, {**at, name: second})

    def function(
        self,
        draws: Callable[[], np.ndarray],
        name: str,
        mean: np.ndarray | None = None,
        grid: np.ndarray | None = None,
    ) -> FunctionPosterior:
        f = super().function(draws, name, mean, grid)
        f.skewed = not self.problem.response.bounded  # a mean rate is an exponential of a variance
        return f

    def within_limits(self, draws: Callable[[], np.ndarray], name: str) -> FunctionPosterior:
        """A `function` that is a probability or a rate."""
        f = self.function(draws, name)
        f.limits = 0.0, 1.0 if self.problem.response.bounded else np.inf
        return f

    def mean_curve(self, at: At = None) -> FunctionPosterior:
        return self.within_limits(lambda: self._differences([], at or {}), super().mean_curve(at).name)

    def difference(self, steps: Sequence[Step], at: At = None) -> FunctionPosterior:
        name = super().difference(steps, at).name
        f = self.function(lambda: self._differences(steps, at or {}), name).as_difference()
        if self.problem.response.bounded:  # each further difference doubles the range
            f.limits = -(2.0 ** (len(steps) - 1)), 2.0 ** (len(steps) - 1)
        return f
