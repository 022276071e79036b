"""Ma and Soriano's normal-inverse-gamma Markov grove, with its posterior in closed form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from bayesfanova.assumptions import residuals as assumptions
from bayesfanova.core.draws import Run
from bayesfanova.core.engine import prior_table
from bayesfanova.core.problem import Options, Specification, Standardisation, curves_only
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.exact.grove import prior as grove
from bayesfanova.exact.grove.fit import GroveFit
from bayesfanova.exact.grove.posterior import GrovePosterior, prior_draws
from bayesfanova.exact.grove.prior import GroveOptions, GrovePrior, GroveProblem
from bayesfanova.exact.grove.search import Given
from bayesfanova.exact.model import ExactEngine, ExactModel
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

_MEANINGS = {
    "alpha": "how fast slabs narrow from level to level",
    "tau": "the baseline's slab, over the error variance",
    "upsilon": "a term's slab, over the error variance",
    "floor": "what every slab has at least, over the error variance",
    "sigma0": "the errors' sd",
    "nu": "how alike the coefficients' error variances are",
    "eta_baseline": "the baseline's chance of switching on",
    "gamma_baseline": "the baseline's chance of staying on",
    "eta": "a term's chance of switching on",
    "gamma": "a term's chance of staying on",
}


class GroveKeywords(TypedDict, total=False):
    """The keywords of `MarkovGrove`, for the functions that pass them on."""

    wavelet: str | None
    boundary: str | None
    coding: str | None
    noise: str | None
    shift: bool | None
    states: str
    sparsity: str
    prior_null: float
    hyperparameters: Given | None


class GroveArguments(GroveKeywords, total=False):
    paper: bool


def grove_options(
    paper: bool,
    wavelet: str | None,
    boundary: str | None,
    coding: str | None,
    noise: str | None,
    shift: bool | None,
    states: str,
    sparsity: str,
    prior_null: float,
    hyperparameters: Given | None,
) -> GroveOptions:
    """The arguments of `MarkovGrove`, with the defaults that depend on ``paper``."""
    return GroveOptions(
        wavelet=wavelet or ("sym10" if paper else DEFAULT_WAVELET),
        boundary=boundary or ("periodic" if paper else "interval"),
        coding=coding or ("treatment" if paper else "symmetric"),
        noise=noise or ("common" if paper else "auto"),
        shift=not paper if shift is None else shift,
        states=states,
        sparsity=sparsity,
        prior_null=prior_null,
        hyperparameters=hyperparameters,
        paper=paper,
    )


class GroveEngine(ExactEngine[GrovePosterior]):
    family = FAMILIES["exact"]
    problem: GroveProblem
    prior: GrovePrior

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> GroveProblem:
        assert isinstance(options, GroveOptions)
        return grove.pose(cls.family, formula, curves_only(cls.family, data), options, units)

    def learn(self) -> GrovePrior:
        return grove.learn(self.problem)

    @property
    def priors(self) -> pd.DataFrame:
        """The hyperparameters in the data's units, by the names that ``hyperparameters=`` takes."""
        rows = {}
        for name, value in self.prior.hyperparameters.items():
            parts = value if isinstance(value, Mapping) else dict(enumerate(np.ravel(value)))
            for key, number in parts.items():
                whole = len(parts) == 1 and not isinstance(value, Mapping)
                rows[name if whole else f"{name}[{key}]"] = _MEANINGS[name], float(number)
        return prior_table(rows)

    def with_sizes(self, factor: float) -> dict[str, Self]:
        priors = grove.with_slabs(self.problem, self.prior, factor)
        return {name: self.of(self.problem, prior) for name, prior in priors.items()}

    def find_warnings(self) -> list[str]:
        problem, remedy = self.problem, f"{FAMILIES['matrix-normal'].name} or {FAMILIES['wfmm'].name}"
        residuals = assumptions.dependent_coefficients(problem, remedy) + assumptions.unequal_variances(
            problem
        )
        return super().find_warnings() + problem.grid_warnings() + residuals

    def fitted(self, run: Run, groups: Mapping[str, xr.Dataset]) -> GrovePosterior:
        return GrovePosterior(self, run, groups)

    def fit_type(self) -> type[GroveFit]:
        return GroveFit

    def draw_prior(self, count: int, seed: int) -> tuple[GrovePosterior, np.ndarray]:
        rng = np.random.default_rng(seed)
        drawn = prior_draws(self.problem, self.prior, count, rng)
        fit = self.fitted(Run(seed, count), {"posterior": drawn})
        return fit, np.array([fit.replicate(draw, rng) for draw in range(count)])


class MarkovGrove(ExactModel[GroveFit]):
    r"""Functional ANOVA with an exact posterior: the NIG Markov grove of Ma and Soriano.

    At each wavelet coefficient (j, k), with one Markov tree of states R for each term l::

        d_jk ~ N(X b_jk, s_jk I)
        b_ljk ~ N(0, R_ljk (floor + 2^(-alpha j) upsilon_l) s_jk I)
        s_jk ~ InvGamma(nu + 1, nu sigma0^2)
        P(R_ljk = 1 | parent off) = min(eta 2^-j, 1),  P(R_ljk = 1 | parent on) = gamma

    Parameters
    ----------
    formula : str
        Up to 10 terms: factors, covariates and interactions.
    curves : Curves
        Without missing points.
    paper : bool
        Use the paper's own choices as the defaults of the next five options: "sym10", "periodic",
        "treatment", "common" and False. Also give the baseline its tree, and the slabs no floor.
    wavelet : str
        An orthogonal PyWavelets name; "sym6" by default.
    boundary : {"interval", "periodic"}
    coding : {"symmetric", "treatment"}
        Symmetric contrasts make results independent of the order and names of levels.
    noise : {"auto", "common", "level"}
        One sigma0, one for each level, or whichever the residuals support.
    shift : bool
        Whether a vertical shift counts as an effect; True by default.
    states : {"markov", "independent"}
    sparsity : {"shared", "term"}
        Whether the terms share their estimated eta and gamma.
    prior_null : float
        The prior probability that a term has no effect, from which eta is elicited.
    hyperparameters : dict, optional
        A number or "estimate" for any of ``alpha``, ``tau``, ``upsilon``, ``sigma0``, ``nu`` (infinite for
        a common variance), ``eta_baseline``, ``gamma_baseline``, ``eta`` (also "elicit") and ``gamma``.
        ``upsilon``, ``eta`` and ``gamma`` also take a dict by term. By default eta is elicited and the
        rest maximise the evidence. Beside other terms, ``tau`` is infinite by default: the baseline is then flat,
        and a curve common to all changes no contrast. ``floor`` is 1 unless ``upsilon`` is given, so that the
        slab cannot shrink until it mimics no effect.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.exact.MarkovGrove("origin", bf.load_example("coffee")).fit(random_seed=1)
    >>> round(float(fit.pjap["origin"]), 3)
    1.0
    """

    def __init__(
        self,
        formula: str,
        curves: Curves,
        *,
        paper: bool = False,
        wavelet: str | None = None,
        boundary: str | None = None,
        coding: str | None = None,
        noise: str | None = None,
        shift: bool | None = None,
        states: str = "markov",
        sparsity: str = "shared",
        prior_null: float = 0.5,
        hyperparameters: Given | None = None,
    ) -> None:
        options = grove_options(
            paper, wavelet, boundary, coding, noise, shift, states, sparsity, prior_null, hyperparameters
        )
        super().__init__(GroveEngine, formula, curves, options)
