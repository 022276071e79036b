"""The result of `compare`, as a page."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bayesfanova.report.checked import Checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(repr=False)
class Ranking(Checked):
    table: pd.DataFrame
    title = "Comparison of models"

    @property
    def conclusion(self) -> str:
        best, rest = self.table.index[0], self.table.iloc[1:]
        close = rest.index[-rest["difference"] < 2 * rest["difference_se"]]
        ahead = f"but {', '.join(close)} is within" if len(close) else "by more than"
        return f"{best} predicts best, {ahead} two standard errors."

    def shown(self) -> tuple[list[str], pd.DataFrame]:
        return [f"{self.table.attrs['question']} A higher elpd is better."], self.table

    def plot(self) -> Axes:
        from bayesfanova.plots.studies import plot_ranking

        return plot_ranking(self.table)
