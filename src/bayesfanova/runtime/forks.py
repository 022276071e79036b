"""Small independent tasks on this machine's cores, where a process can be forked and so costs nothing to start."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from typing import TypeVar, cast

from bayesfanova.runtime.progress import collect

Result = TypeVar("Result")
BATCH = 25
_inherited: list[Callable[[int], object]] = []  # in a forked worker, its function


def forks() -> bool:
    """Whether forking is this program's way to start a process."""
    chosen = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return chosen == "fork"


def _inherit(function: Callable[[int], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    _inherited.append(function)


def _call(index: int) -> object:
    return _inherited[-1](index)


def on_cores(function: Callable[[int], Result], count: int, cores: int, label: str) -> list[Result]:
    """``function`` of 0, ..., count - 1. The first runs here, so that the workers inherit what it compiles."""
    if cores < 2 or count < 4 * BATCH or not forks() or multiprocessing.current_process().daemon:
        return collect(map(function, range(count)), count, label)
    first = function(0)
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _inherit, (function,))
    try:
        others = pool.map(_call, range(1, count), chunksize=BATCH)
        return cast(list[Result], collect(chain([first], others), count, label))
    finally:
        pool.shutdown(cancel_futures=True)
