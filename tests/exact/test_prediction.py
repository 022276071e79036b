"""A number or a class from a curve, against dense algebra and against refits."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import linalg, special, stats
from support import limit

import bayesfanova as bf
from bayesfanova.cli import main
from bayesfanova.exact.prediction import regression

pytestmark = pytest.mark.filterwarnings("ignore::bayesfanova.AnalysisWarning")
X = np.linspace(0, 2, 16)
BETA = np.sin(np.pi * X)


def fitted(formula, curves):
    return bf.exact.ScalarOnFunction(formula, curves).fit(random_seed=1)


def samples(n=60, replicates=1, seed=0):
    rng, sample = np.random.default_rng(seed), np.repeat(range(n), replicates)
    values, age = rng.normal(size=(n, 16)).cumsum(axis=1), rng.uniform(20, 60, n)
    z = values @ (BETA * np.gradient(X)) + 0.02 * age + 0.2 * rng.normal(size=n)
    design = pd.DataFrame(
        {
            "z": z,
            "age": age,
            "kind": np.take(list("abc"), np.digitize(z, [0, 1.5])),
            "noise": rng.normal(size=n),
        }
    )
    noise = 0.05 * rng.normal(size=(len(sample), 16)) * (replicates > 1)
    return bf.Curves(values[sample] + noise, X, design.iloc[sample].assign(sample=sample))


def dense(z, A, F, frequency, sizes, new):
    """By the priors' covariance matrices: each one's log evidence, and its mean for the ``new`` rows."""
    N, logs, means = linalg.null_space(A[~new].T), [], []
    for alpha, each in zip(regression.ALPHAS, sizes):
        for g in each:
            K = g * F * frequency**-alpha @ F.T + np.eye(len(z))
            C, y = N.T @ K[~new][:, ~new] @ N, N.T @ z[~new]
            logs.append(-np.linalg.slogdet(C)[1] / 2 - len(y) / 2 * np.log(y @ np.linalg.solve(C, y)))
            weights = N @ np.linalg.solve(C, y)
            a = np.linalg.lstsq(A[~new], z[~new] - K[~new][:, ~new] @ weights)[0]
            means.append(A[new] @ a + K[new][:, ~new] @ weights)
    return special.softmax(logs) @ np.array(means)


def test_predictions_and_left_out_errors_are_those_of_dense_algebra(monkeypatch):
    monkeypatch.setattr(regression, "SIZES", np.exp(np.arange(-4.0, 9, 2)))
    rng, frequency = np.random.default_rng(1), np.arange(1.0, 6)
    F, A = rng.normal(size=(14, 5)), np.column_stack([np.ones(14), rng.normal(size=14)])
    z, old = F[:, 0] + 0.5 * rng.normal(size=14), np.arange(14) < 12
    left = linalg.null_space(A[old].T).T @ F[old]
    sizes = [
        regression.SIZES / ((left**2).sum(axis=0) * frequency**-alpha).mean() for alpha in regression.ALPHAS
    ]
    found = regression.Regression(z[old, None], A[old], F[old], frequency, np.arange(12))
    np.testing.assert_allclose(
        found.predict(A[~old], F[~old])[0][:, 0], dense(z, A, F, frequency, sizes, ~old), atol=1e-7
    )
    refits = [dense(z[old], A[old], F[old], frequency, sizes, np.arange(12) == i)[0] for i in range(12)]
    np.testing.assert_allclose(z[old] - found.left_out[:, 0], refits, atol=1e-7)


def test_intervals_hold_and_the_band_holds_the_weights():
    fit, new = fitted("z ~ age", samples(400)), samples(2000, seed=1)
    table = fit.predict(new, 0.8)
    held = ((table["lower"] < new.design["z"]) & (new.design["z"] < table["upper"])).mean()
    # The estimated noise sd errs by 1 / root 800 of itself, which moves the coverage by 0.45 times that.
    assert abs(held - 0.8) < limit(1) * np.hypot(np.sqrt(0.16 / 2000), 0.45 / np.sqrt(800))
    f = fit.coefficient()
    lower, upper = f.band(simultaneous=True)
    assert ((lower < BETA) & (upper > BETA)).all() and "stand in" in f.name
    assert (np.abs(f.draws.mean(("chain", "draw")) - f.mean) < limit(16) * f.sd / np.sqrt(2000)).all()


@pytest.mark.parametrize("outcome", ["z", "kind"])
def test_copies_units_names_and_order_change_nothing(outcome, tmp_path):
    curves, new = samples(), samples(5, seed=2)
    fit = fitted(outcome, curves)
    expected, errors = fit.predict(new), fit.summary().tables["Error on left-out curves"]
    copied = curves[np.append(range(60), range(20))][::-1]
    names = {"a": "z", "b": "y", "c": "x"}
    other = fitted(outcome, copied.with_values(1e4 * copied.values + 7, copied.design.replace(names)))
    found = other.predict(new.with_values(1e4 * new.values + 7)).rename(
        columns={b: a for a, b in names.items()}
    )
    np.testing.assert_allclose(found[expected.columns], expected, atol=1e-6)
    if outcome == "z":
        np.testing.assert_allclose(other.summary().tables["Error on left-out curves"], errors, rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").predict(new), expected)


def test_a_units_replicates_give_one_prediction_and_cannot_leak():
    curves = samples(14, 4)
    assert fitted("z ~ (1|sample)", curves).predict(samples(3, 4, 1)).index.tolist() == ["0", "1", "2"]
    assert (
        "clearly help" in fitted("noise", curves).summary().findings[0]
    )  # as they do when taken as independent
    assert "add nothing" in fitted("noise ~ (1|sample)", curves).summary().findings[0]
    varying = curves.with_values(
        curves.values, curves.design.assign(noise=curves.design["noise"] + np.arange(56) / 1e4)
    )
    assert "add nothing" in fitted("noise ~ (1|sample)", varying).summary().findings[0]


def test_probabilities_are_calibrated_and_claim_nothing_in_noise():
    fit, new = fitted("kind", samples(300)), samples(1000, seed=3)
    table, confusion = fit.predict(new), fit.summary().tables["Confusion table"]
    right = table.idxmax(axis=1) == new.design["kind"]
    assert confusion.to_numpy().sum() == 300 and right.mean() > 0.7 and np.allclose(table.sum(axis=1), 1)
    assert abs(right.mean() - table.max(axis=1).mean()) < limit(1) * stats.sem(right) * np.sqrt(
        1 + 1000 / 300
    )
    curves = samples()
    shuffled = curves.with_values(curves.values, {"kind": np.resize(["a", "b"], 60)})
    summary = fitted("kind", shuffled).summary()
    assert (
        "add nothing" in summary.findings[0] and summary.tables["Error on left-out curves"].iloc[0, 1] > 0.6
    )


def test_an_unusual_curve_is_flagged():
    new = samples(4, seed=4)
    values = new.values.copy()
    values[2, 7] += 12
    with pytest.warns(bf.AnalysisWarning, match="unlike any that was fitted: curve '2'"):
        assert fitted("z", samples()).predict(new.with_values(values)).attrs["unusual"] == [2]


def test_channels_and_images():
    curves = samples(120)
    both = bf.Curves(
        np.dstack([curves.values, 1e6 * samples(120, seed=5).values]), X, curves.design, channels=["a", "b"]
    )
    images = bf.Images(curves.values.reshape(120, 4, 4), curves.design)
    for data in (both, images):
        fit = fitted("z ~ age", data[:100])
        assert (fit.predict(data[100:])["mean"] - curves.design["z"].to_numpy()[100:]).std() < 0.3
    assert fit.coefficient().mean.shape == (4, 4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: fitted("z", c).predict(c.between(0, 1)), "Put them on the same grid"),
        (lambda c: fitted("z ~ age", c).predict(bf.Curves(c.values, X)), "design lacks"),
        (lambda c: fitted("zz", c), "Did you mean 'z'"),
        (lambda c: fitted("z ~ z", c), "is the outcome"),
        (lambda c: fitted("C(sample)", c), "limit is 30"),
        (lambda c: fitted("z", c[:4]), "too few"),
        (lambda c: fitted("kind", c).coefficient(), "Name one of the classes"),
        (lambda c: bf.exact.MatrixNormal("z ~ age", c), "use bf.exact.ScalarOnFunction"),
    ],
)
def test_what_cannot_be_predicted_says_why(ask, message):
    with pytest.raises(bf.InputError, match=message):
        ask(samples())


@pytest.mark.parametrize("outcome", ["z", pytest.param("kind", marks=pytest.mark.slow)])
def test_the_command_writes_its_predictions(outcome, tmp_path):
    curves, new = samples(), samples(3, seed=6)
    for name, data, columns in (("old", curves, [outcome]), ("new", new, ["age"])):
        pd.concat([data.design[columns], pd.DataFrame(data.values, columns=X)], axis=1).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    words = [
        "predict",
        str(tmp_path / "old.csv"),
        outcome,
        "--new",
        str(tmp_path / "new.csv"),
        "--out",
        str(tmp_path),
    ]
    result = CliRunner().invoke(main, words)
    assert result.exit_code == 0 and "clearly help" in result.output, result.output
    expected, written = fitted(outcome, curves).predict(new), pd.read_csv(tmp_path / "predictions.csv")
    np.testing.assert_allclose(written[expected.columns], expected, rtol=1e-6)
    assert not written["unusual"].any() and "do not locate a cause" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("count", [2, 5])
def test_guessing_among_equal_classes_is_right_by_chance(count):
    curves = samples(100)
    design = pd.DataFrame({"kind": np.resize(list("abcde")[:count], 100)})
    errors = (
        fitted("kind", curves.with_values(curves.values, design)).summary().tables["Error on left-out curves"]
    )
    np.testing.assert_allclose(errors.loc["with no curve"], [1 - 1 / count, np.log(count)], atol=1e-4)
