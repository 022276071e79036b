"""Numba's decorators, with the settings that all kernels share and with their functions' types kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# Lets sums vectorise; infinities keep their meaning. A loop that sums must not also fill an array: it would be
# vectorised only where the arrays lie far enough apart in memory, and one seed would give several results.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    return cast(Function, njit(cache=True, fastmath=_FAST, error_model="numpy")(function))


def inner(function: Function) -> Function:
    """For loops that allocate nothing: without reference counting, a call costs nanoseconds."""
    return cast(Function, njit(cache=True, fastmath=_FAST, error_model="numpy", _nrt=False)(function))


def shared(function: Function) -> Function:
    """For a formula that stays NumPy on arrays, and that kernels call on numbers."""
    return cast(Function, register_jitable(function))


def ordered(function: Function) -> Function:
    """For arithmetic that must be done in the order written."""
    return cast(Function, njit(cache=True, error_model="numpy")(function))
