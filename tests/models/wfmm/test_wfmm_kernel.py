"""The WFMM's kernel against the PyMC model's logp, and both against dense algebra."""

import numpy as np
import pytest
from scipy import stats
from support import (
    assert_mean,
    changed,
    log_density,
    log_integral,
    papers,
    quadratic,
    quick,
    repeated,
    warmed,
)

from bayesfanova.models import AR1, CompoundSymmetry
from bayesfanova.models import selection as spike
from bayesfanova.models.mixed.diagonal import likelihood
from bayesfanova.models.mixed.diagonal.likelihood import Statistics
from bayesfanova.models.wfmm.kernel import log_prior_ratio
from bayesfanova.models.wfmm.prior import cell_of_node

DESIGN = repeated().design
EYE = np.eye(len(DESIGN))
KIN = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))


def same(*names):
    return np.prod([np.equal.outer(*[DESIGN[name].to_numpy()] * 2) for name in names], axis=0)


def structures(rho):
    """Each case's formula, options, and the matrices that its variances multiply."""
    dose, visit = stats.zscore(DESIGN["dose"].to_numpy()), DESIGN["visit"].to_numpy()
    b, subject = np.diag(DESIGN["group"] == "b"), DESIGN["subject"].str[1].astype(int).to_numpy()
    return {
        "fixed": ("group * dose", {}, [EYE]),
        "intercept": ("rater + (1|subject)", {}, [EYE, same("subject")]),
        "columns": (
            "rater + (1|subject)",
            {"selection": "column", "variance": "level"},
            [EYE, same("subject")],
        ),
        "slope": (
            "dose + (dose|subject)",
            {},
            [EYE, same("subject"), same("subject") * np.outer(dose, dose)],
        ),
        "crossed": ("group + (1|subject) + (1|rater)", {}, [EYE, same("subject"), same("rater")]),
        "nested": ("dose + (1|group/subject)", {}, [EYE, same("group"), same("subject")]),
        "strata": (
            "group + (1|subject)",
            {"strata": {"residual": "group", "subject": "group"}},
            [EYE - b, b, (EYE - b) @ same("subject"), b @ same("subject")],
        ),
        "ar1": (
            "group + (1|rater)",
            {"correlation": AR1("visit", "subject")},
            [same("subject") * rho ** np.abs(visit[:, None] - visit), same("rater")],
        ),
        "symmetry": (
            "group",
            {"correlation": CompoundSymmetry("subject")},
            [rho * same("subject") + (1 - rho) * EYE],
        ),
        "known": (
            "group + (1|subject)",
            {"correlation": {"subject": KIN}},
            [EYE, KIN[np.ix_(subject, subject)]],
        ),
        "conjugate": ("group + (1|subject)", {"conjugate": True}, [EYE, same("subject")]),
    }


@pytest.fixture(scope="module", params=structures(0.0))
def case(request):
    formula, options, _ = structures(0.0)[request.param]
    return request.param, papers("wfmm", repeated(gaps=True), formula, **options)


def covariances(name, fit, draw):
    rho = fit.internals.rho(draw)
    return np.einsum(
        "ct,cij->tij",
        fit.internals.variances(draw),
        np.array(structures(rho[0] if len(rho) else 0.0)[name][2], float),
    )


def test_kernel_ratios_are_differences_of_logp(case):
    model, node = case[1], 3
    (sweeper, state), logp, cell = (
        warmed(model),
        log_density(model),
        cell_of_node(model.internals.problem)[node],
    )
    state["gamma"][:] = 1
    sweeper.begin(state)
    chain, data, work, p = sweeper.chain, sweeper.data, sweeper.work, len(state["slab"])

    def total(data, variances):
        return likelihood.total_log_likelihood(data, variances, chain.b, sweeper.scratch)

    for name, row, c in [("s", 0, 0)] + [("q", -1, chain.variances.shape[1] - 1)] * ("q" in state):
        variances = chain.variances.copy()
        variances[cell, slice(None) if case[0] == "conjugate" else c] *= np.exp(0.4)
        ratio = (
            total(data, variances)
            - total(data, chain.variances)
            + log_prior_ratio(sweeper.priors, chain, cell, c, 0.4)
        )
        assert ratio == pytest.approx(
            logp(changed(state, name, (row, cell), state[name][row, cell] * np.exp(0.4))) - logp(state),
            abs=1e-6,
        )
    if "rho_1" in state:
        flat = log_density(model, jacobian=False)
        ratio = total(
            data._replace(
                K=Statistics(model.internals.problem.blocks, model.internals.problem.X).flattened(
                    np.array([0.7])
                )
            ),
            chain.variances,
        ) - total(data, chain.variances)
        assert ratio == pytest.approx(flat(state | {"rho_1": 0.7}) - flat(state), abs=1e-6)

    def given(state):
        return lambda b: logp(changed(state, "slab", (slice(None), node), b))

    likelihood.normal_equations(data, node, chain.variances[cell], sweeper.scratch, work)
    work.sd[:] = sweeper.priors.sd[node] * (np.sqrt(state["s"][0, node]) if case[0] == "conjugate" else 1)
    _, h, G = quadratic(given(state), p)
    np.testing.assert_allclose(work.score, h, atol=1e-5)
    np.testing.assert_allclose(work.gram.reshape(p, p) + np.diag(work.sd**-2), G, atol=1e-5)


