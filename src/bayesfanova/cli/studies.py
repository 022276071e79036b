"""The commands that refit simulated data: audit and power."""

from __future__ import annotations

import click

import bayesfanova as bf
from bayesfanova._errors import InputError
from bayesfanova.api.model import Model
from bayesfanova.checks.auditing import Audit
from bayesfanova.checks.pilot import Chosen
from bayesfanova.checks.planning import SIZES, Power
from bayesfanova.cli import companions, loading
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import say, typed_command, width
from bayesfanova.data.factors import is_number
from bayesfanova.runtime.files import check_folder, write_all


def _model(request: Request, name: str) -> Model:
    if request.out:
        check_folder(request.out, (f"{name}.png", f"{name}.csv", f"{name}.html"), request.overwrite)
    family, formula, data, chosen = loading.choose(request)
    for line in (f"Read {request.reading.file}: {data}", *chosen):
        say(line, err=True)
    sampled_by_default = request.model is None and family.sampled and "family" not in request.flags
    if name == "power" and sampled_by_default and loading.has_closed_form(formula, data):
        say(
            "Every run is sampled afresh, which takes minutes. --model matrix-normal is far quicker.",
            err=True,
        )
    return loading.make(request, family, formula, data)


def _contrast(text: str | None) -> Chosen:
    if text is None or "," not in text:
        return text
    name, *levels = (part.strip() for part in text.split(","))
    if len(levels) != 2:
        raise InputError("--contrast is a variable, or a variable and two levels, such as group,b,a.")
    first, second = (
        float(level) if is_number(level) and str(float(level)).removesuffix(".0") == level else level
        for level in levels
    )
    return name, first, second


def _show(request: Request, name: str, result: Audit | Power) -> None:
    say(f"{result.text(width() or 100)}\nSeed: {result.random_seed}")
    if request.out:
        from bayesfanova.plots.style import png

        table = result.table.to_csv(index=isinstance(result, Audit)).encode()
        files = {
            "csv": table,
            "png": png(result.plot()),
            "html": result.html(typed_command(result.random_seed)),
        }
        write_all(
            request.out, {f"{name}.{kind}": content for kind, content in files.items()}, request.overwrite
        )
        say(f"Wrote {name}.html, {name}.csv and {name}.png to {request.out}.")


def audit(request: Request) -> None:
    result = bf.audit(
        _model(request, "audit"),
        contrast=_contrast(request.contrast),
        unit=request.unit,
        runs=request.runs,
        level=request.level,
        random_seed=request.seed,
        executor=request.scheduler,
    )
    _show(request, "audit", result)
    if not result.passed:
        raise click.exceptions.Exit(1)


def power(request: Request) -> None:
    model = _model(request, "power")
    result = bf.power(
        model,
        companions.effect(request, model.internals.problem.data),
        request.n or SIZES,
        trials=request.trials or None,
        contrast=_contrast(request.contrast),
        unit=request.unit,
        runs=request.runs,
        level=request.level,
        random_seed=request.seed,
        executor=request.scheduler,
    )
    _show(request, "power", result)
