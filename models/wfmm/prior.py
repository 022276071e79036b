"""The WFMM's options; and the prior of the paper's model, by REML and empirical Bayes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, check_choice
from bayesfanova.models.mixed.diagonal.estimates import VariancePrior, estimate
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.problem import MixedProblem

CONJUGATE_SHAPE = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class WFMMOptions(MixedOptions):
    shrinkage: Mapping[str, ArrayLike] | None = None
    variance: str = "node"
    conjugate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, ("node", "level"))

    @property
    def diagonal_only(self) -> list[str]:
        used = {
            "shrinkage": bool(self.shrinkage),
            "variance='level'": self.variance == "level",
            "conjugate": self.conjugate,
        }
        return super().diagonal_only + [name for name in used if used[name]]

    def for_any_grid(self) -> Self:
        return replace(super().for_any_grid(), shrinkage=None)


@dataclass(frozen=True, eq=False)
class WFMMPrior(VariancePrior):
    pi: np.ndarray  # (indicators, nodes)
    tau: np.ndarray  # (indicators, nodes): the slab's variance, or in the conjugate setting its ratio to s
    ratio: np.ndarray | None = None  # (components,): in the conjugate setting, each variance over s

    def on_nodes(self, chosen: slice | np.ndarray) -> Self:
        by_node = ("s_guess", "q_scale", "guess", "step", "reml", "gls", "pi", "tau")
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in by_node})


def options_of(problem: MixedProblem) -> WFMMOptions:
    assert isinstance(problem.options, WFMMOptions)
    return problem.options


def cells_of(problem: MixedProblem) -> np.ndarray:
    """Bounds of the runs of nodes that share their variances."""
    if options_of(problem).variance == "node":
        return np.arange(len(problem.tier) + 1)
    return np.append(np.unique(problem.tier, return_index=True)[1], len(problem.tier))


def cell_of_node(problem: MixedProblem) -> np.ndarray:
    sizes = np.diff(cells_of(problem))
    return np.repeat(np.arange(len(sizes)), sizes)


def given_shrinkage(problem: MixedProblem) -> dict[str, np.ndarray]:
    shape, found = (len(problem.indicators), len(problem.transform.starts) - 1), {}
    for name, value in (options_of(problem).shrinkage or {}).items():
        check_choice("shrinkage parameter", name, ("pi", "upsilon"))
        try:
            found[name] = np.broadcast_to(np.asarray(value, dtype=float), shape)
        except ValueError:
            raise InputError(
                f"{name} must be a number or fit the shape {shape}: {problem.indicators} by level."
            ) from None
        if not ((found[name] > 0) & (found[name] <= (1 if name == "pi" else 1e300))).all():
            raise InputError("pi must lie in (0, 1], and upsilon must be positive and finite.")
    return found


def check(problem: MixedProblem) -> None:
    options = options_of(problem)
    given_shrinkage(problem)
    tied = problem.components.factors or options.variance == "level" or options.selection == "column"
    if options.conjugate and (tied or problem.blocks.correlated):
        raise InputError(
            "The conjugate setting has no strata, sampled correlations, variance='level' or selection='column'."
        )


def _by_level(values: np.ndarray, tier: np.ndarray) -> np.ndarray:
    """Each row's geometric mean over each level."""
    sizes = np.maximum(np.bincount(tier), 1)
    return np.array([np.exp(np.bincount(tier, np.log(row)) / sizes)[tier] for row in values])


def learn(problem: MixedProblem) -> WFMMPrior:
    variances, pi, tau = estimate(problem, problem.d, cells_of(problem), given_shrinkage(problem))
    prior = WFMMPrior(**vars(variances), pi=pi, tau=tau)
    if not options_of(problem).conjugate:
        return prior
    s, tier = prior.s_guess, problem.tier
    ratio = np.exp(np.log(prior.guess / s).mean(axis=1))
    return replace(
        prior, tau=_by_level(tau / s, tier), s_guess=_by_level(s, tier), guess=ratio[:, None] * s, ratio=ratio
    )


def couples_nodes(problem: MixedProblem) -> bool:
    """Whether some parameter is shared by coefficients, so that they cannot be fitted one by one."""
    return bool(problem.gaps.size or problem.blocks.correlated or options_of(problem).variance == "level")
