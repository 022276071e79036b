"""Bayesian analysis of curves: PyMC models, and exact posteriors to check them against."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from bayesfanova._errors import AnalysisWarning, InputError
from bayesfanova._version import __version__ as __version__

if TYPE_CHECKING:
    from bayesfanova import exact, models
    from bayesfanova.api.loading import load
    from bayesfanova.checks.auditing import audit
    from bayesfanova.checks.calibration import calibrate
    from bayesfanova.checks.comparison import compare
    from bayesfanova.checks.planning import power
    from bayesfanova.checks.predictive import predictive_check
    from bayesfanova.checks.sensitivity import prior_sensitivity
    from bayesfanova.checks.validation import validate
    from bayesfanova.data import simulate
    from bayesfanova.data.curves import Curves, Points
    from bayesfanova.data.examples import load_example
    from bayesfanova.data.images import Images
    from bayesfanova.data.matrices import Matrices
    from bayesfanova.data.readers import read_curves, read_points
    from bayesfanova.data.readers.images import read_images
    from bayesfanova.data.readers.wfmm import read_wfmm
    from bayesfanova.posterior.function import FunctionPosterior

__all__ = [
    "AnalysisWarning",
    "Curves",
    "FunctionPosterior",
    "Images",
    "InputError",
    "Matrices",
    "Points",
    "audit",
    "calibrate",
    "compare",
    "exact",
    "load",
    "load_example",
    "models",
    "power",
    "predictive_check",
    "prior_sensitivity",
    "read_curves",
    "read_images",
    "read_points",
    "read_wfmm",
    "simulate",
    "validate",
]

# Everything loads on first use, so that `--help` is instant and exact fits never import PyMC.
_MODULES = {"exact": "exact", "models": "models", "simulate": "data.simulate"}
_HOMES = {
    "Curves": "data.curves",
    "FunctionPosterior": "posterior.function",
    "Images": "data.images",
    "read_images": "data.readers.images",
    "Matrices": "data.matrices",
    "Points": "data.curves",
    "audit": "checks.auditing",
    "calibrate": "checks.calibration",
    "compare": "checks.comparison",
    "load": "api.loading",
    "load_example": "data.examples",
    "power": "checks.planning",
    "predictive_check": "checks.predictive",
    "prior_sensitivity": "checks.sensitivity",
    "read_curves": "data.readers",
    "read_points": "data.readers",
    "read_wfmm": "data.readers.wfmm",
    "validate": "checks.validation",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
