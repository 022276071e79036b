"""The units' scores, where random slopes are correlated with their intercepts."""

import numpy as np
import pytest
from support import assert_centred, build, repeated

from bayesfanova.models.linear.mixed_model import LinearMixedModel
from bayesfanova.models.mixed.gibbs import slopes
from bayesfanova.models.mixed.prior import own_factors


def sloped(subjects, formula):
    curves = repeated(subjects, 6, 4)
    design = curves.design.assign(c=np.resize(list("abc"), len(curves)))
    return build("wfmm", curves.with_values(curves.values, design), formula).internals


@pytest.mark.parametrize("formula", ["dose + (dose|subject) + (1|rater)", "c + (c + dose|subject)"])
def test_the_move_keeps_the_prior_and_the_data(formula):
    engine, rng = sloped(3, formula), np.random.default_rng(0)
    structure, owner = engine.problem.structure, np.arange(1, 4)
    (block,), n = slopes.blocks_of(structure, owner), structure.n
    loadings, psi = rng.normal(size=(3, 4)), own_factors(engine.problem, owner)
    row_scale = rng.uniform(0.5, 2, len(structure.component))

    def at_prior(v):
        beta = 0.7 * rng.normal(size=(len(structure.pairs), v.shape[1]))
        e, u = np.split(rng.normal(0, np.sqrt(v[structure.component] * row_scale[:, None])), [n])
        return LinearMixedModel(structure, v, beta, structure.effects(u, beta), e, None, row_scale)

    def parts():
        free = structure.innovations(scores.u, scores.beta) * np.sqrt(scores.effect_weight)
        own = free, scores.beta, structure.innovations(nodes.u, nodes.beta), structure.Z.T @ nodes.e
        return np.concatenate([part.ravel() for part in own])

    def data():
        return structure.Z @ (nodes.u + scores.u @ loadings) + nodes.e

    gains, v = [], rng.uniform(0.3, 3, (len(psi), 4))
    for _ in range(2000):
        nodes, scores = at_prior(v), at_prior(psi)
        before, y = parts(), data()
        slopes.update(block, nodes, scores, loadings, 0.7, rng)
        assert np.abs(data() - y).max() < 1e-10
        gains.append((parts() ** 2 - before**2).round(9))
    assert_centred(np.array(gains)[:, np.any(gains, axis=0)])


def test_the_intercepts_scores_leave_their_start():
    """Every chain starts them alike, so R-hat would not show that they stay. Drawn apart from the slopes', they do."""
    engine, rng = sloped(24, "dose + (dose|subject)"), np.random.default_rng(0)
    sweeper, own, likeness = engine.sweeper(), engine.prior.owner == 1, []
    sweeper.begin(start := sweeper.start(rng))
    for _ in range(60):
        sweeper.sweep(rng, False)
        now = sweeper.state()["unit_scores"][:24, own]
        likeness.append(np.corrcoef(now[:, -1], start["unit_scores"][:24, own][:, -1])[0, 1])
    assert np.abs(likeness[20:]).mean() < 0.5
