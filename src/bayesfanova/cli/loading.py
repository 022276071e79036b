"""From a request to data and a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from bayesfanova._errors import InputError, without_warnings
from bayesfanova.api.model import Model
from bayesfanova.api.response import with_response
from bayesfanova.assumptions.formula import Advice, fuller_formula
from bayesfanova.cli.request import Reading, Request
from bayesfanova.core.registry import FAMILIES, Family
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import at_own_times
from bayesfanova.data.images import Pixels
from bayesfanova.data.matrices import Matrices
from bayesfanova.data.preparation import Steps
from bayesfanova.data.readers import NotCurves, read_points, sources
from bayesfanova.data.readers.images import read_images
from bayesfanova.data.readers.long_tables import Unnamed
from bayesfanova.data.readers.tables import FileOptions
from bayesfanova.data.readers.wfmm import read_wfmm
from bayesfanova.design.concurrent import curve_covariates
from bayesfanova.design.design import Design
from bayesfanova.design.formula import parse, split_response
from bayesfanova.exact import MatrixNormal
from bayesfanova.runtime.progress import working

Data = TypeVar("Data", bound=Curves | Points)


def read_curves_as(how: Reading, response: Sequence[str]) -> Curves:
    *ends, count = how.grid or [0]
    grid = np.linspace(ends[0], ends[1], int(count)) if ends else int(count) or None
    reading = sources.Reading(
        layout=how.layout,
        x=how.x,
        y=how.y,
        curve=list(how.curve) or None,
        design=how.design,
        header=how.header,
        file=FileOptions(how.encoding, how.delimiter, how.decimal, skip=how.skip),
        sheets=how.sheet,
        pattern=how.pattern,
        channel=how.channel,
        where=how.where,
        events=how.events,
        steps=Steps(how.missing or None, how.period, None, how.normalise, grid),
        response=response,
        drop_empty=how.drop_missing,
    )
    return sources.read_as(how.file, reading)


def _read_images(how: Reading) -> Pixels:
    unused = [
        "curve",
        "header",
        "sheet",
        "channel",
        "period",
        "events",
        "normalise",
        "grid",
        "start",
        "end",
        "x_label",
        "baseline",
    ]
    given = [name for name in unused if getattr(how, name) not in (None, ())]
    if given := given + (["y"] if len(how.y) > 1 else []) + (["skip"] if how.skip else []):
        flag = {"start": "from", "end": "to", "y": "y, given twice,"}.get(
            given[0], given[0].replace("_", "-")
        )
        raise InputError(f"--{flag} is for curves. Leave it out with --layout images.")
    images = read_images(
        how.file,
        x=None if how.x is None else how.x.split(","),
        y=next(iter(how.y), None),
        design=how.design,
        pattern=how.pattern,
        mask=how.mask,
        where=how.where,
        missing=how.missing,
        encoding=how.encoding,
        delimiter=how.delimiter,
        decimal=how.decimal,
    )
    return Pixels.of(images)


def _read_file(how: Reading, response: Sequence[str], points_allowed: bool) -> Curves | Points:
    if how.layout == "images":
        return _read_images(how)
    if how.mask:
        raise InputError("--mask is for images. Add --layout images.")
    only_curves = (
        how.layout or how.curve or how.design or how.channel or how.missing or how.period or how.pattern
    )
    try:
        return read_curves_as(how, response)
    except NotCurves as error:
        if not points_allowed or only_curves or how.header is not None or len(how.y) > 1:
            raise
        try:
            points = read_points(
                how.file,
                x=how.x or "x",
                y=next(iter(how.y), "y"),
                encoding=how.encoding,
                delimiter=how.delimiter,
                decimal=how.decimal,
                sheet=next(iter(how.sheet), None),
            )
        except Unnamed:
            raise error from None
    return points.where(*how.where) if how.where else points


def _with_sizes(how: Reading, response: Sequence[str], size: object) -> Curves | None:
    """The response and its trials or exposures as two channels, if the file has them so."""
    names = list(how.y or response)
    if isinstance(size, str) and len(names) == 1 and how.layout != "images":
        with suppress(InputError), without_warnings():
            return read_curves_as(replace(how, y=(*names, size)), ())
    return None


def _with_curve_covariates(how: Reading, formula: str, data: Curves | Points) -> Curves | Points:
    """Read again with more channels, if the formula names curves that a first reading left out."""
    response, rest = split_response(formula)
    if response and not how.y and how.layout != "images" and rest.strip() != ".":
        with suppress(InputError), without_warnings():
            if others := [name for name in parse(rest).columns if name not in data.design]:
                return read_curves_as(replace(how, y=(*response, *others)), ())
    return data


def log2(values: np.ndarray, whose: str = "") -> np.ndarray:
    if (low := np.nanmin(values)) <= 0:
        raise InputError(f"--log2 needs positive values, and the smallest{whose} is {low:g}.")
    return np.log2(values)


def corrected(data: Data, how: Reading, whose: str = "") -> Data:
    """With --log2, and then --baseline."""
    if how.percent and (how.log2 or not how.baseline):
        raise InputError("--percent goes with --baseline, and not with --log2, which already gives a ratio.")
    if how.log2:
        data.notes.append("took base-2 logarithms")
        data.y_label = f"log2 {data.y_label}"
        if isinstance(data, Curves):
            data.values = log2(data.values, whose)
        else:
            data.y = log2(data.y, whose)
    if not how.baseline:
        return data
    if not isinstance(data, Curves):
        raise InputError("--baseline is for curves, and these data are points.")
    return cast(Data, data.relative_to(*how.baseline, percent=how.percent))


def read(request: Request, points_allowed: bool = False) -> tuple[str | Matrices, Curves | Points]:
    how = request.reading
    response = split_response(request.formula)[0]
    size = request.flags.get("trials", request.flags.get("exposure"))
    with working(f"Reading {how.file.name}"):
        data = _with_sizes(how, response, size) or _read_file(how, response, points_allowed)
        said = data.announced if isinstance(data, Curves) else []
        data = _with_curve_covariates(how, request.formula, data)
    # A family of counts takes its own response from the channels, since one of them may hold the trials.
    counts = request.flags.get("family", "gaussian") != "gaussian"
    formula, data = (request.formula, data) if counts else with_response(request.formula, data)
    assert isinstance(formula, str)
    if isinstance(data, Curves):
        data.announced = said
    # A baseline may lie outside the stretch that is analysed.
    data = corrected(data, how) if how.baseline else data
    if how.start is not None or how.end is not None:
        data = data.between(how.start, how.end)
    if how.drop_missing and (
        used := [name for name in parse(split_response(formula)[1]).columns if name in data.design]
    ):
        data = data.dropna(*used)
    data = data if how.baseline else corrected(data, how)
    data.x_label, data.y_label = how.x_label or data.x_label, how.y_label or data.y_label
    own_matrices = request.formula.strip() == "." and how.file.suffix.lower() == ".mat"
    return read_wfmm(how.file)[1] if own_matrices else formula, data


def sampling(request: Request, family: Family) -> dict[str, int | Path]:
    """The arguments of the family's ``fit`` that the user gave."""
    given = {name: value for name, value in asdict(request.sampling).items() if value is not None}
    return {name: value for name, value in given.items() if family.sampled or name == "draws"}


