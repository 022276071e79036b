"""The wavelet functional mixed model: the default with factors, then Morris and Carroll's as published."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bayesfanova._errors import InputError, worded
from bayesfanova.core.draws import Run
from bayesfanova.core.problem import Options, Specification, Standardisation
from bayesfanova.core.registry import FAMILIES
from bayesfanova.data.curves import Curves, Points
from bayesfanova.data.images import Images
from bayesfanova.data.matrices import Matrices
from bayesfanova.models.latent.model import LatentEngine
from bayesfanova.models.latent.problem import LatentOptions, Size, counted
from bayesfanova.models.linear.components import Correlations, Strata
from bayesfanova.models.mixed import variables
from bayesfanova.models.mixed.choices import FOR_COUNTS
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.fit import GaussianFit
from bayesfanova.models.mixed.options import Sizes
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.sizes import Variances
from bayesfanova.models.sampling.engine import draw_part
from bayesfanova.models.sampling.library import Tensor, pm, pt
from bayesfanova.models.sampling.model import SampledModel
from bayesfanova.models.sampling.recorder import allocated
from bayesfanova.models.sampling.run import Controls
from bayesfanova.models.sampling.sweeper import State
from bayesfanova.models.selection import often_on
from bayesfanova.models.wfmm.density import mixed_normal
from bayesfanova.models.wfmm.prior import (
    CONJUGATE_SHAPE,
    WFMMOptions,
    WFMMPrior,
    cell_of_node,
    cells_of,
    check,
    couples_nodes,
    options_of,
)
from bayesfanova.runtime import spill
from bayesfanova.runtime.tasks import Executor, stream_tasks
from bayesfanova.wavelets.transform import DEFAULT_WAVELET

BLOCK = 1024  # coefficients in one task on an executor; fixed, so that results do not depend on the workers


def wfmm(problem: MixedProblem, prior: FactorPrior, pi: Tensor | None = None) -> pm.Model:
    """The default, for curve i's wavelet coefficients:  d_i = B' x_i + Lambda' (f_i + G' z_i) + u' z_i + e_i."""
    layout = FactorLayout(problem, prior)
    with pm.Model(coords=variables.coords(layout)) as model:
        # How curves vary: along a few smooth factors Lambda, and independently at each coefficient.
        Lambda, psi, v = variables.covariance(layout)

        # The effects: a few large coefficients, many small ones, shapes like the factors, and smooth trends.
        gamma, slab_variance = variables.sparse_slab(layout, pi)
        B = variables.fixed_effects(layout, gamma, slab_variance, Lambda)

        # What each curve and each unit adds: scores on the factors, and a part that is independent by coefficient.
        scores = variables.normal_scores(layout, psi) + variables.random_effects(
            layout, "unit_scores", "factor", psi
        )
        mean = problem.X @ B + scores @ Lambda + variables.random_effects(layout, "u", "node", v)
        mean -= problem.gaps.variable(len(problem.d))  # missing points
        pm.Normal(
            "d", mean, pt.sqrt(variables.by_curve(layout, v)), observed=problem.d, dims=("curve", "node")
        )
    return model


def paper_wfmm(problem: MixedProblem, prior: WFMMPrior, pi: Tensor | None = None) -> pm.Model:
    """Morris and Carroll's:  d_jk ~ N(X b_jk, q_jk Z P Z' + s_jk R), with b = gamma * slab."""
    with pm.Model(coords=problem.coords) as model:
        if prior.ratio is None:
            variances = pt.concatenate(prior.variables(options_of(problem).variance))[
                :, cell_of_node(problem)
            ]
            tau = prior.tau
        else:  # the conjugate setting, in which everything scales with s
            s = pm.InverseGamma(
                "s", alpha=CONJUGATE_SHAPE, beta=CONJUGATE_SHAPE * prior.s_guess, dims=("stratum", "node")
            )
            variances, tau = prior.ratio[:, None] * s[0], prior.tau * s[0]
        rho = [pm.Uniform(f"rho_{i + 1}", lower, 1) for i, (_, lower) in enumerate(problem.blocks.correlated)]
        gamma = pm.Bernoulli("gamma", prior.pi if pi is None else pi, dims=("term", "node"))
        slab = pm.Normal("slab", 0, pt.sqrt(tau)[problem.term], dims=("column", "node"))
        B = pm.Deterministic("B", gamma[problem.term] * slab, dims=("column", "node"))
        gaps = problem.gaps.variable(len(problem.d))
        mixed_normal(
            "d", problem.blocks, problem.X @ B, variances, pt.stack(rho or [0.0]), gaps, observed=problem.d
        )
    return model


