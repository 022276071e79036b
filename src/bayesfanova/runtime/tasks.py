"""The one way in which tasks are spread: over this machine's cores, an executor or a Dask cluster."""

from __future__ import annotations

import multiprocessing
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple, Protocol, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from bayesfanova._errors import InputError
from bayesfanova.runtime.progress import each


def forks() -> bool:
    """Whether forking is this program's way to start a process."""
    chosen = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return chosen == "fork"


Task = TypeVar("Task")
Result = TypeVar("Result")

# Warning filters, BLAS threads and PyTensor's settings belong to the whole process, so threads take turns
# with them. Our kernels hold the GIL, so little is lost.
process_settings = threading.RLock()


class Submits(Protocol):
    def submit(self, function: Callable[[Task], Result], task: Task, /) -> Future[Result]: ...


class Cores(NamedTuple):
    """Forked processes on this machine. They inherit the task's function, so it need not be pickled."""

    processes: int


Executor = Submits | Cores | str | None  # or a Dask scheduler's address
BATCH = 25  # tasks that a forked process takes at once
_inherited: list[Callable[[Any], object]] = []  # in a forked process, its function


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Matrices are small here, and results must not depend on the number of threads."""
    with process_settings, _libraries().limit(limits=1):
        yield


def _unpacked(packed: bytes) -> object:
    function, task = cloudpickle.loads(packed)
    return function(task)


def _inherit(function: Callable[[Any], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    _inherited.append(function)


def _call(task: object) -> Any:
    return _inherited[-1](task)


def _forked(
    function: Callable[[Task], Result], tasks: Sequence[Task], cores: int, stack: ExitStack
) -> Iterator[Result]:
    if cores < 2 or len(tasks) < 4 * BATCH or not forks() or multiprocessing.current_process().daemon:
        yield from map(function, tasks)
        return
    yield function(tasks[0])  # here, so that the others inherit what it compiles
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _inherit, (function,))
    stack.callback(pool.shutdown, cancel_futures=True)
    yield from pool.map(_call, tasks[1:], chunksize=BATCH)


def _results(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Submits | str, stack: ExitStack
) -> Iterator[Result]:
    if isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler address needs Dask: install bayesfanova with its [dask] extra."
            ) from None
        executor = stack.enter_context(Client(executor, set_as_default=False))
    if isinstance(executor, str) or not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a Dask client, a scheduler address or a concurrent.futures.Executor."
        )
    submit: Callable[..., Future[Result]] = executor.submit
    if hasattr(executor, "scheduler_info"):
        # As bytes, or Dask's scheduler would unpack and repack all the data.
        futures = [submit(_unpacked, cloudpickle.dumps((function, task)), pure=False) for task in tasks]
    else:
        # Other libraries change the filters for a moment, and in threads they can leave them changed.
        stack.enter_context(warnings.catch_warnings())
        futures = [submit(function, task) for task in tasks]
    stack.callback(lambda: [future.cancel() for future in futures])
    while futures:
        try:
            yield futures[0].result()
        except BrokenExecutor as error:
            raise InputError(
                "A worker process died. Where processes are spawned, as on Windows and macOS, a script must "
                'create its executor under `if __name__ == "__main__":`. Otherwise memory may have run out.'
            ) from error
        del futures[0]


def stream_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    executor: Executor,
    label: str,
    receive: Callable[[Result], None],
) -> None:
    """Pass on each ``function(task)`` in order, computed here or on the executor.

    Each task carries its own seed, so neither the number of workers nor a rerun changes a result.
    """
    with ExitStack() as stack:
        if executor is None or isinstance(executor, Cores):
            results = _forked(function, tasks, executor.processes if executor else 1, stack)
        else:
            results = _results(function, tasks, executor, stack)
        each(receive, results, len(tasks), label)


def run_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor, label: str
) -> list[Result]:
    results: list[Result] = []
    stream_tasks(function, tasks, executor, label, results.append)
    return results


def batches(items: Sequence[Task], size: int) -> list[Sequence[Task]]:
    return [items[first : first + size] for first in range(0, len(items), size)]
