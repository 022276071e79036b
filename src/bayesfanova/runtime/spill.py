"""Arrays too large to hold in memory. They live in temporary files, which vanish with them."""

from __future__ import annotations

import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Sequence
from typing import IO
from weakref import WeakSet

import numpy as np
from numpy.typing import DTypeLike

from bayesfanova._errors import NoRoom
from bayesfanova.runtime.limits import free_addresses

MOST_IN_MEMORY = 1e9  # bytes of one fit's draws
BLOCK = 2**25  # bytes that are copied at a time
_maps: WeakSet[mmap.mmap] = WeakSet()


def require_room(size: float, what: str, advice: str) -> None:
    """Refuse at once when the temporary folder cannot take ``size`` bytes, or the process may not map them."""
    need = f"{what} would need about {size / 1e9:.2g} GB"
    if size > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise NoRoom(f"{need} in {folder}, and {free / 1e9:.2g} GB is free. {advice}")
    if size > (left := free_addresses()):
        raise NoRoom(
            f"{need}, and the limit on virtual memory (ulimit -v), which counts files in use too, leaves "
            f"{left / 1e9:.2g} GB. {advice}"
        )


def _reserve(file: IO[bytes], size: int) -> None:
    """Claim the space now. A mapped file that finds the disk full later kills the process."""
    if hasattr(os, "posix_fallocate"):
        return os.posix_fallocate(file.fileno(), 0, size)
    for start in range(0, size, BLOCK):
        file.write(bytes(min(BLOCK, size - start)))
    file.flush()


def empty(shape: tuple[int, ...], dtype: DTypeLike, on_disk: bool) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not on_disk or not size:
        return np.empty(shape, dtype)
    advice = "Keep fewer, or set TMPDIR to a larger disk."
    require_room(size, "The draws", advice)
    try:
        with tempfile.TemporaryFile() as file:
            _reserve(file, size)
            _maps.add(mapped := mmap.mmap(file.fileno(), size))
    except OSError as error:
        raise NoRoom(
            f"Cannot keep {size / 1e9:.2g} GB of draws in {tempfile.gettempdir()}: {error.strerror}. {advice}"
        ) from error
    return np.frombuffer(mapped, dtype).reshape(shape)


def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Between draws (chain, draw, ...), in blocks, so that neither is ever all in memory."""
    step = max(1, BLOCK // max(target[:, :1].nbytes, 1))
    for start in range(0, target.shape[1], step):
        target[:, start : start + step] = source[:, start : start + step]
        release()


def joined(parts: Sequence[np.ndarray], axis: int, on_disk: bool) -> np.ndarray:
    """Draws (chain, draw, ...) end to end, along the chains or the draws."""
    ends, shape = np.cumsum([part.shape[axis] for part in parts]), list(parts[0].shape)
    shape[axis] = int(ends[-1])
    whole = empty(tuple(shape), np.result_type(*parts), on_disk)
    for part, place in zip(parts, np.split(whole, ends[:-1], axis)):
        copy(part, place)
    return whole


def release() -> None:
    """Give back the memory of the pages that were touched. Their contents stay in the files."""
    for mapped in list(_maps) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapped.madvise(mmap.MADV_DONTNEED)