class WFMMEngine(MixedEngine):
    family = FAMILIES["wfmm"]

    @classmethod
    def pose(
        cls,
        formula: Specification,
        data: Curves | Points,
        options: Options,
        units: Standardisation | None = None,
    ) -> MixedProblem:
        problem = super().pose(formula, data, options, units)
        check(problem)
        return problem

    def typical_variances(self) -> Variances:
        prior = self.prior
        if not isinstance(prior, WFMMPrior):
            return super().typical_variances()
        if prior.ratio is None:
            return Variances((prior.pi * prior.tau).sum(axis=1), prior.totals(cells_of(self.problem)))
        return Variances(
            (prior.pi * prior.tau * prior.s_guess).sum(axis=1), prior.ratio * prior.s_guess.sum()
        )

    @property
    def miniature_note(self) -> str:
        return (
            "" if self.problem.options.factored else " Indicators that would seldom be on are made likelier."
        )

    def miniature(self) -> Self:
        small = super().miniature()
        if isinstance(small.prior, WFMMPrior):
            return small.of(small.problem, replace(small.prior, pi=often_on(small.prior.pi)))
        return small

    def why_no_refits(self, unit: np.ndarray) -> str:
        for part in self.problem.components.parts:
            if part.correlation is None:
                continue
            if part.correlation.known is not None:
                return "has a correlation matrix of fixed size"
            series = part.correlation.series
            if part.term is None and len(set(zip(series, unit))) > series.max() + 1:
                return "has correlated errors, which refits can score only if whole series are left out"
        return super().why_no_refits(unit)

    def on_nodes(self, chosen: slice | np.ndarray) -> WFMMEngine:
        """The model of some coefficients alone, under the priors learnt from all."""
        assert isinstance(self.prior, WFMMPrior)
        return WFMMEngine.of(self.problem.on_nodes(chosen), self.prior.on_nodes(chosen))

    def sample_on(self, executor: Executor, run: Run, controls: Controls) -> tuple[State, State]:
        problem, length = self.problem, len(self.problem.nodes)
        if problem.options.factored:  # its coefficients are tied together
            return self.chains_on(executor, run, controls)
        if couples_nodes(problem):
            raise InputError(
                "Missing points, sampled correlations and variance='level' tie the coefficients "
                "together. Leave out executor."
            )
        start = self.checked_start(run)
        blocks = [slice(first, first + BLOCK) for first in range(0, length, BLOCK)]
        seeds = np.random.default_rng(run.random_seed).integers(2**31, size=len(blocks))

        def within(block: slice) -> Controls:
            if controls.initvals is None:
                return controls
            starts = [
                {
                    name: np.broadcast_to(value, start[name].shape)[..., block]
                    for name, value in (initial or {}).items()
                }
                for initial in controls.starts(run.chains)
            ]
            return replace(controls, initvals=starts)

        tasks = [
            (self.on_nodes(block), replace(run, random_seed=int(seed)), within(block))
            for block, seed in zip(blocks, seeds)
        ]
        values = allocated(start, run.chains, run.draws, start)
        statistics = State()
        remaining = iter(blocks)

        def receive(part: tuple[State, State]) -> None:
            block = next(remaining)
            for name, draws in part[0].items():
                spill.copy(draws, values[name][..., block])
            if "diverging" in part[1]:  # each block has its own energy and step size
                statistics["diverging"] = statistics.get("diverging", False) | part[1]["diverging"]

        stream_tasks(draw_part, tasks, executor, f"{self.family.title}: sampling blocks", receive)
        return values, statistics