@pytest.mark.parametrize("selection", ["term", "column"])
@pytest.mark.parametrize("on", [0, 1])
def test_indicator_odds_are_those_of_logp_with_the_effects_integrated_out(selection, on):
    model = papers(
        "wfmm", repeated(), "dose + rater + (1|subject)", selection=selection, shrinkage={"pi": 0.3}
    )
    node = 4
    (sweeper, state), logp = warmed(model), log_density(model)
    state["gamma"][:, node] = 1
    state["gamma"][1, node], state["gamma"][-1, node] = 0, on
    work, bounds = sweeper.work, sweeper.priors.bounds
    likelihood.normal_equations(sweeper.data, node, sweeper.chain.variances[node], sweeper.scratch, work)
    work.sd[:] = sweeper.priors.sd[node]
    spike.prepare(work, bounds, state["gamma"][:, node].copy())
    off, lit = (
        log_integral(
            lambda b, g=g: logp(
                changed(changed(state, "gamma", (-1, node), g), "slab", (slice(None), node), b)
            ),
            4,
        )
        for g in (0, 1)
    )
    assert sweeper.priors.log_odds[node, -1] + spike.log_bayes_factor(
        work, bounds[-2], bounds[-1], bool(on)
    ) == pytest.approx(lit - off, abs=1e-6)


def test_logp_and_log_likelihoods_match_dense_normals(case):
    name, model = case
    fit = quick(model, 5, tune=10, chains=1)
    V, residual, (n, length) = covariances(name, fit, 2), fit.internals.residuals(2), model.data.values.shape
    state = {key: fit.internals.draws[key][2] for key in fit.internals.draws.dataset}
    from bayesfanova.models.sampling.step import Coordinates

    observed = model.pymc_model.compile_logp(model.pymc_model["d"], mode="FAST_COMPILE")
    expected = sum(stats.multivariate_normal(cov=V[t]).logpdf(residual[:, t]) for t in range(length))
    assert observed(
        Coordinates(model.pymc_model, model.pymc_model.free_RVs).to_point(state)
    ) == pytest.approx(expected, abs=1e-6)

    W, precision = model.internals.problem.transform.forward(np.eye(length)), np.linalg.inv(V)
    for i in (0, 2, n - 1):  # curve 2 has gaps
        seen, own = np.isfinite(model.data.values[i]), precision[:, i, i]
        surprise, spread = W @ (np.einsum("tj,jt->t", precision[:, i], residual) / own), W / own @ W.T
        expected = stats.multivariate_normal(cov=spread[np.ix_(seen, seen)]).logpdf(
            surprise[seen]
        ) - seen.sum() * np.log(model.internals.problem.units.scale)
        assert fit.log_likelihood.values[0, 2, i] == pytest.approx(expected, abs=1e-6)


def test_missing_points_follow_their_dense_conditional(case):
    name, model = case
    fit, standard = quick(model, 400, chains=1), []
    basis = model.internals.problem.gaps.dense(slice(None))[-1]
    for draw in range(400):  # the last gap is drawn last, given everything else in the draw
        precision = np.linalg.inv(covariances(name, fit, draw))
        standard.append(
            basis
            @ np.einsum("tj,jt->t", precision[:, 5], fit.internals.residuals(draw))
            / np.sqrt(basis**2 @ precision[:, 5, 5])
        )
    assert stats.kstest(standard, "norm").pvalue > 0.001


@pytest.mark.parametrize("name", ["intercept", "crossed", "strata", "ar1", "known"])
@pytest.mark.slow
def test_random_effects_follow_their_dense_conditional(name):
    formula, options, matrices = structures(0.0)[name]
    fit = quick(papers("wfmm", repeated(), formula, **options), 600, chains=1)
    Z, standard = fit.model.problem.design.random[-1].Z.toarray(), []
    for draw in range(600):
        V = covariances(name, fit, draw)[1]
        mine = [
            c
            for c, part in enumerate(fit.model.problem.components.parts)
            if part.term == len(fit.model.problem.design.random) - 1
        ]
        Q = sum(fit.variances(draw)[c, 1] * matrices[c] for c in mine)
        mean = Q @ np.linalg.solve(V, fit.residuals(draw)[:, 1])
        variance = np.diag(Q - Q @ np.linalg.solve(V, Q))
        standard.append((Z @ fit.random_effects(draw)[-1][:, 1] - mean) / np.sqrt(variance))
    assert_mean(np.array([standard]), 0)
    assert_mean(np.array([standard]) ** 2, 1)
