"""Opening a saved fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pkgutil import resolve_name

import xarray as xr

from bayesfanova._errors import InputError, without_warnings
from bayesfanova.api.fit import Fit, fit_of
from bayesfanova.core.registry import CUSTOM, family_of
from bayesfanova.runtime.files import Place, as_path
from bayesfanova.saving import storage
from bayesfanova.saving.migrations import factors, format1, formulas, spreads
from bayesfanova.saving.schema import RECORDS


def load(path: Place, *, build: Callable[..., object] | None = None) -> Fit:
    """Open a fit written by `Fit.save`, or by `PredictionFit.save`. It answers everything that the original did.

    The file holds numbers and JSON only: nothing in it is unpickled or run.

    Parameters
    ----------
    path : str or path
    build : function, optional
        For a `CustomModel`, whose builder is code and so is not saved. Contrasts and summaries need none.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or in a newer format.
    """
    version, description, groups = storage.read(as_path(path))
    kind = dict(description["items"])["kind"]
    types: dict[str, Callable[..., object]] = {name: record.make for name, record in RECORDS.items()}
    if version < 5:
        types["FactorPrior"] = lambda **fields: RECORDS["FactorPrior"].make(**factors.prior_fields(fields))
    if version < 6:
        types["Spreads"] = spreads.independent
    content = storage.decode(description, groups.pop("constant_data"), types)
    design = storage.decode_design(content)
    if kind == storage.PREDICTION:
        with without_warnings():
            data = storage.decode_data(content, groups["observed_data"], design)
            model = resolve_name("bayesfanova.exact:ScalarOnFunction")(content["formula"], data)
        return model.fit(content["run"].draws, random_seed=content["run"].random_seed)
    family = family_of(kind)
    if version == 1:
        content = format1.migrate(content, groups.get("posterior", xr.Dataset()), types)
        design = None if design is None else formulas.read_design(design)
    if build is not None and family is not CUSTOM:
        raise InputError(f"build= is for a CustomModel, and this is a fit of {family.name}.")
    options = content["options"] if build is None else replace(content["options"], build=build)
    data = storage.decode_data(content, groups.pop("observed_data"), design)
    engine = family.engine.create(content["formula"], data, options, content["units"])
    problem = engine.problem
    if version < 4 and "posterior" in groups:
        groups["posterior"] = factors.posterior(groups["posterior"], problem, content["prior"])
    if version < 6 and family.subjects and problem.design.random:
        content["prior"] = spreads.subjects_prior(problem, content["prior"])
    posterior = engine.of(problem, content["prior"]).fitted(content["run"], groups)
    return fit_of(posterior.on_scale(content.get("scale", "data")))
