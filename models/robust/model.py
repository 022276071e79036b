"""The robust WFMM: its options, priors and PyMC model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from bayesfanova._errors import InputError, check_choice
from bayesfanova.data.curves import Curves, fill_gaps
from bayesfanova.data.matrices import Matrices
from bayesfanova.models._mixed import MixedModel
from bayesfanova.models._pymc import pm, pt
from bayesfanova.models._step import State
from bayesfanova.models.robust.fit import RobustFit
from bayesfanova.models.robust.layout import Layout, arrange
from bayesfanova.models.robust.sweep import DF_RATE, DF_SHAPE, NU_SHAPE, RobustSweeper
from bayesfanova.models.wfmm.blocks import Blocks
from bayesfanova.models.wfmm.components import build_components
from bayesfanova.models.wfmm.estimates import estimate
from bayesfanova.posterior.model import Prior
from bayesfanova.wavelets.transform import DEFAULT_WAVELET


def _clip(residual: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
    """Residuals cut at four robust standard deviations, which are taken from ``rows``."""
    reach = 4 * 1.4826 * np.median(np.abs(residual[rows]), axis=0)
    return np.where(reach > 0, np.clip(residual, -reach, reach), residual)


def _tame(d: np.ndarray, X: np.ndarray, layout: Layout) -> np.ndarray:
    """Coefficients with their outliers pulled in, so that Gaussian estimates can set the priors."""
    fitted, hat = np.tile(np.median(d, axis=0), (len(d), 1)), np.linalg.qr(X)[0]
    fitted = hat @ (hat.T @ fitted)
    for _ in range(12):  # Huber's iteration
        fitted += hat @ (hat.T @ _clip(d - fitted))
    d = fitted + _clip(d - fitted)
    # Where cells have replicates, an outlier may be mild for the population and gross for its cell.
    medians, informative = d.copy(), list[int]()
    for rows in (layout.curves[a:b] for a, b in zip(layout.cells, layout.cells[1:]) if b - a >= 4):
        medians[rows] = np.median(d[rows], axis=0)
        informative.extend(rows)
    return medians + _clip(d - medians, informative) if informative else d


def _group_laplace(nu2: Any, selector: np.ndarray, length: int) -> Any:
    """Slabs with density proportional to exp(-nu |b|) for each term's block: the Laplace, for one column."""
    member = 1.0 * (selector == np.arange(selector[-1] + 1)[:, None])
    width = member.sum(axis=1, keepdims=True)

    def simulate(nu2: Any, size: Any) -> Any:
        psi = pm.Gamma.dist((width + 1) / 2, nu2 / 2, size=(len(width), length))
        return pm.Normal.dist(0, pt.sqrt(psi)[selector], size=(len(selector), length))

    def logp(value: Any, nu2: Any) -> Any:
        constant = -width * np.log(2) - (width - 1) / 2 * np.log(np.pi) - gammaln((width + 1) / 2)
        return pt.sum(constant + width / 2 * pt.log(nu2) - pt.sqrt(nu2 * (member @ value**2)))

    return pm.CustomDist(
        "slab",
        nu2,
        dist=simulate,
        logp=logp,
        support_point=lambda rv, size, nu2: (nu2**-0.5)[selector],
        signature="(l,t)->(p,t)",
        dims=("column", "node"),
    )


