"""The robust wavelet functional mixed model of Zhu, Brown and Morris."""

from __future__ import annotations

import numpy as np

from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves
from bayesfanova.data.matrices import Matrices
from bayesfanova.models.factor.form import learn_factors, sweeper_for
from bayesfanova.models.factor.model import factor_wfmm
from bayesfanova.models.factor.posterior import RobustFactorPosterior
from bayesfanova.models.factor.prior import FactorPrior, Lognormal
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.fit import RobustFit
from bayesfanova.models.mixed.options import Sizes
from bayesfanova.models.mixed.problem import Compression, MixedProblem
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.mixed.tails import df_variable, heavy
from bayesfanova.models.robust.density import group_laplace
from bayesfanova.models.robust.posterior import DiagonalRobustPosterior
from bayesfanova.models.robust.prior import NU_SHAPE, RobustOptions, RobustPrior, learn
from bayesfanova.models.robust.sweep import RobustSweeper
from bayesfanova.models.sampling.form import Form
from bayesfanova.models.sampling.library import pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.wavelets.transform import DEFAULT_WAVELET


def robust_wfmm(problem: MixedProblem, prior: RobustPrior) -> pm.Model:
    """d_ijk = x_i' b_jk + z_i' u_jk + e_ijk, with heavy-tailed u and e, and b = gamma * slab."""
    level = np.unique(problem.tier, return_inverse=True)[1]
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
        df = df_variable(problem.options.fixed_df, 1 + len(sizes))
        scales = pt.concatenate(prior.variables("node"))
        gamma = pm.Bernoulli("gamma", pi[:, level], dims=("term", "node"))
        slab = group_laplace(nu2[:, level], problem.term, len(level))
        mean = problem.X @ pm.Deterministic("B", gamma[problem.term] * slab, dims=("column", "node"))
        if sizes:
            h = 1 + np.repeat(np.arange(len(sizes)), sizes)
            mean += problem.times_Z(heavy("u", 0, scales[h], df[h][:, None], ("unit", "node")))
        gaps = problem.gaps.variable(len(problem.d))
        heavy("d", mean - gaps, scales[0], df[0], ("curve", "node"), observed=problem.d)
    return model


class RobustEngine(MixedEngine):
    family = FAMILIES["robust"]
    saved_types = (RobustOptions, RobustPrior, FactorPrior, Lognormal, Compression)

    @property
    def form(self) -> Form:
        if self.problem.options.factored:
            return Form(learn_factors, factor_wfmm, sweeper_for(self.problem), RobustFactorPosterior)
        return Form(learn, robust_wfmm, RobustSweeper, DiagonalRobustPosterior)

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

    At each wavelet coefficient (j, k), with random terms h::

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
        curves: Curves,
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
