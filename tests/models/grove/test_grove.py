from itertools import product

import numpy as np
import pytest
from scipy import special
from support import assert_mean, build, log_density, log_integral, quick, repeated, warmed

from bayesfanova.models.grove.sweep import subtree_odds


def test_a_roots_odds_are_those_of_logp_summed_over_its_tree():
    model = build("grove", repeated(length=5), hyperparameters={"gamma": 0.7})
    sweeper, state = warmed(model)
    logp = log_density(model)
    starts = model.internals.problem.transform.starts
    odds = np.empty(5)
    subtree_odds(sweeper.problem, sweeper.gamma, sweeper.s, 1, sweeper.work, odds)

    def integrated(tree):
        trees = {
            f"gamma_{t}": np.array([state[f"gamma_{t}"][0], part])
            for t, part in enumerate(np.split(np.array([1, *tree]), starts[1:-1]))
        }
        return log_integral(
            lambda b: logp(state | trees | {"slab": np.column_stack([state["slab"][:, 0], b.reshape(2, 4)])}),
            8,
        )

    off, on = special.logsumexp(
        np.reshape([integrated(tree) for tree in product([0, 1], repeat=4)], (2, 8)), axis=1
    )
    assert odds[1] + special.logit(model.internals.prior.on[1, 1, 0]) == pytest.approx(on - off, abs=1e-6)


@pytest.mark.parametrize("given", [{}, {"nu": np.inf}])
def test_the_sampled_contrast_has_the_exact_mean(given):
    exact, sampled = (
        quick(build(kind, repeated(), hyperparameters=given), 1000) for kind in ("exact", "grove")
    )
    assert_mean(sampled.contrast("group", "b", "a").draws, exact.contrast("group", "b", "a").mean)