def check_flags(request: Request, families: Sequence[Family]) -> None:
    usable = {name for family in families for name in (*family.flags, *sampling(request, family))}
    if not all(family.sampled for family in families):
        usable |= {"permutations", "between"} if request.permutations else {"permutations"}
    given = {
        **request.flags,
        **asdict(request.sampling),
        "permutations": request.permutations,
        "between": request.between,
    }
    if unused := [name for name, value in given.items() if value is not None and name not in usable]:
        kinds = " or ".join(family.kind for family in families)
        raise InputError(
            f"--{unused[0].replace('_', '-')} does not apply to {kinds} with these options. Leave it "
            "out, or choose another --model."
        )


def has_closed_form(formula: str | Matrices, data: Curves | Points) -> bool:
    if isinstance(formula, str) and isinstance(data, Curves):
        with suppress(InputError), without_warnings():
            MatrixNormal(formula, data)
            return True
    return False


def _default_family(formula: str | Matrices, data: Curves | Points) -> tuple[Family, str]:
    """And why."""
    if curve_covariates(formula, data):
        return FAMILIES["matrix-normal"], "it takes a curve as a covariate"
    if isinstance(formula, Matrices) or parse(formula).random:
        return FAMILIES["wfmm"], "it takes random effects"
    if isinstance(data, Curves) and at_own_times(data):
        return FAMILIES["gp"], "it takes curves at their own positions"
    if isinstance(data, Curves) and np.isnan(data.values).any():
        return FAMILIES["wfmm"], "it takes missing points"
    if len(data) <= Design(formula, data.design).X.shape[1]:
        return FAMILIES["exact"], "without replicates, no other model can be fitted"
    reason = "for independent and complete curves it is exact, and allows for their covariance"
    return FAMILIES["matrix-normal"], reason


def _advice(formula: str, data: Curves | Points) -> Advice | None:
    """A family of counts still has its response in the formula, and may have its trials in a channel."""
    if not isinstance(data, Curves) or curve_covariates(split_response(formula)[1], data):
        return None
    return fuller_formula(Design(split_response(formula)[1], data.design), data)


def choose(request: Request) -> tuple[Family, str | Matrices, Curves | Points, list[str]]:
    """The family that was asked for, or else one whose bands hold; its formula and data; and lines that say why."""
    formula, data = read(request, request.model is not None and FAMILIES[request.model].points)
    if request.model is None and "family" in request.flags:
        family, reason = FAMILIES["wfmm"], "it takes --family"
    else:
        family, reason = (FAMILIES[request.model], "") if request.model else _default_family(formula, data)
    # --strata alone has always chosen the WFMM, and programs rely on that fit's files.
    further = {
        flag
        for flag in request.flags
        if flag not in family.flags or (flag == "strata" and not family.sampled)
    }
    if request.model is None and not request.permutations and further and not curve_covariates(formula, data):
        family, reason = FAMILIES["wfmm"], f"it takes --{min(further)}"
    check_flags(request, [family])
    chosen = [f"Chose --model {family.kind}: {reason}."] if reason else []
    if request.model is None and isinstance(formula, str) and (advice := _advice(formula, data)):
        chosen.append(
            f"{advice.reason}, so the formula fitted is {advice.formula}. To fit {formula} as it is written, give "
            f"--model {family.kind}."
        )
        formula = formula.strip().removesuffix(split_response(formula)[1].strip()) + advice.formula
    return family, formula, data, chosen


def make(request: Request, family: Family, formula: str | Matrices, data: Curves | Points) -> Model:
    with working(f"{family.title}: loading"):
        constructor: Callable[..., Model] = family.model
    return constructor(
        formula, data, **{name: request.flags[name] for name in family.flags if name in request.flags}
    )
