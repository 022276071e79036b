"""The sampler on a few rows that stand for many trials, against the one that keeps every curve."""

import numpy as np
import pytest
from support import assert_same_mean, build, limit, summaries

import bayesfanova as bf
from bayesfanova.checks.joint import JointTest
from bayesfanova.models.mixed.gibbs.condensed import CondensedSweeper, condense
from bayesfanova.models.mixed.gibbs.general import FactorSweeper
from bayesfanova.models.mixed.prior import FactorLayout


def trials(count=12, spread=1):
    """Five subjects in two conditions, who have lost a tenth of their trials."""
    rng, (subject, c, _) = np.random.default_rng(0), np.indices((5, 2, count)).reshape(3, -1)
    dose = rng.normal(size=len(c))
    values = (
        rng.normal(size=(5, 8))[subject] * (1 + dose[:, None] / 2) + rng.normal(size=(10, 8))[2 * subject + c]
    )
    design = {"subject": subject, "c": np.take(["a", "b"], c), "dose": dose}
    values += spread ** c[:, None] * rng.normal(size=values.shape)
    curves = bf.Curves(values.cumsum(axis=1), design=design)
    return curves[rng.random(len(c)) > 0.1]


CASES = {
    "nested": lambda count=12: build("wfmm", trials(count), "c + (1|subject/c)"),
    "slopes": lambda count=12: build("wfmm", trials(count), "c + dose + (dose|subject)", strata="c"),
    "spreads": lambda count=12: build("wfmm", trials(count, 4), "c + dose + (dose|subject)"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rows_are_orthonormal_span_the_design_and_do_not_grow_with_the_trials(name):
    rows = []
    for count in (12, 48):
        engine = CASES[name](count).internals
        layout = FactorLayout(engine.problem, engine.prior)
        basis, design = (
            condense(layout).basis.toarray(),
            np.hstack([engine.problem.X, engine.problem.Z.toarray()])
            / engine.prior.multiplier[:, None] ** 0.5,
        )
        assert name != "spreads" or np.ptp(engine.prior.multiplier)
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
        np.testing.assert_allclose(basis.T @ basis @ design, design, atol=1e-10)
        assert engine.sweeper_type is CondensedSweeper
        rows.append(len(basis))
    assert rows[0] == rows[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_both_samplers_give_one_posterior(name):
    engine = CASES[name]().internals
    assert_same_mean(summaries(CondensedSweeper, engine, 0), summaries(FactorSweeper, engine, 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slopes", "spreads"])
def test_it_passes_the_joint_test(name):
    test = JointTest(CASES[name]().internals, 300, 0)
    z = test.comparisons()["z"].abs()
    assert test.model.sweeper_type is CondensedSweeper and z.max() < limit(len(z))


@pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
@pytest.mark.parametrize(("thin", "first", "kept"), [(1, 0, 31), (3, 3, 10), (6, 9, 4)])
def test_draws_are_thinned_only_if_they_need_it(thin, first, kept, monkeypatch, tmp_path):
    monkeypatch.setattr("bayesfanova.models.sampling.rounds.mixes_well", lambda *_: thin == 1)
    monkeypatch.setattr("bayesfanova.models.sampling.rounds.almost_agrees", lambda _: thin == 6)
    model, run = CASES["nested"](), {"tune": 20, "chains": 2, "cores": 1, "random_seed": 1}
    fit, plain = model.fit(31, **run), model.fit(31, thin=1, **run)
    fit.save(tmp_path / "fit.nc")
    settings = bf.load(tmp_path / "fit.nc").internals.run
    assert (settings.thin, settings.thinned_later, settings.random_seed) == (thin, thin > 1, 1)
    ours, every = (one.contrast("c", "b", "a").draws.values for one in (fit, plain))
    assert ours.shape == every.shape and len(np.unique(ours[..., 0])) == 62
    np.testing.assert_allclose(ours[:, :kept], every[:, first::thin], atol=1e-9)
