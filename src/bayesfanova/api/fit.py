"""The fit that a user holds, and the questions that every fit answers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_count
from bayesfanova._look import ByLevel, Look
from bayesfanova.answers import contrasts, export, sizes
from bayesfanova.answers.deviations import Deviations, deviations
from bayesfanova.answers.responses import Response
from bayesfanova.api.model import Model, forwarded, model_of
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.steps import At, without
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.design.predictors import Level, Step
from bayesfanova.posterior import arviz
from bayesfanova.posterior.effect import TermEffect
from bayesfanova.posterior.family import ContrastFamily
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.margins import Margin
from bayesfanova.posterior.measures import measure_number, window_weights
from bayesfanova.posterior.overlay import plot_together
from bayesfanova.report import summarising
from bayesfanova.report.checked import Checked
from bayesfanova.report.summarising import Reference
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.display import as_html, plain
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.saving import storage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfanova.plots.style import Drawn

MOST_NEW = 2000  # positions


def _new_positions(x: ArrayLike) -> np.ndarray:
    grid = np.atleast_1d(as_numbers(x, "x"))
    if grid.ndim != 1 or not 0 < len(grid) <= MOST_NEW or np.isnan(grid).any() or (np.diff(grid) <= 0).any():
        raise InputError(f"x must be increasing positions, at most {MOST_NEW} of them.")
    return grid


class Fit:
    """A fitted model.

    Attributes
    ----------
    model
        The model, with its ``formula`` and ``data``.
    random_seed : int
        Reproduces this fit. It is drawn afresh and recorded when none was given.
    channels : tuple of str
        Their names, if the curves have several.
    internals
        The machinery behind the fit. It is not public, and may change.
    """

    def __init__(self, model: Model, posterior: Posterior) -> None:
        self.model, self.internals = model, posterior
        self.random_seed, self.channels = posterior.run.random_seed, posterior.channels

    def _at(self, f: FunctionPosterior, weights: np.ndarray, x: ArrayLike) -> FunctionPosterior:
        grid = _new_positions(x)
        return self.internals.function(lambda: self.internals.off_grid(weights, grid), f.name, grid=grid)

    def mean_curve(
        self, at: At = None, *, x: ArrayLike | None = None, channel: str | None = None
    ) -> FunctionPosterior:
        """The population's mean curve at the levels and covariate values in ``at``.

        Other factors are averaged with equal weights, and other covariates stand at their means. ``x`` and ``channel``
        are as for `contrast`.
        """
        f = self.internals.mean_curve(at).channel(channel)
        return f if x is None else self._at(f, self.internals.weights(at), x)

    def contrast(
        self,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        x: ArrayLike | None = None,
        channel: str | None = None,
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
        x : array_like, optional
            For the GP and the Dirichlet models: positions between those of the grid, or beyond them.
        channel : str, optional
            One of several channels. Its simultaneous band holds over all of them at once.
        """
        steps, at = [Step(variable, first, second)], without(self.internals.problem.design, at, variable)
        f = self.internals.difference(steps, at).channel(channel)
        return (
            f if x is None else self._at(f, self.internals.difference_weights(steps, at), x).as_difference()
        )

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
        return contrasts.family(self.internals, factor, by, against, at)

    def effect(self, term: str) -> TermEffect:
        """Where a whole term of the formula matters, such as "diet" or "diet:hours"."""
        return contrasts.effect(self.internals, term)

    def slope(self, covariate: str, *, at: At = None) -> FunctionPosterior:
        """The change in the mean curve for each unit of a covariate.

        Where the formula is not linear in it, set the covariate in ``at`` for the slope at that value. Otherwise this
        is the mean slope over one sd about the covariate's mean.
        """
        return contrasts.slope(self.internals, covariate, at)

    def response(
        self, covariate: str, values: ArrayLike | None = None, *, at: At = None, channel: str | None = None
    ) -> Response:
        """The mean as a surface over a covariate and x, with a map of where it rises and falls.

        Parameters
        ----------
        covariate : str
        values : array_like, optional
            Of the covariate. By default 21, which span its range.
        at, channel
            As for `mean_curve`.
        """
        return Response(self.internals, covariate, values, at, channel)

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
            "sd" divides by the sd at each x of the two levels' single curves about their fixed effects. That includes
            subjects' effects, and those of a fixed factor with over 12 levels that is in no interaction.
            Its posterior is the Bayesian bootstrap of whole units. "percent" gives 100 (first - second) / |second|.
        """
        return sizes.effect_size(self.internals, variable, first, second, scale, at).channel(channel)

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
        self.internals.require_curves("peaks")
        return sizes.peaks(self.internals, factor, start, end, lowest, channel, level)

    def expected_distance(
        self,
        kind: str,
        variable: str,
        first: Level,
        second: Level,
        *,
        at: At = None,
        start: float | None = None,
        end: float | None = None,
        window: float | None = None,
    ) -> pd.DataFrame:
        """The posterior mean of a contrast's distance d1, d2 or d3.

        It is the mean of the draws, but for the paper's GP, where it has a closed form given the hyperparameters.

        Parameters
        ----------
        kind, start, end, window
            As in `FunctionPosterior.measure`.
        variable, first, second, at
            As in `contrast`.

        Returns
        -------
        DataFrame
            A row for each window's ``start``, with the ``mean``, and for d1 also the posterior ``sd``.
        """
        self.internals.require_curves("expected_distance")
        step, grid = Step(variable, first, second), self.internals.problem.grid
        if not self.internals.difference_weights([step], at).any():
            raise InputError("Name two different levels.")
        weights = window_weights(grid, start, end, window)
        mean, sd = self.internals.measure_moments(kind, step, at, np.atleast_2d(weights.values))
        starts = [grid[0] if start is None else start] if window is None else weights["start"].values
        table = pd.DataFrame({"mean": mean}, pd.Index(starts, name="start"))
        return table.assign(sd=sd) if measure_number(kind) == "1" else table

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
        self.internals.require_curves("deviations")
        self.internals.require_normal("deviations")
        return deviations(self.internals, new_curves, level, trials, by)

    @cached_property
    def idata(self) -> arviz.Container:
        """ArviZ's container, with the PyMC model's own variables, the data and the log-likelihood.

        Only those that are `identified` have an R-hat that means anything. `to_idata` has the curves themselves.
        """
        return export.parameters(self.internals)

    @property
    def identified(self) -> list[str]:
        """The variables of `idata` whose R-hat can be read, for ``az.summary(fit.idata, var_names=fit.identified)``.

        It leaves out factors and clusters, whose labels differ between chains that agree on every curve.
        """
        return export.identified(self.internals.draws.dataset.assign(self.internals.derived()))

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
            Add ``posterior_predictive``. This thins the draws, as ``draws`` says. The log-likelihood's variable is then
            ``curves``, for ``az.loo``. Its coordinate ``y`` repeats a curve's value at each of its points, so that
            ``az.loo_pit`` leaves out whole curves.
        draws : int, optional
            At most so many of each chain. By default all, or 100 with ``prior`` or ``predictive``.
        """
        return export.curves(self.internals, prior, predictive, draws)

    @property
    def log_likelihood(self) -> xr.DataArray:
        """DataArray (chain, draw, curve): each curve's log density in the data's own units."""
        return self.internals.log_likelihood

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and bulk ESS along each contrast curve; empty for independent draws.

        At most 768 evenly spread points are examined; a function's own ``diagnostics()`` takes them all.
        """
        return self.internals.diagnostics

    def warnings(self) -> list[str]:
        """Reasons to distrust this run."""
        return self.internals.warnings()

    def tables(self) -> dict[str, pd.DataFrame]:
        """By title, the results that this kind of model adds to a summary."""
        return self.internals.tables()

    def figures(self) -> Iterator[tuple[str, Drawn]]:
        """With their titles, the plots that this kind of model adds to a report."""
        return iter(())

    def summary(
        self,
        level: float = 0.95,
        *,
        delta: float | None = None,
        fdr: float = 0.1,
        terms: str | Sequence[str] | None = None,
        reference: Reference = None,
        margin: Margin | None = None,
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
        margin : float or dict, optional
            Also report where each difference is too small to matter, as `FunctionPosterior.equivalence` does.
        """
        return summarising.summarise(
            self, summarising.Rule(level, delta, fdr, margin), summarising.Scope(terms, reference)
        )

    def plot(
        self,
        by: str | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        colors: ByLevel = None,
        order: Sequence[object] | None = None,
        labels: ByLevel = None,
        linestyles: ByLevel = None,
    ) -> Axes:
        """Draw the mean curve and pointwise band of each level of ``by``, by default the first factor.

        Parameters
        ----------
        colors, labels, linestyles : optional
            One for all levels, a list, or a dict by level. ``colors`` may also name a colour map. By default they
            follow Matplotlib's style.
        order : sequence, optional
            The levels to draw, in this order.
        """
        look = Look(colors, order, labels, linestyles)
        design = self.internals.problem.design
        by = summarising.first_factor(design) if by is None else design.variable_name(by)
        if by is None:
            return plot_together({"": self.mean_curve()}, None, level, ax, look)
        values: list[Level] = list(design.factors[by].levels) if by in design.factors else []
        values = values or [
            float(plain(value, 3, design.frame[by].std() / 10))
            for value in design.frame[by].quantile([0.1, 0.5, 0.9])
        ]
        return plot_together(
            {str(value): self.mean_curve({by: value}) for value in values}, by, level, ax, look
        )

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
        margin: Margin | None = None,
    ) -> Summary:
        """Write report.html, summary.json, effects.csv, regions.csv and fit.nc; returns the `summary`.

        ``checks`` adds what `validate`, `audit` or `power` returned to the page, and ``deviations`` what
        that method returned, with the file deviations.csv. The other arguments are those of `summary`. If the report
        fails, the fit is saved all the same, and a warning says where.
        """
        from bayesfanova.report.writing import Extras, write

        extras = Extras(checks, scope=summarising.Scope(terms, reference), deviations=deviations)
        return write(self, as_path(folder), summarising.Rule(level, delta, fdr, margin), overwrite, extras)

    def extend(self, draws: int, *, cores: int | None = None, progressbar: bool | None = None) -> Self:
        """A longer fit, whose chains go on from this one's last draws. A loaded fit can be extended too.

        An exact fit just gets more independent draws.

        Parameters
        ----------
        draws : int
            How many to add to each chain, after a short warm-up that is not kept.
        cores, progressbar
            As for the model's ``fit``.
        """
        check_count("draws", draws)
        longer = self.internals.engine.extended(self.internals, draws, cores, progressbar)
        longer = longer.on_scale(self.internals.scale)
        longer.issue_warnings()
        return type(self)(self.model, longer)

    def save(self, path: Place, *, overwrite: bool = False, draws: bool = False) -> None:
        """Write the fit, atomically, as NetCDF that `bayesfanova.load` and ArviZ open.

        A large exact fit saves the seed that makes its draws again. ``draws=True`` saves them too, for ArviZ.
        """
        fit = self.internals
        storage.save(fit.engine, fit.run, fit.groups_to_save(draws), as_path(path), overwrite, fit.scale)

    def _repr_html_(self) -> str:
        return as_html(
            [repr(self)], {"Convergence": self.diagnostics} if len(self.diagnostics) else self.tables()
        )

    def __repr__(self) -> str:
        title = self.internals.engine.family.title
        more = " For ArviZ, see .to_idata() and .identified." if self.internals.run.sampler else ""
        return f"Fit of {title}: {self.model.formula}, seed {self.random_seed}. See .summary().{more}"

    def __reduce__(self) -> tuple[object, ...]:
        return fit_of, (self.internals,)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            return forwarded(self, name)


def fit_of(posterior: Posterior, model: Model | None = None) -> Fit:
    return posterior.fit_type()(model or model_of(posterior.engine), posterior)
