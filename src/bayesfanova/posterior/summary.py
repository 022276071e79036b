"""A fit in plain words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfanova.data.factors import label
from bayesfanova.posterior.function import FunctionPosterior

MOST_LEVELS = 12  # beyond this, reports set each level against the first and not against every other


def _finding(variable: str, first: Any, second: Any, regions: pd.DataFrame, f: FunctionPosterior) -> str:
    first, second = label(first), label(second)
    if regions.empty:
        return f"{variable}: no clear difference between {first} and {second}."
    digits = max(4, int(np.log10(np.abs(f.grid).max() / np.ptp(f.grid))) + 4)
    parts = []
    for sign, word in ((1, "above"), (-1, "below")):
        side = regions[regions["sign"] == sign]
        spans = [
            f"{a:.{digits}g}" if a == b else f"{a:.{digits}g} to {b:.{digits}g}"
            for a, b in side.nlargest(3, "points").sort_values("start")[["start", "end"]].to_numpy()
        ]
        if spans:
            more = f" and {len(side) - 3} shorter stretch{'es' * (len(side) > 4)}" if len(side) > 3 else ""
            parts.append(f"{word} {second} at {f._labels[0]} = {', '.join(spans)}{more}")
    peak = regions.loc[regions["peak"].abs().idxmax()]
    return (
        f"{variable}: {first} is {'; '.join(parts)}. The largest difference is {peak['peak']:+.3g}, at "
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

    def __repr__(self) -> str:
        sections = ["\n".join(self.description)]
        sections += [
            f"{title}\n{table.to_string(float_format='{:.4g}'.format)}"
            for title, table in self.tables.items()
        ]
        if self.findings:
            sections.append(
                "\n".join(
                    [f"Where the curves differ ({self.rule})", *(f"  {line}" for line in self.findings)]
                )
            )
        return "\n\n".join(sections + [f"Warning: {text}" for text in self.warnings])


def summarise(fit: Any, level: float, delta: float | None, fdr: float, each: Any = None) -> Summary:
    """Go through the contrasts one at a time, since their draws are large; ``each`` sees every one."""
    findings, tables = [], []
    for variable, first, second in fit._comparisons():
        f = fit.contrast(variable, first, second)
        regions = f.regions(delta, fdr, level=level)
        findings.append(_finding(variable, first, second, regions, f))
        tables.append(regions.assign(variable=variable, first=label(first), second=label(second)))
        if each is not None:
            each(variable, label(first), label(second), f)
    regions = (
        pd.concat(tables, ignore_index=True)
        if tables
        else pd.DataFrame(columns=["variable", "first", "second"])
    )
    regions = regions[[*regions.columns[-3:], *regions.columns[:-3]]]
    rule = (
        f"where the simultaneous {100 * level:g}% band excludes zero"
        if delta is None
        else f"by more than {delta:g}, at a {100 * fdr:g}% false discovery rate"
    )
    results = fit._tables()
    if len(fit.diagnostics):
        worst = {
            "largest R-hat": fit.diagnostics["r_hat"].max(),
            "smallest bulk ESS": fit.diagnostics["ess_bulk"].min(),
        }
        sizes = fit._posterior.sizes
        results["Convergence"] = pd.DataFrame(
            worst, index=[f"{sizes['chain']} chains of {sizes['draw']} draws"]
        )
    many = [
        f"{name} has over {MOST_LEVELS} levels, so each is set against the first only."
        for name, factor in fit.model._design.factors.items()
        if len(factor.levels) > MOST_LEVELS
    ]
    description = [*fit.model._describe(), *many, f"Seed: {fit.random_seed}"]
    return Summary(description, rule, findings, regions, results, fit.model._doubts() + fit._doubts())
