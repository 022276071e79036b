"""The migration of fits saved in format 1, which held plain dicts and the formula's text."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from bayesfanova.saving.migrations.formulas import read_formula
from bayesfanova.saving.storage import Json

# By kind: the types of its options and of its prior.
_TYPES = {
    "exact": ("GroveOptions", "GrovePrior"),
    "grove": ("GroveOptions", "GrovePrior"),
    "wfmm": ("WFMMOptions", "WFMMPrior"),
    "robust": ("RobustOptions", "RobustPrior"),
    "gp": ("CurveOptions", "CurvePrior"),
    "sdp": ("CurveOptions", "CurvePrior"),
    "hdp": ("CurveOptions", "CurvePrior"),
    "nested-hdp": ("NestedOptions", "NestedPrior"),
}


def _names(content: Json, posterior: xr.Dataset) -> tuple[list[str] | None, list[str] | None]:
    """The fixed and random terms that the fit had, as far as its draws show them."""
    options, prior, terms, random = content["options"], content["prior"], None, None
    if "hyperparameters" in prior:
        terms = ["Intercept", *prior["hyperparameters"]["upsilon"]]
    elif options.get("selection") == "term":
        terms = posterior["term"].values.tolist()
    if "random" in posterior.coords and not isinstance(options.get("strata"), dict):
        random = posterior["random"].values.tolist()
    return terms, random


def migrate(content: Json, posterior: xr.Dataset, types: Mapping[str, Callable[..., object]]) -> Json:
    """The decoded description as format 2 has it."""
    formula = content["formula"]
    options = dict(content["options"])
    prior = dict(content["prior"])
    if isinstance(formula, str):
        formula = read_formula(formula, *_names(content, posterior))
    centre, scale = prior.pop("centre"), prior.pop("scale")
    units = types["Units"](centre=centre, scale=scale)
    if "nodes" in prior:
        kept = {name: prior.pop(name) for name in ("nodes", "energy", "dropped_mean", "dropped_variance")}
        units = types["Compression"](centre=centre, scale=scale, **kept)
    if "q_scale" in prior:
        prior["q_scale"] = np.reshape(prior["q_scale"], (-1, prior["s_guess"].shape[1]))
    if "laws" in prior:
        prior["laws"] = {
            name: types["Law"](**dict(zip(("family", "a", "b"), law))) for name, law in prior["laws"].items()
        }
    options_type, prior_type = (types[name] for name in _TYPES[content["kind"]])
    made = {
        "options": options_type(**options),
        "prior": prior_type(**prior),
        "run": types["Run"](**content["run"]),
    }
    return content | made | {"formula": formula, "units": units}
