"""How the mean depends on a covariate: as a surface over the covariate and x, and at one x."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError
from bayesfanova.answers import contrasts
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.steps import At, named, setting_of
from bayesfanova.data.counts import per_unit
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.domain import Surface
from bayesfanova.data.factors import label
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.surface import SurfacePosterior
from bayesfanova.runtime.display import position
from bayesfanova.runtime.limits import require_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VALUES = 21  # of the covariate, by default


def _stacked(functions: list[FunctionPosterior]) -> tuple[Callable[[], np.ndarray], np.ndarray | None]:
    """The draws of the curves side by side, and their mean if it is exact."""

    def draws() -> np.ndarray:
        return np.concatenate([f.among(None).draws.values for f in functions], axis=2)

    means = [f.exact_mean for f in functions if f.exact_mean is not None]
    return draws, np.concatenate(means) if means else None


class Response(SurfacePosterior):
    """What `Fit.response` returns: the mean as a surface, with a row for each value of the covariate.

    It has the methods of a `SurfacePosterior`, and its simultaneous band holds over the covariate and x at once.
    """

    def __init__(
        self, fit: Posterior, covariate: str, values: ArrayLike | None, at: At, channel: str | None
    ) -> None:
        fit.require_curves("response")
        design = fit.problem.design
        name = design.variable_name(covariate)
        if name in design.factors or setting_of(design, at, name)[0] is not None:
            raise InputError(
                f"response needs a numeric covariate that at leaves free, and {name!r} is not one."
            )
        if fit.channels and channel is None:
            raise InputError(f"Name a channel, such as channel={fit.channels[0]!r}.")
        seen = design.frame[name].astype(float)
        rows = np.linspace(seen.min(), seen.max(), VALUES) if values is None else as_numbers(values, "values")
        if rows.ndim != 1 or len(rows) < 2 or not (np.diff(rows) > 0).all():
            raise InputError(f"values must be two or more increasing values of {name}.")
        self._fit, self._covariate, self._at, self._channel = fit, name, dict(at or {}), channel
        means = [fit.mean_curve({**self._at, name: value}).channel(channel) for value in rows.tolist()]
        x, labels = means[0].grid, means[0].labels
        require_memory(16.0 * len(fit.draws) * len(rows) * len(x), "A response surface", "Give fewer values.")
        surface = Surface(
            np.arange(len(rows) * len(x), dtype=float),
            rows=rows,
            columns=x,
            labels=(name, labels[0] if labels[0] != name else f"{name} of the curve"),
            mask=np.ones((len(rows), len(x)), bool),
            transposed=False,
        )
        draws, mean = _stacked(means)
        title = ", ".join([f"mean by {name}", *named(at)])
        super().__init__(draws, surface.grid, mean=mean, name=title, labels=labels, surface=surface)
        self.limits, self.skewed = means[0].limits, means[0].skewed

    def derived(
        self, draws: Callable[[], np.ndarray], name: str, mean: np.ndarray | None = None
    ) -> SurfacePosterior:
        return SurfacePosterior(
            draws, self.grid, mean=mean, name=name, labels=self.labels, surface=self.surface
        )

    @cached_property
    def slope(self) -> SurfacePosterior:
        """The change for each unit of the covariate. Its ``regions`` say where the mean rises, and where it falls."""
        name = self._covariate
        each = (
            contrasts.slope(self._fit, name, {**self._at, name: value})
            for value in self.surface.rows.tolist()
        )
        draws, mean = _stacked([f.channel(self._channel) for f in each])
        f = self.derived(draws, f"slope of {name}", mean)
        f.is_difference, f.labels = True, (f.labels[0], f"{f.labels[1]} for each unit of {name}")
        return f

    def _column(self, x: float | None) -> int:
        grid = self.surface.columns
        if x is None:
            mean, each = self.mean.values, np.arange(len(grid))
            draws = self.draws.values
            change = draws[..., mean.argmax(axis=0), each] - draws[..., mean.argmin(axis=0), each]
            return int(np.quantile(change, 0.001, axis=(0, 1)).argmax())
        if not grid[0] <= x <= grid[-1]:
            raise InputError(f"x must lie between {grid[0]:g} and {grid[-1]:g}, not at {x}.")
        return int(np.abs(grid - x).argmin())

    def cut(self, x: float | None = None) -> FunctionPosterior:
        """The mean against the covariate, at the point nearest ``x``; by default where it surely changes most.

        Its simultaneous band is the whole surface's, so it holds wherever you choose to cut.
        """
        at, grid = self._column(x), self.surface.columns
        f = FunctionPosterior(
            lambda: self.flat.draws.values[..., at :: len(grid)],
            self.surface.rows,
            mean=self.mean.values[:, at],
            name=f"mean at {self.labels[0]} = {position(grid[at], grid)}",
            labels=(self._covariate, self.labels[1]),
            joint=lambda: self.largest_deviation,
            skewed=self.skewed,
        )
        f.limits = self.limits
        return f

    def plot_cut(self, x: float | None = None, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
        """Draw the `cut` over the data at that point, which are those of the levels in ``at``; returns the Axes."""
        from bayesfanova.plots.style import GREY

        ax, data, design = self.cut(x).plot(level, ax=ax), self._fit.problem.data, self._fit.problem.design
        if isinstance(data, Curves) and len(data.axis) == len(self.surface.columns):
            values = per_unit(data.channel(self._channel) if data.channels and self._channel else data).values
            shown = np.ones(len(data), bool)
            for key, value in self._at.items():
                if factor := design.factors.get(design.variable_name(key)):
                    shown &= factor.codes == factor.index(label(value))
            z, y = design.frame[self._covariate][shown], values[shown, self._column(x)]
            ax.scatter(z, y, s=14 if len(y) < 200 else 4, color=GREY, alpha=0.6, linewidths=0, zorder=0)
            ax.autoscale(axis="y")
        return ax

    def plot(self, level: float = 0.95, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the mean, its `slope` with the regions outlined, and a `cut`; returns the first Axes.

        Given ``ax``, it draws the mean alone, as a `SurfacePosterior` does.
        """
        from bayesfanova.plots.style import legend_below, panels

        grid = [ax] if ax else panels(1, 3, 4.3, 3.9)[1]
        super().plot(level, ax=grid[0], **options)
        if ax is None:
            self.slope.plot(level, ax=grid[1])
            legend_below(self.plot_cut(None, level, ax=grid[2]))
        for panel in grid[:2]:
            panel.set_aspect("auto")
            panel.yaxis.set_inverted(False)
        return grid[0]
