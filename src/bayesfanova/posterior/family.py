"""Several contrasts, with bands and regions that hold for all of them at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova._errors import InputError, unknown
from bayesfanova.posterior import discoveries
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.margins import Margin

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ContrastFamily(Mapping[str, FunctionPosterior]):
    """What `Fit.contrasts` returns: a mapping from each contrast's name to its `FunctionPosterior`.

    Simultaneous bands are mean ± c sd, with one c for the family: the quantile of

        max over contrasts k and x of |f_k(x) - mean_k(x)| / sd_k(x).

    A member that you take out keeps that c.
    """

    def __init__(self, functions: Mapping[str, FunctionPosterior]) -> None:
        # The members are never read themselves, only their copies, so that one set of draws is held at a time.
        self._members = dict(functions)

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __getitem__(self, name: str) -> FunctionPosterior:
        spelt = {key.replace("−", "-"): key for key in self}
        if str(name).replace("−", "-") not in spelt:
            raise _UnknownContrast(*unknown("contrast", name, self).args)
        return self._members[spelt[name.replace("−", "-")]].among(lambda: self._largest)

    @cached_property
    def _largest(self) -> np.ndarray:
        return np.max([f.among(None).largest_deviation for f in self._members.values()], axis=0)

    def band(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """Lower and upper limits, each a DataArray (contrast, x), that hold all the contrasts with this probability."""
        lower, upper = zip(*(f.band(level, simultaneous=True) for f in self.values()))
        names = pd.Index(list(self), dtype=object, name="contrast")
        return xr.concat(lower, names).rename("lower"), xr.concat(upper, names).rename("upper")

    def regions(
        self, delta: float | None = None, fdr: float = 0.1, *, level: float = 0.95, floor: float = 0.5
    ) -> pd.DataFrame:
        """`FunctionPosterior.regions` with a column ``contrast``. The level or the rate is that of the whole family."""
        if delta is None:
            tables = [f.regions(level=level) for f in self.values()]
        else:
            each = np.array(
                [(f.flat.probability(delta).values, f.priority(delta, level, floor)) for f in self.values()]
            )
            flagged = discoveries.flag(each[:, 1].ravel(), fdr, floor).reshape(len(self), -1)
            tables = [f.flagged_regions(*row) for f, *row in zip(self.values(), flagged, each[:, 0])]
        table = self._stacked(tables)
        return table if delta is None else discoveries.with_assumption(table, floor)

    def equivalence(self, delta: Margin, *, level: float = 0.95) -> pd.DataFrame:
        """`FunctionPosterior.equivalence` with a column ``contrast``. The level is that of the whole family."""
        return self._stacked([f.equivalence(delta, level=level) for f in self.values()])

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables, keys=list(self), names=["contrast"])
        return table.reset_index("contrast").reset_index(drop=True)

    def plot(self, level: float = 0.95, *, margin: Margin | None = None) -> Figure:
        """Draw each contrast with its joint band, its regions and any `equivalence`; returns the Figure."""
        from bayesfanova.plots.curves import plot_family
        from bayesfanova.plots.images import image_panels

        if surface := next(iter(self._members.values())).surface:
            figure, grid = image_panels(surface, len(self))
            for f, ax in zip(self.values(), grid):
                f.plot(level, ax=ax, margin=margin)
            return figure
        panels = {
            f"{name}, in {channel}" if channel else name: (name, channel)
            for name, f in self._members.items()
            for channel in f.channels or [None]
        }

        def draw(title: str, ax: Axes) -> Axes:
            return self[panels[title][0]].channel(panels[title][1]).plot(level, ax=ax, margin=margin)

        return plot_family(list(panels), draw, len(panels) // len(self))

    def __repr__(self) -> str:
        return "\n  ".join([f"A family of {len(self)} contrasts, held jointly:", *self])


class _UnknownContrast(InputError, KeyError):
    """A mapping must raise KeyError."""

    __str__ = InputError.__str__
