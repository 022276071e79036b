"""The numbers in a finding are those of the posterior, in the units that the sentence gives."""

import re

import numpy as np
import pytest

import bayesfanova as bf


def numbers(text):
    return [float(word) for word in re.findall(r"[+-]\d[\d.]*(?:e[+-]\d+)?", text)]


def fitted(formula, effect, grid=None, noise=1.0, **labels):
    rng, age, group = np.random.default_rng(0), np.linspace(20, 50, 16), np.arange(16) % 2
    values = effect(age[:, None], group[:, None]) + rng.normal(size=(16, 8)) * noise
    curves = bf.Curves(values, grid, {"age": age, "group": np.array(["a", "b"])[group]}, **labels)
    return bf.exact.MatrixNormal(formula, curves).fit(random_seed=0)


def test_a_slope_stands_beside_its_own_band():
    fit = fitted("age", lambda age, group: age)
    summary, slope = fit.summary(), fit.slope("age")
    expected = [
        float(part.sel(x=summary.regions["peak_at"][0]))
        for part in (slope.mean, *slope.band(simultaneous=True))
    ]
    whole, each = summary.findings[0].split("That is")
    assert numbers(each) == pytest.approx(expected, abs=0.005) and "for each unit of age" in each
    assert numbers(whole)[1] < numbers(whole)[0] < numbers(whole)[2] and numbers(whole)[1] > 5


@pytest.mark.parametrize(
    ("start", "step", "text"), [(15500, 100, "15900 to 16200"), (1e9, 0.5, "1000000002 to 1000000003.5")]
)
def test_positions_are_written_out(start, step, text, tmp_path):
    fit = fitted("group", lambda age, group: 20 * group * (np.arange(8) > 3), start + step * np.arange(8))
    assert text in fit.report(tmp_path).findings[0]
    assert f">{text.split()[-1]}<" in (tmp_path / "report.html").read_text()


def test_a_narrow_band_about_a_large_difference_has_two_ends():
    mean, lower, upper = numbers(
        fitted("group", lambda age, group: 25_000 * group, noise=0.1).summary().findings[0]
    )
    assert 24_999 < lower < mean < upper < 25_001


def test_a_difference_of_logarithms_has_no_unit():
    texts = [
        fitted("group", lambda age, group: 9 * group, y_label=name).summary().findings[0]
        for name in ("y (mm)", "log2 y (mm)")
    ]
    assert [" mm" in text for text in texts] == [True, False]


def test_the_largest_clear_difference_is_not_called_the_largest():
    fit = fitted("group", lambda age, group: group * np.eye(8)[1], noise=np.array([0.1] * 4 + [100] * 4))
    assert "The largest clear difference is +" in fit.summary().findings[0]
