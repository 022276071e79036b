"""A fit in plain words."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from bayesfanova.runtime.display import as_html, in_words, plain

FILES = ("report.html", "summary.json", "effects.csv", "regions.csv", "fit.nc")
DEVIATIONS = "deviations.csv"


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
    second_opinion : list of str
        For a mixed model, whether the closed form agrees, and then each disagreement. Only those are printed.
    equivalence : DataFrame or None
        With a margin, `FunctionPosterior.equivalence` of all contrasts.
    """

    description: list[str]
    rule: str
    findings: list[str]
    regions: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    second_opinion: list[str] = field(default_factory=list)
    equivalence: pd.DataFrame | None = None
    heading: str = "Where the curves differ"

    @property
    def _disagreements(self) -> list[str]:
        return self.second_opinion if len(self.second_opinion) > 1 else []

    def text(self, width: int | None = None) -> str:
        """With the tables folded to ``width`` columns."""
        sections = [f"Warning: {text}" for text in self.warnings]
        sections += ["\n  ".join(lines) for lines in (self._findings, self._disagreements) if lines]
        for title, table in self.tables.items():
            sections.append(f"{title}\n{in_words(table).to_string(float_format=plain, line_width=width)}")
        return "\n\n".join(sections + (["\n".join(self.description)] if self.description else []))

    @property
    def _findings(self) -> list[str]:
        return [f"{self.heading} ({self.rule})", *self.findings] if self.findings else []

    def _repr_html_(self) -> str:
        warnings = [f"Warning: {text}" for text in self.warnings]
        return as_html(warnings + self._findings + self._disagreements, self.tables, self.description)

    def __repr__(self) -> str:
        return self.text()
