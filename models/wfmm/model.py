"""The wavelet functional mixed model: its options, priors and PyMC model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from bayesfanova._errors import InputError, check_choice
from bayesfanova._runtime import run_tasks
from bayesfanova.data.curves import Curves
from bayesfanova.data.matrices import Matrices
from bayesfanova.models._mixed import MixedModel, variance_priors
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models._step import State, storage
from bayesfanova.models.wfmm.blocks import Blocks
from bayesfanova.models.wfmm.components import build_components
from bayesfanova.models.wfmm.density import mixed_normal
from bayesfanova.models.wfmm.estimates import estimate
from bayesfanova.models.wfmm.fit import WFMMFit
from bayesfanova.models.wfmm.sweep import Priors, WFMMSweeper
from bayesfanova.posterior.model import Prior
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

BLOCK = 1024  # coefficients in one task on an executor; fixed, so that results do not depend on the workers
CONJUGATE_SHAPE = 2.0


class WFMM(MixedModel):
    """The wavelet functional mixed model of Morris and Carroll, Y = X B + Z U + E.

    At each wavelet coefficient (j, k), with random terms h::

        d_jk ~ N(X b_jk, sum_h q_hjk Z_h P_h Z_h' + s_jk R)
        b_ljk = gamma_ljk slab_ljk,  slab_ljk ~ N(0, tau_ljk I),  gamma_ljk ~ Bernoulli(pi_lj)

    Parameters
    ----------
    formula : str or Matrices
        Fixed effects, and random intercepts and slopes such as ``(1|subject)``, ``(speed|subject)`` and
        ``(1|clinic/subject)``. Each random term has its own variance, and they are independent.
    curves : Curves
        Missing points are sampled.
    wavelet : str
        An orthogonal PyWavelets name.
    boundary : {"interval", "periodic"}
    selection : {"term", "column"}
        One indicator for each term, which treats a factor's levels alike, or the paper's one for each column.
    shrinkage : dict, optional
        ``pi`` and ``upsilon`` (tau over the squared standard error), each a number or an array (indicators,
        levels + 1) whose first level is the scaling coefficient. By default both are empirical Bayes.
    variance : {"node", "level"}
        Variance components for each (j, k), or for each j only.
    strata : str or dict, optional
        A design column whose levels have their own residual variances; or a dict of such columns, with keys
        "residual" and random terms.
    correlation : AR1, CompoundSymmetry, ndarray or dict, optional
        R, between the curves' errors; or a dict with the keys "residual" for R and random terms for P.
    compress : float, optional
        Sample only the coefficients that hold this share of the energy between curves, such as 0.999.
    conjugate : bool
        Make tau = tau_j s_jk, s_jk inverse gamma and q_jk / s_jk fixed, so that the posterior is a Markov grove.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> curves = bf.simulate.spectra(length=64, random_seed=1).data
    >>> fit = bf.models.WFMM("group + (1|subject)", curves).fit(random_seed=1)
    >>> fit.contrast("group", "treated", "control").draws.shape
    (4, 1000, 64)
    """

    _kind, _title, _fit_class, _default_thin = "wfmm", "Wavelet functional mixed model", WFMMFit, 2

    def __init__(
        self,
        formula: str | Matrices,
        curves: Curves,
        *,
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        selection: str = "term",
        shrinkage: Mapping[str, Any] | None = None,
        variance: str = "node",
        strata: str | Mapping[str, str] | None = None,
        correlation: Any = None,
        compress: float | None = None,
        conjugate: bool = False,
    ) -> None:
        options = {
            name: value
            for name, value in locals().items()
            if name not in ("self", "formula", "curves", "__class__")
        }
        check_choice("variance", variance, ("node", "level"))
        super().__init__(formula, curves, options)
        self._components, self._strata = build_components(
            curves.design, self._design.random, self._random_term, strata, correlation
        )
        self._blocks = Blocks(self._components)
        if conjugate and (
            self._strata or self._blocks.correlated or variance == "level" or selection == "column"
        ):
            raise InputError(
                "The conjugate setting has no strata, sampled correlations, variance='level' or selection='column'."
            )
        self._given = {name: self._read_shrinkage(name, value) for name, value in (shrinkage or {}).items()}

    def _read_shrinkage(self, name: str, value: Any) -> np.ndarray:
        check_choice("shrinkage parameter", name, ("pi", "upsilon"))
        shape = len(self._selector_names), len(self._transform.starts) - 1
        try:
            values = np.broadcast_to(np.asarray(value, dtype=float), shape)
        except ValueError:
            raise InputError(
                f"{name} must be a number or fit the shape {shape}: {self._selector_names} by level."
            ) from None
        if not ((values > 0) & (values <= (1 if name == "pi" else 1e300))).all():
            raise InputError("pi must lie in (0, 1], and upsilon must be positive and finite.")
        return values

    def _cells(self, tier: np.ndarray) -> np.ndarray:
        if self._options["variance"] == "node":
            return np.arange(len(tier) + 1)
        return np.append(np.unique(tier, return_index=True)[1], len(tier))

    def _learn(self) -> Prior:
        units, d = self._reduced()
        tier = self._tier_of(units)
        prior = units | estimate(
            d, self._design.X, self._blocks, self._cells(tier), self._bounds, tier, self._given
        )
        if not self._options["conjugate"]:
            return prior

        def by_level(values: np.ndarray) -> np.ndarray:
            return np.array(
                [
                    np.exp(np.bincount(tier, np.log(row)) / np.maximum(np.bincount(tier), 1))[tier]
                    for row in values
                ]
            )

        ratio = np.exp(np.log(prior["guess"] / prior["s_guess"]).mean(axis=1))
        changed = {
            "tau": by_level(prior["tau"] / prior["s_guess"]),
            "s_guess": by_level(prior["s_guess"]),
            "guess": ratio[:, None] * prior["s_guess"],
        }
        return prior | changed | {"ratio": ratio}

    def _build(self) -> Any:
        prior, blocks, conjugate = self._prior, self._blocks, self._options["conjugate"]
        names, cell = [part.name for part in self._components], self._options["variance"]
        coords = (
            self._coords()
            | {"stratum": names[: blocks.strata]}
            | ({"random": names[blocks.strata :]} if self._design.random else {})
        )
        with pm.Model(coords=coords) as model:
            if conjugate:
                s = pm.InverseGamma(
                    "s",
                    alpha=CONJUGATE_SHAPE,
                    beta=CONJUGATE_SHAPE * prior["s_guess"],
                    dims=("stratum", "node"),
                )
                variances, tau = prior["ratio"][:, None] * s[0], prior["tau"] * s[0]
            else:
                s, q = self._variance_variables(("stratum", cell), ("random", cell))
                variances, tau = (s if q is None else pt.concatenate([s, q]))[:, self._cell], prior["tau"]
            rho = [pm.Uniform(f"rho_{i + 1}", lower, 1) for i, (_, lower) in enumerate(blocks.correlated)]
            gamma = pm.Bernoulli("gamma", prior["pi"], dims=("term", "node"))
            slab = pm.Normal("slab", 0, pt.sqrt(tau)[self._selector], dims=("column", "node"))
            B = pm.Deterministic("B", gamma[self._selector] * slab, dims=("column", "node"))
            mixed_normal(
                "d",
                blocks,
                self._design.X @ B,
                variances,
                pt.stack(rho or [0.0]),
                self._gaps.variable(len(self.data)),
                self._coefficients,
            )
        return model

    @cached_property
    def _cell(self) -> np.ndarray:
        """Each node's place among the variance components."""
        cells = self._cells(self._tier_of(self._prior))
        return np.repeat(np.arange(len(cells) - 1), np.diff(cells))

    def _sweeper(self, observed: np.ndarray | None = None) -> WFMMSweeper:
        prior, conjugate = self._prior, bool(self._options["conjugate"])
        variance = variance_priors(
            prior["s_guess"], np.reshape(prior["q_scale"], (-1, prior["s_guess"].shape[1]))
        )
        variance *= CONJUGATE_SHAPE if conjugate else 1
        log_odds, sd, guess, step = (
            np.ascontiguousarray(part.T)
            for part in (
                logit(prior["pi"]),
                np.sqrt(prior["tau"])[self._selector],
                prior["guess"],
                prior["step"],
            )
        )
        d, cells = self._coefficients if observed is None else observed, self._cells(self._tier_of(prior))
        return WFMMSweeper(
            d,
            self._design.X,
            self._blocks,
            cells,
            self._gaps,
            Priors(self._bounds, log_odds, sd, variance, conjugate),
            guess,
            step,
        )

    def _on_nodes(self, chosen: Any) -> WFMM:
        """The model of some coefficients alone, under the priors learnt from all."""
        part, prior = copy.copy(self), self._prior
        by_node = ("pi", "tau", "s_guess", "q_scale", "guess", "step")
        nodes = prior.get("nodes", np.arange(len(self._cell)))[chosen]
        part.__dict__.update(
            _prior={name: prior[name] for name in prior.keys() & {"ratio", "centre", "scale"}}
            | {"nodes": nodes}
            | {name: np.reshape(prior[name], (-1, len(self._cell)))[:, chosen] for name in by_node},
            _coefficients=np.ascontiguousarray(self._coefficients[:, chosen]),
            _gaps=self._gaps._replace(basis=np.zeros((0, len(nodes)))),
            _cell=np.arange(len(nodes)),
            data=Curves(self._coefficients[:, :1]),  # only their number is needed, and tasks stay small
        )
        return part

    def _sample_on(self, executor: Any, run: dict[str, Any], options: dict[str, Any]) -> tuple[State, State]:
        if len(self._gaps.basis) or self._blocks.correlated or self._options["variance"] == "level":
            raise InputError(
                "Missing points, sampled correlations and variance='level' tie the coefficients "
                "together. Leave out executor."
            )
        length, options = len(self._cell), options | {"cores": 1, "progressbar": False}
        blocks = [slice(first, first + BLOCK) for first in range(0, length, BLOCK)]
        seeds = np.random.default_rng(run["random_seed"]).integers(2**31, size=len(blocks))
        tasks = [
            (self._on_nodes(block), run | {"random_seed": int(seed)}, options)
            for block, seed in zip(blocks, seeds)
        ]
        layout = storage(self.pymc_model, run["chains"] * run["draws"])[0]
        values = {
            name: np.empty((run["chains"], run["draws"], *shape), kind)
            for name, (shape, kind) in layout.items()
        }
        for block, part in zip(blocks, run_tasks(_sample_block, tasks, executor, "Sampling blocks")):
            for name, draws in part.items():
                values[name][..., block] = draws
        return values, {}


def _sample_block(task: tuple[WFMM, dict[str, Any], dict[str, Any]]) -> State:
    model, run, options = task
    return model._sample(run, options)[0]
