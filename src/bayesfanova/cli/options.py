"""The `bayesfanova` command's options. The work is in `commands`, which loads late so that `--help` is instant."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

import click

from bayesfanova._version import __version__
from bayesfanova.cli.help import Group
from bayesfanova.cli.request import Request
from bayesfanova.cli.terminal import running
from bayesfanova.core.registry import FAMILIES

Command = TypeVar("Command", bound=Callable[..., None])

_MODELS = click.Choice(list(FAMILIES))
_PATH = click.Path(path_type=Path)
_COUNT, _SHARE = click.IntRange(1), click.FloatRange(0, 1, min_open=True, max_open=True)


def _together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _for(flag: str, text: str) -> str:
    return f"{', '.join(kind for kind, family in FAMILIES.items() if flag in family.flags)}: {text}"


def _counts(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> tuple[int, ...]:
    """From "8,12", or from a flag that is repeated."""
    return tuple(_COUNT(part, option, context) for text in given for part in text.replace(",", " ").split())


def _grid(context: click.Context, option: click.Parameter, given: str | None) -> tuple[float, ...]:
    if given is None:
        return ()
    *ends, count = given.replace(",", ":").split(":")
    if len(ends) not in (0, 2):
        raise click.BadParameter("give a number of points, such as 61, or a range with one, such as 0:6:61.")
    return (*(click.FLOAT(end, option, context) for end in ends), _COUNT(count, option, context))


def _span(context: click.Context, option: click.Parameter, given: str | None) -> tuple[float, ...]:
    ends = [] if given is None else given.replace(",", ":").split(":")
    if len(ends) not in (0, 2):
        raise click.BadParameter("give its start and end, such as -200:0.")
    return tuple(click.FLOAT(end, option, context) for end in ends)


_seed = click.option(
    "--seed", type=click.IntRange(0), help="Makes the run repeatable. Drawn afresh and printed by default."
)
_question = _together(click.argument("file", type=_PATH), click.argument("formula"), _seed)
_sampling = _together(
    click.option("--draws", type=_COUNT, help="Draws kept, for each chain."),
    click.option("--tune", type=click.IntRange(0), help="Warm-up iterations, for each chain."),
    click.option("--chains", type=_COUNT, help="Number of chains."),
    click.option("--thin", type=_COUNT, help="Sweeps for each draw kept."),
)
_settings = _together(
    click.option("--wavelet", help=_for("wavelet", "an orthogonal PyWavelets name.")),
    click.option(
        "--boundary",
        type=click.Choice(["interval", "periodic"]),
        help=_for("boundary", "periodic for cyclic curves."),
    ),
    click.option(
        "--covariance",
        type=click.Choice(["auto", "diagonal", "factor", "sparse"]),
        help=_for("covariance", "diagonal is the papers' model."),
    ),
    click.option(
        "--variant",
        type=click.Choice(["auto", "flexible", "paper"]),
        help=_for("variant", "paper has one stationary prior."),
    ),
    click.option(
        "--kernel", help=_for("kernel", "matern32, matern52, matern12, squared_exponential or periodic.")
    ),
    click.option("--strata", help=_for("strata", "a column whose levels have their own variances.")),
    click.option(
        "--compress", type=_SHARE, help=_for("compress", "the share of energy to keep, such as 0.999.")
    ),
    click.option("--truncation", type=click.IntRange(2), help=_for("truncation", "the number of atoms.")),
    click.option("--bins", type=click.IntRange(2), help=_for("bins", "the number of bins of x.")),
)


def _size(context: click.Context, option: click.Parameter, given: str | None) -> float | str | None:
    with suppress(ValueError, TypeError):
        return float(cast(str, given))
    return given


def _counted(*trials: str) -> Callable[[Command], Command]:
    """`power` has another use for --trials."""
    return _together(
        click.option(
            "--family",
            type=click.Choice(["gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"]),
            help=_for("family", "for curves of zeros and ones, or of counts."),
        ),
        click.option(
            *trials,
            "out_of",
            callback=_size,
            help="What binomial counts are out of: a number, a column or a channel.",
        ),
        click.option(
            "--exposure",
            callback=_size,
            help="The time or area behind other counts: a number, a column or a channel.",
        ),
    )


_analysis = _together(_question, _sampling, _settings, _counted("--trials", "--out-of"))
_reading = _together(
    click.option(
        "--layout",
        type=click.Choice(["wide", "long", "columns", "images"]),
        help="A row a curve, a row a point, or a column a curve, which is detected by default; or images.",
    ),
    click.option(
        "--x",
        help="The column of positions, or 'row' for the rows' order; for images two, as in frequency,time.",
    ),
    click.option(
        "--mask",
        type=_PATH,
        help="For images: a matrix or picture that is not zero at the pixels to analyse.",
    ),
    click.option(
        "--y",
        multiple=True,
        help="The column or measure that holds the values; repeat it for several channels.",
    ),
    click.option(
        "--curve", multiple=True, help="A column that identifies a curve in a long table; may be repeated."
    ),
    click.option("--design", type=_PATH, help="A second file, with more design columns."),
    click.option("--header/--no-header", default=None, help="Whether the first row holds names."),
    click.option("--skip", type=click.IntRange(0), help="Lines above the table to pass over."),
    click.option("--encoding", help="Such as cp1252."),
    click.option("--delimiter", help="Such as ';'."),
    click.option("--decimal", help="'.' or ','."),
    click.option("--sheet", multiple=True, help="The sheet of a workbook; repeat it for several channels."),
    click.option(
        "--pattern", help="The design in the names of trial files, such as '{subject}_{speed}.csv'."
    ),
    click.option("--channel", help="The column whose levels are channels."),
    click.option("--missing", type=float, multiple=True, help="A code for a missing value, such as -999."),
    click.option("--period", type=float, help="For angles that wrap, a full turn, such as 360."),
    click.option(
        "--events",
        type=_PATH,
        help="Where to cut recordings into cycles: a file of positions, or an event's name.",
    ),
    click.option(
        "--normalise", type=click.IntRange(2), help="Put each curve on so many points from 0 to 100%."
    ),
    click.option(
        "--grid", callback=_grid, help="For curves at their own positions: POINTS, or START:END:POINTS."
    ),
    click.option(
        "--log2",
        is_flag=True,
        help="Analyse the base-2 logarithm of the values. --delta and --margin are then in doublings.",
    ),
    click.option(
        "--baseline",
        callback=_span,
        metavar="START:END",
        help="Subtract each curve's own mean over this stretch of x.",
    ),
    click.option("--percent", is_flag=True, help="With --baseline: take the change as a percentage of it."),
    click.option(
        "--from", "start", type=float, help="Analyse x from here. Choose it before you see the results."
    ),
    click.option("--to", "end", type=float, help="Analyse x up to here."),
    click.option(
        "--where",
        multiple=True,
        help="Keep the rows that meet a condition, such as 'age >= 60'; may be repeated.",
    ),
    click.option(
        "--drop-missing",
        is_flag=True,
        help="Leave out, and count, empty curves and rows that lack a column of the formula.",
    ),
    click.option("--x-label", help="The name and unit of x, for plots."),
    click.option("--y-label", help="The name and unit of the values, for plots."),
)
_model = click.option(
    "--model",
    type=_MODELS,
    metavar="NAME",
    help=f"One of {', '.join(FAMILIES)}. By default matrix-normal, or wfmm where there are random effects or missing "
    "points; the formula then gains the subjects' own responses if their trials show them. exact is the Markov grove.",
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace earlier results in --out.")
_scheduler = click.option(
    "--scheduler", help="The address of a Dask scheduler, for permutations, refits and wfmm blocks."
)
_level = click.option("--level", type=_SHARE, default=0.95, show_default=True, help="Of the credible bands.")
_study = _together(
    _model,
    click.option("--out", type=_PATH, help="A folder for a page, the table and its figure."),
    _overwrite,
    _level,
    click.option(
        "--contrast", help="A variable, or 'variable,first,second'. By default the formula's first."
    ),
    click.option(
        "--unit", help="The column of independent units. By default the formula's coarsest grouping."
    ),
    click.option("--runs", type=click.IntRange(2), help="Simulated data sets for each row of the table."),
    _scheduler,
    _question,
    _settings,
    _reading,
)


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="bayesfanova")
def main() -> None:
    """Bayesian analysis of curves: do the groups differ, where, by how much, and can the sampler be trusted?

    FILE is a table, an array file or a folder of trials. FORMULA names its design columns, such as
    "group + (1|subject)"; wrap a column of numeric labels in C(). For a wfmm .mat file, the
    formula "." takes the file's own matrices.
    """
    # Imports and figures make many lasting objects, and searching those for cycles took a tenth of a short run.
    gc.set_threshold(600_000)
    atexit.register(gc.freeze)  # or Python would search them once more as it leaves


@main.command()
@click.argument("file", type=_PATH)
@click.option("--out", type=_PATH, help="Where to draw the data. By default bayesfanova-inspect.png.")
@_overwrite
@_reading
def inspect(**options: object) -> None:
    """Show how a file is read, with a picture and a formula to start from."""
    with running():
        from bayesfanova.cli import inspection

        inspection.inspect(Request.of({"formula": "1", **options}))


@main.command()
@_model
@click.option(
    "--out", type=_PATH, help="A folder for report.html, summary.json, effects.csv, regions.csv and fit.nc."
)
@_overwrite
@_level
@click.option(
    "--delta", type=click.FloatRange(0), help="Report differences larger than this, at the rate --fdr."
)
@click.option(
    "--fdr", type=_SHARE, default=0.1, show_default=True, help="The false discovery rate, with --delta."
)
@click.option(
    "--margin",
    multiple=True,
    help="Also say where a difference lies within ± this. For channels, repeat it as NAME=SIZE.",
)
@click.option("--terms", multiple=True, help="A term to report; may be repeated. By default all.")
@click.option(
    "--reference",
    help="Say where the mean curve differs from this: a number, or a file with one curve. It is "
    "prepared as the data are.",
)
@click.option(
    "--new", type=_PATH, help="A file of new curves, to be set against the normal range of the fitted ones."
)
@click.option(
    "--new-by", help="With --new: average the trials of each level of this column, such as subject."
)
@click.option("--new-trials", type=_COUNT, help="With --new: how many trials each new curve is the mean of.")
@click.option(
    "--permutations",
    type=_COUNT,
    help="exact, matrix-normal: also test each term with this many permutations.",
)
@click.option(
    "--between",
    help="With --permutations: exchange whole units of this column, for terms constant within them.",
)
@click.option("--until-ess", type=_COUNT, help="Sample until every contrast has so many effective draws.")
@click.option(
    "--checkpoint", type=_PATH, help="A file in which a long run is saved, and from which it goes on."
)
@_scheduler
@_analysis
@_reading
def fit(**options: object) -> None:
    """Fit a model, and say where the curves differ.

    \b
    Two or more groups, with a report in the folder "results":
      bayesfanova fit curves.csv group --out results
    Several trials of each subject in each condition:
      bayesfanova fit curves.csv "condition + (1|subject/condition)"
    A folder of raw trials, each put on 101 points:
      bayesfanova fit trials "group + (1|subject)" --pattern "{subject}_{group}_{trial}.csv" --normalise 101

    FORMULA names the columns that may affect the curves. `bayesfanova inspect FILE` suggests one.
    """
    with running():
        from bayesfanova.cli import commands

        commands.fit(Request.of(options))


@main.command()
@click.option(
    "--out", type=_PATH, help="A folder for report.html, summary.json, variation.csv and scores.csv."
)
@_overwrite
@_level
@click.option(
    "--correlate", multiple=True, help="A column of numbers to set beside the curves; may be repeated."
)
@click.option("--within", is_flag=True, help="Take correlations within subjects, and not between them.")
@click.option("--trials", "mean_of", type=_COUNT, help="Give the reliability of the mean of so many curves.")
@click.option("--consistency", is_flag=True, help="Do not count a shift between sessions as error.")
@click.option("--session", help="The factor of sessions, raters or devices, if several vary within subjects.")
@click.option("--components", type=_COUNT, help="How many principal components to give. By default 3.")
@click.option(
    "--robust/--no-robust", default=True, help="Allow for heavy tails, or give the classical intervals."
)
@_question
@_reading
def variation(**options: object) -> None:
    """Say how the curves vary: their sd, reliability, correlations and principal components.

    \b
    Test-retest reliability, or the agreement of two devices:
      bayesfanova variation curves.csv "session + (1|subject)" --out results
    Whether one group varies more, and the correlation with a score:
      bayesfanova variation curves.csv group --correlate score
    """
    with running():
        from bayesfanova.cli import closed_forms

        closed_forms.variation(Request.of(options))


@main.command()
@click.argument("file", type=_PATH)
@click.argument("formula", metavar="OUTCOME")
@click.option("--new", type=_PATH, help="A file of curves whose outcome is to be predicted.")
@click.option("--out", type=_PATH, help="A folder for report.html, predictions.csv, left_out.csv and fit.nc.")
@_overwrite
@click.option("--level", type=_SHARE, default=0.95, show_default=True, help="Of the intervals.")
@_seed
@_reading
def predict(**options: object) -> None:
    """Predict a number or a class from a curve, and say how well that works.

    \b
    The fat content of new samples:
      bayesfanova predict spectra.csv fat --new unknown.csv --out results
    A class, from curves with replicates and from each subject's age:
      bayesfanova predict gait.csv "group ~ age + (1|subject)"
    """
    with running():
        from bayesfanova.cli import closed_forms

        closed_forms.predict(Request.of(options))


@main.command()
@click.option("--model", type=_MODELS, help="By default wfmm. For exact, the same model is sampled by MCMC.")
@click.option("--out", type=_PATH, help="A folder for validation.html, .png and .csv.")
@_overwrite
@_analysis
@_reading
def validate(**options: object) -> None:
    """Check a model's sampler against an exact posterior.

    The exit status is 0 only if it passes.
    """
    with running():
        from bayesfanova.cli import commands

        commands.validate(Request.of(options))


@main.command()
@click.option("--model", "models", type=_MODELS, multiple=True, required=True, help="Give two or more.")
@click.option("--out", type=_PATH, help="A folder for comparison.html and comparison.csv.")
@_overwrite
@click.option("--leave-out", help="Predict new units of this column, such as subject, and not single curves.")
@click.option(
    "--folds", type=click.IntRange(2), default=10, show_default=True, help="Used when refits are needed."
)
@_scheduler
@_analysis
@_reading
def compare(**options: object) -> None:
    """Rank models by how well they predict held-out curves."""
    with running():
        from bayesfanova.cli import commands

        commands.compare(Request.of(options))


@main.command()
@_study
@_counted("--trials", "--out-of")
def audit(**options: object) -> None:
    """Check that a model's bands hold on curves like yours.

    Known effects are planted in your own residual curves. The exit status is 0 only if the model passes.
    """
    with running():
        from bayesfanova.cli import studies

        studies.audit(Request.of(options))


@main.command()
@click.option(
    "--effect",
    help="The difference to find: a number, or a file of x and values. By default the pilot's own.",
)
@click.option("--n", multiple=True, callback=_counts, help="Units in each group, such as 8,12,20.")
@click.option(
    "--trials", multiple=True, callback=_counts, help="Curves of each unit in each condition, such as 3,10."
)
@_study
@_counted("--out-of")
def power(**options: object) -> None:
    """From pilot curves, the chance that studies of several sizes find an effect."""
    with running():
        from bayesfanova.cli import studies

        studies.power(Request.of(options))


@main.command()
@click.option(
    "--out",
    type=_PATH,
    help="A folder for the figures and the report. By default a new one, bayesfanova-demo.",
)
@_overwrite
def demo(out: Path | None, overwrite: bool) -> None:
    """Analyse bundled coffee spectra exactly and by MCMC, and validate the sampler."""
    with running():
        from bayesfanova.cli.demo import run_demo

        run_demo(out, overwrite)
