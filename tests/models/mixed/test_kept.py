"""What a factor fit keeps of its draws, and what it makes again."""

import numpy as np
import pymc as pm
import pytest
from support import assert_same_mean, build, quick, repeated

from bayesfanova.models.sampling import recorder


def test_a_large_fit_keeps_its_draws_to_single_precision(monkeypatch):
    model = build("wfmm", repeated(length=32))
    exact = quick(model, 20).internals.draws["B"]
    monkeypatch.setattr(recorder, "LARGE", 0)
    np.testing.assert_array_equal(quick(model, 20).internals.draws["B"], exact.astype(np.float32))


@pytest.mark.parametrize("kind", ["wfmm", "gp"])
def test_the_slab_and_the_spike_are_drawn_again_as_the_chain_had_them(kind):
    model, seen = build(kind, repeated(), "group"), []
    fit = quick(model, 200, callback=lambda trace, draw: seen.append(draw.point))
    chain = {
        name: np.array([point[name] for point in seen]).reshape(2, 300, 2, 8)[:, 100:]
        for name in ("slab", "spike")
    }
    again = {name: fit.idata.posterior[name].values for name in chain}
    on = fit.internals.draws.dataset["gamma"].values if kind == "wfmm" else 1
    np.testing.assert_allclose(
        on * again["slab"] + again["spike"], on * chain["slab"] + chain["spike"], atol=1e-9
    )
    for name in chain:
        assert_same_mean(np.log(again[name] ** 2), np.log(chain[name] ** 2))


@pytest.mark.slow
def test_an_edited_model_keeps_every_variable_since_its_conditionals_have_changed():
    model = build("wfmm", repeated(4, 2, 4))
    with model.pymc_model as m:
        pm.Potential("flat units", -1e6 * (m["u"] ** 2).sum())
    fit = quick(model, 5, tune=30, chains=1, sampler="pymc", initvals={"u": np.zeros((4, 4))})
    assert np.abs(fit.internals.latents.u(4)).max() < 0.005
