"""The commands that ask about something other than means: variation and predict."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import cast

from bayesfanova._errors import without_warnings
from bayesfanova.cli import companions, loading
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import say, width
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import without_gaps
from bayesfanova.data.warnings import COPIES, unheard
from bayesfanova.exact import ScalarOnFunction, Variation
from bayesfanova.exact.prediction.cases import columns_of
from bayesfanova.exact.prediction.findings import shown
from bayesfanova.exact.variation import findings
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import check_folder

MOST_SHOWN = 20  # predictions, where a file has them all


def _show(request: Request, summary: Summary, data: Curves, files: tuple[str, ...]) -> None:
    say(replace(summary, warnings=unheard(summary.warnings, data.announced)).text(width()))
    if request.out:
        say(f"\nWrote {', '.join(files)} to {request.out}.")


def variation(request: Request) -> None:
    if request.out:
        check_folder(request.out, findings.FILES, request.overwrite)
    formula, data = loading.read(request)
    assert isinstance(data, Curves)
    if request.reading.drop_missing and request.correlate:
        data = data.dropna(*request.correlate)
    data = without_gaps(data, "variation")
    with without_warnings():  # they come in the summary
        result = Variation(cast(str, formula), data, request.robust, random_seed=request.seed)
    asked = {
        "correlate": request.correlate,
        "within": request.within,
        "trials": request.mean_of,
        "agreement": False if request.consistency else None,
        "session": request.session,
        "components": request.components,
    }
    questions = cast(findings.Questions, {name: value for name, value in asked.items() if value is not None})
    if request.out:
        summary = result.report(request.out, request.level, overwrite=request.overwrite, **questions)
    else:
        summary = result.summary(request.level, **questions)
    _show(request, summary, data, findings.FILES)


def predict(request: Request) -> None:
    files = (
        "report.html",
        "summary.json",
        "left_out.csv",
        "fit.nc",
        *(["predictions.csv"] if request.new else []),
    )
    if request.out:
        check_folder(request.out, files, request.overwrite)
    warnings.filterwarnings("ignore", f".*{COPIES}")  # a prediction allows for them
    plain = replace(request, formula="1")  # the outcome is a column, and names no curves
    data = loading.read(plain)[1]
    assert isinstance(data, Curves)
    data = data.dropna(*columns_of(request.formula)) if request.reading.drop_missing else data
    new, data = companions.new_curves(plain, data), without_gaps(data, "A prediction")
    with without_warnings():  # they come in the summary
        fit = ScalarOnFunction(request.formula, data).fit(random_seed=request.seed)
    if request.out:
        summary = fit.report(request.out, request.level, new_curves=new, overwrite=request.overwrite)
    else:
        summary = fit.summary()
        if new is not None:
            summary.tables["Predictions"] = shown(fit.predict(new, request.level), new.design)
    if request.out and len(table := summary.tables.get("Predictions", ())) > MOST_SHOWN:
        summary.tables[f"The first {MOST_SHOWN} of {len(table)} predictions"] = summary.tables.pop(
            "Predictions"
        )[:MOST_SHOWN]
    _show(request, summary, data, files)