class RobustWFMM(MixedModel):
    """The robust WFMM of Zhu, Brown and Morris: heavy-tailed errors and random effects.

    At each wavelet coefficient (j, k), with random terms h::

        d_ijk = x_i' b_jk + z_i' u_jk + e_ijk
        e_ijk ~ t(df_0, scale^2 = s_jk),  u_bjk ~ t(df_h, scale^2 = q_hjk),  df ~ Gamma(2, 0.1)
        b_ljk = gamma_ljk slab_ljk,  slab_ljk ~ Laplace(nu_lj),  gamma_ljk ~ Bernoulli(pi_lj)

    Parameters
    ----------
    formula, curves, wavelet, boundary, selection, compress
        As for `WFMM`.
    tails : {"t", "laplace"}
        The paper's Laplace (double-exponential) tails, with variances s and q, give way to a gross
        outlier; Student's do not.
    df : float, optional
        Fix the degrees of freedom instead of estimating them.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> curves = bf.simulate.spectra(length=32, random_seed=1).data
    >>> values = curves.values.copy()
    >>> values[5] *= 1000
    >>> fit = bf.models.RobustWFMM("group + (1|subject)", curves.with_values(values)).fit(random_seed=1)
    >>> int(fit.outliers().curves["score"].idxmax())
    5
    """

    _kind, _title, _fit_class, _default_thin = "robust", "Robust wavelet functional mixed model", RobustFit, 2

    def __init__(
        self,
        formula: str | Matrices,
        curves: Curves,
        *,
        tails: str = "t",
        df: float | None = None,
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        selection: str = "term",
        compress: float | None = None,
    ) -> None:
        check_choice("tails", tails, ("t", "laplace"))
        if df is not None and (tails != "t" or not 0 < df < np.inf):
            raise InputError("df must be positive and finite, and goes with tails='t'.")
        super().__init__(
            formula,
            curves,
            {
                "tails": tails,
                "df": df,
                "wavelet": wavelet,
                "boundary": boundary,
                "selection": selection,
                "compress": compress,
            },
        )
        self._layout = arrange(self._design, fill_gaps(curves))

    def _least_numbers(self) -> int:
        return super()._least_numbers() + (
            0 if self._options["compress"] else len(self.data.grid) * len(self._layout.units)
        )

    def _learn(self) -> Prior:
        units, d = self._reduced(robust=True)
        design, tier = self._design, self._tier_of(units)
        blocks = Blocks(build_components(self.data.design, design.random, self._random_term, None, None)[0])
        prior = estimate(
            _tame(d, design.X, self._layout),
            design.X,
            blocks,
            np.arange(len(tier) + 1),
            self._bounds,
            tier,
            {},
        )
        _, starts, sizes = np.unique(tier, return_index=True, return_counts=True)
        pi, slab = prior.pop("pi")[:, starts], np.add.reduceat(prior.pop("tau"), starts, axis=1) / sizes
        # Centred on the empirical Bayes values; levels that it leaves unshrunk are almost surely on.
        weight = np.where(pi == 1, 100, 2)
        hyper = {
            "pi_on": 1 + weight * pi,
            "pi_off": 1 + weight * (1 - pi),
            "nu2_rate": NU_SHAPE * slab / (np.diff(self._bounds)[:, None] + 1),
        }
        return units | prior | hyper

    @cached_property
    def _fixed(self) -> State:
        df = 0.0 if self._options["tails"] == "laplace" else self._options["df"]
        return {} if df is None else {"df": np.full(1 + len(self._design.random), float(df))}

    def _build(self) -> Any:
        prior, design, fixed = self._prior, self._design, self._fixed
        names, units = (
            [term.name for term in design.random],
            [f"{term.name} {level}" for term in design.random for level in term.levels],
        )
        coords = (
            self._coords()
            | {"stratum": ["residual"], "component": ["residual", *names]}
            | ({"random": names, "unit": units} if names else {})
        )
        level = np.unique(self._tier_of(prior), return_inverse=True)[1]

        def heavy(name: str, mean: Any, scale: Any, df: Any, **details: Any) -> Any:
            if self._options["tails"] == "laplace":
                return pm.Laplace(name, mean, pt.sqrt(scale / 2), **details)
            return pm.StudentT(name, nu=df, mu=mean, sigma=pt.sqrt(scale), **details)

        with pm.Model(coords=coords) as model:
            pi = (
                fixed["pi"]
                if "pi" in fixed
                else pm.Beta("pi", prior["pi_on"], prior["pi_off"], dims=("term", "level"))
            )
            nu2 = (
                fixed["nu2"]
                if "nu2" in fixed
                else pm.Gamma("nu2", NU_SHAPE, prior["nu2_rate"], dims=("term", "level"))
            )
            df = fixed["df"] if "df" in fixed else pm.Gamma("df", DF_SHAPE, DF_RATE, dims="component")
            s, q = self._variance_variables(("stratum", "node"), ("random", "node"))
            gamma = pm.Bernoulli("gamma", pi[:, level], dims=("term", "node"))
            slab = _group_laplace(nu2[:, level], self._selector, len(level))
            mean = design.X @ pm.Deterministic("B", gamma[self._selector] * slab, dims=("column", "node"))
            if names:
                term = self._layout.term
                u = heavy("u", 0, q[term], df[1 + term][:, None], dims=("unit", "node"))
                Z = sparse.hstack([random.Z for random in design.random], format="coo")
                mean = pt.inc_subtensor(mean[Z.row], Z.data[:, None] * u[Z.col])
            heavy(
                "d",
                mean - self._gaps.variable(len(self.data)),
                s[0],
                df[0],
                observed=self._coefficients,
                dims=("curve", "node"),
            )
        return model

    def _sweeper(self, observed: np.ndarray | None = None) -> RobustSweeper:
        d = self._coefficients if observed is None else observed
        return RobustSweeper(
            d, self._layout, self._gaps, self._tier_of(self._prior), self._bounds, self._prior, self._fixed
        )
