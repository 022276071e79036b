"""Opening a saved fit. This sits above the models, because it has to know them all."""

from __future__ import annotations

from importlib import import_module
from os import PathLike
from typing import Any

from bayesfanova._errors import check_choice, without_doubts
from bayesfanova.posterior import storage

# Saved fits and the command line share these names, so they never change.
MODELS = {
    "exact": "exact.MarkovGrove",
    "wfmm": "models.WFMM",
    "robust": "models.RobustWFMM",
    "gp": "models.GPANOVA",
    "sdp": "models.SDPANOVA",
    "hdp": "models.HDPANOVA",
    "nested-hdp": "models.NestedHDPANOVA",
    "grove": "models.MarkovGrove",
}
_PARTS = {
    "Matrices": "data.matrices.Matrices",
    "AR1": "models.AR1",
    "CompoundSymmetry": "models.CompoundSymmetry",
}


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"bayesfanova.{module}"), name)


def model_class(kind: str) -> Any:
    check_choice("model", kind, MODELS)
    return _find(MODELS[kind])


def load(path: str | PathLike[str]) -> Any:
    """Open a fit written by `Fit.save`. It answers everything that the original did.

    The file holds numbers and JSON only: nothing in it is unpickled or run.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or in a newer format.
    """
    content, data, groups = storage.read(path, lambda name: _find(_PARTS[name]))
    with without_doubts():
        model = model_class(content["kind"])(content["formula"], data, **content["options"])
    model._prior = content["prior"]
    return model._fit_class(model, content["run"], groups)
