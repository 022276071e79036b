"""The commands that ask about something other than means: variation and predict."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from bayesfanova._errors import without_warnings
from bayesfanova.cli import loading
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import say, width
from bayesfanova.data.curves import Curves
from bayesfanova.data.filling import without_gaps
from bayesfanova.data.warnings import unheard
from bayesfanova.exact import Variation
from bayesfanova.exact.variation import findings
from bayesfanova.report.summary import Summary
from bayesfanova.runtime.files import check_folder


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
