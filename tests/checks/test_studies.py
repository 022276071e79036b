"""audit and power."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from support import KINDS, build, limit, repeated

import bayesfanova as bf
from bayesfanova.checks import planning
from bayesfanova.checks.pilot import Pilot
from bayesfanova.checks.planting import Estimate, score
from bayesfanova.checks.resampling import Resampler
from bayesfanova.cli import main
from bayesfanova.models.sampling.engine import SampledEngine


def groups(values):
    return bf.Curves(values, design={"g": list("ab") * (len(values) // 2)})


def smooth(n, rng, length=32):
    return rng.normal(size=(n, 1)) * np.linspace(0.5, 1.5, length) + rng.normal(0, 0.05, (n, length))


def test_a_score_counts_what_it_says():
    truth, mean = np.array([0, 0, 2, -2.0]), np.array([1.5, 0, 2, -0.5])
    found = score(Estimate(mean, mean + [[-0.1], [0.1]], mean + [[-1], [1]]), truth, truth + 2)
    assert found == (False, 0.5, True, True, 1.125, 4, 2)
    assert not score(Estimate(-truth, np.array([-truth] * 2), np.array([-truth] * 2)), truth, truth).power


@pytest.mark.slow
def test_audit_fails_independent_coefficients_on_smooth_curves_and_passes_a_full_covariance():
    curves = groups(smooth(24, np.random.default_rng(0)))
    good, bad = (
        bf.audit(build(kind, curves, "g"), runs=12, random_seed=1) for kind in ("matrix-normal", "exact")
    )
    assert good.passed and "PASSED" in str(good) and list(good.table["runs"]) == [12] * 6 + [72]
    assert bad.verdict == "failed" and "holds the truth in" in str(bad) and len(bad.plot().axes) == 4
    np.testing.assert_allclose(good.table["error"], 1)


def test_audit_sees_units_that_the_formula_ignores():
    rng, unit = np.random.default_rng(0), np.arange(120) // 10
    curves = bf.Curves(
        smooth(12, rng, 8)[unit] + rng.normal(0, 0.1, (120, 8)), design={"g": unit % 2, "cage": unit}
    )
    assert not bf.audit(build("matrix-normal", curves, "g"), unit="cage", runs=10, random_seed=1).passed


def test_a_study_ignores_units_row_order_and_executor():
    rng = np.random.default_rng(0)
    curves = groups(smooth(12, rng, 8))
    other = curves.with_values(1000 * curves.values)[rng.permutation(12)]
    with ThreadPoolExecutor(2) as pool:
        first, second = (
            bf.audit(build("matrix-normal", data, "g"), runs=2, random_seed=1, executor=executor)
            for data, executor in ((curves, None), (other, pool))
        )
    assert first.verdict == "inconclusive"
    pd.testing.assert_frame_equal(first.table.drop(columns="width"), second.table.drop(columns="width"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_model_can_be_audited(kind, monkeypatch):
    monkeypatch.setattr(SampledEngine, "brief_draws", 40)
    table = bf.audit(build(kind, repeated(subjects=12)), runs=2, random_seed=1).table
    assert table.loc["all", "runs"] == 12 and table.loc["all", "pointwise"] > 0.3


@pytest.mark.slow
def test_power_at_one_point_is_that_of_the_t_test():
    # Every curve is flat, but for far less noise than matters, so that the band is that of one point.
    rng = np.random.default_rng(0)
    level = stats.norm.ppf((rng.permutation(400) + 0.5) / 400)
    model = build("matrix-normal", groups(level[:, None] + rng.normal(0, 1e-4, (400, 4))), "g", weight=1e-6)
    table = bf.power(model, 0.8, n=[10, 25], runs=200, random_seed=1).table
    n = table["n"].to_numpy()
    df = 2 * n - 2  # the posterior's t has one more
    reach = stats.t.ppf(0.975, df + 1) * np.sqrt(df / (df + 1))
    expected = stats.nct.sf(reach, df, 0.8 * np.sqrt(n / 2))
    assert (np.abs(table["power"] - expected) < limit(2) * table["power_se"]).all()


def paired(subjects, trials, rng):
    subject, condition = np.indices((subjects, 2, trials))[:2].reshape(2, -1)
    values = (
        2 * rng.normal(size=(subjects, 4))[subject] + rng.normal(0, 0.5, (subjects, 2, 4))[subject, condition]
    )
    design = {"subject": subject, "c": np.array(["a", "b"])[condition]}
    return bf.Curves(values + rng.normal(0, 1.5, values.shape), design=design)


@pytest.mark.parametrize("trials", [1, 3, 20])
def test_other_numbers_of_trials_get_the_variance_that_they_would_have(trials):
    rng = np.random.default_rng(0)
    pilot = Pilot.of(build("wfmm", paired(600, 3, rng), "c + (1|subject/c)"), None, None, "power")
    study = Resampler(pilot).resampled(1200, trials, rng)
    assert study.design["subject"].nunique() == 1200 and len(study) == 2400 * trials
    means = pd.DataFrame(study.values).groupby([study.design["c"], study.design["subject"]]).mean()
    expected, in_pilot = (2 * (0.5**2 + 1.5**2 / count) for count in (trials, 3))
    error = np.sqrt(2 / 2400) * np.hypot(max(expected, in_pilot), in_pilot)
    assert (means.loc["b"] - means.loc["a"]).var().mean() == pytest.approx(expected, abs=4 * error)


@pytest.mark.slow
def test_power_agrees_with_direct_simulation():
    rng, runs, effect = np.random.default_rng(0), 400, np.linspace(0, 1.2, 16) ** 2

    def population(n):
        return rng.normal(size=(n, 16)).cumsum(axis=1) / 3

    def found():
        curves = groups(population(24) + np.outer(np.arange(24) % 2, effect))
        return (
            build("matrix-normal", curves, "g")
            .fit(1000, random_seed=1)
            .contrast("g", "b", "a")
            .regions()["sign"]
            > 0
        ).any()

    direct = np.mean([found() for _ in range(runs)])
    row = bf.power(
        build("matrix-normal", groups(population(4000)), "g"), effect, 12, runs=runs, random_seed=1
    ).table.iloc[0]
    assert abs(row["power"] - direct) < limit(1) * np.sqrt(2) * row["power_se"]


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["white", "dti_cca", "grf_walking_speed"])
def test_audit_tells_the_models_apart_on_real_curves(pool, shared):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(24, 101))
    if pool != "white":
        curves = bf.read_curves(shared / f"{pool}.csv")
        values = curves.where("group = MS" if pool == "dti_cca" else "condition = normal").values
        values = rng.permutation(values[np.isfinite(values).all(axis=1)])[:24]
    verdicts = {"exact": pool == "white", "matrix-normal": True} | (
        {"wfmm": True} if pool == "dti_cca" else {}
    )
    for kind, passes in verdicts.items():
        result = bf.audit(
            build(kind, groups(values), "g"), runs=10 if kind == "wfmm" else None, random_seed=1
        )
        assert result.passed == passes, str(result)


def test_bad_input_is_named():
    model = build("matrix-normal", repeated())
    for call, message in [
        (lambda: bf.audit(repeated()), "takes a model"),
        (lambda: bf.audit(build("matrix-normal", repeated(), "1")), "no factor"),
        (lambda: bf.audit(model, unit="group"), "at least 4"),
        (lambda: bf.audit(model, contrast=("group", "z", "a")), "level of 'group'"),
        (lambda: bf.power(model, np.ones(3), [5]), "each of the 8 points"),
        (lambda: bf.power(model, 0, [5]), "zero everywhere"),
        (lambda: bf.power(model, 1, [1.5]), "whole number"),
        (lambda: bf.power(model, 1, []), "whole number"),
        (lambda: bf.power(model, 1, [5], trials=3), "repeated trials"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            call()


def test_the_commands(tmp_path):
    curves = groups(smooth(24, np.random.default_rng(0), 16))
    table = pd.DataFrame(curves.values).assign(g=curves.design["g"], age=[np.nan, *range(23)])
    table.to_csv(file := tmp_path / "curves.csv", index=False)
    (effect := tmp_path / "effect.csv").write_text("x,effect\n0,5\n15,5\n")

    def run(command, formula, *flags):
        return CliRunner().invoke(main, [command, str(file), formula, "--seed", "1", *map(str, flags)])

    assert run("audit", "g", "--runs", 10, "--out", tmp_path).exit_code == 0
    assert pd.read_csv(tmp_path / "audit.csv")["effect"].iloc[-1] == "all"
    assert run("audit", "g", "--runs", 10, "--model", "exact").exit_code == 1
    result = run("power", "g", "--effect", effect, "--n", "6,8", "--runs", 5, "--out", tmp_path)
    assert "6 curves in each group" in " ".join(result.output.split()) and (tmp_path / "power.png").exists()
    assert "--drop-missing" in run("fit", "g + age").output
    text = " ".join(
        run("fit", "g + age", "--drop-missing", "--from", 2, "--to", 9, "--where", "age != 3").output.split()
    )
    assert "22 curves of 8 points" in text and "kept the 22 of 24 rows" in text


@pytest.mark.parametrize("pinned", [False, True])
def test_power_says_when_a_quiet_point_decides_it(pinned):
    sd = np.where(pinned & (np.arange(16) == 15), 0.02, 1)
    model = build("matrix-normal", groups(np.random.default_rng(0).normal(0, sd, (24, 16))), "g")
    notes = " ".join(bf.power(model, 0.3, 6, runs=2, random_seed=1).notes)
    assert "is +0.3 everywhere" in notes
    assert ("vary far less at x = 15" in notes) == pinned


def test_ctrl_c_keeps_the_sizes_that_power_has_finished(monkeypatch):
    model = build("matrix-normal", groups(smooth(24, np.random.default_rng(0), 8)), "g")
    expected = bf.power(model, 1, [4], runs=3, random_seed=1).table
    run = planning._run  # noqa: SLF001

    def interrupted(task):
        if task.n == 6:
            raise KeyboardInterrupt
        return run(task)

    monkeypatch.setattr(planning, "_run", interrupted)
    study = bf.power(model, 1, [4, 6, 8], runs=3, random_seed=1)
    pd.testing.assert_frame_equal(study.table, expected)
    assert "interrupted after 1 of 3 sizes" in study.notes[0]
    with pytest.raises(KeyboardInterrupt):
        bf.power(model, 1, [6, 8], runs=3, random_seed=1)


@pytest.mark.parametrize(
    ("formula", "hinted"), [("g + (1|subject)", True), ("g + (1|subject) + (1|day)", False)]
)
def test_power_suggests_the_closed_form_only_where_there_is_one(formula, hinted, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(smooth(24, rng, 8)).assign(
        g=list("ab") * 12, subject=np.arange(24) // 4, day=rng.permutation(24) % 5
    )
    table.to_csv(file := tmp_path / "curves.csv", index=False)
    # An effect of zero is refused after the model is chosen, so nothing is sampled.
    output = CliRunner().invoke(main, ["power", str(file), formula, "--effect", "0", "--n", "4"]).output
    assert "Error" in output and ("far quicker" in " ".join(output.split())) == hinted


def test_the_units_do_not_depend_on_a_factors_name():
    rng, design = np.random.default_rng(0), {"g": list("ab") * 8, "block": np.arange(16) // 2}
    values = rng.normal(size=(16, 6)) + rng.normal(size=(8, 6))[design["block"]]
    tables = [
        bf.audit(
            bf.exact.MatrixNormal(
                f"C({name}) + g", bf.Curves(values, design={"g": design["g"], name: design["block"]})
            ),
            runs=2,
            random_seed=0,
        ).table
        for name in ("subject", "oven")
    ]
    assert tables[0].equals(tables[1])
