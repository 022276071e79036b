"""The parts from which the WFMM, the robust WFMM and the default GP build their PyMC models.

Each adds variables to the current model. docs/methods/factors.md explains the symbols.
"""

from __future__ import annotations

import numpy as np

from bayesfanova.models.linear.tails import heavy
from bayesfanova.models.mixed.prior import FactorLayout
from bayesfanova.models.sampling.library import Tensor, pm, pt


def covariance(layout: FactorLayout) -> tuple[Tensor, Tensor, Tensor]:
    """The loadings Lambda (K, nodes); and each component's variances, psi of its scores and v of its coefficients."""
    prior, length = layout.prior, len(layout.resolution)
    kappa = prior.kappa.variable("kappa", "factor", "level")[:, layout.resolution[prior.loaded]]
    loadings = pm.Normal("loadings", 0, pt.sqrt(kappa * layout.loading_scale), dims=("factor", "loaded"))
    Lambda = pt.set_subtensor(pt.zeros((length, prior.factors))[prior.loaded], loadings.T).T
    psi = prior.psi.variable("psi", "component", "factor")
    return (
        Lambda,
        psi,
        _white_noise(layout) if layout.problem.options.sparse else _independent_variances(layout),
    )


def sparse_slab(layout: FactorLayout, pi: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The indicators gamma ~ Bernoulli(pi), and the slab's variance; each (terms, nodes)."""
    prior = layout.prior
    if pi is None:
        pi = pm.Beta("pi", 1, prior.sparsity * layout.sizes, dims=("term", "level"))[:, layout.resolution]
    gamma = pm.Bernoulli("gamma", pt.where(layout.baseline, 1, pi), dims=("term", "node"))
    tau = prior.tau.variable("tau", "term", "level")
    return gamma, pt.where(layout.baseline, 1, tau[:, layout.resolution]) * layout.slab_scale


def fixed_effects(layout: FactorLayout, gamma: Tensor, slab_variance: Tensor, Lambda: Tensor) -> Tensor:
    """B = gamma * slab + spike + a Lambda + alpha F."""
    prior, term = layout.prior, layout.problem.term
    c = prior.c.variable("c", "term", "level")[:, layout.resolution]
    slab = pm.Normal("slab", 0, pt.sqrt(slab_variance)[term], dims=("column", "node"))
    spike = pm.Normal("spike", 0, pt.sqrt(c * layout.prior.spike_scale)[term], dims=("column", "node"))
    g = prior.g.variable("g", "term") * prior.error
    a = pm.Normal("a", 0, pt.sqrt(g)[term][:, None], dims=("column", "factor"))
    trend = 0
    if len(layout.trends):
        w = prior.w.variable("w", "term", "trend") * prior.error[:, None]
        trend = pm.Normal("alpha", 0, pt.sqrt(w)[term], dims=("column", "trend")) @ layout.trends
    return pm.Deterministic("B", gamma[term] * slab + spike + a @ Lambda + trend, dims=("column", "node"))


def by_curve(layout: FactorLayout, variances: Tensor) -> Tensor:
    """From a row for each component to each curve's own."""
    return variances[layout.structure.component[: layout.structure.n]] * layout.prior.outlier_scale[:, None]


def normal_scores(layout: FactorLayout, psi: Tensor) -> Tensor:
    """The curves' own. A fit keeps only their totals over each unit, from which it can draw u, and them, again."""
    scores = pm.Normal("scores", 0, pt.sqrt(by_curve(layout, psi)), dims=("curve", "factor"))
    if (structure := layout.structure).m:
        sums, K = structure.sums.tocoo(), layout.prior.factors
        weights = sums.data / layout.prior.outlier_scale[sums.col]
        totals = pt.inc_subtensor(pt.zeros((sums.shape[0], K))[sums.row], weights[:, None] * scores[sums.col])
        pm.Deterministic(
            "score_totals",
            totals.reshape((structure.strata, structure.m, K)),
            dims=("stratum", "unit", "factor"),
        )
    return scores


def _independent_variances(layout: FactorLayout) -> Tensor:
    """Of the residual and of each random term, at each coefficient."""
    prior, strata = layout.prior, layout.structure.strata
    centre = pt.log(
        prior.share.variable("share", "component", "level")[:, layout.resolution] * layout.component_scale
    )
    s = pm.LogNormal("s", centre[:strata], prior.variance_sd, dims=("stratum", "node"))
    if not layout.structure.m:
        return s
    return pt.concatenate([s, pm.LogNormal("q", centre[strata:], prior.variance_sd, dims=("random", "node"))])


def _white_noise(layout: FactorLayout) -> Tensor:
    """For sparse curves, all coefficients share a variance."""
    share, strata = layout.prior.share, layout.structure.strata
    noise = pm.LogNormal("noise", np.log(np.ravel(share.median)), share.sd, dims="component")
    variances = noise[:, None] * layout.component_scale
    pm.Deterministic("s", variances[:strata], dims=("stratum", "node"))
    if layout.structure.m:
        pm.Deterministic("q", variances[strata:], dims=("random", "node"))
    return variances


def coords(layout: FactorLayout) -> dict[str, object]:
    named = {
        "level": range(len(layout.sizes)),
        "factor": range(layout.prior.factors),
        "loaded": layout.prior.loaded,
    } | ({"trend": range(len(layout.trends))} if len(layout.trends) else {})
    return {**layout.problem.coords, **named} | (
        {"pair": layout.structure.pairs} if layout.structure.pairs else {}
    )


def random_effects(
    layout: FactorLayout, name: str, dim: str, variances: Tensor, df: Tensor | None = None
) -> Tensor:
    """What the random effects add to each curve. The variable holds what is left of each after its regression."""
    structure = layout.structure
    if not structure.m:
        return 0
    component = structure.component[structure.n :]
    variances = variances[component] * layout.row_scale[structure.n :, None]
    if df is None:
        effects = innovations = pm.Normal(name, 0, pt.sqrt(variances), dims=("unit", dim))
    else:
        effects = innovations = heavy(name, 0, variances, df[component][:, None], ("unit", dim))
    if structure.pairs:
        child, parent, pair = structure.links.T
        beta = pm.Normal(f"{name}_beta", 0, layout.prior.slope_sd, dims=("pair", dim))
        for _ in structure.terms[2:]:  # each pass settles one more term
            effects = pt.inc_subtensor(innovations[child], beta[pair] * effects[parent])
    return layout.problem.times_Z(effects)
