"""A fit in plain words."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova._errors import check_probability
from bayesfanova.posterior.function import FunctionPosterior

FILES = ("report.html", "summary.json", "effects.csv", "regions.csv", "fit.nc")


@dataclass(frozen=True)
class Rule:
    """How regions are flagged: the arguments of `FunctionPosterior.regions`."""

    level: float = 0.95
    delta: float | None = None
    fdr: float = 0.1

    def __post_init__(self) -> None:
        check_probability("level", self.level)

    def __str__(self) -> str:
        if self.delta is None:
            return f"where the simultaneous {100 * self.level:g}% band excludes zero"
        return f"by more than {self.delta:g}, at a {100 * self.fdr:g}% false discovery rate"


@dataclass(frozen=True)
class Contrast:
    variable: str
    first: str
    second: str
    f: FunctionPosterior
    rule: Rule

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        names = pd.DataFrame(
            {"variable": self.variable, "first": self.first, "second": self.second}, table.index
        )
        return pd.concat([names, table], axis=1)

    @cached_property
    def regions(self) -> pd.DataFrame:
        return self.labelled(self.f.regions(self.rule.delta, self.rule.fdr, level=self.rule.level))

    def finding(self) -> str:
        regions, grid = self.regions, self.f.grid
        if regions.empty:
            return f"{self.variable}: no clear difference between {self.first} and {self.second}."
        digits = max(4, int(np.log10(np.abs(grid).max() / np.ptp(grid))) + 4)
        parts = []
        for sign, word in ((1, "above"), (-1, "below")):
            side = regions[regions["sign"] == sign]
            longest = side.nlargest(3, "points").sort_values("start")[["start", "end"]].to_numpy()
            spans = [f"{a:.{digits}g}" if a == b else f"{a:.{digits}g} to {b:.{digits}g}" for a, b in longest]
            more = f" and {len(side) - 3} shorter stretch{'es' * (len(side) > 4)}" if len(side) > 3 else ""
            if spans:
                parts.append(f"{word} {self.second} at {self.f.labels[0]} = {', '.join(spans)}{more}")
        peak = regions.loc[regions["peak"].abs().idxmax()]
        return (
            f"{self.variable}: {self.first} is {'; '.join(parts)}. The largest difference is {peak['peak']:+.3g}, at "
            f"{peak['peak_at']:.{digits}g}."
        )


@dataclass(repr=False)
class Summary:
    """What `Fit.summary` returns. It prints as text.

    Attributes
    ----------
    description : list of str
        The model, the data, and how each variable was read.
    rule : str
        How regions were flagged.
    findings : list of str
        One sentence for each contrast.
    regions : DataFrame
        `FunctionPosterior.regions` of all contrasts.
    tables : dict of DataFrame
        The model's own results and the convergence diagnostics.
    warnings : list of str
    """

    description: list[str]
    rule: str
    findings: list[str]
    regions: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    warnings: list[str]

    def text(self, width: int | None = None) -> str:
        """With the tables folded to ``width`` columns."""
        sections = ["\n".join(self.description)]
        for title, table in self.tables.items():
            sections.append(f"{title}\n{table.to_string(float_format='{:.4g}'.format, line_width=width)}")
        if self.findings:
            sections.append("\n  ".join([f"Where the curves differ ({self.rule})", *self.findings]))
        return "\n\n".join(sections + [f"Warning: {text}" for text in self.warnings])

    def __repr__(self) -> str:
        return self.text()
