"""Where the data choose the model, does a small step across make a large change in the answer?

A path of data sets is bisected to where each choice changes. The contrast is compared on the two sides, and beside that
with a second seed on one side, which shows the Monte Carlo error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from bands import noise
from common import main, show

import bayesfanova as bf
from bayesfanova.api.model import Model
from bayesfanova.assumptions.formula import fuller_formula
from bayesfanova.design.design import Design
from bayesfanova.models.mixed.prior import FactorPrior

WFMM, ROBUST, EXACT = bf.models.WFMM, bf.models.RobustWFMM, bf.exact.MatrixNormal


def real(count: int, seed: int = 0) -> np.ndarray:
    values = np.random.default_rng(seed).permutation(noise("dti", "groups").values)[:count, ::2]
    return values / values.std()


def groups(values: np.ndarray, **more: np.ndarray) -> bf.Curves:
    return bf.Curves(values, design={"g": np.resize(["a", "b"], len(values)), **more})


def white(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(1).normal(size=shape)


SECOND, UNIT = (np.arange(24) % 2)[:, None], np.arange(96) // 8


def one_far_curve(t: float) -> Model:
    return ROBUST("g", groups(real(24) + 10 * t * np.outer(np.arange(24) == 1, np.ones(47))))


def with_units(own: float, between: float) -> bf.Curves:
    cell = 2 * UNIT + np.arange(96) % 2
    return groups(real(96) + between * real(12, 1)[UNIT] + own * real(24, 2)[cell], unit=UNIT)


def as_the_command_would(t: float) -> Model:
    curves, formula = with_units(t, 1), "g + (1|unit)"
    advice = fuller_formula(Design(formula, curves.design), curves)
    return WFMM(formula if advice is None else advice.formula, curves)


def many_shapes(t: float) -> Model:
    shapes = np.linalg.qr(white((47, 14)))[0].T * 0.7 ** (np.arange(14)[:, None] * (1 - t))
    return WFMM("g", groups(np.random.default_rng(2).normal(size=(200, 14)) @ shapes + 0.05 * real(200)))


def thinned(t: float) -> Model:
    values = real(200)[:, ::2]
    rank = np.random.default_rng(3).random(values.shape)
    return WFMM(
        "g", groups(np.where((rank < 0.2 + 0.2 * t) | (rank == rank.min(axis=1)[:, None]), values, np.nan))
    )


def one_narrow_subject(t: float) -> Model:
    z = np.tile(np.arange(8.0), 12) * np.where(UNIT == 0, 10 ** (-12 * (1 - t)), 1)
    return EXACT("g + z + (z|unit)", groups(with_units(0.5, 1).values, unit=UNIT, z=z))


def prior(model: Model) -> FactorPrior:
    return model.internals.prior


class Threshold(NamedTuple):
    model: Callable[[float], Model]  # along a path from 0 to 1
    choice: Callable[[Model], object]


THRESHOLDS = {
    "Groups get their own spreads, closed form": Threshold(
        lambda t: EXACT("g", groups(real(24) * (1 + 2 * t * SECOND))),
        lambda model: bool(model.internals.spread_columns),
    ),
    "The same, WFMM": Threshold(
        lambda t: WFMM("g", groups(real(24) * (1 + 2 * t * SECOND))),
        lambda model: prior(model).multiplier.max() > 1,
    ),
    "Conditions get their own spreads, and the sampler changes": Threshold(
        lambda t: WFMM(
            "g + (1|unit)",
            groups(real(96) * np.resize([1, 1 + t], 96)[:, None] + real(12, 1)[UNIT], unit=UNIT),
        ),
        lambda model: model.internals.sweeper_type,
    ),
    "A curve starts to get its own scale": Threshold(
        one_far_curve, lambda model: prior(model).outlier_scale[1] > 1.5
    ),
    "That curve is 3.5 times as far as most": Threshold(
        one_far_curve, lambda model: prior(model).outlier_scale[1] > 3.4
    ),
    "An effect counts as clear": Threshold(
        lambda t: WFMM("g", groups(real(24) + 5 * t * SECOND)), lambda model: prior(model).g.sd < 0.301
    ),
    "The noise counts as white": Threshold(
        lambda t: WFMM("g", groups((1 - t) * real(24) + t * white((24, 47)))),
        lambda model: prior(model).sparsity < 1,
    ),
    "The number of factors passes 8": Threshold(many_shapes, lambda model: prior(model).factors > 8),
    "It passes 12": Threshold(many_shapes, lambda model: prior(model).factors > 12),
    "A subject's covariate starts to vary": Threshold(
        one_narrow_subject, lambda model: model.internals.problem.subjects.complete.all()
    ),
    "The command adds the subjects' own responses": Threshold(
        as_the_command_would, lambda model: model.formula
    ),
    "Curves count as sparse": Threshold(thinned, lambda model: model.internals.problem.options.sparse),
}


def contrast(model: Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
    fit = model.fit(
        random_seed=seed, **({"chains": 2, "progressbar": False} if model.internals.family.sampled else {})
    )
    f = fit.slope("z") if "z" in str(model.formula) else fit.contrast("g", "b", "a")
    return f.mean.values, f.sd.values


def steps() -> None:
    """The largest shift of the mean in posterior sd, and the ratio of the sds."""
    for name, (model, choice) in THRESHOLDS.items():
        low, high, first = 0.0, 1.0, choice(model(0.0))
        assert choice(model(1.0)) != first, name
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if choice(model(middle)) == first else (low, middle)
        (mean, sd), row = contrast(model(low), 1), {}
        for side, other in {
            "across": contrast(model(high), 2),
            "another seed": contrast(model(low), 3),
        }.items():
            row |= {
                f"shift, {side}": np.abs((other[0] - mean) / sd).max(),
                f"sd, {side}": other[1].mean() / sd.mean(),
            }
        show([row | {"threshold": name}])


if __name__ == "__main__":
    main(steps)
