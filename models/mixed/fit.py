"""The fits of the mixed models that a user holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, check_choice, warn, without_warnings
from bayesfanova.answers import new_curves
from bayesfanova.api.fit import Fit
from bayesfanova.core.steps import At
from bayesfanova.data.factors import label
from bayesfanova.data.filling import fill_gaps
from bayesfanova.design.predictors import Level
from bayesfanova.models.linear.components import RESIDUAL, find_random
from bayesfanova.models.mixed import variance_checks
from bayesfanova.models.mixed.outliers import Outliers, find_outliers
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.posterior.convergence import intervals_with_rhat
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.runtime.seeds import Stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesfanova.plots.style import Drawn

LONGEST_SURFACE = 8192


class MixedFit(Fit):
    """A fitted functional mixed model. It also has everything that `Fit` has."""

    internals: MixedPosterior

    def random_effect(self, term: str, level: Level) -> FunctionPosterior:
        """One unit's random-effect curve, drawn on demand and jointly with the fixed effects' draws.

        Parameters
        ----------
        term : str
            Such as "subject", "1|subject" or "speed|subject". A slope is per standard deviation of its covariate.
        level
            The unit, such as a subject's label.
        """
        posterior, problem = self.internals, self.internals.problem
        index = find_random(problem.design.random, term)
        random = problem.design.random[index]
        check_choice(f"level of {random.name!r}:", label(level), random.levels)
        column = random.levels.index(label(level))
        drawn = posterior.draws.map(
            lambda draw: posterior.random_effects(draw)[index][column].copy(), "Drawing random effects"
        )
        return posterior.function(
            lambda: problem.to_curves(np.array(drawn), 0.0), f"({random.name}) {label(level)}"
        )

    def predict(self, at: At = None, *, noise: bool = True) -> FunctionPosterior:
        """The posterior predictive distribution of a new curve.

        Parameters
        ----------
        at : dict, optional
            Design values, as in `mean_curve`, and the random effects' units. A unit that was seen brings its
            own effect, and whatever is the same in all its curves, such as its group. A new
            label, or none, gets a fresh one. Calls with different settings have
            independent errors, so their results can be subtracted.
        noise : bool
            False leaves out the curve's own error, which gives the unit's mean curve.
        """
        posterior, design = self.internals, self.internals.problem.design
        frame = new_curves.described(design, at, posterior.engine.spread_columns)
        everything = new_curves.labels(frame)

        def of_unit(term: int) -> np.random.Generator:
            names = list(design.random[term].group_columns)
            labels = frame[names].iloc[0] if set(names) <= set(frame) else everything
            return new_curves.stream(posterior.draws, term, *labels)

        rng = new_curves.stream(posterior.draws, *everything)
        curves = posterior.simulated(frame, 1 if noise else np.inf, rng, of_unit)
        return posterior.function(lambda: curves, "new curve" if noise else "unit's mean curve")

    def imputed(self, curve: int) -> FunctionPosterior:
        """The curve in row ``curve`` (from 0), with its missing points drawn from their posterior."""
        posterior = self.internals
        posterior.require_normal("imputed")
        data = posterior.problem.data
        if curve not in range(len(data)):
            raise InputError(f"curve must be a row from 0 to {len(data) - 1}, not {curve!r}.")
        rows, points = np.nonzero(np.isnan(data.values))
        change = np.zeros((len(posterior.draws), len(data.grid)))
        if curve in rows:
            chosen = rows == curve
            change[:, points[chosen]] = posterior.draws.map(
                lambda draw: posterior.gap(draw)[chosen], "Drawing missing points"
            )
        return posterior.function(
            lambda: fill_gaps(data)[curve] + posterior.problem.units.restore(change, 0.0), f"curve {curve}"
        )


class GaussianFit(MixedFit):
    """A fitted `WFMM` or default `GPANOVA`. It also has everything that `MixedFit` and `Fit` have."""

    def _surface(self, component: str, stratum: Level | None) -> tuple[int, np.ndarray]:
        """A component's index, and the kept wavelets (nodes, T) in the data's units."""
        self.internals.require_curves("A covariance or a variance function")
        problem, length = self.internals.problem, len(self.internals.problem.grid)
        term = None if component == RESIDUAL else find_random(problem.design.random, component)
        choices = {part.stratum: c for c, part in enumerate(problem.components.parts) if part.term == term}
        if None not in choices or stratum is not None:
            check_choice(f"stratum of {component}:", label(stratum), [name for name in choices if name])
        if length > LONGEST_SURFACE:
            raise InputError(
                f"A covariance surface of {length} x {length} points is too large; the limit is {LONGEST_SURFACE}."
            )
        return choices[None if stratum is None else label(stratum)], problem.to_curves(
            np.eye(len(problem.nodes)), 0.0
        )

    def covariance(
        self, component: str = RESIDUAL, *, stratum: Level | None = None, correlation: bool = False
    ) -> xr.DataArray:
        """The posterior mean covariance of a curve's error, or of a random term's effect, as a DataArray (x, x2).

        Where the groups have multiples of their own, as printing the model says, this is the mean over the groups.

        Parameters
        ----------
        component : str
            "residual" or a random term.
        stratum : optional
            The level, where the variance differs by stratum.
        correlation : bool
            Scale the surface to a unit diagonal.
        """
        (c, wavelets), grid = self._surface(component, stratum), self.internals.problem.grid
        independent, modes = self.internals.parts(self.internals.draws.some(2**20 // len(grid)), c)
        self._doubt([self._variance(component, stratum)])
        stacked = modes.reshape(-1, len(grid))
        surface = (wavelets.T * independent.mean(axis=0)) @ wavelets + stacked.T @ stacked / len(independent)
        if correlation:
            surface /= np.sqrt(np.outer(surface.diagonal(), surface.diagonal()))
        return xr.DataArray(
            surface, {"x": grid, "x2": grid}, ("x", "x2"), self.internals.problem.components.parts[c].name
        )

    def variance_function(
        self, component: str = RESIDUAL, *, stratum: Level | None = None
    ) -> FunctionPosterior:
        """The posterior of the diagonal of `covariance`.

        It is the model's own, and can be far off at a single x. It warns if it has not converged, or disagrees with
        `Variation`, which is the tool for an sd or an ICC.
        """
        f = self._variance(component, stratum)
        self._doubt([f])
        return f

    def _doubt(self, functions: Iterable[FunctionPosterior]) -> None:
        unconverged = [
            text for f in functions for text in variance_checks.unconverged(f.name, f.draws.values)
        ]
        for text in unconverged[:1] + self._disagreements:
            warn(text)

    @cached_property
    def _disagreements(self) -> list[str]:
        means = {name: total.mean(axis=(0, 1)) for name, total in self._totals().items()}
        variances = {"residual": means[RESIDUAL], "total": sum(means.values(), 0 * means[RESIDUAL])}
        if not self.internals.problem.design.random:
            del variances["total"]
        return variance_checks.disagreements(self.internals, variances)[:1]

    def _totals(self) -> dict[str, np.ndarray]:
        """By name, draws of what the residual and each random term add to the variance of an average curve."""
        problem, totals = self.internals.problem, dict[str, np.ndarray]()
        for part in problem.components.parts:
            name = RESIDUAL if part.term is None else problem.design.random[part.term].name
            weight = (part.Z**2).sum() * part.diagonal / len(problem.X)
            totals[name] = totals.get(name, 0) + weight * self._variance(name, part.stratum).draws.values
        return totals

    def _variance(self, component: str, stratum: Level | None) -> FunctionPosterior:
        (c, wavelets), data = self._surface(component, stratum), self.internals.problem.data
        squares, chunks = wavelets**2, self.internals.draws.chunks(len(data.grid))
        drawn = (self.internals.parts(chunk, c) for chunk in chunks)
        parts = [
            independent @ squares + np.einsum("dkt,dkt->dt", modes, modes) for independent, modes in drawn
        ]
        f = self.internals.function(
            lambda: np.concatenate(parts), f"variance of {self.internals.problem.components.parts[c].name}"
        )
        f.labels = data.x_label, "variance" if data.channels else f"variance of {f.labels[1]}"
        return f

    def variance_shares(self) -> dict[str, FunctionPosterior]:
        """By name, the share of a curve's variance at each x that the residual and each random term hold.

        A slope counts by its covariate's mean square, and strata by their numbers of curves. It warns as
        `variance_function` does.
        """
        problem, totals = self.internals.problem, self._totals()
        whole, labels = sum(totals.values()), (problem.data.x_label, "share of variance")
        shares = {
            name: FunctionPosterior(
                partial(np.divide, total, whole),
                problem.grid,
                name=f"share of {name}",
                labels=labels,
                channels=self.channels,
            )
            for name, total in totals.items()
        }
        self._doubt(shares.values())
        return shares

    def plot_covariance(self, component: str = RESIDUAL, *, stratum: Level | None = None) -> Figure:
        """Draw the variance function beside the correlation surface; returns the Figure."""
        from bayesfanova.plots.wavelet import plot_covariance

        if self.channels:
            raise InputError("With several channels, use variance_function(...).plot() and covariance(...).")
        f = self.variance_function(component, stratum=stratum)
        with without_warnings():
            surface = self.covariance(component, stratum=stratum, correlation=True)
        return plot_covariance(f.outline(0.95), surface, f.labels, f.name)

    def tables(self) -> dict[str, pd.DataFrame]:
        problem, some = self.internals.problem, self.internals.draws.some(100)
        rng = self.internals.draws.rng(Stream.TABLES)
        totals = np.zeros((len(problem.components.parts), len(problem.grid)))
        batches = np.array_split(some, min(1 + len(problem.grid) // 4096, len(some)))  # to bound the memory
        for c, batch in product(range(len(totals)), batches):
            independent, modes = self.internals.parts(batch, c)
            sd = np.sqrt(independent)
            # Random signs take the trace, exactly if the scale is constant, and without a T x T matrix.
            curves = problem.to_curves(sd * rng.choice([-1, 1], sd.shape), 0.0)
            totals[c] += ((curves**2).sum(axis=0) + (modes**2).sum(axis=(0, 1))) / len(some)
        names = [part.name for part in problem.components.parts]
        sd = np.sqrt(totals.reshape(len(names), -1, len(problem.data.axis)).mean(axis=2))
        columns = [f"sd in {name}" for name in self.channels] or ["sd"]
        return {"Variance components, averaged over x": pd.DataFrame(sd, names, columns)} | super().tables()

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        problem = self.internals.problem
        if len(problem.grid) > 2048 or problem.components.factors or self.channels or self.internals.surface:
            return
        for part in problem.components.parts:
            with without_warnings():
                figure = self.plot_covariance(part.name)
            yield (
                " ".join([f"Covariance of {part.name}", *(f"({text})" for text in self._disagreements)]),
                figure,
            )


class RobustFit(MixedFit):
    """A fitted `RobustWFMM`. It also has everything that `MixedFit` and `Fit` have."""

    def outliers(self, alpha: float = 0.01) -> Outliers:
        """Scores and flags for curves and random effects, and the stretches where they stand out.

        Scores sum the local variances lambda (curves) and phi (random effects), kept as running means over
        up to 400 draws. As in the paper, a flag needs 1.5 interquartile ranges above the median.

        Parameters
        ----------
        alpha : float
            That rule alone flags some curves in any data. So a flag also needs a score that Gaussian data
            would reach, in any member, with about this probability.
        """
        return find_outliers(self.internals, alpha)

    @cached_property
    def _outliers(self) -> Outliers:
        return self.outliers()

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        yield "Outliers", self._outliers.plot()

    def tables(self) -> dict[str, pd.DataFrame]:
        tables, draws = {}, self.internals.draws
        if "df" in draws:
            names = [part.name for part in self.internals.problem.components.parts]
            tables["Degrees of freedom"] = intervals_with_rhat(draws.by_chain(draws["df"]), names)
        found = self._outliers
        flagged = {
            f"curve in data row {i + 1}": score for i, score in found.curves.query("flagged")["score"].items()
        }
        flagged |= {
            f"({row.term}) {row.level}": row.score for row in found.units.query("flagged").itertuples()
        }
        title = f"Outliers: the highest of {len(flagged)} flagged"
        return tables | ({title: pd.Series(flagged, name="score").nlargest(10).to_frame()} if flagged else {})
