"""A factor model small enough for importance sampling from its prior, cut from the user's data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfanova.core.posterior import Posterior
from bayesfanova.data.curves import Curves
from bayesfanova.data.parts import unit_scale
from bayesfanova.exact.oracles import factor
from bayesfanova.exact.oracles.probes import curve_probes, probed
from bayesfanova.models.gaps import GAP_SD
from bayesfanova.models.mixed.engine import MixedEngine
from bayesfanova.models.mixed.factor_posterior import FactorPosterior
from bayesfanova.models.mixed.prior import FactorLayout, FactorPrior, Kernel, Lognormal
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.validation.cases import Case, Plan, small_design
from bayesfanova.wavelets.transform import get_transform

# The size of the small data's other shapes, over the first. Stronger correlations would leave few draws from the prior
# near the posterior, and weaker ones would hide a fault in how the coefficients vary together. The second size is for
# when the first leaves the oracle too few draws, as it can under heavy tails.
LEAST_SHAPES = 0.35, 0.7
FEW_DRAWS = 1000


def _draws(fit: Posterior) -> dict[str, np.ndarray]:
    assert isinstance(fit, FactorPosterior)
    draws = fit.draws
    found = {
        "B": fit.effects(slice(None)),
        "log variances": np.log(fit.variances(slice(None))),
        "log factor variances": np.log(draws["psi"] @ draws["loadings"] ** 2),
    }
    found |= {
        f"log {name}": np.log(draws[name])
        for name in ("tau", "c", "g", "w", "pi", "sigma2", "length", "share", "kappa", "psi", "df")
        if name in draws
    }
    found |= probed(found["B"], curve_probes(fit.problem))
    found |= {"gamma": draws["gamma"][:, 1:]} if "gamma" in draws else {}
    found |= {name: draws[name] for name in ("u_beta", "unit_scores_beta") if name in draws}
    return {name: draws.by_chain(values) for name, values in found.items()}


def _small(model: MixedEngine, least_shape: float) -> MixedProblem:
    problem = model.problem
    rows, x, unit = small_design(problem, units=3, repeats=2)
    d = problem.d[rows]
    d = unit_scale(d[:, np.resize(np.argsort(-d.var(axis=0), kind="stable"), 4)])
    modes, sizes, directions = np.linalg.svd(d - d.mean(axis=0), full_matrices=False)
    d = (modes * sizes.clip(least_shape * sizes[0]) * (sizes > 1e-9)) @ directions
    values = get_transform(4, "haar", "interval").inverse(d) + np.arange(4)
    design, formula = {"x": x, "stratum": (np.arange(len(x)) % 2).astype(str)}, "x"
    if unit is not None:
        design["unit"] = unit.astype(str)
        blocks = [term.block for term in problem.design.random]
        formula += " + (x|unit)" if len(set(blocks)) < len(blocks) else " + (1|unit)"
    if problem.gaps.size:
        values[0, 1] = np.nan
    if len(problem.unestimable):
        design["x"] = 1.0 * (x > (x.min() + x.max()) / 2)
        values[design["x"] > 0, 3] = np.nan
    strata = "stratum" if problem.components.factors and len(x) > 3 else None
    options = replace(
        problem.options, wavelet="haar", boundary="interval", selection="term", strata=strata, priors=None
    )
    return model.varied(Curves(values, design=design), options, formula).problem


def _narrowed(prior: FactorPrior) -> FactorPrior:
    """So that enough draws from the prior fall where the posterior is."""

    def narrow(law: Lognormal) -> Lognormal:
        return replace(law, sd=0.7)

    variances = replace(prior, share=narrow(prior.share), psi=narrow(prior.psi), kappa=narrow(prior.kappa))
    effects = replace(
        variances, tau=narrow(prior.tau), c=narrow(prior.c), g=narrow(prior.g), w=narrow(prior.w)
    )
    kernel = prior.kernel and replace(
        prior.kernel, length=narrow(prior.kernel.length), sigma2=narrow(prior.kernel.sigma2)
    )
    return replace(effects, kernel=kernel, sparsity=1.0, variance_sd=0.7, slope_sd=0.7)


def _with_spreads(model: MixedEngine, small: MixedProblem, prior: FactorPrior) -> FactorPrior:
    """Unequal if the user's are: between units, or within them too where that decides the sampler."""
    assert isinstance(model.prior, FactorPrior)
    theirs = FactorLayout(model.problem, model.prior)
    rows = np.arange(len(small.d))
    multiplier, units = np.ones(len(rows)), None
    if (theirs.by_source != 1).any():
        random = small.design.random
        by_unit = random and theirs.rotation is not None
        multiplier = np.where((random[0].unit_of_curve if by_unit else rows) % 2, 1.5, 0.6)
        units = (
            np.concatenate([np.resize([2.0, 0.5], len(term.levels)) for term in random]) if random else None
        )
    scale = small.outlier_scale * multiplier
    return replace(prior, multiplier=multiplier, outlier_scale=scale, unit_multiplier=units)


def _plain(kernel: Kernel) -> tuple[np.ndarray, float, float, float]:
    return kernel.frequency, kernel.smoothness, float(kernel.length.median), float(kernel.sigma2.median)


def _case(model: MixedEngine, least_shape: float) -> Case:
    problem = _small(model, least_shape)
    learnt = model.variant.learn(problem)
    assert isinstance(learnt, FactorPrior)
    prior = _with_spreads(model, problem, _narrowed(learnt))
    layout, options = FactorLayout(problem, prior), problem.options
    structure, kernel = layout.structure, prior.kernel
    small = factor.Small(
        d=problem.d,
        X=problem.X,
        Z=structure.Z.toarray(),
        component=structure.component,
        links=structure.links,
        missing=GAP_SD
        * np.array([problem.gaps.coefficients(len(problem.d), one) for one in np.eye(problem.gaps.size)]),
        row_scale=layout.row_scale,
        component_scale=layout.component_scale,
        loading_scale=layout.loading_scale,
        spike_scale=layout.prior.spike_scale,
        error=prior.error,
        slab_scale=layout.slab_scale,
        trends=layout.trends,
        medians={
            name: np.asarray(getattr(prior, name).median)
            for name in ("share", "psi", "kappa", "tau", "c", "g", "w")
        },
        sd=0.7,
        kernel=None if kernel is None else _plain(kernel),
        factors=prior.factors,
        sparse=options.sparse,
        tails=None if options.noise.normal else (options.noise.df, layout.score_df),
        probes=curve_probes(problem),
    )
    exact = factor.factor_marginals(small)
    used = {
        "a missing point": problem.gaps.size,
        "a point that a whole group lacks": len(problem.unestimable),
        "strata": options.strata,
        "unequal spreads": (layout.by_source != 1).any(),
        "a correlated slope": structure.pairs,
    }
    description = (
        f"Every parameter sampled, against importance sampling worth {exact['B'].draws:.0f} draws: 4 "
        f"coefficients made from {len(problem.d)} of your curves, as "
        f"{', with '.join([str(problem.formula), *(name for name in used if used[name])])}. Their correlations "
        "are weakened, and the log sds of the priors are narrowed to 0.7, from 1 to 2, so that the weights hold up."
    )
    return Case("importance", description, model.of(problem, prior), exact, _draws)


def factor_cases(model: MixedEngine) -> Plan:
    for least_shape in LEAST_SHAPES:
        if (case := _case(model, least_shape)).exact["B"].draws >= FEW_DRAWS:
            break
    return Plan([case], ["the rest of your data"])
