"""A fit's results as files: a self-contained page, JSON, two tables, and the fit itself."""

from __future__ import annotations

import base64
import io
import json
import platform
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd

from bayesfanova import __version__
from bayesfanova._errors import InputError
from bayesfanova.posterior.function import FunctionPosterior
from bayesfanova.posterior.storage import atomic, check_target
from bayesfanova.posterior.summary import Summary, summarise

FILES = ("report.html", "summary.json", "effects.csv", "regions.csv", "fit.nc")
_EFFECTS = [
    "variable",
    "first",
    "second",
    "x",
    "mean",
    "sd",
    "lower",
    "upper",
    "simultaneous_lower",
    "simultaneous_upper",
    "probability",
    "band_score",
]


def check_folder(folder: Path, overwrite: bool, names: tuple[str, ...] = FILES) -> None:
    """Refuse now what would otherwise be refused after a long fit."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Name a folder for the results.")
    for name in names:
        check_target(folder / name, overwrite)


def png(drawn: Any) -> bytes:
    """A Figure, or the figure of an Axes, which is then closed."""
    figure, buffer = drawn.figure, io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support"
        )  # the page has the labels too
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    with suppress(ValueError):
        float(cell)
        return cell
    return "'" + cell


def _csv(table: pd.DataFrame) -> bytes:
    labels = {name: table[name].map(_as_text) for name in ("variable", "first", "second")}
    return table.assign(**labels).to_csv(index=False, float_format="%.10g").encode()


def _versions(fit: Any) -> dict[str, str]:
    libraries = [
        "numpy",
        "scipy",
        "numba",
        "pywavelets",
        *(["pymc", "arviz"] if "chains" in fit._run else []),
    ]
    return {"bayesfanova": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in libraries
    }


def _model_figures(fit: Any) -> Iterator[tuple[str, Any]]:
    kind, design = fit.model._kind, fit.model._design
    if kind == "exact":
        yield from ((f"Probability of an effect of {term}", fit.plot_pmap(term)) for term in design.terms[1:])
    elif kind == "wfmm" and len(fit._grid) <= 2048 and not fit.model._strata:
        yield from (
            (f"Covariance of {name}", fit.plot_covariance(name))
            for name in ("residual", *(term.name for term in design.random))
        )
    elif kind == "robust":
        yield "Outliers", fit.outliers().plot()
    elif hasattr(fit, "atoms"):
        yield from (("Atoms", fit.plot_atoms()), ("Number of clusters", fit.plot_counts()))
        yield (
            ("Local clusters", fit.plot_local_counts())
            if kind == "nested-hdp"
            else ("Co-clustering", fit.plot_coclustering())
        )


def _overview(fit: Any) -> Iterator[tuple[str, Any]]:
    by = next(iter(fit.model._design.factors), None)
    yield "The data", fit.model.data.plot(by)
    if by is None or any(variable == by for variable, _, _ in fit._comparisons()):
        yield "Mean curves", fit.plot(by)


def write_results(
    fit: Any,
    folder: str | PathLike[str],
    level: float,
    delta: float | None,
    fdr: float,
    overwrite: bool,
    extra: Mapping[str, pd.DataFrame] | None = None,
) -> Summary:
    """Everything is written to temporary files first, so a failure leaves earlier results as they were."""
    folder, effects, contrasts = Path(folder), [], []
    check_folder(folder, overwrite)

    def encoded(drawn: Any) -> str:
        return base64.b64encode(png(drawn)).decode()

    def each(variable: str, first: str, second: str, f: FunctionPosterior) -> None:
        curves = (
            f.mean,
            f.sd,
            *f.band(level),
            *f.band(level, simultaneous=True),
            f.probability(delta or 0.0),
            f.band_scores(),
        )
        effects.append(
            pd.DataFrame(
                dict(zip(_EFFECTS, [variable, first, second, f.grid, *(part.values for part in curves)]))
            )
        )
        contrasts.append((f.name, encoded(f.plot(level, delta=delta, fdr=fdr))))

    with plt.ioff():
        summary = summarise(fit, level, delta, fdr, each)
        overview, own = (
            [(title, encoded(drawn)) for title, drawn in figures]
            for figures in (_overview(fit), _model_figures(fit))
        )
    summary.tables |= extra or {}
    tables = summary.tables | (
        {"Convergence of each contrast": fit.diagnostics} if len(fit.diagnostics) else {}
    )
    content = {
        "model": fit.model._kind,
        "formula": str(fit.model.formula),
        "description": summary.description,
        "settings": fit._run | {"level": level, "delta": delta, "fdr": fdr},
        "versions": _versions(fit),
        "warnings": summary.warnings,
        "rule": summary.rule,
        "findings": summary.findings,
        "regions": json.loads(summary.regions.to_json(orient="records", double_precision=15)),
        "tables": {
            title: json.loads(table.to_json(orient="split", double_precision=15))
            for title, table in tables.items()
        },
    }
    if fit.model._kind == "exact":
        content |= {
            "log_evidence": fit.log_evidence,
            "pjap": dict(fit.pjap),
            "log_bayes_factor": dict(fit.log_bayes_factor),
        }
    template = jinja2.Template(
        Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True, trim_blocks=True
    )
    files = {
        "report.html": template.render(
            content, title=fit.model._title, overview=overview, contrasts=contrasts, own=own
        ).encode(),
        "summary.json": json.dumps(content, indent=1, ensure_ascii=False).encode(),
        "effects.csv": _csv(pd.concat(effects) if effects else pd.DataFrame(columns=_EFFECTS)),
        "regions.csv": _csv(summary.regions),
    }
    with ExitStack() as stack:
        for name, data in files.items():
            stack.enter_context(atomic(folder / name, overwrite)).write_bytes(data)
        fit.save(folder / "fit.nc", overwrite=overwrite)
    return summary
