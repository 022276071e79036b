import pytest
from support import build, papers, repeated

import bayesfanova as bf
from bayesfanova.models.wfmm.sweep import WFMMSweeper


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["robust", "gp", "hdp"])
def test_each_kind_of_chain_can_be_calibrated(kind):
    """`validate`'s joint test is the sharper check of each sampler under its full priors."""
    options = {"truncation": 8} if kind == "hdp" else {"deviation": False} if kind == "gp" else {}
    result = bf.calibrate(
        (build if kind == "hdp" else papers)(kind, repeated(4, 3, 4), **options), 10, random_seed=0
    )
    assert result.passed, result


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["group + (1|subject)", "group + (dose|subject)"])
def test_both_samplers_of_the_default_model_can_be_calibrated(formula):
    result = bf.calibrate(build("wfmm", repeated(4, 3, 4), formula), 30, random_seed=0)
    assert result.passed, result


@pytest.mark.slow
def test_calibration_passes_a_correct_sampler_and_catches_a_wrong_prior(monkeypatch):
    model = papers("wfmm", repeated(4, 2, 8))
    assert bf.calibrate(model, 50, random_seed=0).passed
    begin = WFMMSweeper.begin

    def with_wrong_prior(self, state):
        self.priors.variance[:, 0, 2] *= 4
        begin(self, state)

    monkeypatch.setattr(WFMMSweeper, "begin", with_wrong_prior)
    result = bf.calibrate(model, 50, random_seed=0)
    assert not result.passed and result.p_values["s"] < 0.01 and "FAILED" in str(result)
