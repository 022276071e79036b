"""Long work: a named bar while it runs, and a Ctrl-C that cannot be lost."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
PATIENCE = 0.7  # seconds; quicker work shows nothing


def shows_progress() -> bool:
    """On a terminal or in a notebook with widgets, unless BAYESFANOVA_PROGRESS=0."""
    if os.environ.get("BAYESFANOVA_PROGRESS") == "0" or multiprocessing.parent_process():
        return False
    return sys.stderr.isatty() or ("ipykernel" in sys.modules and find_spec("ipywidgets") is not None)


class _Job:
    """The outermost piece of long work, whose display and Ctrl-C the pieces within it share."""

    def __init__(self) -> None:
        self.pressed = self.patient = False
        self._bars: Progress | None = None
        self._lock = threading.Lock()

    def interrupt(self, *_: object) -> None:
        wait, self.pressed = self.patient and not self.pressed, True
        if not wait:
            raise KeyboardInterrupt

    def check(self) -> None:
        """Compilers and samplers can swallow the exception, so it is raised again."""
        if self.pressed:
            self.pressed = False
            raise KeyboardInterrupt

    @contextmanager
    def line(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        if self._bars is None:
            from rich import progress  # which most short programs never need
            from rich.console import Console
            from rich.table import Column

            console = Console(stderr=True)
            self._bars = progress.Progress(
                progress.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True)),
                progress.BarColumn(12),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                console=console,
                transient=True,
                refresh_per_second=4,
                redirect_stdout=False,
                redirect_stderr=not console.is_jupyter,
            )
        bars = self._bars
        task = bars.add_task(label, total=total, visible=False)

        def reveal() -> None:
            with self._lock:
                bars.update(task, visible=True)
                bars.start()

        timer = threading.Timer(PATIENCE, reveal)
        timer.start()
        try:
            yield lambda: bars.advance(task)
        finally:
            timer.cancel()
            timer.join()
            with self._lock:
                bars.remove_task(task)
                if not bars.tasks and bars.live.is_started:
                    bars.live.stop()


_job: ContextVar[_Job | None] = ContextVar("job", default=None)


@contextmanager
def working(
    label: str, total: int | None = None, *, shown: bool | None = None, patient: bool = False
) -> Iterator[Callable[[], None]]:
    """Show ``label`` while the block runs. It yields a function to call after each of ``total`` steps.

    With ``patient``, a first Ctrl-C takes effect at the end of the step, and not in the middle of it.
    """
    in_charge = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        job = _job.get() or _Job()
        if _job.get() is None:
            stack.callback(_job.reset, _job.set(job))
            if in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, job.interrupt))
        stack.callback(setattr, job, "patient", job.patient)
        job.patient = patient
        visible = in_charge and (shows_progress() if shown is None else shown)
        tick = stack.enter_context(job.line(label, total)) if visible else None

        def advance() -> None:
            job.check()
            if tick:
                tick()

        try:
            yield advance
        except KeyboardInterrupt:
            job.pressed = False
            raise
        except Exception:
            job.check()  # an interrupted compiler may report some other error
            raise
        job.check()


def each(function: Callable[[T], None], items: Iterable[T], total: int, label: str) -> None:
    with working(label, total) as advance:
        for item in items:
            function(item)
            advance()


def collect(results: Iterable[T], total: int, label: str) -> list[T]:
    """``list(results)``, as long work."""
    found: list[T] = []
    each(found.append, results, total, label)
    return found
