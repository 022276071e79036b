"""Runs in rounds: to a precision, from a saved fit, and through a killed process."""

import numpy as np
import pytest
from support import SAMPLED, assert_same_mean, build, papers, quick, repeated, small_fit

import bayesfanova as bf
from bayesfanova._errors import without_warnings
from bayesfanova.models.sampling import rounds
from bayesfanova.runtime import spill

PAIR = ("group", "b", "a")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "wfmm")) for kind in SAMPLED]
)
def test_a_loaded_fit_goes_on_as_the_original_does(kind, tmp_path):
    fit = small_fit(kind)
    fit.save(tmp_path / "fit.nc")
    with without_warnings():
        longer, loaded = (
            one.extend(200, cores=1).contrast(*PAIR).draws for one in (fit, bf.load(tmp_path / "fit.nc"))
        )
    assert longer.equals(loaded) and longer.shape[:2] == (2, 300)
    np.testing.assert_allclose(longer[:, :100], fit.contrast(*PAIR).draws)
    assert_same_mean(longer[:, 100:], longer[:, :100])


def test_sampling_stops_once_the_contrasts_are_precise_enough():
    model = papers("wfmm", repeated())
    fit = quick(model, until_ess=1500)
    assert fit.diagnostics["ess_bulk"].min() >= 1500 and fit.diagnostics["r_hat"].max() <= 1.01
    assert fit.diagnostics["ess_bulk"].min() < 3000 and not fit.internals.interrupted
    first, *later = fit.internals.run.rounds or (fit.internals.run.draws,)
    again = quick(model, first)
    for draws in later:
        with without_warnings():
            again = again.extend(draws, cores=1)
    assert again.internals.draws.dataset.equals(fit.internals.draws.dataset)


@pytest.mark.slow
def test_a_precision_that_is_not_reached_is_warned_of(monkeypatch):
    monkeypatch.setattr(rounds, "_shortfall", lambda *_: 0)
    with pytest.warns(bf.AnalysisWarning) as caught:
        build("wfmm", repeated()).fit(until_ess=10**3, tune=0, chains=1, thin=1, random_seed=1)
    assert any("short of 1000" in str(warning.message) for warning in caught)


def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    model, path = papers("wfmm", repeated()), tmp_path / "run.nc"
    unbroken = quick(model, 600, checkpoint=tmp_path / "other.nc")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(type(model.internals), "continued", lambda *_: exit())
        quick(model, 600, checkpoint=path)
    assert bf.load(path).internals.draws.shape == (2, 250)
    assert quick(model, 600, seed=None, checkpoint=path).internals.draws.dataset.equals(
        unbroken.internals.draws.dataset
    )
    with pytest.raises(bf.InputError, match="other data"):
        quick(papers("wfmm", repeated(seed=1)), 600, checkpoint=path)
    shuffled = model.data.design.assign(subject=np.roll(model.data.design["subject"], 6))
    with pytest.raises(bf.InputError, match="other data"):
        quick(papers("wfmm", model.data.with_values(model.data.values, shuffled)), 600, checkpoint=path)
    with pytest.raises(bf.InputError, match="another seed"):
        quick(model, 600, seed=2, checkpoint=path)


def test_draws_kept_on_disk_are_the_same(monkeypatch, tmp_path):
    fit = small_fit("wfmm")
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 0)
    on_disk = quick(fit.model)
    assert not on_disk.internals.draws["B"].flags.owndata and on_disk.internals.draws.dataset.equals(
        fit.internals.draws.dataset
    )
    assert str(on_disk.summary()) == str(fit.summary())


def test_a_callback_sees_every_draw_and_changes_none():
    fit, seen = small_fit("robust"), []
    watched = quick(fit.model, callback=lambda trace, draw: seen.append(draw.draw_idx))
    assert len(seen) == 400
    np.testing.assert_allclose(watched.internals.draws["B"], fit.internals.draws["B"])
