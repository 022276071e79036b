"""The package's error and warning, and helpers that word them."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Data, a formula or an option cannot be used; the message names the cause and the way out."""


class AnalysisWarning(UserWarning):
    """A result was produced, but there is a stated reason to doubt it."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the doubt arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("bayesfanova"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


@contextmanager
def without_doubts() -> Iterator[None]:
    """For rebuilding a model whose warnings the user has already had."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        yield


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: Any, choices: Iterable[Any]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    valid = f"The choices are {listing(names, 12)}." if names else "There are none to choose from."
    return InputError(f"Unknown {kind} {str(name)!r}.{hint} {valid}")


def check_choice(kind: str, name: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if name not in choices:
        raise unknown(kind, name, choices)


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")
