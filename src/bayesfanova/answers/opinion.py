"""A second opinion on a fit that shrinks its effects, from the closed form, which does not."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError, without_warnings
from bayesfanova.answers.findings import Contrast, located, place, signed, stretches
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import Engine
from bayesfanova.core.posterior import Posterior
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.counts import per_unit
from bayesfanova.data.curves import Curves

LEAST_COMPLETE = 0.9  # the share of curves without gaps, below which those cannot speak for all
NARROWER = 1.75  # times as narrow as the other's, from which a band is much narrower
MOST_VALUES = 5e4  # effects times points, beyond which the closed form's draws take too much memory


def closed_form(fit: Posterior) -> Posterior | None:
    """The matrix normal fit of the same formula, for a mixed model that has one.

    Independent curves with gaps are left out. Counts enter as shares or rates.
    """
    data, design = fit.problem.data, fit.problem.design
    if (
        not fit.engine.family.random
        or fit.scale != "data"
        or not isinstance(data, Curves)
        or not isinstance(fit.engine.formula, str)
        or len(design.columns) * len(data.grid) > MOST_VALUES
    ):
        return None
    curves = per_unit(data)
    whole = np.isfinite(curves.values).all(axis=1)
    choices = [curves] if design.random and np.isfinite(curves.values).any(axis=0).all() else []
    choices += [curves[whole]] if whole.mean() >= LEAST_COMPLETE else []
    for some in choices:
        with suppress(InputError), without_warnings():  # the designs that it refuses
            model = FAMILIES["matrix-normal"].model(fit.problem.formula, some).internals
            if _same_levels(fit, model):
                return model.run(Run(fit.run.random_seed, 2000))
    return None


def _same_levels(fit: Posterior, other: Engine[Posterior]) -> bool:
    ours, theirs = fit.problem.design.factors, other.problem.design.factors
    return all(factor.levels == theirs[name].levels for name, factor in ours.items())


def _unmatched(regions: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """The regions that overlap none of the others with their sign."""
    met = regions[["sign"]].to_numpy() == others["sign"].to_numpy()
    for axis in [""] if "start" in regions else ["row_", "column_"]:
        start, end = f"{axis}start", f"{axis}end"
        met &= regions[[start]].to_numpy() <= others[end].to_numpy()
        met &= regions[[end]].to_numpy() >= others[start].to_numpy()
    return regions[~met.any(axis=1)]


def _narrower(ours: Contrast, exact: Contrast) -> str:
    """A sentence if one band is much narrower than the other: along the whole curve, or where the wider is widest."""
    bands = np.array([one.f.flat.band(ours.rule.level, simultaneous=True) for one in (ours, exact)])
    widths = bands[:, 1] - bands[:, 0]
    narrow, wide = np.argsort(widths.mean(axis=1), kind="stable")
    at = int(widths[wide].argmax())
    if (
        widths[wide].mean() <= NARROWER * widths[narrow].mean()
        and widths[wide, at] <= NARROWER * widths[narrow, at]
    ):
        return ""
    names, ends = ("this model's", "the closed form's"), [" to ".join(signed(*band[:, at])) for band in bands]
    where = place(ours.f, at)
    return (
        f"{ours.title}: {names[narrow]} band is much narrower than {names[wide]}. At {where} they are {ends[narrow]} "
        f"and {ends[wide]}. The narrower one rests more on its model's assumptions."
    )


class Opinion(NamedTuple):
    """On one contrast."""

    name: str
    own: str  # where the fit finds a difference
    exact: str  # and where the closed form does
    disagreements: list[str]

    @classmethod
    def of(cls, ours: Contrast, exact: Contrast) -> Opinion:
        def where(regions: pd.DataFrame) -> str:
            return (
                stretches(regions.drop(columns="channel", errors="ignore"), ours.f.grid, ours.f.surface)
                or "nowhere"
            )

        name, found = ours.title, []
        if len(hidden := _unmatched(exact.regions, ours.regions)):
            found.append(
                f"{name}: the closed form finds a difference at {located(hidden, ours.f)}, and this model does not."
            )
        if len(extra := _unmatched(ours.regions, exact.regions)):
            found.append(
                f"{name}: this model finds a difference at {located(extra, ours.f)}, and the closed form does not."
            )
        found += filter(None, [_narrower(ours, exact)])
        return cls(name, where(ours.regions), where(exact.regions), found)


def verdict(opinions: Sequence[Opinion], used: int, curves: int) -> list[str]:
    """What was compared, and then each disagreement."""
    found = [text for opinion in opinions for text in opinion.disagreements]
    some = f" to the {used} curves without gaps" if used < curves else ""
    opening = (
        f"The matrix normal model, a closed form that shrinks nothing, was fitted{some} as a second opinion."
    )
    if not found:
        return [
            f"{opening} The two agree: each region of one overlaps a region of the other, "
            "and their bands are of like width."
        ]
    return [
        f"{opening} The two disagree. Shrinkage can hide a real effect or find one that noise hides, "
        "and it narrows a band.",
        *found,
    ]
