"""The robust wavelet functional mixed model: the default with factors, then Zhu, Brown and Morris's as published."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.data.images import Images
from bayesfanova.data.matrices import Matrices
from bayesfanova.models.linear.tails import df_variable, heavy
from bayesfanova.models.mixed import variables
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.fit import RobustFit
from bayesfanova.models.mixed.options import Sizes
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.robust.prior import NU_SHAPE, RobustOptions, RobustPrior
from bayesfanova.models.sampling.library import Tensor, pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.wavelets.transform import DEFAULT_WAVELET


def robust_wfmm(problem: MixedProblem, prior: FactorPrior) -> pm.Model:
    """The default: the default WFMM, with heavy tails for all that a curve or a unit adds."""
    layout = FactorLayout(problem, prior)
    with pm.Model(coords=variables.coords(layout)) as model:
        Lambda, psi, v = variables.covariance(layout)
        B = variables.fixed_effects(layout, *variables.sparse_slab(layout), Lambda)

        # Each component has its own degrees of freedom. Those of the scores are fixed.
        df = df_variable(problem.options.noise.df, len(layout.structure.member))
        score_df = np.full(len(layout.structure.member), layout.score_df)
        scores = heavy("scores", 0, variables.by_curve(layout, psi), score_df[0], ("curve", "factor"))
        scores += variables.random_effects(layout, "unit_scores", "factor", psi, score_df)
        mean = problem.X @ B + scores @ Lambda + variables.random_effects(layout, "u", "node", v, df)
        mean -= problem.gaps.variable(len(problem.d))  # missing points
        heavy("d", mean, variables.by_curve(layout, v), df[0], ("curve", "node"), observed=problem.d)
    return model


def paper_robust_wfmm(problem: MixedProblem, prior: RobustPrior) -> pm.Model:
    """Zhu, Brown and Morris's:  d_ijk = x_i' b_jk + z_i' u_jk + e_ijk,  with heavy-tailed u and e."""
    resolution = np.unique(problem.tier, return_inverse=True)[1]
    sizes = [len(term.levels) for term in problem.design.random]
    with pm.Model(coords=problem.coords) as model:
        pi = (
            pm.Beta("pi", prior.pi_on, prior.pi_off, dims=("term", "level")) if prior.pi is None else prior.pi
        )
        nu2 = (
            pm.Gamma("nu2", NU_SHAPE, prior.nu2_rate, dims=("term", "level"))
            if prior.nu2 is None
            else prior.nu2
        )
        df = df_variable(problem.options.noise.df, 1 + len(sizes))
        scales = pt.concatenate(prior.variables("node"))
        gamma = pm.Bernoulli("gamma", pi[:, resolution], dims=("term", "node"))
        slab = group_laplace(nu2[:, resolution], problem.term, len(resolution))
        mean = problem.X @ pm.Deterministic("B", gamma[problem.term] * slab, dims=("column", "node"))
        if sizes:
            h = 1 + np.repeat(np.arange(len(sizes)), sizes)
            mean += problem.times_Z(heavy("u", 0, scales[h], df[h][:, None], ("unit", "node")))
        gaps = problem.gaps.variable(len(problem.d))
        heavy("d", mean - gaps, scales[0], df[0], ("curve", "node"), observed=problem.d)
    return model


class RobustEngine(MixedEngine):
    family = FAMILIES["robust"]

    def fit_type(self) -> type[RobustFit]:
        return RobustFit

    def typical_variances(self) -> Variances:
        problem, prior = self.problem, self.prior
        if not isinstance(prior, RobustPrior):
            return super().typical_variances()
        pi = (prior.pi_on - 1) / (prior.pi_on + prior.pi_off - 2)
        slab = prior.nu2_rate * (np.diff(problem.bounds)[:, None] + 1) / NU_SHAPE
        sizes = np.unique(problem.tier, return_counts=True)[1]
        return Variances(pi * slab @ sizes, prior.totals(np.arange(len(problem.tier) + 1)))


class RobustWFMM(SampledModel[RobustFit]):
    """The robust WFMM of Zhu, Brown and Morris: heavy-tailed errors and random effects.

    By default it has the factors and the effects' prior of the default `WFMM`. With ``covariance="diagonal"`` it is
    the paper's model. At each wavelet coefficient (j, k), with random terms h::

        d_ijk = x_i' b_jk + z_i' u_jk + e_ijk
        e_ijk ~ t(df_0, scale^2 = s_jk),  u_bjk ~ t(df_h, scale^2 = q_hjk),  df ~ Gamma(2, 0.1)
        b_ljk = gamma_ljk slab_ljk,  slab_ljk ~ Laplace(nu_lj),  gamma_ljk ~ Bernoulli(pi_lj)

    Parameters
    ----------
    formula, curves, covariance, wavelet, boundary, selection, compress, priors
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

    def __init__(
        self,
        formula: str | Matrices,
        curves: Curves | Images,
        *,
        covariance: str = "auto",
        tails: str = "t",
        df: float | None = None,
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        selection: str = "term",
        compress: float | None = None,
        priors: Sizes | None = None,
    ) -> None:
        options = RobustOptions(
            wavelet,
            boundary,
            covariance=covariance,
            tails=tails,
            df=df,
            selection=selection,
            compress=compress,
            priors=priors,
        )
        super().__init__(RobustEngine, formula, curves, options)


def group_laplace(nu2: Tensor, selector: np.ndarray, length: int) -> Tensor:
    """Slabs with density proportional to exp(-nu |b|) for each term's block: the Laplace, for one column."""
    member = 1.0 * (selector == np.arange(selector[-1] + 1)[:, None])
    width = member.sum(axis=1, keepdims=True)

    def simulate(nu2: Tensor, size: Tensor) -> Tensor:
        psi = pm.Gamma.dist((width + 1) / 2, nu2 / 2, size=(len(width), length))
        return pm.Normal.dist(0, pt.sqrt(psi)[selector], size=(len(selector), length))

    def logp(value: Tensor, nu2: Tensor) -> Tensor:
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
