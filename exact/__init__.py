"""Posteriors in closed form, and the oracles against which the samplers are checked. Never imports PyMC."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesfanova.exact.batch import screen
    from bayesfanova.exact.grove.denoising import denoise
    from bayesfanova.exact.grove.model import MarkovGrove
    from bayesfanova.exact.matrix_normal.model import MatrixNormal
    from bayesfanova.exact.prediction.model import ScalarOnFunction
    from bayesfanova.exact.ranking import bayes_factors
    from bayesfanova.exact.variation.model import Variation

__all__ = [
    "MarkovGrove",
    "MatrixNormal",
    "ScalarOnFunction",
    "Variation",
    "bayes_factors",
    "denoise",
    "screen",
]

# Each loads on first use, since a closed form takes less time than the others' imports.
_HOMES = {
    "MarkovGrove": "grove.model",
    "MatrixNormal": "matrix_normal.model",
    "ScalarOnFunction": "prediction.model",
    "Variation": "variation.model",
    "bayes_factors": "ranking",
    "denoise": "grove.denoising",
    "screen": "batch",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return resolve_name(f"{__name__}.{_HOMES[name]}:{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
