"""What the commands do."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import click
import pandas as pd

import bayesfanova as bf
from bayesfanova._errors import InputError, without_warnings
from bayesfanova.answers import deviations
from bayesfanova.answers.findings import Rule
from bayesfanova.api.fit import Fit
from bayesfanova.api.model import Model
from bayesfanova.checks.ranking import Ranking
from bayesfanova.cli import companions, loading
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import INTERRUPTED, say, typed_command, width
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.warnings import unheard
from bayesfanova.design.formula import parse
from bayesfanova.exact.fit import ExactFit
from bayesfanova.exact.model import ExactModel
from bayesfanova.report import summarising
from bayesfanova.report.summary import DEVIATIONS, FILES
from bayesfanova.runtime.files import check_folder, write_all
from bayesfanova.runtime.seeds import resolve_seed


def _permutation_tests(fit: Fit, request: Request) -> dict[str, pd.DataFrame]:
    design, unit, rows = fit.internals.problem.design, request.between, {}
    if not isinstance(fit, ExactFit) or request.permutations is None:
        return {}
    if unit is not None and unit not in design.frame:
        raise InputError(f"--between names a design column, one of {list(design.frame)}.")
    for index, term in enumerate(design.terms[1:], 1):
        columns = pd.DataFrame(design.X[:, design.term_of_column == index])
        constant = unit is not None and (columns.groupby(design.frame[unit]).nunique() == 1).all(axis=None)
        within, between = (None, unit) if constant else (unit, None)
        test = fit.permutation_test(
            term,
            request.permutations,
            within=within,
            between=between,
            random_seed=fit.random_seed,
            executor=request.scheduler,
        )
        rows[term] = {"p_value": test.p_value, "permuted": test.scheme}
    return {"Permutation tests": pd.DataFrame.from_dict(rows, orient="index")} if rows else {}


def _fit(request: Request, model: Model, seed: int | None, scheduler: str | None = None) -> Fit:
    method: Callable[..., Fit] = cast(ExactModel[ExactFit], model).fit  # a sampled one takes more
    executor = {"executor": scheduler} if scheduler and model.internals.family.sampled else {}
    return method(random_seed=seed, **loading.sampling(request, model.internals.family), **executor)


def fit(request: Request) -> None:
    files = (*FILES, DEVIATIONS) if request.new else FILES
    if request.out:
        check_folder(request.out, files, request.overwrite)
    family, formula, data, chosen = loading.choose(request)
    new = companions.new_curves(request, data)
    scope = summarising.Scope(request.terms or None, companions.reference(request, data))
    rule = Rule(request.level, request.delta, request.fdr, companions.margin(request.margin))
    with without_warnings():  # they come once, before the wait or in the summary
        model = loading.make(request, family, formula, data)
        # Mistakes in these are found before the wait.
        summarising.check_scope(model.internals.problem, rule, scope)
        if new is not None:
            deviations.prepared(model.internals, new, request.new_trials or 1, request.new_by)
        told = [*model.internals.describe(), *chosen]
        seen = data.announced if isinstance(data, Curves) else []
        early = [*told, *unheard(model.warnings(), seen)] if width(err=True) else []
        for line in early:
            say(line if line in told else f"Warning: {line}", err=True)
        result = _fit(request, model, request.seed, request.scheduler)
    tests = _permutation_tests(result, request)
    with summarising.keeping(result, request.out or Path()):
        outside = (
            None
            if new is None
            else result.deviations(new, request.level, trials=request.new_trials or 1, by=request.new_by)
        )
    if request.out:
        from bayesfanova.report.writing import Extras, write

        extras = Extras((), tests, chosen, typed_command(result.random_seed), scope, outside)
        summary = write(result, request.out, rule, request.overwrite, extras)
    else:
        with summarising.keeping(result, Path()):
            summary = summarising.summarise(result, rule, scope)
        summary.tables |= tests
        summary.description += chosen
    said = early if width() else []
    summary = replace(
        summary,
        description=[line for line in summary.description if line not in said],
        warnings=[line for line in unheard(summary.warnings, seen) if line not in said],
    )
    if outside is not None:
        for text in (*(f"Warning: {line}" for line in summary.warnings), "\n  ".join(outside.findings)):
            say(text + "\n")
        summary = replace(summary, warnings=[])
    say(summary.text(width()))
    if request.out:
        say(f"\nWrote {', '.join(files)} to {request.out}.")
    if result.internals.interrupted:
        raise click.exceptions.Exit(INTERRUPTED)


def validate(request: Request) -> None:
    from bayesfanova.plots.style import png

    if request.out:
        check_folder(request.out, ("validation.png", "validation.csv", "validation.html"), request.overwrite)
    family = FAMILIES[(request.model or "wfmm").replace("exact", "grove")]
    formula, data = loading.read(request, family.points)
    say(f"Read {request.reading.file}: {data}", err=True)
    loading.check_flags(request, [family])
    model, sampling = loading.make(request, family, formula, data), request.sampling
    result = bf.validate(
        model,
        draws=sampling.draws,
        tune=150 if sampling.tune is None else sampling.tune,
        chains=sampling.chains or 4,
        thin=sampling.thin,
        random_seed=request.seed,
    )
    say(f"{result.text(width() or 100)}\nSeed: {result.random_seed}")
    if request.out:
        files = {
            "validation.png": png(result.plot()),
            "validation.csv": result.comparisons.to_csv(index=False).encode(),
            "validation.html": result.html(typed_command(result.random_seed or 0)),
        }
        write_all(request.out, files, request.overwrite)
    if not result.passed:
        raise click.exceptions.Exit(1)


def _comparable(request: Request, family: Family, formula: str | Matrices, data: Curves | Points) -> Model:
    """For a model without random effects, random intercepts become fixed factors or else are left out."""
    if "family" in request.flags and "family" not in family.flags:
        raise InputError(
            f"--family does not apply to {family.kind}. To compare families, use compare in Python."
        )
    if family.random or isinstance(formula, Matrices) or not parse(formula).random:
        return loading.make(request, family, formula, data)
    with suppress(InputError):  # such as crossed terms
        if family.subjects:
            return loading.make(request, family, formula, data)
    fixed, dropped = parse(formula).without_random(True), parse(formula).without_random(False)
    try:
        model = loading.make(request, family, str((dropped if request.leave_out else fixed) or formula), data)
    except InputError:
        model = loading.make(request, family, str(dropped or formula), data)
    lacks = "cannot take these" if family.subjects else "has no"
    say(f"{family.kind} {lacks} random effects, so it is fitted with the formula {model.formula!r}.")
    return model


def compare(request: Request) -> None:
    families = [FAMILIES[kind] for kind in dict.fromkeys(request.models)]
    seed = resolve_seed(request.seed)
    if len(families) < 2:
        raise InputError("Name at least two different models, such as --model wfmm --model robust.")
    if request.out:
        check_folder(request.out, ("comparison.html", "comparison.csv"), request.overwrite)
    formula, data = loading.read(request)
    say(f"Read {request.reading.file}: {data}", err=True)
    loading.check_flags(request, families)
    if request.leave_out not in (None, *data.design):
        raise InputError(f"--leave-out names a design column, one of {list(data.design)}.")
    fits = {}
    for model in [_comparable(request, family, formula, data) for family in families]:
        with without_warnings():
            fits[model.internals.family.kind] = result = _fit(request, model, seed)
        if result.internals.interrupted:
            raise KeyboardInterrupt
        result.internals.issue_warnings()
    table = bf.compare(
        fits, leave_out=request.leave_out, folds=request.folds, random_seed=seed, executor=request.scheduler
    )
    filled = table.astype({"high_k": object}).fillna({"high_k": ""})
    shown = filled.to_string(float_format="{:.2f}".format, line_width=width())
    say(f"{table.attrs['question']} A higher elpd is better.\n\n{shown}\n")
    for line in (*table.attrs["terms"], *table.attrs["where"], f"Seed: {seed}"):
        say(line)
    if request.out:
        files = {
            "comparison.html": Ranking(table).html(typed_command(seed)),
            "comparison.csv": table.to_csv().encode(),
        }
        write_all(request.out, files, request.overwrite)
