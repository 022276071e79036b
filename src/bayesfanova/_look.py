"""How the levels of a factor are to be drawn. It stands apart so that it can be named without loading Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

ByLevel = str | Sequence[Any] | Mapping[Any, Any] | None


class Look(NamedTuple):
    """As `Fit.plot` takes them."""

    colors: ByLevel = None
    order: Sequence[object] | None = None
    labels: ByLevel = None
    linestyles: ByLevel = None
