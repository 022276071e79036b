"""The model that a user holds."""

from __future__ import annotations

from copy import deepcopy
from inspect import ismethod
from typing import TYPE_CHECKING

import pandas as pd

from bayesfanova._errors import InputError, warn
from bayesfanova.api.earlier import EARLIER_NAMES
from bayesfanova.api.response import with_response
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.problem import Options, Specification, curves_only
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points, detached
from bayesfanova.data.filling import mostly_missing
from bayesfanova.data.images import Images, Pixels
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.preparation import bridged, varying_channels
from bayesfanova.data.warnings import unheard
from bayesfanova.runtime.display import as_html
from bayesfanova.runtime.progress import working


class Model:
    """A formula, data and options. Printing it shows what will be fitted.

    Attributes
    ----------
    internals
        The machinery behind the model. It is not public, and may change.
    """

    def __init__(
        self,
        engine: type[Engine[Posterior]],
        formula: Specification,
        data: Curves | Points | Images,
        options: Options,
    ) -> None:
        if isinstance(data, str) and not isinstance(formula, str | Matrices):
            raise InputError("The formula comes first, then the curves.")
        data = Pixels.of(data) if isinstance(data, Images) else data
        if isinstance(data, Pixels):
            if not engine.family.images:
                able = ", ".join(family.name for family in FAMILIES.values() if family.images)
                raise InputError(f"{engine.family.name} does not take images. These do: {able}.")
            data.check_fittable()
        formula, data = with_response(formula, data)
        # The model keeps its own copies, so that later edits of the arguments cannot reach a fit.
        formula, data, options = deepcopy(formula), detached(data), options.copy()
        if isinstance(data, Curves):
            data = varying_channels(data)
        if isinstance(data, Curves) and (
            not engine.family.missing or ("wavelet" in engine.family.flags and not mostly_missing(data))
        ):
            data = bridged(curves_only(engine.family, data))
        with working(f"{engine.family.title}: setting up"):
            self.internals = engine.create(formula, data, options)
            self.internals.problem.design.refuse_unreplicated()
            warnings = self.warnings()
        for warning in unheard(warnings, data.announced if isinstance(data, Curves) else []):
            warn(warning)

    @property
    def data(self) -> Curves | Points | Images:
        """A copy of the curves, points or images."""
        data = self.internals.data
        return data.images if isinstance(data, Pixels) else data

    @property
    def formula(self) -> str | Matrices:
        """The formula, as it was given."""
        return self.internals.formula

    @property
    def priors(self) -> pd.DataFrame:
        """The priors in the data's units, with a row for each name by which one can be set."""
        return self.internals.priors

    def warnings(self) -> list[str]:
        """Signs that the model does not suit the data."""
        return self.internals.warnings()

    def _repr_html_(self) -> str:
        return as_html(self.internals.describe(), {"Priors": self.priors})

    def __repr__(self) -> str:
        return "\n".join(self.internals.describe())

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            return forwarded(self, name)


def model_of(engine: Engine[Posterior]) -> Model:
    model = object.__new__(engine.family.model)
    model.internals = engine
    return model


def forwarded(holder: object, name: str) -> object:
    """Earlier releases had the internals' names on models and fits themselves, so programs may still use them there."""
    internals = vars(holder).get("internals")
    if name not in EARLIER_NAMES or not hasattr(internals, EARLIER_NAMES[name]):
        raise AttributeError(f"{type(holder).__name__!r} object has no attribute {name!r}")
    found = getattr(internals, EARLIER_NAMES[name])
    return (lambda *arguments, **keywords: _held(found(*arguments, **keywords))) if ismethod(found) else found


def _held(result: object) -> object:
    """With engines and posteriors as the models and fits that a user holds."""
    if type(result) is tuple:
        return tuple(map(_held, result))
    if isinstance(result, Posterior):
        return result.fit_type()(model_of(result.engine), result)
    return model_of(result) if isinstance(result, Engine) else result
