"""From a fit to its report: the answer first, then whether to trust it, and the settings last."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesfanova._errors import InputError
from bayesfanova._look import Look
from bayesfanova._version import __version__
from bayesfanova.answers.deviations import Deviations
from bayesfanova.answers.findings import Contrast, Rule
from bayesfanova.answers.responses import Response
from bayesfanova.core.posterior import Posterior
from bayesfanova.data.counts import Counts
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import label
from bayesfanova.design.concurrent import CurvePredictor
from bayesfanova.plots.curves import plot_means_over_data
from bayesfanova.plots.export import Readout
from bayesfanova.plots.images import plot_images
from bayesfanova.plots.style import report_style
from bayesfanova.posterior.overlay import plot_together
from bayesfanova.report import methods
from bayesfanova.report.checked import Checked
from bayesfanova.report.files import DATA, FINDINGS, METHODS, MORE, NEW, SETTINGS, TRUST, Report, versions
from bayesfanova.report.page import as_csv
from bayesfanova.report.summarising import Reported, Scope, check_scope, first_factor, keeping, summarise
from bayesfanova.report.summary import DEVIATIONS, FILES, Summary
from bayesfanova.runtime.display import position
from bayesfanova.runtime.files import check_folder, together
from bayesfanova.runtime.progress import working

MOST_POINTS = 1024  # of curves whose response surfaces a report draws


@dataclass(frozen=True)
class Extras:
    """What a report has beside its fit."""

    checks: Sequence[Checked] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()
    command: str = ""
    scope: Scope = field(default_factory=Scope)
    deviations: Deviations | None = None


def _cell_means(fit: Posterior, contrast: Contrast) -> Callable[[list[Axes]], list[Readout]] | None:
    steps, predictors = contrast.crossed, fit.problem.design.predictors
    if fit.surface or any(isinstance(predictors[step.variable], CurvePredictor) for step in steps):
        return None

    def draw(grid: list[Axes]) -> list[Readout]:
        cells = product(*([(step.variable, level) for level in (step.second, step.first)] for step in steps))
        means = {
            ", ".join(label(level) for _, level in cell): fit.mean_curve(dict(cell)).channel(contrast.channel)
            for cell in cells
        }
        plot_together(means, contrast.variable, contrast.rule.level, grid[0], Look())
        return []

    return draw


def _responses(report: Report, fit: Posterior, level: float) -> None:
    """Of each covariate that the formula allows to bend."""
    design = fit.problem.design
    for name, channel in product(design.numeric, fit.channels or [None]):
        columns = sum(design.term_variables(term) == (name,) for term in design.term_of_column)
        if columns > 1 and not fit.surface and len(fit.problem.grid) <= MOST_POINTS:
            report.page.add(
                FINDINGS, "heading", f"The response to {name}" + (f", in {channel}" if channel else "")
            )
            report.page.add_figure(
                FINDINGS, f"Response to {name}", Response(fit, name, None, None, channel).plot(level)
            )


def _means(fit: Posterior, contrast: Contrast) -> Callable[[list[Axes]], list[Readout]] | None:
    """What draws the contrast's two mean curves over their data, or an interaction's cells."""
    if contrast.crossed:
        return _cell_means(fit, contrast)
    design, data, name = fit.problem.design, fit.problem.data, contrast.variable
    if name not in design.predictors or contrast.of_curve:
        return None
    levels, factor = (contrast.second, contrast.first), design.factors.get(name)
    if isinstance(data, Curves):
        curves = data if contrast.channel is None else data.channel(contrast.channel)
        x, y = curves.grid, curves.values
    else:
        x, y = data.x, data.y

    def draw(grid: list[Axes]) -> list[Readout]:
        means = [
            fit.mean_curve({name: level if factor else float(level)}).channel(contrast.channel)
            for level in levels
        ]
        if fit.surface:
            images = {f"{name} = {level}": f.among(None).mean.values for level, f in zip(levels, means)}
            plot_images(fit.surface, images, data.y_label, grid)
            return []
        outlines = {level: f.outline(contrast.rule.level) for level, f in zip(levels, means)}
        if factor is None:  # each curve goes with the nearer value
            nearer = np.abs(design.frame[[name]].to_numpy(float) - np.array(levels, float)).argmin(axis=1)
            members = [nearer == 0, nearer == 1]
        else:
            members = [factor.codes == factor.index(level) for level in levels]
        if isinstance(data, Counts):  # single curves of counts say little beside a probability or a rate
            parts = [(x, data[rows].pooled()) if rows.any() else (x[:0], x[:0]) for rows in members]
        else:
            parts = [(x if y.ndim > 1 else x[rows], y[rows]) for rows in members]
        plot_means_over_data(means[0].grid, outlines, parts, (*means[0].labels, name), grid[0])
        return [Readout(grid[0], means[0].grid, {level: outline[0] for level, outline in outlines.items()})]

    return draw


def _trust(report: Report, fit: Posterior, summary: Summary, checks: Sequence[Checked]) -> None:
    page = report.page
    if summary.warnings:
        page.add(TRUST, "text", "Each warning at the top of this page is a reason for doubt.")
    if fit.discrete:
        page.add(
            TRUST,
            "text",
            "Real curves often stay at one value for longer than this model expects. Its bands can then be too narrow "
            "for details of a few points. predictive_check shows whether your curves do, and audit what that costs.",
        )
    elif not fit.engine.warnings():
        page.add(
            TRUST,
            "text",
            "The checks of the data, of the formula and of the model's assumptions on the residuals found no fault.",
        )
    if not fit.run.sampler:
        page.add(TRUST, "text", "This fit is in closed form, so there is no sampler to diagnose.")
    elif len(fit.diagnostics):
        page.add_table(
            TRUST,
            "Convergence of each contrast: aim for an R-hat near 1 and an ESS of 400 or more",
            fit.diagnostics,
        )
    if summary.second_opinion:
        page.add(TRUST, "heading", "A second opinion")
        page.add(TRUST, "text", summary.second_opinion[0])
        page.add(TRUST, "warning", *summary.second_opinion[1:])
        table = pd.DataFrame.from_dict(
            report.opinions, orient="index", columns=["this model", "the closed form"]
        )
        page.add_table(TRUST, "Where each finds a difference", table)
    for check in checks:
        page.add(TRUST, "heading", check.title)
        check.add_to(page, TRUST)
    if not checks:
        page.add(
            TRUST,
            "note",
            "Not run: audit, which tests the bands on curves like these, and validate, which tests a sampler.",
        )


def _paragraph(fit: Posterior, rule: Rule) -> str:
    data, run, variables = fit.problem.data, fit.run, fit.groups.get("posterior", ())
    counted = f"{len(data)} {'images' if fit.surface else 'curves' if isinstance(data, Curves) else 'points'}"
    sentences = [
        f"We analysed {counted} with {methods.model_of(fit.engine.family.kind, variables)}, using the formula "
        f"{fit.engine.formula}, in bayesfanova {__version__}."
    ]
    sentences += methods.departures(variables)
    if fit.engine.family.subjects and fit.engine.priors.empty:
        sentences[0] = sentences[0].replace(methods.MODELS["matrix-normal"][0], methods.POINTWISE)
    elif fit.engine.family.kind != "custom":
        given = ", but for those that we set" if getattr(fit.problem.options, "priors", None) else ""
        sentences += [f"The priors were scaled from the data{given}.", *fit.engine.chosen()]
    if fit.problem.design.penalised:
        sentences.append(
            "Each smooth term was a natural cubic spline, whose smoothness was learnt from the data."
        )
    if fit.surface:
        sentences.append(
            f"The basis was one of samplets, on the {len(fit.problem.grid)} pixels inside a mask."
        )
    if fit.engine.family.subjects and fit.problem.design.random:
        sentences.append(
            "Each unit's own effects were estimated by least squares first, and those curves were modelled."
        )
    if fit.engine.family.subjects and (columns := dict.fromkeys(fit.engine.spread_columns)):
        sentences.append(
            f"The groups of {' and '.join(columns)} each had their own multiple of the covariance."
        )
    if run.sampler and len(fit.diagnostics):
        sentences.append(
            "We ran {} chains of {} draws, after {} of warm-up. ".format(*fit.draws.shape, run.tune)
            + f"On the contrast curves, R-hat was at most {fit.diagnostics['r_hat'].max():.3f} and the bulk effective "
            f"sample size at least {fit.diagnostics['ess_bulk'].min():.0f}."
        )
    elif not run.sampler:
        sentences.append(
            f"The posterior was computed in closed form, and bands from {run.draws} independent draws."
        )
    return " ".join([*sentences, f"Curves are said to differ {rule}, with each contrast judged on its own."])


def _python(fit: Posterior) -> str:
    """Code that fits the saved curves again, with the arguments that were not at their defaults."""
    model, options = fit.engine, fit.problem.options
    family, arguments, unwritten = model.family, [repr(model.formula), "curves"], []
    if not isinstance(model.formula, str):
        arguments[0] = "saved.model.formula"
    for name, parameter in list(inspect.signature(family.model).parameters.items())[2:]:
        value = getattr(options, name, parameter.default)
        if "array" in repr(value) or callable(value) or name == "build":
            unwritten.append(name)
        elif repr(value) != repr(parameter.default):
            arguments.append(f"{name}={value!r}")
    first, *later = fit.run.rounds or (fit.run.draws,)
    given = fit.run.settings() | {"draws": first} | ({"thin": None} if fit.run.thinned_later else {})
    settings = ", ".join(f"{name}={value!r}" for name, value in given.items())
    lines = [
        "import bayesfanova as bf",
        *(
            ["from bayesfanova.models import AR1, CompoundSymmetry"]
            if "correlation=" in " ".join(arguments)
            else []
        ),
        'saved = bf.load("fit.nc")  # answers further questions with no refit',
        "curves = saved.model.data",
        f"model = bf.{family.path.replace(':', '.')}({', '.join(arguments)})",
        f"fit = model.fit({settings})" + "".join(f".extend({draws})" for draws in later),
    ]
    lines[-1] += ".link" if fit.scale == "link" else ""
    lines[-2] += f"  # and your own {', '.join(unwritten)}" if unwritten else ""
    return "\n".join(lines).replace(": inf", ': float("inf")')


def _fill(report: Report, reported: Reported, summary: Summary, rule: Rule, extras: Extras) -> None:
    """All but the contrasts."""
    page, fit = report.page, reported.internals
    if extras.deviations is not None:
        page.add(NEW, "text", *extras.deviations.findings)
        page.add_figure(NEW, "New curves against the normal range", extras.deviations.plot())
        page.add_table(NEW, "Each new curve", extras.deviations.table.reset_index(), index=False)
        page.add(
            NEW,
            "note",
            "The largest z is a curve's greatest distance from the expected one, in standard deviations. The chance is "
            "that of so large a distance in a subject like those fitted.",
        )
    _responses(report, fit, rule.level)
    if len(summary.regions):
        regions, written = summary.regions.head(2000), partial(position, grid=fit.problem.grid)
        places = {name: regions[name].map(written) for name in ("start", "end", "peak_at") if name in regions}
        page.add_table(FINDINGS, "All regions", regions.assign(**places), index=False)
    _trust(report, fit, summary, extras.checks)
    for title, table in summary.tables.items():
        if title != "Convergence":
            page.add_table(MORE, title, table)
    for title, drawn in reported.figures():
        page.add_figure(TRUST if title.startswith("Outl") else MORE, title, drawn)
    page.add(
        DATA,
        "note",
        *(line for line in summary.description[1:] if not line.startswith(("Settings:", "Seed:"))),
    )
    by = first_factor(fit.problem.design)
    page.add_figure(DATA, "The data", fit.problem.data.plot(by))
    if by is None or any(variable == by for variable, _, _ in fit.comparisons()):
        page.add_figure(DATA, "Mean images" if fit.surface else "Mean curves", reported.plot(by))
    page.add(METHODS, "text", _paragraph(fit, rule))
    page.add(METHODS, "note", *methods.MODELS[fit.engine.family.kind][1])
    if fit.engine.family.kind != "custom" and len(fit.engine.priors):
        page.add_table(METHODS, "The priors, and what the data chose", fit.engine.priors)
    page.add(METHODS, "heading", "To repeat this analysis")
    page.add(METHODS, "code", *filter(None, [extras.command, _python(fit)]))


def write(reported: Reported, folder: Path, rule: Rule, overwrite: bool, extras: Extras) -> Summary:
    """The files take their places together, so a failure leaves earlier results as they were."""
    more = {} if extras.deviations is None else {DEVIATIONS: as_csv(extras.deviations.regions())}
    check_folder(folder, (*FILES, *more), overwrite)
    check_scope(reported.internals.problem, rule, extras.scope)
    stale = not more and (folder / FILES[0]).exists()  # an earlier report's new curves
    if not all(isinstance(check, Checked) for check in extras.checks):
        raise InputError("checks is a list of what validate, audit or power returned.")
    fit = reported.internals
    family, formula = fit.engine.family, str(fit.engine.formula)
    with (
        keeping(reported, folder),
        working(f"{family.title}: writing the report"),
        plt.ioff(),
        report_style(),
    ):
        report = Report(family.title, formula, partial(_means, fit))
        page = report.page
        page.add(NEW if extras.deviations else FINDINGS, "warning", *fit.engine.warnings(), *fit.warnings())
        key = (
            f"Curves are said to differ {rule}; those stretches are shaded. Each contrast is judged on its "
            "own. The dark band holds the difference at any one point, and the light band holds the whole "
            "curve. Point at a figure to read it."
        )
        if fit.surface:
            key = f"Images are said to differ {rule}; those regions are outlined. Grey pixels are masked."
        key += (
            f" Means and differences are on the scale of the {fit.y_label}, averaged over units and curves."
            if fit.discrete
            else ""
        )
        if rule.margin is not None:
            key += " Two means are equivalent where that whole band lies within the margin; those places are green."
        page.add(FINDINGS, "note", key)
        summary = summarise(reported, rule, extras.scope, report)
        summary.tables |= extras.tables
        summary.description += extras.notes
        _fill(report, reported, summary, rule, extras)
        settings = fit.run.settings() | {"level": rule.level, "delta": rule.delta, "fdr": rule.fdr}
        if rule.margin is not None:
            settings["margin"] = dict(rule.margin) if isinstance(rule.margin, Mapping) else float(rule.margin)
        used = "; ".join(f"{name} = {value}" for name, value in settings.items() if value is not None)
        libraries = ", ".join(map(" ".join, versions(family.sampled).items()))
        page.add(SETTINGS, "note", *filter(None, [str(fit.problem.options), used, libraries]))
        about = {
            "model": family.kind,
            "formula": formula,
            "settings": settings,
            "versions": versions(family.sampled),
        }
        tables = summary.tables | (
            {"Convergence of each contrast": fit.diagnostics} if len(fit.diagnostics) else {}
        )
        with together(folder, report.files(summary, tables, about | fit.headline()) | more, overwrite):
            reported.save(folder / "fit.nc", overwrite=overwrite)
    if stale and (folder / DEVIATIONS).is_file():
        (folder / DEVIATIONS).unlink()
    return summary
