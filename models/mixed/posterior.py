"""What stands behind a mixed model's fit: random effects, predictions and held-out densities."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.core.draws import Chosen
from bayesfanova.core.forecasts import DRAWS, Forecast, moments, pooled_variance
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import label
from bayesfanova.data.grids import canonical_order
from bayesfanova.design.design import RandomTerm
from bayesfanova.design.matrices import z_names
from bayesfanova.models.mixed.new_units import NewUnits, Unseen
from bayesfanova.models.mixed.problem import Compression, MixedProblem
from bayesfanova.runtime.seeds import Stream


def _unit_columns(term: RandomTerm, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For new curves: the values (rows, width) that multiply their unit's effects, and their columns of Z or -1."""
    if term.term is None or term.group is None:  # a raw matrix, whose columns without curves are new units
        if z_names(term.name, 1)[0] not in frame:
            raise InputError(
                "With raw Z matrices, a new curve's units are unknown. Use a formula to predict."
            )
        Z = frame[z_names(term.name, len(term.levels))].to_numpy(float)
        seen = abs(term.Z).sum(axis=0) > 0
        return Z, np.tile(np.where(seen, np.arange(len(seen)), -1), (len(Z), 1))
    values = term.term.matrix(frame, len(frame))
    level = np.full(len(frame), -1)
    if all(name in frame for name in term.group_columns):
        known = {name: i for i, name in enumerate(term.group.levels)}
        keys = (":".join(map(label, row)) for row in frame[list(term.group_columns)].itertuples(index=False))
        level = np.array([known.get(key, -1) for key in keys])
    return values, np.where(
        level[:, None] < 0, -1, level[:, None] * values.shape[1] + np.arange(values.shape[1])
    )


def _levels(term: RandomTerm, frame: pd.DataFrame) -> np.ndarray | None:
    """A number for each new curve's unit. Curves that name none each have their own."""
    if term.group is None:
        return None
    if not set(term.group_columns) <= set(frame):
        return np.arange(len(frame))
    return frame.groupby(list(term.group_columns), dropna=False, observed=True).ngroup().to_numpy()


