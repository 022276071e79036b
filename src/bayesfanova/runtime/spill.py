"""Arrays too large to hold in memory. They live in temporary files, which vanish with them."""

from __future__ import annotations

import math
import mmap
import shutil
import tempfile
from weakref import WeakSet

import numpy as np
from numpy.typing import DTypeLike

from bayesfanova._errors import InputError

MOST_IN_MEMORY = 1e9  # bytes of one fit's draws
_maps: WeakSet[mmap.mmap] = WeakSet()


def require_room(size: float, what: str, advice: str) -> None:
    """Refuse at once when the temporary folder cannot take ``size`` bytes."""
    if size > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise InputError(
            f"{what} would need about {size / 1e9:.1f} GB in {folder}, and {free / 1e9:.1f} GB is free. {advice}"
        )


def empty(shape: tuple[int, ...], dtype: DTypeLike, on_disk: bool) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not on_disk or not size:
        return np.empty(shape, dtype)
    require_room(size, "The draws", "Keep fewer, or set TMPDIR to a larger disk.")
    with tempfile.TemporaryFile() as file:
        file.truncate(size)
        _maps.add(mapped := mmap.mmap(file.fileno(), size))
    return np.frombuffer(mapped, dtype).reshape(shape)


def release() -> None:
    """Give back the memory of the pages that were touched. Their contents stay in the files."""
    for mapped in list(_maps) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapped.madvise(mmap.MADV_DONTNEED)