class WFMM(SampledModel[GaussianFit]):
    """The wavelet functional mixed model of Morris and Carroll, Y = X B + Z U + E.

    By default the curves' wavelet coefficients d vary along a few learnt factors Lambda, and otherwise alone::

        d_i = B' x_i + Lambda' (f_i + G' z_i) + u' z_i + e_i

    With ``covariance="diagonal"`` it is the paper's model. At each coefficient (j, k), with random terms h::

        d_jk ~ N(X b_jk, sum_h q_hjk Z_h P_h Z_h' + s_jk R)
        b_ljk = gamma_ljk slab_ljk,  slab_ljk ~ N(0, tau_ljk I),  gamma_ljk ~ Bernoulli(pi_lj)

    Parameters
    ----------
    formula : str or Matrices
        Fixed effects, and random intercepts and slopes such as ``(1|subject)``, ``(speed|subject)`` and
        ``(1|clinic/subject)``. With factors, the intercept and slope of ``(x|g)`` are correlated, and those of
        ``(x||g)`` are not.
    curves : Curves or Images
        Missing points are sampled.
    covariance : {"auto", "factor", "sparse", "diagonal"}
        "diagonal" is the paper's model above, with independent coefficients. "factor" adds a few smooth modes of
        variation, without which bands are too narrow on most real curves: docs/methods/factors.md has the model.
        "sparse" is for curves with a few points each: it has those modes and white noise, and imputes nothing.
        "auto" is "sparse" if under 30% of the points were seen, and otherwise "factor", unless another option needs
        the diagonal model.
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
    priors : dict, optional
        Typical sizes in the data's units, as `priors` prints them: ``effect_sd``, ``residual_sd`` and ``random_sd``,
        each a number or a dict by term. By default they come from the data. So do ``factors``, ``clear_effects``,
        ``white_noise`` and ``spread``, which can be fixed here too, under the keys that `priors` prints.
    family : {"gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"}
        With any but the first, the model above is that of a latent curve: the log odds or the log rate of the
        observed counts. The fit is then a `LatentFit`. Such curves may have up to 512 points.
    trials, exposure : number, array_like or str, optional
        What a binomial count is out of, and the time or area over which the other counts were made. An array has a
        value for each curve, point or cell. A name is that of a channel or a design column.

    Examples
    --------
    >>> import bayesfanova as bf
    >>> curves = bf.simulate.spectra(length=64, random_seed=1).data
    >>> fit = bf.models.WFMM("group + (1|subject)", curves).fit(random_seed=1)
    >>> fit.contrast("group", "treated", "control").draws.shape
    (4, 1000, 64)
    """

    internals: MixedEngine

    def __init__(
        self,
        formula: str | Matrices,
        curves: Curves | Images,
        *,
        covariance: str = "auto",
        wavelet: str = DEFAULT_WAVELET,
        boundary: str = "interval",
        selection: str = "term",
        shrinkage: Mapping[str, ArrayLike] | None = None,
        variance: str = "node",
        strata: Strata = None,
        correlation: Correlations = None,
        compress: float | None = None,
        conjugate: bool = False,
        priors: Sizes | None = None,
        family: str = "gaussian",
        trials: Size = None,
        exposure: Size = None,
    ) -> None:
        options = WFMMOptions(
            wavelet,
            boundary,
            covariance=covariance,
            selection=selection,
            shrinkage=shrinkage,
            variance=variance,
            strata=strata,
            correlation=correlation,
            compress=compress,
            conjugate=conjugate,
            priors=priors,
        )
        if family == "gaussian":
            if trials is not None or exposure is not None:
                raise InputError(
                    f"trials and exposure are for counts. Name their {worded('family=', '--family')} too."
                )
            super().__init__(WFMMEngine, formula, curves, options)
            return
        sizes = [f"priors[{name!r}]" for name in priors or {} if name not in FOR_COUNTS]
        if not options.factored or options.sparse or sizes:
            lacking = [*options.diagonal_only, *sizes, f"covariance={covariance!r}"][0]
            raise InputError(f"{lacking} is for the gaussian family. Leave it out.")
        latent = LatentOptions(
            wavelet,
            boundary,
            covariance="factor",
            selection=selection,
            strata=strata,
            priors=priors,
            family=family,
        )
        super().__init__(LatentEngine, *counted(formula, curves, family, trials, exposure), latent)

    def add_variables(self, pi: Tensor | ArrayLike | None = None) -> None:
        """Inside your own ``with pm.Model()`` block: add this model's variables to it, for `step` to sample.

        Parameters
        ----------
        pi : tensor or array_like, optional
            The indicators' prior probabilities, which may depend on variables of your own. It must broadcast
            to (terms, coefficients).
        """
        engine = self.internals
        shape = len(engine.problem.indicators), len(engine.problem.nodes)
        inclusion = None if pi is None else pt.broadcast_to(pt.as_tensor(pi), shape)
        engine.place(partial(engine.variant.build, engine.problem, engine.prior, inclusion), inclusion)