class MixedPosterior(Posterior):
    problem: MixedProblem

    @abstractmethod
    def random_effects(self, draw: int) -> list[np.ndarray]:
        """For one pooled draw, each random term's coefficients (m, nodes)."""

    @abstractmethod
    def new_errors(self, draw: int, frame: pd.DataFrame | None, rng: np.random.Generator) -> np.ndarray:
        """Errors (rows, nodes) for new curves, or without ``frame`` for the observed design."""

    @abstractmethod
    def new_effects(
        self, draw: int, unseen: list[Unseen], frame: pd.DataFrame, streams: list[np.random.Generator]
    ) -> np.ndarray:
        """What its new units add to one new curve, shape (1, nodes)."""

    @abstractmethod
    def scorer(self, new: NewUnits) -> Callable[[int, np.ndarray], np.ndarray]:
        """From a draw, and new curves' residuals from their mean given the seen units, to terms (units, nodes).

        A row's sum is the unit's joint log density.
        """

    @property
    def independent_nodes(self) -> bool:
        """Whether the coefficients are independent of each other in the posterior."""
        return False

    def variance_groups(self, frame: pd.DataFrame) -> np.ndarray:
        """A number for each new curve, which is the same for those whose errors have one law."""
        return self.problem.components.of(None, frame)

    def variances(self, chosen: Chosen) -> np.ndarray:
        """Each component's variance, or squared scale, with shape (..., components, nodes)."""
        return np.concatenate(
            [self.draws[name][chosen] for name in ("s", "q") if name in self.draws], axis=-2, dtype=float
        )

    def parts(self, chosen: Chosen, component: int) -> tuple[np.ndarray, np.ndarray]:
        """A covariance, as independent variances (draws, nodes) plus the outer products of curves (draws, K, T)."""
        independent = self.variances(chosen)[:, component]
        return independent, np.zeros((len(independent), 0, len(self.problem.grid)))

    def df(self, draw: int) -> np.ndarray:
        """Of each component's tails, with 0 for the Laplace."""
        fixed = self.problem.options.noise.df
        return self.draws["df"][draw] if fixed is None else np.full(len(self.problem.components.parts), fixed)

    def departures(self, draw: int, component: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A component's members as coefficients; and as independent parts, with the squared scales of those."""
        values = self.random_effects(draw)[component - 1] if component else self.own_errors(draw)
        return values, values, self.variances(draw)[component]

    @property
    def scored(self) -> np.ndarray:
        # With heavy tails, missing points cannot be integrated out in closed form.
        complete = np.isfinite(self.problem.data.values).all(axis=1)
        return np.flatnonzero(complete | self.problem.options.noise.normal)

    def residuals(self, draw: int) -> np.ndarray:
        """D - X B at one pooled draw, with missing points at their drawn values."""
        residual = self.problem.d - self.problem.X @ self.effects(draw)
        return self.problem.gaps.added(residual, self.gap(draw)) if self.problem.gaps.size else residual

    def gap(self, draw: int) -> np.ndarray:
        """The missing values, less their starting values."""
        return self.draws["gap"][draw]

    def own_errors(self, draw: int) -> np.ndarray:
        errors = self.residuals(draw)
        for term, u in zip(self.problem.design.random, self.random_effects(draw)):
            errors -= term.Z @ u
        return errors

    def outside(self, values: np.ndarray, fitted: bool = True) -> np.ndarray:
        """The part of each curve's log density that the sampled coefficients leave out: units and compression."""
        units, n = self.problem.units, len(self.problem.d)
        total = units.log_jacobian(values)
        if isinstance(units, Compression):
            dropped = units.dropped_variance > 0
            residual = (self.problem.transform.forward(units.standardise(values)) - units.dropped_mean)[
                :, dropped
            ]
            # That mean is the same in every draw, so PSIS cannot take a curve out of it; this does.
            if fitted:
                residual *= n / (n - 1)
            sd = np.sqrt(units.dropped_variance[dropped])
            total += (
                self.problem.options.noise.dropped_law.logpdf(residual / sd).sum(axis=1) - np.log(sd).sum()
            )
        return total

    def _dropped_noise(self, rows: int, rng: np.random.Generator) -> np.ndarray | float:
        units = self.problem.units
        if not isinstance(units, Compression):
            return 0.0
        noise = self.problem.options.noise.dropped_law.rvs(
            size=(rows, len(self.problem.grid)), random_state=rng
        )
        return units.restore(self.problem.transform.inverse(noise * np.sqrt(units.dropped_variance)), 0.0)

    def _predictor(self, frame: pd.DataFrame) -> tuple[Callable[[int], np.ndarray], list[Unseen]]:
        """A function from a draw to new curves' coefficients given the seen units, and the unseen units."""
        design = self.problem.design
        loadings = [_unit_columns(term, frame) for term in design.random]
        X = design.rows(frame)

        def mean(draw: int) -> np.ndarray:
            result = X @ self.effects(draw)
            if any((columns >= 0).any() for _, columns in loadings):
                for (values, columns), u in zip(loadings, self.random_effects(draw)):
                    result += np.einsum("iw,iwt->it", values * (columns >= 0), u[columns])
            return result

        unseen = [
            Unseen(
                t, (values * (columns < 0))[:, (columns < 0).any(axis=0)], _levels(design.random[t], frame)
            )
            for t, (values, columns) in enumerate(loadings)
            if (columns < 0).any()
        ]
        return mean, unseen

    def _all_unseen(self, frame: pd.DataFrame) -> list[Unseen]:
        """As if every unit of these curves were new."""
        terms = self.problem.design.random
        return [
            Unseen(t, _unit_columns(term, frame)[0], _levels(term, frame)) for t, term in enumerate(terms)
        ]

    def simulated(
        self,
        frame: pd.DataFrame,
        trials: float,
        rng: np.random.Generator,
        streams: Callable[[int], np.random.Generator],
    ) -> np.ndarray:
        """Draws of the mean of so many new curves. ``streams`` gives each unseen random term its generator."""
        problem, (mean, unseen) = self.problem, self._predictor(frame)
        generators = [streams(term) for term, *_ in unseen]
        # Heavy tails average out, so the errors of a few trials are drawn one by one.
        drawn = int(np.clip(trials, 1, 8))
        repeated, share = frame.iloc[[0] * drawn], np.sqrt(drawn / trials)

        def coefficients(draw: int) -> np.ndarray:
            value = mean(draw) + self.new_effects(draw, unseen, frame, generators)
            return value + share * self.new_errors(draw, repeated, rng).mean(axis=0) if share else value

        level = float(problem.design.rows(frame)[0] @ problem.constant)
        curves = problem.to_curves(np.concatenate(self.draws.map(coefficients, "Predicting")), level)
        return curves + self._dropped_noise(len(curves), rng) / np.sqrt(trials)

    def new_mean(self, row: pd.DataFrame, trials: float, rng: np.random.Generator) -> np.ndarray:
        return self.simulated(row, trials, rng, lambda _: rng)

    def unit_densities(self, curves: Curves, unit: np.ndarray) -> np.ndarray:
        order = canonical_order(curves.values)  # heavy tails take a unit's curves in turn
        curves, unit = curves[order], unit[order]
        mean, unseen = self._predictor(curves.design)
        score = self.scorer(NewUnits(curves.design, unit, unseen))
        d = self.problem.coefficients(curves.values)
        draws = self.draws.some(2000)
        terms = (score(draw, d - mean(draw)) for draw in draws)
        if self.independent_nodes:
            # The mean of the product is then the product of the means, which is less noisy.
            densities = (reduce(np.logaddexp, terms) - np.log(len(draws))).sum(axis=1)[None]
        else:
            densities = np.array([term.sum(axis=1) for term in terms])
        return densities + np.bincount(unit, self.outside(curves.values, fitted=False))

    def forecast(self, curves: Curves) -> Forecast:
        problem = self.problem
        mean, unseen = self._predictor(curves.design)
        rng = self.draws.rng(Stream.FORECAST)
        level = (self.rows_of(curves) @ problem.constant)[:, None]
        draws = self.draws.some(DRAWS)
        centre = problem.to_curves(np.zeros(len(problem.nodes)))
        means = moments(problem.to_curves(mean(draw), 0.0) + level * centre for draw in draws)
        errors = (problem.to_curves(self.new_errors(draw, curves.design, rng), 0.0) for draw in draws)
        sizes = moments(np.abs(error + self._dropped_noise(len(error), rng)) for error in errors)[0]
        stratum = self.variance_groups(curves.design)
        noise = pooled_variance(sizes, stratum[:, None] == stratum)
        for term, values, _ in unseen:  # a new unit varies as those that were seen do
            seen = abs(problem.design.random[term].Z).sum(axis=0) > 0
            effects = (problem.to_curves(self.random_effects(draw)[term][seen], 0.0) for draw in draws[::10])
            noise += np.outer((values**2).sum(axis=1), moments(u**2 for u in effects)[0].mean(axis=0))
        return Forecast(*means, noise)

    def replicate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        d = self.problem.X @ self.effects(draw) + self.new_errors(draw, None, rng)
        for term, u in zip(self.problem.design.random, self.random_effects(draw)):
            d += term.Z @ u
        return self.problem.to_curves(d) + self._dropped_noise(len(d), rng)
