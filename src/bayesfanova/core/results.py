"""From a fit to its summary and its report."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bayesfanova._errors import InputError, warn
from bayesfanova.data.factors import label
from bayesfanova.report.summary import FILES, Contrast, Rule, Summary
from bayesfanova.runtime.files import check_folder, together
from bayesfanova.runtime.progress import working

if TYPE_CHECKING:
    from bayesfanova.core.fit import Fit
    from bayesfanova.plots.style import Drawn

__all__ = ["MOST_LEVELS", "Rule", "keeping", "summarise", "write"]
MOST_LEVELS = 12  # beyond this, each level is set against the first and not against every other


def summarise(fit: Fit, rule: Rule, also: Callable[[Contrast], None] | None = None) -> Summary:
    """Go through the contrasts one at a time, since their draws are large; ``also`` sees every one."""
    findings, regions, pairs = [], [], list(fit.comparisons())
    with working(f"{fit.model.family.title}: summarising", len(pairs) + 1) as advance:
        for variable, first, second in pairs:
            contrast = Contrast(
                variable, label(first), label(second), fit.contrast(variable, first, second), rule
            )
            findings.append(contrast.finding())
            regions.append(contrast.regions)
            if also is not None:
                also(contrast)
            advance()
        tables, doubts = fit.tables(), fit.model.doubts() + fit.doubts()
    if len(fit.diagnostics):
        worst = {
            "largest R-hat": fit.diagnostics["r_hat"].max(),
            "smallest bulk ESS": fit.diagnostics["ess_bulk"].min(),
        }
        tables["Convergence"] = pd.DataFrame(worst, index=["{} chains of {} draws".format(*fit.draws.shape)])
    many = [
        f"{name} has over {MOST_LEVELS} levels, so each is set against the first only."
        for name, factor in fit.posed.design.factors.items()
        if len(factor.levels) > MOST_LEVELS
    ]
    table = (
        pd.concat(regions, ignore_index=True)
        if regions
        else pd.DataFrame(columns=["variable", "first", "second"])
    )
    description = [*fit.model.describe(), *many, f"Seed: {fit.random_seed}"]
    return Summary(description, str(rule), findings, table, tables, doubts)


@contextmanager
def keeping(fit: Fit, folder: Path) -> Iterator[None]:
    """If the block fails, save the draws in ``folder`` or else anywhere, without replacing anything."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        for place in (folder, Path(tempfile.gettempdir())) if fit.run.sampler else ():
            names = (place / f"rescued-fit{f'-{i}' * (i > 1)}.nc" for i in count(1))
            with suppress(InputError):
                fit.save(path := next(name for name in names if not name.exists()))
                warn(f"The results are incomplete, but the draws are safe in {path}.")
                break
        raise


def _overview(fit: Fit) -> Iterator[tuple[str, Drawn]]:
    by = next(iter(fit.posed.design.factors), None)
    yield "The data", fit.posed.data.plot(by)
    if by is None or any(variable == by for variable, _, _ in fit.comparisons()):
        yield "Mean curves", fit.plot(by)


def write(
    fit: Fit,
    folder: Path,
    rule: Rule,
    overwrite: bool,
    extra: Mapping[str, pd.DataFrame] | None = None,
    notes: Sequence[str] = (),
) -> Summary:
    """The files take their places together, so a failure leaves earlier results as they were."""
    from bayesfanova.report.files import Report

    check_folder(folder, FILES, overwrite)
    family = fit.model.family
    report = Report(family.kind, family.title, str(fit.model.formula), family.sampled)
    with keeping(fit, folder), working(f"{family.title}: writing the report"):
        summary = summarise(fit, rule, report.add_contrast)
        summary.tables |= extra or {}
        summary.description += notes
        report.add_figures(_overview(fit), fit.figures())
        settings = fit.run.settings() | {"level": rule.level, "delta": rule.delta, "fdr": rule.fdr}
        with together(folder, report.files(summary, fit.diagnostics, settings, fit.headline()), overwrite):
            fit.save(folder / "fit.nc", overwrite=overwrite)
    return summary
