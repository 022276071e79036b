"""The joint density of a held-out unit's curves, against dense normals and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from support import DIAGONAL, assert_mean, build, limit, papers, quick, repeated

import bayesfanova as bf
from bayesfanova.core.forecasts import averaged
from bayesfanova.design.matrices import some_rows, with_matrices
from bayesfanova.models.mixed.new_units import NewUnits, Unseen

CURVES = repeated(8, 4, 4)
NEW = CURVES.design["subject"].isin(["s0", "s3"]).to_numpy()
UNIT = pd.factorize(CURVES.design["subject"][NEW])[0]


def dense(fit, rows, covariance):
    """At the first draw, for a covariance in the data's units."""
    means = [fit.mean_curve({"group": group}).draws.values[0, 0] for group in rows.design["group"]]
    return stats.multivariate_normal(np.ravel(means), covariance).logpdf(rows.values.ravel())


def one_draw(model):
    return quick(model, 1, chains=1, tune=20)


@pytest.mark.parametrize(("kind", "options"), [("wfmm", {}), ("wfmm", DIAGONAL), ("gp", {})])
@pytest.mark.parametrize("strata", [None, "rater"])
def test_gaussian_units_match_a_dense_normal(kind, options, strata):
    curves = CURVES.with_values(CURVES.values, CURVES.design.assign(day=CURVES.design["visit"] // 2))
    fit = one_draw(build(kind, curves[~NEW], "group + (1|subject/day)", strata=strata, **options))
    expected = []
    for rows in (curves[NEW][unit == UNIT] for unit in range(2)):
        day = rows.design["day"].to_numpy()
        own = [fit.covariance(stratum=strata and rater) for rater in rows.design["rater"]]
        covariance = linalg.block_diag(*own) + np.kron(np.ones((len(rows),) * 2), fit.covariance("subject"))
        expected.append(
            dense(fit, rows, covariance + np.kron(day[:, None] == day, fit.covariance("subject:day")))
        )
    np.testing.assert_allclose(fit.internals.unit_densities(curves[NEW], UNIT)[0], expected)


def test_correlated_errors_are_scored_as_a_series():
    fit = one_draw(build("wfmm", CURVES[~NEW], "group", correlation=bf.models.AR1("visit", "subject")))
    rows = CURVES[NEW][UNIT == 1]
    between = linalg.toeplitz(fit.internals.draws["rho_1"][0] ** np.arange(4))
    expected = dense(fit, rows, np.kron(between, fit.covariance()))
    assert fit.internals.unit_densities(CURVES[NEW], UNIT)[0, 1] == pytest.approx(expected)


def estimates(fit, residual, loadings, count=4000):
    """Of one unit's density at each coefficient, from many copies of it."""
    unit = np.repeat(np.arange(count), len(residual))
    unseen = [Unseen(term, np.tile(own, count)[:, None], unit) for term, own in enumerate(loadings)]
    score = fit.internals.scorer(NewUnits(pd.DataFrame(index=unit), unit, unseen))
    return np.exp(score(0, np.tile(residual, (count, 1))))[None]


@pytest.mark.parametrize("sizes", [[3], [3, 2.5, -8]])
def test_a_new_subjects_density_is_the_convolution(sizes):
    fit = quick(papers("robust", repeated()), 5)
    s, q, (df, df_u) = (
        fit.internals.draws["s"][0, 0, 0],
        fit.internals.draws["q"][0, 0, 0],
        fit.internals.draws["df"][0],
    )
    values = np.sqrt(s + q) * np.array(sizes)

    def density(u):
        return stats.t.pdf(u, df_u, 0, q**0.5) * stats.t.pdf(values, df, u, s**0.5).prod()

    expected = integrate.quad(
        density, -50 * values[0], 50 * values[0], points=[0, *values], epsabs=0, limit=200
    )[0]
    assert_mean(estimates(fit, np.outer(values, np.ones(8)), [np.ones(len(sizes))])[..., 0], expected)


def test_several_new_effects_are_convolved_too():
    fit = quick(papers("robust", repeated(), "group + (dose|subject)", df=1e7), 5)
    sd = np.sqrt(fit.internals.draws["s"][0, 0] + [1, 900] @ fit.internals.draws["q"][0])
    assert_mean(estimates(fit, sd[None], [[1.0], [30.0]]), stats.norm.pdf(1) / sd)


def test_the_filter_for_heavy_tails_is_a_density_and_learns_from_earlier_curves():
    fit, rng = one_draw(build("robust", repeated(length=4))), np.random.default_rng(0)
    fit.internals.draws["df"][:], fit.internals.draws["q"][:] = 6, 4 * fit.internals.draws["s"]
    fit.internals.draws["psi"][:] *= 0.01
    sd, count = np.sqrt(fit.internals.draws["s"][0, 0]), 100_000
    unit = np.repeat(np.arange(count), 2)
    score = fit.internals.scorer(
        NewUnits(pd.DataFrame(index=unit), unit, [Unseen(0, np.ones((len(unit), 1)), unit)])
    )
    # Importance sampling from a t with the pair's covariance: the weights of a density have a mean of 1.
    proposal = stats.multivariate_t(shape=1.3 * np.kron(4 + np.eye(2), np.diag(sd**2)), df=3)
    drawn = proposal.rvs(count, rng)
    weights = np.exp(score(0, drawn.reshape(-1, 4)).sum(axis=1) - proposal.logpdf(drawn))
    assert abs(weights.mean() - 1) < limit(1) * stats.sem(weights) < 0.05
    alike, opposed = score(0, np.tile([2 * sd, 2 * sd, 2 * sd, -2 * sd], (count // 2, 1))).sum(axis=1)[:2]
    assert alike > opposed + 4


@pytest.mark.parametrize("kind", ["exact", "matrix-normal", "gp", "sdp", "hdp"])
def test_a_units_density_lies_near_the_sum_of_its_curves_where_the_data_are_many(kind):
    curves = bf.Curves(np.random.default_rng(0).normal(50, 7, (206, 4)), design={"group": list("ab") * 103})
    fit = quick(papers(kind, curves[:200], "group"))
    joint = averaged(fit.internals.unit_densities(curves[200:], np.arange(6) // 3))
    # Three curves tell each other about 3 x 4 / 100 of a parameter's worth.
    np.testing.assert_allclose(
        joint, fit.internals.held_out(curves[200:]).reshape(2, 3).sum(axis=1), atol=0.5
    )


def test_correlated_units_are_scored_together():
    design = CURVES.design.assign(day=CURVES.design["subject"] + (CURVES.design["visit"] // 2).astype(str))
    curves, among = CURVES.with_values(CURVES.values, design), {"day": bf.models.CompoundSymmetry("subject")}
    fit = one_draw(build("wfmm", curves[~NEW], "group + (1|day)", correlation=among))
    between = np.kron(np.where(np.eye(2), 1, fit.internals.draws["rho_1"][0]), np.ones((2, 2)))
    covariance = np.kron(between, fit.covariance("day")) + np.kron(np.eye(4), fit.covariance())
    assert fit.internals.unit_densities(curves[NEW], UNIT)[0, 1] == pytest.approx(
        dense(fit, curves[NEW][UNIT == 1], covariance)
    )


@pytest.mark.parametrize("options", [{}, DIAGONAL])
def test_a_raw_matrix_keeps_the_signs_and_the_columns_of_new_units(options):
    own, dose = (
        pd.get_dummies(CURVES.design["subject"]).to_numpy(float),
        CURVES.design[["dose"]].to_numpy() - 5,
    )
    whole = bf.Matrices(np.ones((len(own), 1)), np.hstack([own, own * dose]))
    fit = one_draw(build("wfmm", CURVES[~NEW], some_rows(whole, np.flatnonzero(~NEW)), **options))
    new, Z = (
        CURVES.with_values(CURVES.values, with_matrices(CURVES.design, whole))[NEW],
        whole.Z[0][NEW][UNIT == 1],
    )
    law = stats.multivariate_normal(
        np.tile(fit.mean_curve().draws.values[0, 0], 4),
        np.kron(Z @ Z.T, fit.covariance("Z1")) + np.kron(np.eye(4), fit.covariance()),
    )
    assert fit.internals.unit_densities(new, UNIT)[0, 1] == pytest.approx(
        law.logpdf(new.values[UNIT == 1].ravel())
    )
