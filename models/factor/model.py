"""The factor model as a PyMC model."""

from __future__ import annotations

import numpy as np

from bayesfanova.models.factor.prior import FactorPrior, Layout
from bayesfanova.models.factor.slabs import slab_of
from bayesfanova.models.mixed.problem import MixedProblem
from bayesfanova.models.mixed.tails import df_variable, heavy
from bayesfanova.models.sampling.library import Tensor, pm, pt


def factor_wfmm(problem: MixedProblem, prior: FactorPrior, pi: Tensor | None = None) -> pm.Model:
    """d_i = (gamma * slab + spike + alpha F)' x_i + Lambda' (a' x_i + G' z_i + f_i) + u' z_i + e_i."""
    layout, X, term = Layout(problem, prior), problem.X, problem.term
    level, v = layout.level, prior.variance
    with pm.Model(coords=_coords(layout)) as model:
        # How the curves vary: along K smooth modes, and independently at each coefficient.
        kappa = prior.kappa.variable("kappa", "factor", "level")
        loadings = pm.Normal(
            "loadings",
            0,
            pt.sqrt(kappa[:, level[prior.loaded]] * layout.loading_unit),
            dims=("factor", "loaded"),
        )
        Lambda = pt.set_subtensor(pt.zeros((len(v), prior.factors))[prior.loaded], loadings.T).T
        psi = prior.psi.variable("psi", "component", "factor")
        variances = _white_noise(layout) if problem.options.sparse else _independent_variances(layout)

        # The effects: a sparse or smooth slab, many small coefficients, a part like the modes, and trends.
        gamma, slab_variance = slab_of(layout).variables(pi)
        c = prior.c.variable("c", "term", "level")
        slab = pm.Normal("slab", 0, pt.sqrt(slab_variance)[term], dims=("column", "node"))
        spike = pm.Normal("spike", 0, pt.sqrt(c[:, level] * layout.spike_unit)[term], dims=("column", "node"))
        a = pm.Normal(
            "a",
            0,
            pt.sqrt(prior.g.variable("g", "term") * prior.error)[term][:, None],
            dims=("column", "factor"),
        )
        trend = 0
        if len(layout.trends):
            w = prior.w.variable("w", "term", "trend") * prior.error[:, None]
            trend = pm.Normal("alpha", 0, pt.sqrt(w)[term], dims=("column", "trend")) @ layout.trends
        B = pm.Deterministic("B", gamma[term] * slab + spike + a @ Lambda + trend, dims=("column", "node"))

        df = score_df = None
        if problem.options.robust:
            df = df_variable(problem.options.fixed_df, len(layout.structure.member))
            score_df = np.full(len(layout.structure.member), layout.score_df)
        scores = _own_scores(layout, psi, score_df) + _units(layout, "unit_scores", "factor", psi, score_df)
        mean = X @ B + scores @ Lambda + _units(layout, "u", "node", variances, df)
        _errors(layout, "d", "node", mean - problem.gaps.variable(len(X)), variances, df, observed=problem.d)
    return model


def _independent_variances(layout: Layout) -> Tensor:
    """Of the residual and of each random term, at each coefficient."""
    prior, strata = layout.prior, layout.structure.strata
    centre = pt.log(
        prior.share.variable("share", "component", "level")[:, layout.level] * layout.component_unit
    )
    s = pm.LogNormal("s", centre[:strata], prior.variance_sd, dims=("stratum", "node"))
    if not layout.structure.m:
        return s
    return pt.concatenate([s, pm.LogNormal("q", centre[strata:], prior.variance_sd, dims=("random", "node"))])


def _white_noise(layout: Layout) -> Tensor:
    """For sparse curves, all coefficients share a variance."""
    share, strata = layout.prior.share, layout.structure.strata
    noise = pm.LogNormal("noise", np.log(np.ravel(share.median)), share.sd, dims="component")
    variances = noise[:, None] * layout.component_unit
    pm.Deterministic("s", variances[:strata], dims=("stratum", "node"))
    if layout.structure.m:
        pm.Deterministic("q", variances[strata:], dims=("random", "node"))
    return variances


def _coords(layout: Layout) -> dict[str, object]:
    own = {
        "level": range(len(layout.sizes)),
        "factor": range(layout.prior.factors),
        "loaded": layout.prior.loaded,
    } | ({"trend": range(len(layout.trends))} if len(layout.trends) else {})
    return {**layout.problem.coords, **own} | (
        {"pair": layout.structure.pairs} if layout.structure.pairs else {}
    )


def _tailed(
    name: str,
    mean: Tensor,
    variance: Tensor,
    df: Tensor | None,
    dims: tuple[str, str],
    observed: np.ndarray | None = None,
) -> Tensor:
    if df is None:
        return pm.Normal(name, mean, pt.sqrt(variance), dims=dims, observed=observed)
    return heavy(name, mean, variance, df, dims, observed)


def _errors(
    layout: Layout,
    name: str,
    lanes: str,
    mean: Tensor,
    variances: Tensor,
    df: Tensor | None,
    observed: np.ndarray | None = None,
) -> Tensor:
    """A row for each curve."""
    variance = variances[layout.structure.component[: layout.structure.n]] * layout.prior.wild[:, None]
    return _tailed(name, mean, variance, None if df is None else df[0], ("curve", lanes), observed)


def _own_scores(layout: Layout, psi: Tensor, df: Tensor | None) -> Tensor:
    """A Gaussian fit keeps only their totals over each unit, from which it can draw u, and then them, again."""
    scores, structure = _errors(layout, "scores", "factor", 0, psi, df), layout.structure
    if df is None and structure.m:
        sums = structure.sums.tocoo()
        totals = pt.inc_subtensor(
            pt.zeros((sums.shape[0], layout.prior.factors))[sums.row], sums.data[:, None] * scores[sums.col]
        )
        shape = structure.strata, structure.m, layout.prior.factors
        pm.Deterministic("score_totals", totals.reshape(shape), dims=("stratum", "unit", "factor"))
    return scores


def _units(layout: Layout, name: str, lanes: str, variances: Tensor, df: Tensor | None) -> Tensor:
    """What the random effects add to each curve. The variable holds what is left of each after its regression."""
    structure = layout.structure
    if not structure.m:
        return 0
    own = structure.component[structure.n :]
    effects = innovations = _tailed(
        name, 0, variances[own], None if df is None else df[own][:, None], ("unit", lanes)
    )
    if structure.pairs:
        child, parent, pair = structure.links.T
        beta = pm.Normal(f"{name}_beta", 0, layout.prior.slope_sd, dims=("pair", lanes))
        for _ in structure.terms[2:]:  # each pass settles one more term
            effects = pt.inc_subtensor(innovations[child], beta[pair] * effects[parent])
    return layout.problem.times_Z(effects)
