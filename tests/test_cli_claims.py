"""The command takes its own advice, and does to everything else what it did to the data."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bayesfanova as bf
from bayesfanova import cli
from bayesfanova.assumptions.formula import fuller_formula
from bayesfanova.design.design import Design

SHORT = "--draws", "100", "--tune", "50", "--chains", "1"
NOISE = np.random.default_rng(0).normal(size=(400, 8))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, status=0):
    result = CliRunner().invoke(cli.main, ["fit", *arguments, "--seed", "1"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def write(path, values, **design):
    pd.DataFrame(design).join(pd.DataFrame(values), how="right").to_csv(path, index=False)


def trials(*responses):
    """Ten subjects, who each have a response of their own to these columns."""
    design = pd.DataFrame(product(range(10), "ab", "uv", range(4)), columns=["my unit", "c", "d", "trial"])
    design["z"] = NOISE[-160:, 0]
    c, d = (1 - 2 * (design[name] == level) for name, level in ("ca", "du"))
    columns = {"1": 1 + 0 * c, "c": c, "d": d, "c:d": c * d, "z": design["z"]}
    values = NOISE[:160].copy()
    for i, name in enumerate(["1", *responses]):
        values += columns[name].to_numpy()[:, None] * NOISE[160 + 10 * i + design["my unit"]]
    return bf.Curves(values, design=design.drop(columns="trial"))


@pytest.mark.parametrize(
    ("responses", "added"),
    [
        ([], []),
        (["c"], ["1|my unit:c"]),
        (["z"], ["z|my unit"]),
        (["c", "d"], ["1|my unit:c", "1|my unit:d"]),
        (["c:d"], ["1|my unit:c:d"]),
    ],
    ids=str,
)
def test_the_advice_has_each_response_that_the_trials_show(responses, added):
    curves = trials(*responses)
    advice = fuller_formula(Design("c * d + z + (1|`my unit`)", curves.design), curves)
    found = [] if advice is None else [term.name for term in Design(advice.formula, curves.design).random]
    assert sorted(set(found) - {"1|my unit"}) == added


def test_the_advice_adds_an_intercept_that_a_slope_lacks():
    curves = trials()
    curves.design["z"] += 5
    advice = fuller_formula(Design("z + (0 + z|`my unit`)", curves.design), curves)
    assert advice.formula == "z + (0 + z|`my unit`) + (1|`my unit`)" and "mean curves" in advice.reason


def test_without_a_model_the_command_fits_the_fuller_formula_and_says_why():
    curves = trials("c")
    write("in.csv", curves.values, c=curves.design["c"], subject=curves.design["my unit"])
    output = run("in.csv", "c + (1|subject)", *SHORT, "--out", "out")
    assert "respond differently to 'c', so the formula fitted is c + (1|subject/c)." in output
    about = json.loads(Path("out/summary.json").read_text("utf-8"))
    assert (about["model"], about["formula"]) == ("wfmm", "c + (1|subject/c)") and "too narrow" not in output
    output = run("in.csv", "c + (1|subject)", *SHORT, "--model", "wfmm")
    assert output.index("Use the formula c + (1|subject/c)") < output.index("Where the curves differ")
    assert "mixed model: c + (1|subject)\n" in output


@pytest.mark.parametrize(
    "text",
    [
        "0,8\n3,8\n7,8\n",
        "0,8\n7,8\n",
        "8,8\n0,8\n",
        "x;y\n0,0;8,0\n3,5;8,0\n7,0;8,0\n",
        "\ufefftime\tvalue\r\n0\t8\r\n7\t8\r\n",
        "name,0,1,2,3,4,5,6,7\nnorm,8,8,8,8,8,8,8,8\n",
    ],
    ids=["bare", "two rows", "equal cells", "semicolons", "windows", "wide"],
)
def test_a_reference_is_read_as_any_file_is_and_logged_with_the_data(text):
    write("in.csv", 2 ** (3 + NOISE[:30] / 10), name=list("abc") * 10)
    Path("reference.csv").write_text(text, "utf-8")
    for reference in ("reference.csv", "8"):
        assert "no clear difference from the reference" in run(
            "in.csv", "1", "--log2", "--reference", reference
        )


def test_a_reference_that_cannot_be_used_says_why():
    write("in.csv", 5 + NOISE[:30], name=list("abc") * 10)
    assert "smallest of --reference is 0" in run("in.csv", "1", "--log2", "--reference", "0", status=1)
    assert "holds 30 curves" in run("in.csv", "1", "--reference", "in.csv", status=1)
    Path("short.csv").write_text("x,y\n0,1\n3,1\n")
    assert "must reach from 0 to 7" in run("in.csv", "1", "--reference", "short.csv", status=1)


def test_a_reference_is_normalised_and_new_curves_take_the_fitted_grid():
    def long(name, rows, end):
        x = np.linspace(0, end, 8)
        table = {
            "curve": np.repeat(range(rows), 8),
            "x": np.tile(x, rows),
            "y": (x + NOISE[:rows] / 10).ravel(),
        }
        pd.DataFrame(table).to_csv(name, index=False)

    long("in.csv", 30, 2)
    long("new.csv", 1, 2.5)
    for text, taken in (
        ("seconds,y\n0,0\n2,2\n", "is put on 0 to 100%"),
        ("-50,-1\n150,3\n", "in percent already"),
    ):
        Path("reference.csv").write_text(text)
        output = run("in.csv", "1", "--normalise", "8", "--reference", "reference.csv")
        assert "no clear difference from" in output and taken in output
    assert "normal range: 0 of 1" in run("in.csv", "1", "--grid", "8", "--new", "new.csv")


def test_one_of_the_norms_own_angles_lies_inside_and_overwrite_leaves_no_old_deviations():
    angles = (178 + 2 * NOISE[:30] + 4 * np.eye(30, 1) + 180) % 360 - 180
    write("in.csv", angles, name=[f"c{i}" for i in range(30)])
    write("new.csv", angles[:1], name=["c0"])
    arguments = "in.csv", "1", "--period", "360", "--out", "out"
    assert "normal range: 0 of 1" in run(*arguments, "--new", "new.csv")
    assert Path("out/deviations.csv").exists()
    run(*arguments, "--overwrite")
    assert not Path("out/deviations.csv").exists()


def test_margins():
    names = [f"{channel}_{x}" for channel in ("hip", "knee") for x in range(4)]
    pd.DataFrame(NOISE, columns=names).assign(g=list("ab") * 200).to_csv("in.csv", index=False)
    arguments = "in.csv", "hip + knee ~ g", "--margin"
    output = run(*arguments, "hip=1", "--margin", "knee=0.01")
    assert "within ±1 everywhere" in output and "nowhere shown to be equivalent within ±0.01" in output
    assert run(*arguments, "1").count("within ±1 everywhere") == 2
    assert "no margin for 'knee'" in run(*arguments, "hip=1", status=1)
    assert "once for each channel" in run(*arguments, "1", "--margin", "2", status=1)
