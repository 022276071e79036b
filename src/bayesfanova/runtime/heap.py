"""Where Python's collector and the C allocator would spend the user's time."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def rare_collections() -> Iterator[None]:
    """Imports make many objects that all stay, and looking for garbage among them is a quarter of their time."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], 200_000) if before[0] else 0, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def keep_heap() -> None:
    """Stop glibc from giving a sweep's temporaries back to the system, which would cost a third of its time.

    It keeps twice as much as the largest block that it has seen freed. The block is never touched, so costs nothing.
    """
    bytes(31 * 2**20)
