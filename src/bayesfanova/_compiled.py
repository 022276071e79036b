"""Numba's decorators, with the settings that all kernels share, and with a cache that follows the source."""

from __future__ import annotations

import hashlib
import re
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

from numba import njit
from numba.extending import register_jitable

if sys.platform != "win32":
    import resource

Function = TypeVar("Function", bound=Callable[..., object])

# Lets sums vectorise; infinities keep their meaning. A loop that sums must not also fill an array: it would be
# vectorised only where the arrays lie far enough apart in memory, and one seed would give several results.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CACHE_ROOM = 2e7  # bytes that must be free, since numba fails if it cannot finish writing


@cache
def _source(module: str) -> tuple[bytes, set[str]]:
    """A module's text, and the modules of its own package that it imports."""
    text = Path(str(sys.modules[module].__file__)).read_bytes()
    named = {
        name
        for home, members in _IMPORT.findall(text.decode())
        if home.partition(".")[0] == module.partition(".")[0]
        for name in (home, *(f"{home}.{member}" for member in re.findall(r"\w+", members)))
    }
    return text, {name for name in named if getattr(sys.modules.get(name), "__file__", None)}


@cache
def _digest(module: str) -> str:
    """Of a module and all that it imports, whose functions, constants and types are compiled into its kernels."""
    found, new = set[str](), {module}
    while new:
        found |= new
        new = {name for module in new for name in _source(module)[1]} - found
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(found))).hexdigest()[:12]


@cache
def _room(folder: str) -> int:
    """The bytes that a file there could have."""
    free = shutil.disk_usage(folder).free
    if sys.platform != "win32" and (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) >= 0:
        return min(free, limit)
    return free


def _compiled(function: Function, **options: object) -> Function:
    # numba watches only a kernel's own file, but it names its cache after the kernel.
    # Without the source, a folder to write in or numba's compiler, there is no cache.
    with suppress(OSError, RuntimeError, AttributeError):
        function.__qualname__ += f"_{_digest(function.__module__)}"
        cached = njit(cache=True, error_model="numpy", **options)(function)
        if _room(cached.stats.cache_path) > _CACHE_ROOM:
            return cast(Function, cached)
    return cast(Function, njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    return _compiled(function, fastmath=_FAST)


def inner(function: Function) -> Function:
    """For loops that allocate nothing: without reference counting, a call costs nanoseconds."""
    return _compiled(function, fastmath=_FAST, _nrt=False)


def shared(function: Function) -> Function:
    """For a formula that stays NumPy on arrays, and that kernels call on numbers."""
    return cast(Function, register_jitable(function))


def ordered(function: Function) -> Function:
    """For arithmetic that must be done in the order written.

    A sum is optimised again in each kernel that calls it, so a fresh kernel and a cached one could round differently.
    """
    return _compiled(function, fastmath=False)
