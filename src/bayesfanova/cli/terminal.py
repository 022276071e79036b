"""Text for a person at a terminal, and how a command ends."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click
from click.core import ParameterSource

from bayesfanova._errors import AnalysisWarning, InputError, on_command_line

INTERRUPTED = 130  # the exit status that shells give to Ctrl-C


def width(err: bool = False) -> int | None:
    """Of the terminal, if that is where the text goes."""
    return shutil.get_terminal_size().columns - 1 if (sys.stderr if err else sys.stdout).isatty() else None


def typed_command(seed: int) -> str:
    """The command that is running, with its seed, so that it gives the same result again."""
    context = click.get_current_context()
    words, given = ["bayesfanova", str(context.command.name)], context.params | {"seed": seed}
    for option in context.command.params:
        value = given.get(str(option.name))
        if (
            option.name != "seed"
            and context.get_parameter_source(str(option.name)) != ParameterSource.COMMANDLINE
        ):
            continue
        if isinstance(option, click.Argument):
            words.append(str(value))
        elif isinstance(value, bool):
            words.append((option.opts if value else option.secondary_opts)[0])
        else:
            values = value if isinstance(value, tuple) else (value,)
            parts = [":".join(map(str, values))] if option.name in {"grid", "baseline"} else map(str, values)
            words += [word for part in parts for word in (option.opts[0], part)]
    return shlex.join(words)


def _fold(line: str, columns: int) -> str:
    if len(line) <= columns:
        return line
    indent = " " * (2 + len(line) - len(line.lstrip()))
    return textwrap.fill(
        line, columns, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def say(text: object, err: bool = False) -> None:
    """A terminal gets lines that break between words."""
    lines, columns = str(text).split("\n"), width(err)
    print(
        *(_fold(line, columns) if columns else line for line in lines),
        sep="\n",
        file=sys.stderr if err else sys.stdout,
        flush=True,
    )


@contextmanager
def running() -> Iterator[None]:
    """Warnings come once each, and errors and Ctrl-C end in one line."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"{'Warning' if category is AnalysisWarning else category.__name__}: {message}", err=True)

    os.environ.setdefault("MPLBACKEND", "agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # labels may lie outside the terminal's encoding
    try:
        with warnings.catch_warnings(), on_command_line():
            warnings.showwarning = show
            yield
    except InputError as error:
        say(f"Error: {error}", err=True)
        raise click.exceptions.Exit(1) from None
    except KeyboardInterrupt:
        say("\nInterrupted: the work was not finished, so there is no result.", err=True)
        raise click.exceptions.Exit(INTERRUPTED) from None
