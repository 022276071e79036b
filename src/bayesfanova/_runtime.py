"""Seeds, memory limits, progress and the one way in which work is spread over an executor."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from bayesfanova._errors import InputError, check_count

T = TypeVar("T")
Seed = int | np.random.Generator | None


def resolve_seed(seed: Seed) -> int:
    """An integer that can be recorded with the result, drawn afresh when none is given."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("random_seed", seed, 0)
    return int(seed)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse at once when ``size`` bytes are not free."""
    if size < 2**27:
        return
    import psutil

    free = psutil.virtual_memory().available
    if size > free:
        raise InputError(
            f"{what} would need about {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. {advice}"
        )


def shows_progress() -> bool:
    """On a terminal or in a notebook, unless BAYESFANOVA_PROGRESS=0."""
    return os.environ.get("BAYESFANOVA_PROGRESS") != "0" and (
        sys.stderr.isatty() or "ipykernel" in sys.modules
    )


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Iterate, with a progress bar on a terminal or in a notebook once two seconds have passed."""
    start, remaining = time.monotonic(), iter(items)
    for done, item in enumerate(remaining, 1):
        yield item
        if time.monotonic() - start > 2 and shows_progress():
            from rich import progress
            from rich.console import Console

            console = Console(stderr=True)
            yield from progress.track(remaining, label, total=total - done, console=console, transient=True)
            return


def _unpacked(packed: bytes) -> Any:
    function, task = cloudpickle.loads(packed)
    return function(task)


def run_tasks(function: Callable[[Any], T], tasks: Sequence[Any], executor: Any, label: str) -> Iterator[T]:
    """Yield ``function(task)`` in order: here, or on a Dask client, scheduler address or Executor.

    Each task carries its own seed, so neither the number of workers nor a rerun changes a result.
    """
    if executor is None:
        yield from track(map(function, tasks), len(tasks), label)
    elif isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler address needs Dask: install bayesfanova with its [dask] extra."
            ) from None
        with Client(executor, set_as_default=False) as client:
            yield from run_tasks(function, tasks, client, label)
    elif hasattr(executor, "submit"):
        if hasattr(executor, "scheduler_info"):
            # As bytes, or Dask's scheduler would unpack and repack all the data.
            futures = [
                executor.submit(_unpacked, cloudpickle.dumps((function, task)), pure=False) for task in tasks
            ][::-1]
        else:
            futures = [executor.submit(function, task) for task in tasks][::-1]
        try:
            for _ in track(range(len(tasks)), len(tasks), label):
                yield futures.pop().result()
        finally:
            for future in futures:
                future.cancel()
    else:
        raise InputError(
            "executor must be a Dask client, a scheduler address or a concurrent.futures.Executor."
        )
