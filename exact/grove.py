"""Ma and Soriano's normal-inverse-gamma Markov grove, with its posterior in closed form."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayesfanova._errors import InputError, check_choice, check_count, warn
from bayesfanova._runtime import Seed, require_memory, resolve_seed
from bayesfanova.data.curves import Curves
from bayesfanova.design.design import INTERCEPT
from bayesfanova.exact._objective import tabulate
from bayesfanova.exact._problem import Nodes, Tables, reduce
from bayesfanova.exact._search import Search
from bayesfanova.exact.fit import GroveFit
from bayesfanova.posterior.model import Prior, WaveletModel, spread_of
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

MOST_TERMS = 10
_DEFAULTS = {
    "wavelet": DEFAULT_WAVELET,
    "boundary": "interval",
    "coding": "symmetric",
    "noise": "auto",
    "shift": True,
}
_PAPER = {
    "wavelet": "sym10",
    "boundary": "periodic",
    "coding": "treatment",
    "noise": "common",
    "shift": False,
}


class GroveModel(WaveletModel):
    """The options and hyperparameters that the exact and the sampled grove share."""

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
        hyperparameters: Mapping[str, Any] | None = None,
    ) -> None:
        chosen = {"wavelet": wavelet, "boundary": boundary, "coding": coding, "noise": noise, "shift": shift}
        options: dict[str, Any] = (_PAPER if paper else _DEFAULTS) | {
            k: v for k, v in chosen.items() if v is not None
        }
        options |= {
            "states": states,
            "sparsity": sparsity,
            "prior_null": prior_null,
            "hyperparameters": hyperparameters,
        }
        check_choice("noise", options["noise"], ("auto", "common", "level"))
        check_choice("states", states, ("markov", "independent"))
        check_choice("sparsity", sparsity, ("shared", "term"))
        super().__init__(formula, curves, options)
        terms = tuple(self._design.terms)
        if terms[0] != INTERCEPT:
            raise InputError("The Markov grove needs its baseline curve. Keep the intercept in the formula.")
        if len(terms) - 1 > MOST_TERMS:
            raise InputError(
                f"The formula has {len(terms) - 1} terms, and the Markov grove takes at most {MOST_TERMS}, since each "
                "doubles its cost. Drop terms, or use WFMM (--model wfmm)."
            )
        require_memory(
            40.0 * 2 ** len(terms) * len(curves.grid), "The grove's states", "Drop terms, or use WFMM."
        )
        given = {
            name: {self._design.term_name(k): v for k, v in value.items()}
            if isinstance(value, Mapping)
            else value
            for name, value in (hyperparameters or {}).items()
        }
        self._search = Search(
            terms,
            given,
            states == "markov",
            bool(options["shift"]),
            options["noise"],
            sparsity == "shared",
            prior_null,
        )

    @cached_property
    def _units(self) -> Prior:
        if "_prior" in self.__dict__:
            return self._prior
        centre, scale = spread_of(self.data.values)
        level = np.linalg.lstsq(self._design.X, (self.data.values - centre).mean(axis=1))[0][0]
        return {"centre": centre + float(level), "scale": scale}

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._coefficients_of(self.data.values, self._units)

    def _reduce(self, d: np.ndarray, X: np.ndarray) -> Nodes:
        return reduce(d, X, self._design.term_of_column, self._transform.starts, self._transform.parent)

    @cached_property
    def _nodes(self) -> Nodes:
        return self._reduce(self._coefficients, self._design.X)

    def _learn(self) -> Prior:
        vector, converged = self._search.run(self._nodes, self._units["scale"])
        tables = tabulate(vector, self._search.structure)
        values = self._search.describe(vector, self._units["scale"])
        return self._units | tables._asdict() | {"hyperparameters": values, "converged": bool(converged)}

    @property
    def _tables(self) -> Tables:
        return Tables(*(self._prior[name] for name in Tables._fields))


class MarkovGrove(GroveModel):
    r"""Functional ANOVA with an exact posterior: the NIG Markov grove of Ma and Soriano.

    At each wavelet coefficient (j, k), with one Markov tree of states R for each term l::

        d_jk ~ N(X b_jk, s_jk I)
        b_ljk ~ N(0, R_ljk 2^(-alpha j) upsilon_l s_jk I)     (tau for the baseline)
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
        "treatment", "common" and False.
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
        rest maximise the evidence.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> fit = bf.exact.MarkovGrove("origin", bf.load_example("coffee")).fit(random_seed=1)
    >>> round(float(fit.pjap["origin"]), 3)
    1.0
    """

    _kind, _title = "exact", "Exact Markov grove"

    def fit(self, draws: int = 2000, *, random_seed: Seed = None) -> GroveFit:
        """Compute the posterior. The independent ``draws`` are made when first needed; means need none."""
        check_count("draws", draws)
        fit = GroveFit(self, {"random_seed": resolve_seed(random_seed), "draws": int(draws)}, {})
        for doubt in fit._doubts():
            warn(doubt)
        return fit

    _fit_class = GroveFit
