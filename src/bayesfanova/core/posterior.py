"""What stands behind a fit: the draws of one run, and all that the answers and checks compute from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, warn, worded
from bayesfanova.core.convergence import sampling_warnings
from bayesfanova.core.draws import Chosen, Draws, Run, draws_dataset
from bayesfanova.core.engine import Engine
from bayesfanova.core.forecasts import DRAWS, Forecast, alike_rows, averaged, moments, pooled_variance
from bayesfanova.core.registry import FAMILIES
from bayesfanova.core.steps import At, named
from bayesfanova.core.wavelet import WaveletProblem
from bayesfanova.data.counts import counts_near_zero, suited_family
from bayesfanova.data.curves import Curves
from bayesfanova.data.domain import Surface
from bayesfanova.data.images import surface_of
from bayesfanova.design.predictors import MOST_LEVELS, Step
from bayesfanova.posterior import arviz
from bayesfanova.posterior.convergence import rhat_and_ess
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.measures import MEASURES, measure_number
from bayesfanova.posterior.surface import SurfacePosterior
from bayesfanova.runtime import spill
from bayesfanova.runtime.display import plain
from bayesfanova.runtime.progress import working
from bayesfanova.runtime.seeds import Stream

FEWEST_DRAWS = 100  # fewer cannot place the ends of a 95% band


class Posterior(ABC):
    """By default its basic functions are the fixed effects B, in the problem's basis."""

    redrawn: ClassVar[tuple[str, ...]] = ()  # free variables that are large, and are drawn again on demand
    kept_in_their_place: ClassVar[tuple[str, ...]] = ()  # deterministic ones that are kept for that
    discrete: ClassVar[bool] = False  # whether its densities are the probabilities of counts
    scale: ClassVar[str] = "data"  # of its answers; a fit of counts can also give them on the "link" scale

    def __init__(self, engine: Engine[Posterior], run: Run, groups: Mapping[str, xr.Dataset]) -> None:
        self.engine, self.run, self.groups = engine, run, dict(groups)
        self.problem, self.prior = engine.problem, engine.prior
        if "posterior" in groups:
            sizes = groups["posterior"].sizes
            self.draws = Draws(groups["posterior"], (sizes["chain"], sizes["draw"]), run.random_seed)
        else:
            self.draws = Draws(self.make_draws, (1, run.draws), run.random_seed)

    # What each family supplies.

    @abstractmethod
    def log_densities(self) -> np.ndarray:
        """Of the `scored` curves, shape (pooled draws, curves)."""

    @abstractmethod
    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        """log p(all the curves of a unit | draw), shape (some draws, units), for complete curves that are new.

        ``unit`` numbers the curves' units from 0. Where the draws can be integrated out exactly, there is one row.
        """

    @abstractmethod
    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """A data set like the observed one, from one pooled draw."""

    # What a family may add to.

    def effects(self, chosen: Chosen) -> np.ndarray:
        """B for the chosen pooled draws, shape (..., p, nodes), in standard units."""
        if "B" in self.draws:
            return self.draws["B"][chosen].astype(float)
        slab = self.draws["slab"][chosen].astype(float)
        assert isinstance(self.problem, WaveletProblem)
        return (
            slab * self.draws["gamma"][chosen][..., self.problem.term, :] if "gamma" in self.draws else slab
        )

    def mean_effects(self) -> np.ndarray | None:
        """E[B], where it is known exactly."""
        return None

    def derived(self) -> dict[str, xr.Variable]:
        """Posterior variables that are cheaper to recompute than to store."""
        if "slab" not in self.draws:
            return {}
        slab = self.draws.dataset["slab"]
        return {
            "B": arviz.lazy(slab.dims, slab.shape, lambda: self.draws.by_chain(self.effects(slice(None))))
        }

    def combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        """A linear combination of the model's basic functions."""
        problem = self.problem
        level = float(np.round(weights @ problem.constant, 12))

        def draws() -> np.ndarray:
            shape = len(self.draws), len(problem.grid)
            result = spill.empty(shape, float, 16 * shape[0] * shape[1] > spill.MOST_IN_MEMORY)
            for chunk in self.draws.chunks(len(weights) * len(problem.grid)):
                result[chunk] = problem.to_curves(weights @ self.effects(chunk), level)
            return result

        mean = self.mean_effects()
        return self.function(draws, name, None if mean is None else problem.to_curves(weights @ mean, level))

    def _basic_functions(self, count: int, draws: np.ndarray) -> np.ndarray:
        """(draws, count, T), on the data's grid."""
        assert isinstance(data := self.problem.data, Curves)
        each = (self.combination(weights, "").flat.draws.values for weights in np.eye(count))
        basics = np.stack([values.reshape(len(self.draws), -1)[draws] for values in each], axis=1)
        if len(self.problem.grid) != len(data.grid):
            basics = np.apply_along_axis(
                lambda values: np.interp(data.grid, self.problem.grid, values), 2, basics
            )
        return basics

    def forecast(self, curves: Curves) -> Forecast:
        """New curves' moments at each x. By default they vary as the replicates of curves with their design do."""
        assert isinstance(data := self.problem.data, Curves)
        new = self.rows_of(curves)
        old = self.rows_of(data)
        draws = self.draws.some(DRAWS)
        rng = self.draws.rng(Stream.FORECAST)
        basics = self._basic_functions(new.shape[1], draws)
        errors = (self.replicate(draw, rng) - old @ B for draw, B in zip(draws, basics))
        sizes = moments(np.nan_to_num(np.abs(error)) for error in errors)[0]
        return Forecast(*moments(new @ B for B in basics), pooled_variance(sizes, alike_rows(new, old)))

    def new_mean(self, row: pd.DataFrame, trials: float, rng: np.random.Generator) -> np.ndarray:
        """Draws (pooled draws, T) of the mean of so many curves of a new subject, at the design in ``row``."""
        assert isinstance(data := self.problem.data, Curves)
        new = self.rows_of(data.with_values(np.zeros((1, len(data.grid))), row))
        old = self.rows_of(data)
        basics = self._basic_functions(new.shape[1], np.arange(len(self.draws)))
        like = rng.choice(np.flatnonzero(alike_rows(new, old)[0]), len(basics))
        curves = np.array(self.draws.map(lambda draw: self.replicate(draw, rng)[like[draw]], "Predicting"))
        if np.isnan(curves).any():
            raise InputError(
                "This model predicts each curve only at its own positions, so it has no normal range."
            )
        return curves + np.einsum("dp,dpt->dt", new - old[like], basics)

    def restored(self, draw: int) -> dict[str, np.ndarray]:
        """The `redrawn` variables at one pooled draw, for a chain to go on from."""
        return {}

    def monitored(self) -> dict[str, np.ndarray]:
        """Draws (chain, draw, series) on which convergence is judged: contrast curves, at up to 768 points in all."""
        comparisons = list(self.comparisons())
        comparisons = comparisons[:: -(-len(comparisons) // 24) or 1]
        step = -(-len(self.problem.grid) * max(len(comparisons), 1) // 768)
        functions = (self.difference([pair]) for pair in comparisons) if comparisons else [self.mean_curve()]
        return {f.name: f.flat.draws.values[:, :, i % step :: step].copy() for i, f in enumerate(functions)}

    def off_grid(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Pooled draws of a `combination` at the new positions ``x``, in the data's units."""
        raise InputError(
            f"{self.engine.family.name} answers on the grid only. For other x, use {FAMILIES['gp'].name}."
        )

    def measure_moments(
        self, kind: str, step: Step, at: At, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of a contrast's d1, d2 or d3, for each row of integration ``weights`` (windows, T)."""
        values = self.difference([step], at).draws.values.reshape(len(self.draws), -1)
        drawn = MEASURES[measure_number(kind)](values) @ weights.T
        return drawn.mean(axis=0), drawn.std(axis=0)

    def make_draws(self) -> xr.Dataset:
        raise InputError("This fit has no draws.")

    def weights(self, at: At) -> np.ndarray:
        """The `combination` that is the mean curve at ``at``."""
        return self.problem.design.rows(self.problem.design.setting(at))[0]

    def rows_of(self, curves: Curves) -> np.ndarray:
        """The `weights` of each curve's mean."""
        return self.problem.design.rows(curves.design)

    @property
    def scored(self) -> np.ndarray:
        """The curves that have a log-likelihood."""
        return np.arange(len(self.problem.data))

    @property
    def has_overall_mean(self) -> bool:
        """Whether the mean curve averaged over all levels is defined."""
        return True

    def on_scale(self, scale: str) -> Posterior:
        """The same draws, with their answers on that `scale`."""
        return self

    def fit_type(self) -> type:
        """The public class of the fit that holds it."""
        return self.engine.fit_type()

    def log_bayes_factors(self) -> dict[str, float]:
        """For each term, where they have a closed form."""
        return {}

    def exact_loo(self) -> np.ndarray | None:
        """Leave-one-out log densities, where they have a closed form."""
        return None

    def groups_to_save(self, draws: bool) -> dict[str, xr.Dataset]:
        return self.groups

    def warnings(self) -> list[str]:
        """Reasons to distrust this run."""
        count = len(self.draws)
        if self.run.sampler:
            found = sampling_warnings(
                self.run, self.draws.shape, self.diagnostics, self.groups.get("sample_stats")
            )
        else:
            few = f"with {count} draw{'s' if count > 1 else ''} in all, bands and regions mean little. Take 1,000."
            found = [few] if count < FEWEST_DRAWS else []
        return [f"{self.engine.family.title}: {warning}" for warning in found + self._negative_counts]

    @cached_property
    def _negative_counts(self) -> list[str]:
        """Counts that were taken to be normal, where that gives some group's mean a band below zero."""
        data, design = self.problem.data, self.problem.design
        if self.discrete or self.surface or not isinstance(data, Curves) or not self.has_overall_mean:
            return []
        counts = [
            name
            for name, part in zip(data.channels or [None], data.stretches)
            if counts_near_zero(data.values[:, part]) and not suited_family(data.values[:, part])
        ]
        settings: list[At] = [
            {name: level} for name in design.factors for level in design.factors[name].levels
        ]
        for name, at in product(counts, settings[: 2 * MOST_LEVELS] or [None]):
            f = self.mean_curve(at).channel(name)
            # Where all counts are zero, the band has a token width.
            if (lowest := float(f.band(simultaneous=True)[0].min())) < -0.01:
                option = worded("WFMM(..., family='negativebinomial')", "--family negativebinomial")
                return [
                    f"the values look like counts, and the band of their mean ({f.name}) goes down to "
                    f"{plain(lowest, 2)}, since this model takes them to be normal. Use {option}."
                ]
        return []

    def tables(self) -> dict[str, pd.DataFrame]:
        """The family's own results, for the summary."""
        return {}

    def headline(self) -> dict[str, object]:
        """The family's own keys in summary.json."""
        return {}

    # Shared by the families.

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut the sampling short, so that this is a partial result."""
        return len(self.draws) < self.run.chains * self.run.draws

    def held_out(self, curves: Curves) -> np.ndarray:
        """The log predictive density of each new curve alone."""
        return averaged(self.unit_densities(curves, np.arange(len(curves))))

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, if the curves have several."""
        return self.problem.data.channels if isinstance(self.problem.data, Curves) else ()

    @property
    def y_label(self) -> str:
        return self.problem.data.y_label

    @property
    def surface(self) -> Surface | None:
        """The pixels, if the data are images."""
        return surface_of(self.problem.data)

    def require_normal(self, user: str) -> None:
        if self.discrete:
            raise InputError(f"{user} is for continuous curves, and this is a fit of counts.")

    def require_curves(self, user: str) -> None:
        if self.surface:
            raise InputError(f"{user} is for curves, and this is a fit of images.")

    def function(
        self,
        draws: Callable[[], np.ndarray],
        name: str,
        mean: np.ndarray | None = None,
        grid: np.ndarray | None = None,
    ) -> FunctionPosterior:
        """From a function that makes pooled draws."""
        grid = self.problem.grid if grid is None else grid
        labels = (self.problem.data.x_label, self.y_label)
        return (SurfacePosterior if self.surface else FunctionPosterior)(
            lambda: self.draws.by_chain(draws()),
            grid,
            mean=mean,
            name=name,
            labels=labels,
            channels=self.channels,
            surface=self.surface,
        )

    def difference_weights(self, steps: Sequence[Step], at: At = None) -> np.ndarray:
        """The `combination` that is a difference in the first step, of the differences in the others."""
        if not steps:
            return self.weights(at)
        (name, first, second), *rest = steps
        high, low = (self.difference_weights(rest, {**(at or {}), name: level}) for level in (first, second))
        return high - low

    def difference(self, steps: Sequence[Step], at: At = None) -> FunctionPosterior:
        pair = str(steps[0]) if len(steps) == 1 else " × ".join(f"({step})" for step in steps)
        name = ", ".join([f"{':'.join(step.variable for step in steps)}: {pair}", *named(at)])
        return self.combination(self.difference_weights(steps, at), name).as_difference()

    def mean_curve(self, at: At = None) -> FunctionPosterior:
        return self.combination(self.weights(at), ", ".join(named(at)) or "mean curve")

    def comparisons(self) -> Iterator[Step]:
        """Pairs of levels for each factor, and a rise in each covariate."""
        for predictor in self.problem.design.predictors.values():
            yield from predictor.comparisons()

    def issue_warnings(self) -> None:
        try:
            with working(f"{self.engine.family.title}: diagnostics"):
                found = self.warnings()
        except Exception as error:  # the draws are worth more than any check of them
            found = [
                f"{self.engine.family.title}: the run could not be checked ({error}). The draws are kept."
            ]
        for warning in found:
            warn(warning)

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        values = self.draws.by_chain(self.log_densities())
        return draws_dataset({"y": (("curve",), values)}, {"curve": self.scored})["y"]

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        rows = {}
        for name, draws in self.monitored().items() if self.run.sampler else ():
            draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
            if draws.size:
                rhat, ess = rhat_and_ess(draws)
                rows[name] = (pd.Series(rhat).max(), pd.Series(ess).min())
        return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])

    def __reduce__(self) -> tuple[object, ...]:
        """A copy holds what a saved fit does, and computes the rest again."""
        engine = self.engine if self.run.edited else self.engine.of(self.problem, self.prior)
        return type(self), (engine, self.run, self.groups)
