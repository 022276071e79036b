"""The contract of a fit, and the questions that every fit answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, warn
from bayesfanova.core import contrasts, export, forecasts, results, sizes, storage
from bayesfanova.core.contrasts import MOST_LEVELS, At, Level, Step
from bayesfanova.core.deviations import Deviations, deviations
from bayesfanova.core.draws import Draws, Run, draws_dataset
from bayesfanova.core.model import Model
from bayesfanova.core.results import Reference
from bayesfanova.data.curves import Curves
from bayesfanova.posterior import arviz
from bayesfanova.posterior.convergence import rhat_and_ess
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.overlay import plot_together
from bayesfanova.report.checked import Checked
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.display import as_html, plain
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.runtime.progress import working

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn

__all__ = ["At", "Fit", "Level", "check_same_data"]
FEWEST_DRAWS = 100  # fewer cannot place the ends of a 95% band


class Fit(ABC):
    """A fitted model.

    Attributes
    ----------
    model
        The model, with its ``formula`` and ``data``.
    random_seed : int
        Reproduces this fit. It is drawn afresh and recorded when none was given.
    """

    def __init__(self, model: Model[Fit], run: Run, groups: Mapping[str, xr.Dataset]) -> None:
        self.model, self.run, self.groups = model, run, dict(groups)
        self.posed, self.prior, self.random_seed = model.problem, model.prior, run.random_seed
        if "posterior" in groups:
            sizes = groups["posterior"].sizes
            self.draws = Draws(groups["posterior"], (sizes["chain"], sizes["draw"]), run.random_seed)
        else:
            self.draws = Draws(self.make_draws, (1, run.draws), run.random_seed)

    # What each family supplies.

    @abstractmethod
    def combination(self, weights: np.ndarray, name: str) -> FunctionPosterior:
        """A linear combination of the model's basic functions."""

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

    def make_draws(self) -> xr.Dataset:
        raise InputError("This fit has no draws.")

    def weights(self, at: At) -> np.ndarray:
        """The `combination` that is the mean curve at ``at``."""
        return self.posed.design.rows(self.posed.design.setting(at))[0]

    def rows_of(self, curves: Curves) -> np.ndarray:
        """The `weights` of each curve's mean."""
        return self.posed.design.rows(curves.design)

    def forecast(self, curves: Curves) -> forecasts.Forecast:
        """The predictive moments of new curves at each x."""
        return forecasts.from_replicates(self, curves)

    def new_mean(self, row: pd.DataFrame, trials: float, rng: np.random.Generator) -> np.ndarray:
        """Draws (pooled draws, T) of the mean of so many curves of a new subject, at the design in ``row``."""
        return forecasts.curve_from_replicates(self, row, rng)

    def second_opinion(self) -> Fit | None:
        """A fit of another model, against which a summary checks the findings."""
        return None

    @property
    def scored(self) -> np.ndarray:
        """The curves that have a log-likelihood."""
        return np.arange(len(self.posed.data))

    @property
    def has_overall_mean(self) -> bool:
        """Whether the mean curve averaged over all levels is defined."""
        return True

    def exact_loo(self) -> np.ndarray | None:
        """Leave-one-out log densities, where they have a closed form."""
        return None

    def derived(self) -> dict[str, xr.Variable]:
        """Posterior variables that are cheaper to recompute than to store."""
        return {}

    def groups_to_save(self, draws: bool) -> dict[str, xr.Dataset]:
        return self.groups

    def monitored(self) -> dict[str, np.ndarray]:
        """Draws (chain, draw, series) on which convergence is judged."""
        return {}

    def doubts(self) -> list[str]:
        """Reasons to distrust this run."""
        if len(self.draws) >= FEWEST_DRAWS:
            return []
        title, count = self.model.family.title, len(self.draws)
        return [
            f"{title}: with {count} draw{'s' * (count > 1)} in all, bands and regions mean little. Take 1,000."
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The family's own results, for the summary."""
        return {}

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        """The family's own plots, for the report."""
        return iter(())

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
        return forecasts.averaged(self.unit_densities(curves, np.arange(len(curves))))

    @property
    def channels(self) -> tuple[str, ...]:
        """Their names, if the curves have several."""
        return self.posed.data.channels if isinstance(self.posed.data, Curves) else ()

    def function(
        self,
        draws: Callable[[], np.ndarray],
        name: str,
        mean: np.ndarray | None = None,
        grid: np.ndarray | None = None,
    ) -> FunctionPosterior:
        """From a function that makes pooled draws."""
        grid = self.posed.grid if grid is None else grid
        labels = (self.posed.data.x_label, self.posed.data.y_label)
        return FunctionPosterior(
            lambda: self.draws.by_chain(draws()),
            grid,
            mean=mean,
            name=name,
            labels=labels,
            channels=self.channels,
        )

    def difference(self, variable: str, first: Level, second: Level, at: At) -> np.ndarray:
        return contrasts.weights_of(self, [Step(variable, first, second)], at)

    def comparisons(self) -> Iterator[Step]:
        """Pairs of levels for each factor, and a rise in each covariate."""
        design = self.posed.design
        for name, factor in design.factors.items():
            yield from contrasts.steps_of(design, name, len(factor.levels) <= MOST_LEVELS)
        for name in design.covariates:
            yield from contrasts.steps_of(design, name)

    def warn_of_doubts(self) -> None:
        try:
            with working(f"{self.model.family.title}: diagnostics"):
                doubts = self.doubts()
        except Exception as error:  # the draws are worth more than any check of them
            doubts = [
                f"{self.model.family.title}: the run could not be checked ({error}). The draws are kept."
            ]
        for doubt in doubts:
            warn(doubt)

    # What users ask.

    def mean_curve(self, at: At = None, *, channel: str | None = None) -> FunctionPosterior:
        """The population's mean curve at the levels and covariate values in ``at``.

        Other factors are averaged with equal weights, and other covariates stand at their means.
        """
        return self.combination(self.weights(at), ", ".join(contrasts.named(at)) or "mean curve").channel(
            channel
        )

    def contrast(
        self, variable: str, first: Level, second: Level, *, at: At = None, channel: str | None = None
    ) -> FunctionPosterior:
        """The mean curve where ``variable`` is ``first`` minus that where it is ``second``.

        Parameters
        ----------
        variable : str
            A factor or a covariate.
        first, second
            Two of its levels or values.
        at : dict, optional
            Settings of other variables, as in `mean_curve`.
        channel : str, optional
            One of several channels. Its simultaneous band holds over all of them at once.
        """
        return contrasts.difference(self, [Step(variable, first, second)], at).channel(channel)

    def contrasts(
        self,
        factor: str,
        *,
        by: str | Sequence[str] | None = None,
        against: Level | None = None,
        at: At = None,
    ) -> ContrastFamily:
        """A family of contrasts whose bands and regions hold jointly, over the contrasts and over x.

        Parameters
        ----------
        factor : str
            By default, all pairs of its levels are taken.
        by : str or sequence of str, optional
            Repeat them within each level of other factors.
        against : optional
            Set each level against this one only, such as a control.
        at : dict, optional
            Settings of other variables, as in `mean_curve`.
        """
        return contrasts.family(self, factor, by, against, at)

    def effect(self, term: str) -> TermEffect:
        """Where a whole term of the formula matters, such as "diet" or "diet:hours"."""
        return contrasts.effect(self, term)

    def slope(self, covariate: str, *, at: At = None) -> FunctionPosterior:
        """The change in the mean curve for each unit of a covariate.

        Where the formula is not linear in it, this is the mean slope over one sd about the covariate's mean.
        """
        design = self.posed.design
        name = design.variable_name(covariate)
        steps = [] if name in design.factors else contrasts.steps_of(design, name)
        if not steps:
            raise InputError(f"{name!r} is not a covariate that varies, so it has no slope. Use contrast.")
        weights = self.difference(*steps[0], at) / (float(steps[0].first) - float(steps[0].second))
        f = self.combination(weights, ", ".join([f"slope of {name}", *contrasts.named(at)])).as_difference()
        f.labels = f.labels[0], f"{f.labels[1]} for each unit of {name}"
        return f

    def effect_size(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        scale: str = "sd",
        at: At = None,
        channel: str | None = None,
    ) -> FunctionPosterior:
        """A `contrast` with its units taken out.

        Parameters
        ----------
        variable, first, second, at, channel
            As for `contrast`.
        scale : {"sd", "percent"}
            "sd" divides by the sd at each x of single curves about their fixed effects, subjects' effects included.
            Its posterior is the Bayesian bootstrap of whole units. "percent" gives 100 (first - second) / |second|.
        """
        return sizes.effect_size(self, variable, first, second, scale, at).channel(channel)

    def peaks(
        self,
        factor: str,
        start: float | None = None,
        end: float | None = None,
        *,
        lowest: bool = False,
        channel: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The height and position of each level's mean curve at its peak, and their differences between levels.

        Returns
        -------
        DataFrame
            The ``median`` and the interval from ``lower`` to ``upper``. `FunctionPosterior.peak` has the draws.
        """
        return sizes.peaks(self, factor, start, end, lowest, channel, level)

    def deviations(
        self, new_curves: Curves, level: float = 0.95, *, trials: float | str = 1, by: str | None = None
    ) -> Deviations:
        """Where new curves, such as a patient's, leave the normal range of a new subject.

        That range is the predictive mean ± c sd, with c such that it holds this ``level`` of whole curves. It allows
        for how subjects and trials vary, and for the uncertainty of the fit.

        Parameters
        ----------
        new_curves : Curves
            On the fitted grid, with the formula's factors and covariates in their design. Each is taken to be of a
            new subject, whatever its label.
        level : float
        trials : int or str
            How many trials each new curve is the mean of, or the column that says so.
        by : str, optional
            A column such as "subject". Its curves in each condition are averaged, and judged as one.

        Examples
        --------
        >>> import bayesfanova as bf
        >>> years = bf.load_example("elnino")
        >>> fit = bf.exact.MatrixNormal("1", years.where("year < 1980")).fit(random_seed=1)
        >>> fit.deviations(years.where("year = 1983")).table["outside"].tolist()
        [True]
        """
        return deviations(self, new_curves, level, trials, by)

    @cached_property
    def log_likelihood(self) -> xr.DataArray:
        """DataArray (chain, draw, curve): each curve's log density in the data's own units."""
        values = self.draws.by_chain(self.log_densities())
        return draws_dataset({"y": (("curve",), values)}, {"curve": self.scored})["y"]

    @cached_property
    def idata(self) -> arviz.Container:
        """ArviZ's container, with the PyMC model's own variables, the data and the log-likelihood."""
        return export.parameters(self)

    def to_idata(
        self, *, prior: bool = False, predictive: bool = False, draws: int | None = None
    ) -> arviz.Container:
        """ArviZ's container, with mean curves and contrasts over ``x`` in the data's units.

        The posterior has ``mean_curve`` (x), and for each variable v of the formula ``contrast_v`` (v_pair, x)
        and, for a factor, ``mean_v`` (v, x).

        Parameters
        ----------
        prior : bool
            Add the same variables under the prior, and the group ``prior_predictive``.
        predictive : bool
            Add ``posterior_predictive``. The log-likelihood then has two variables: ``curves``, for ``az.loo``, and
            ``y``, which repeats a curve's value at each of its points, so that ``az.loo_pit`` leaves out whole curves.
        draws : int, optional
            At most so many of each chain. By default all, or 100 with ``prior`` or ``predictive``.
        """
        return export.curves(self, prior, predictive, draws)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and bulk ESS along each contrast curve; empty for independent draws.

        At most 768 evenly spread points are examined; a function's own ``diagnostics()`` takes them all.
        """
        rows = {}
        for name, draws in self.monitored().items():
            draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
            if draws.size:
                rhat, ess = rhat_and_ess(draws)
                rows[name] = (pd.Series(rhat).max(), pd.Series(ess).min())
        return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])

    def summary(
        self,
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        terms: str | Sequence[str] | None = None,
        reference: Reference = None,
    ) -> Summary:
        """How the data and formula were read, where groups differ, and whether to trust the run.

        Parameters
        ----------
        level, delta, fdr
            As for `FunctionPosterior.regions`.
        terms : str or sequence of str, optional
            The terms to report. By default all, with a factor that is named like a subject last and in brief.
        reference : number, array of shape (T,) or function of x, optional
            Report where the mean curve differs from this. A formula with nothing to contrast is set against zero.
        """
        return results.summarise(self, results.Rule(level, delta, fdr), results.Scope(terms, reference))

    def plot(self, by: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the mean curve and pointwise band of each level of ``by``, by default the first factor."""
        design = self.posed.design
        by = results.first_factor(design) if by is None else design.variable_name(by)
        if by is None:
            return plot_together({"": self.mean_curve()}, None, level, ax)
        values: list[Level] = list(design.factors[by].levels) if by in design.factors else []
        values = values or [
            float(plain(value, 3, design.frame[by].std() / 10))
            for value in design.frame[by].quantile([0.1, 0.5, 0.9])
        ]
        return plot_together({str(value): self.mean_curve({by: value}) for value in values}, by, level, ax)

    def report(
        self,
        folder: Place,
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        overwrite: bool = False,
        checks: Sequence[Checked] = (),
        terms: str | Sequence[str] | None = None,
        reference: Reference = None,
        deviations: Deviations | None = None,
    ) -> Summary:
        """Write report.html, summary.json, effects.csv, regions.csv and fit.nc; returns the `summary`.

        ``checks`` adds what `validate`, `audit` or `power` returned to the page, and ``deviations`` what
        that method returned, with the file deviations.csv. The other arguments are those of `summary`. If the report
        fails, the fit is saved all the same, and a warning says where.
        """
        from bayesfanova.core.reporting import Extras, write

        extras = Extras(checks, scope=results.Scope(terms, reference), deviations=deviations)
        return write(self, as_path(folder), results.Rule(level, delta, fdr), overwrite, extras)

    def save(self, path: Place, *, overwrite: bool = False, draws: bool = False) -> None:
        """Write the fit, atomically, as NetCDF that `bayesfanova.load` and ArviZ open.

        A large exact fit saves the seed that makes its draws again. ``draws=True`` saves them too, for ArviZ.
        """
        storage.save(self.model, self.run, self.groups_to_save(draws), as_path(path), overwrite)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy holds what a saved fit does, and computes the rest again."""
        model = self.model if self.run.edited else self.model.of(self.posed, self.prior)
        return type(self), (model, self.run, self.groups)

    def _repr_html_(self) -> str:
        return as_html(
            [repr(self)], {"Convergence": self.diagnostics} if len(self.diagnostics) else self.tables()
        )

    def __repr__(self) -> str:
        return f"Fit of {self.model.family.title}: {self.model.formula}, seed {self.random_seed}. See .summary()."


def check_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse anything but two or more named fits of the same curves in the same order."""
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError("Give a dict of two or more fits, such as {'gaussian': fit_a, 'robust': fit_b}.")
    (first, data), *others = ((name, storage.observed(fit.posed.data)) for name, fit in fits.items())
    for name, other in others:
        if not data.equals(other):
            raise InputError(
                f"{first!r} and {name!r} are fits of different data, so their densities cannot be compared. "
                "Fit the same curves, in the same units and row order."
            )
