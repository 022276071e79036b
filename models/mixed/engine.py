"""The engine that the WFMM, the robust WFMM and the default GP share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesfanova.assumptions import residuals as assumptions
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import Options, Specification, Standardisation, curves_only
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.filling import fill_gaps
from bayesfanova.data.parts import at_few_points, in_miniature
from bayesfanova.design.design import INTERCEPT
from bayesfanova.estimates.residuals import unexplained
from bayesfanova.models.mixed import choices, prior, sizes
from bayesfanova.models.mixed.covariances import covariance_of
from bayesfanova.models.mixed.first_estimates import MOST_LOADED
from bayesfanova.models.mixed.fit import GaussianFit, MixedFit
from bayesfanova.models.mixed.options import MixedOptions
from bayesfanova.models.mixed.posing import pose
from bayesfanova.models.mixed.posterior import MixedPosterior
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior, Kernel
from bayesfanova.models.mixed.problem import NOISE_FREE, Compression, MixedProblem, unestimable_points
from bayesfanova.models.mixed.sparse import prior as sparse_prior
from bayesfanova.models.sampling.engine import SampledEngine
from bayesfanova.models.sampling.quantities import wavelet_quantities
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.runtime.display import and_list

MOST_NAMED = 6  # groups or curves in a sentence; ``priors`` has them all


def unestimable_warnings(problem: MixedProblem, missing: np.ndarray) -> list[str]:
    x = problem.grid[unestimable_points(problem.X, missing)]
    if not len(x):
        return []
    groups = [
        f"{factor.name} = {level}"
        for factor in problem.design.factors.values()
        for code, level in enumerate(factor.levels)
        if missing[factor.codes == code].all(axis=0).any()
    ]
    return [
        f"No curve with {' or '.join(groups) or 'some combination of levels'} has a value at {len(x)} points, from "
        f"x = {x[0]:g} to {x[-1]:g}. Contrasts there rest on the prior alone. If the curves differ in length, put "
        "them on a common scale first."
    ]


def mixed_warnings(problem: MixedProblem, own_spreads: bool) -> list[str]:
    """``own_spreads`` says that each group has been given a spread of its own."""
    options, strata = problem.options, problem.components.factors
    covariance = covariance_of(options)
    found = problem.grid_warnings() + unestimable_warnings(problem, problem.unseen)
    found += covariance.about_gaps(problem)
    if options.noise.outlier_scales(fill_gaps(problem.data), problem.X, []).max() > 4:
        return found  # the tests below use least squares, and would see only the outlying curve
    if not own_spreads:
        found += assumptions.unequal_variances(problem, [factor.name for factor in strata.values()])
    return found + covariance.warnings(problem)


def learn_factors(problem: MixedProblem, kernel: Kernel | None = None) -> FactorPrior:
    return (sparse_prior if problem.options.sparse else prior).learn(problem, kernel)


class MixedEngine(SampledEngine[MixedPosterior]):
    problem: MixedProblem
    learns_scale = True

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> MixedProblem:
        assert isinstance(options, MixedOptions)
        problem = pose(cls.family, formula, curves_only(cls.family, data), options, units)
        sizes.wanted(problem)
        return problem

    def typical_variances(self) -> sizes.Variances:
        return self._layout.typical_variances()

    def fit_type(self) -> type[MixedFit]:
        return GaussianFit

    @property
    def priors(self) -> pd.DataFrame:
        """The priors' typical sizes in the data's units, by the names that ``priors=`` takes."""
        return pd.concat([sizes.table(self.problem, self.typical_variances()), self._choice_table()])

    def _choices(self) -> dict[str, dict[str, float]]:
        """By name and then key, what the data chose or the user fixed."""
        if not isinstance(self.prior, FactorPrior):
            return {}
        design, scales = self.problem.design, np.sqrt(self.problem.outlier_scale)
        found: dict[str, dict[str, float]] = {
            "factors": dict(zip(choices.source_names(design), np.bincount(self.prior.owner).tolist())),
            "clear_effects": {"": self.prior.clear_effects},
            "white_noise": {"": self.prior.white_noise},
            "spread": choices.spread_names(design, self._layout.by_source),
            "outlier_scale": {f"row {i + 1}": float(scales[i]) for i in np.flatnonzero(scales > 1)},
        }
        return {name: found[name] for name in choices.names_for(self.problem.options) if found[name]}

    def _choice_table(self) -> pd.DataFrame:
        return prior_table(
            {
                f"{name}[{key}]" if key else name: (choices.CHOICES[name].meaning, float(value))
                for name, values in self._choices().items()
                for key, value in values.items()
            }
        )

    def chosen(self) -> list[str]:
        fixed, phrases = self.problem.options.priors or {}, dict[str, list[str]]()
        for name, values in self._choices().items():
            if name == "spread" and all(abs(value - 1) < 0.005 for value in values.values()):
                continue
            each = [f"{value:.3g} for {key}" if key else f"{value:.2g}" for key, value in values.items()]
            each[MOST_NAMED:] = [f"{len(each) - MOST_NAMED} more"] if len(each) > MOST_NAMED else []
            heading = "Fixed by priors=" if name in fixed else "Chosen from the data"
            phrases.setdefault(heading, []).append(f"{name} {and_list(each)}")
        for name, given in fixed.items():
            if name.endswith("_sd"):
                pairs = given.items() if isinstance(given, Mapping) else [("all terms", given)]
                sizes = and_list(f"{size:g} for {term}" for term, size in pairs) if pairs else "none"
                phrases.setdefault("Fixed by priors=", []).append(f"{name} {sizes}")
        return [f"{heading}: {'; '.join(each)}." for heading, each in phrases.items()]

    def on_scale_of(self, other: Self) -> Self:
        scaled = self.in_units_of(other)
        learnt, theirs = scaled.prior, other.prior
        if not isinstance(learnt, FactorPrior) or not isinstance(theirs, FactorPrior):
            return scaled
        spectra = theirs.spectra if learnt.spectra.shape == theirs.spectra.shape else learnt.spectra
        return self.of(scaled.problem, replace(learnt, spectra=spectra, loaded=theirs.loaded))

    def with_priors(self, name: str, value: float | Mapping[str, float]) -> Self:
        """With one more of ``priors=``."""
        options, given = self.problem.options, dict(self.problem.options.priors or {})
        return self.of(replace(self.problem, options=replace(options, priors=given | {name: value})))

    def with_sizes(self, factor: float) -> dict[str, Self]:
        listed, found = sizes.listed(self.problem, self.typical_variances()), {}
        fixed = sizes.wanted(self.problem)
        for name, term, size in listed:
            if term != INTERCEPT or len(self.problem.indicators) == 1:
                others = {key[1]: value for key, value in fixed.items() if key[0] == name}
                found[sizes.row_name(name, term)] = self.with_priors(name, others | {term: factor * size})
        return found

    @cached_property
    def _layout(self) -> FactorLayout:
        assert isinstance(self.prior, FactorPrior)
        return FactorLayout(self.problem, self.prior)

    @property
    def default_thin(self) -> int:
        return covariance_of(self.problem.options).thin(self.problem)

    @property
    def seldom_needs_thinning(self) -> bool:
        return self.problem.options.factored and not len(self.problem.unestimable)

    def miniature(self) -> Self:
        options = self.problem.options
        curves = in_miniature(self.problem.data, covariance_of(options).miniature_points)
        small = self.varied(curves, replace(options.for_any_grid(), compress=options.compress))
        if not isinstance(small.prior, FactorPrior) or len(self.problem.nodes) <= MOST_LOADED:
            return small
        # A long grid has coefficients without loadings, so then its miniature has too.
        return small.of(small.problem, replace(small.prior, loaded=small.prior.loaded[:-3]))

    def shortened(self) -> Self:
        whole = len(self.problem.grid) <= 16
        return self.varied(
            at_few_points(self.problem.data, 16), None if whole else self.problem.options.for_any_grid()
        )

    def quantities(self, state: State, observed: np.ndarray) -> dict[str, float]:
        gamma = state.get("gamma", np.ones((len(self.problem.indicators), 1)))
        B, of_factors = state["B"] if "B" in state else gamma[self.problem.term] * state["slab"], {}
        if self.problem.options.factored:
            # The effects' scores move the curves' along the design.
            scores = state["scores"] / np.sqrt(state["psi"][0])
            explained = scores - unexplained(scores, self.problem.X)
            of_factors["scores along the design"] = float(np.log1p(explained**2).sum())
            of_factors["factor variance"] = float(np.log(state["psi"] @ state["loadings"] ** 2).mean())
        return wavelet_quantities(state, gamma, B, self.problem.X, observed) | of_factors

    @property
    def spread_columns(self) -> list[str]:
        return [factor.name for factor in self.problem.components.factors.values()]

    def _spread_ratios(self) -> dict[str, float]:
        """For the residual and each random term whose groups differ: the largest sd over the least."""
        if not self.problem.options.factored:
            return {}
        names = "the residual", *(f"({term.name})" for term in self.problem.design.random)
        ratios = np.sqrt(self._layout.by_source.max(axis=0) / self._layout.by_source.min(axis=0))
        return {name: float(ratio) for name, ratio in zip(names, ratios) if ratio > 1}

    def find_warnings(self) -> list[str]:
        return super().find_warnings() + mixed_warnings(self.problem, bool(self._spread_ratios()))

    def describe(self) -> list[str]:
        lines, units = super().describe() + self.variant.reason.splitlines(), self.problem.units
        if (
            not self.problem.options.factored
            and assumptions.residual_share(self.problem.data, self.problem.X) < NOISE_FREE
        ):
            lines.append(
                "Covariance: independent coefficients. The curves have no noise from which to learn another."
            )
        if ratios := {name: ratio for name, ratio in self._spread_ratios().items() if ratio > 1.005}:
            each = ", and ".join(f"{ratio:.2f} times the least in {name}" for name, ratio in ratios.items())
            lines.append(f"The groups differ in spread, so each has its own sd. The largest is {each}.")
        if isinstance(units, Compression):
            kept = f"{len(units.nodes)} of {len(self.problem.grid)} coefficients"
            lines.append(
                f"Compression keeps {kept}, with {100 * units.energy:.3f}% of the energy between curves."
            )
        return lines
