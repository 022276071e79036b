"""The package's error and warning, and helpers that word them."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

# Context variables, since the warnings module's own state is shared by all threads.
_quiet = ContextVar("quiet", default=False)
_command_line = ContextVar("command_line", default=False)


class InputError(ValueError):
    """Data, a formula or an option cannot be used; the message names the cause and the way out."""


class NoRoom(InputError):
    """The disk, or a limit on the process, leaves no room for a result."""


class AnalysisWarning(UserWarning):
    """A result was produced, but there is a stated reason to doubt it."""


@contextmanager
def _switched_on(switch: ContextVar[bool]) -> Iterator[None]:
    token = switch.set(True)
    try:
        yield
    finally:
        switch.reset(token)


@contextmanager
def without_warnings() -> Iterator[None]:
    """For work whose warnings the user has had already, or will get in a summary."""
    with _switched_on(_quiet):
        yield


@contextmanager
def on_command_line() -> Iterator[None]:
    """Messages made within this name flags, and not Python's functions and arguments."""
    with _switched_on(_command_line):
        yield


def worded(python: str, command: str) -> str:
    """The same advice as a Python user or a user of the command needs it."""
    return command if _command_line.get() else python


def warn(message: str, urgent: bool = False) -> None:
    """Warn at the user's own line, however deep in the package its reason arose. An urgent one is never held back."""
    if _quiet.get() and not urgent:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("bayesfanova"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    valid = f"The choices are {listing(names, 12)}." if names else "There are none to choose from."
    return InputError(f"Unknown {kind} {str(name)!r}.{hint} {valid}")


def check_choice(kind: str, name: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if name not in choices:
        raise unknown(kind, name, choices)


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
