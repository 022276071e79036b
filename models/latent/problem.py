"""From a user's curves to counts that a family can have, and to the problem of their latent curves."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_choice, unknown, worded
from bayesfanova.api.response import with_response
from bayesfanova.core.problem import Specification, Standardisation
from bayesfanova.core.registry import Family
from bayesfanova.data.counts import Counts, cell, per_unit
from bayesfanova.data.curves import Curves, as_numbers
from bayesfanova.data.factors import matching
from bayesfanova.data.images import Pixels
from bayesfanova.data.measures import measure_named, measures
from bayesfanova.models.latent.families import RESPONSES, Binomial, Poisson, observed
from bayesfanova.models.mixed import posing
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import MixedProblem

Size = float | ArrayLike | str | None
LONGEST = 512  # points; each sweep decomposes a T x T covariance


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentOptions(MixedOptions):
    family: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("family", self.family, ("gaussian", *RESPONSES))


@dataclass(frozen=True, eq=False)
class LatentProblem(MixedProblem):
    """Its coefficients and units are those of the latent curves, and ``d`` is only a first guess at them."""

    data: Counts
    options: LatentOptions

    @property
    def response(self) -> Poisson:
        return RESPONSES[self.options.family]

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.data.values) & (self.data.sizes > 0)

    @property
    def unseen(self) -> np.ndarray:
        """No point of a latent curve is missing."""
        return np.zeros(self.d.shape, bool)

    def to_data(self, observed: np.ndarray) -> np.ndarray:
        values = np.full((*observed.shape[:-1], *self.seen.shape), np.nan)
        values[..., self.seen] = observed
        return values


def _named_size(curves: Curves, name: str) -> tuple[Curves, np.ndarray]:
    """The response, and the channel, design column or other measure that holds its sizes."""
    if matching(curves.channels, name):
        sizes = curves.channel(name)
        rest = curves.channel(*(channel for channel in curves.channels if channel != sizes.y_label))
        return rest, sizes.values
    if name in curves.design:
        return curves, as_numbers(curves.design[name], name)[:, None]
    if measure_named(measures(curves.design.select_dtypes("number").columns), name):
        return curves, cast(Curves, with_response(f"`{name}` ~ 1", curves)[1]).values
    raise unknown("channel or column", name, [*curves.channels, *curves.design])


def counted(
    formula: Specification, given: object, family: str, trials: Size, exposure: Size
) -> tuple[Specification, Counts]:
    """The right of the formula, and the response with its sizes."""
    check_choice("family", family, ("gaussian", *RESPONSES))
    if not isinstance(given, Curves) or isinstance(given, Pixels):
        raise InputError(f"The {family} family is for curves, and not for images or points.")
    response, curves = RESPONSES[family], given
    for name, value in {"trials": trials, "exposure": exposure}.items():
        if value is not None and (name != response.size_name or family == "bernoulli"):
            wanted = (
                "the binomial family" if name == "trials" else "the poisson and negativebinomial families"
            )
            raise InputError(f"{worded(name, f'--{name}')} is for {wanted}, and not for {family}.")
    size = trials if response.bounded else exposure
    if isinstance(size, str):
        curves, size = _named_size(curves, size)
    paired = family == "binomial" and size is None and str(formula).lstrip().startswith("cbind(")
    formula, chosen = with_response(formula, curves)
    assert isinstance(chosen, Curves)
    if paired and len(chosen.channels) == 2:  # successes and failures, as R has them
        chosen, size = chosen.channel(chosen.channels[0]), chosen.domain.by_channel(chosen.values).sum(axis=1)
    if size is None and isinstance(chosen, Counts):
        return formula, chosen
    if family == "binomial" and size is None:
        raise InputError(
            f"The binomial family needs {worded('trials=', '--trials')}: a number, or the name of the channel or "
            "column that says how many trials each count is out of."
        )
    if chosen.channels:
        raise InputError(
            f"The {family} family takes one channel. Pick it, as in '{chosen.channels[0]} ~ ...'."
        )
    sizes, shape = as_numbers(1 if size is None else size, response.size_name), chosen.values.shape
    if sizes.shape == shape[:1] == shape[1:]:
        raise InputError(
            f"{response.size_name} could be by curve or by point. Give it the shape (n, 1) or (1, T)."
        )
    try:
        return formula, Counts(chosen, sizes[:, None] if sizes.shape == shape[:1] else sizes)
    except ValueError:
        raise InputError(
            f"{response.size_name} must be a number, or have a value for each curve, each point or each cell of "
            f"{shape}; it has shape {sizes.shape}."
        ) from None


def _check_values(counts: Counts, family: str) -> None:
    response, y, size = RESPONSES[family], counts.values, counts.sizes
    seen, name = np.isfinite(y), response.size_name
    faults = {
        "takes only 0 and 1": (family == "bernoulli") & (y != 0) & (y != 1),
        "takes whole counts, and not shares or negative values": (y < 0) | (y % 1 > 0),
        f"needs {name} that {'are whole and' if response.bounded else 'is'} not negative, at every count": (
            ~(size >= 0) | (response.bounded & (size % 1 > 0))
        ),
        f"cannot have a count above {'its trials' if response.bounded else '0 with no exposure'}": (
            y > size if response.bounded else (y > 0) & (size == 0)
        ),
    }
    for fault, wrong in faults.items():
        if (wrong & seen).any():
            raise InputError(f"The {family} family {fault}, and the value is {cell(counts, wrong & seen)}.")


def _linearised(counts: Counts, response: Poisson) -> tuple[np.ndarray, Standardisation]:
    """Pearson's residuals from the mean curve, on the link's scale; and the units of the latent curves."""
    y, size, _ = seen = observed(counts)
    overall = (y.sum() + 0.5) / (size.sum() + (1 if response.bounded else 0))
    # One more curve at the overall mean keeps a stretch of zeros off the boundary.
    typical = size[size > 0].mean()
    eta = response.link((y.sum(axis=0) + typical * overall) / (size.sum(axis=0) + typical))
    information = response.information(eta, seen._replace(y=size * response.mean(eta)))
    residual = response.gradient(eta, seen) / np.sqrt(np.where(size > 0, information, 1))
    residual /= np.sqrt(information[size > 0].mean())
    scale = max(float(np.sqrt((residual[size > 0] ** 2).mean())), 1e-3)
    if not response.bounded:  # a rate with the coefficient of variation s has a log sd of sqrt(log(1 + s²))
        shrinkage = math.sqrt(math.log1p(scale**2)) / scale
        residual, scale = shrinkage * residual, shrinkage * scale
    return eta + residual, Standardisation(float(response.link(overall)), scale)


def pose(
    family: Family,
    given: Specification,
    counts: Counts,
    options: LatentOptions,
    units: Standardisation | None,
) -> LatentProblem:
    _check_values(counts, options.family)
    if len(counts.grid) > LONGEST:
        raise InputError(
            f"The {options.family} family takes curves of up to {LONGEST} points, and these have {len(counts.grid)}. "
            "Add up the counts in bins of x; bins of zeros and ones are binomial."
        )
    shares = per_unit(counts).values
    if np.nanmin(shares) == np.nanmax(shares):
        raise InputError(f"Every value is {np.nanmax(shares):g}, so there is nothing to analyse.")
    response = RESPONSES[options.family]
    guess, linearised = _linearised(counts, Binomial() if response.bounded else Poisson())
    gaussian = posing.pose(
        family, given, Curves(guess, counts.axis, counts.design), options, units or linearised
    )
    if units is None and not gaussian.constant.any():
        gaussian = posing.pose(family, given, gaussian.data, options, Standardisation(0.0, linearised.scale))
    parts: dict[str, Any] = {field.name: getattr(gaussian, field.name) for field in fields(gaussian)}
    parts["data"] = counts
    return LatentProblem(**parts)
