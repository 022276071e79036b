"""As a person meets it: a pseudo-terminal of 80 columns, with nothing switched off."""

import os
import sys

import pandas as pd
import pytest
from support import KINDS, SAMPLED, repeated

import bayesfanova as bf
from bayesfanova.core.registry import FAMILIES

pexpect, pyte = pytest.importorskip("pexpect"), pytest.importorskip("pyte")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")
SHORT = ["--draws", "200", "--tune", "100", "--chains", "2", "--seed", "1"]
slow = pytest.mark.slow


class Terminal:
    def __init__(self, *arguments, python=("-m", "bayesfanova")):
        switches = ("BAYESFANOVA_PROGRESS", "MPLBACKEND", "COLUMNS", "LINES", "CI")
        environment = {name: value for name, value in os.environ.items() if name not in switches} | {
            "TERM": "xterm"
        }
        self.child = pexpect.spawn(
            sys.executable, [*python, *arguments], env=environment, dimensions=(24, 80), encoding="utf-8"
        )
        self.raw = ""

    def read(self, until=None):
        while until is None or until not in self.raw:
            try:
                self.raw += self.child.read_nonblocking(65536, timeout=300)
            except pexpect.EOF:
                assert until is None, self.raw
                self.child.close()
                break
        return self

    def interrupt_at(self, text):
        self.read(text).child.sendintr()
        return self.read()

    @property
    def lines(self):
        """What is left on a screen so wide that it folds nothing."""
        screen = pyte.Screen(400, 400)
        pyte.Stream(screen).feed(self.raw)
        return [line.rstrip() for line in screen.display if line.strip()]

    def ends(self, status):
        text = " ".join(" ".join(self.lines).split())
        assert self.child.exitstatus == status, text
        assert max(map(len, self.lines)) <= 80, text
        assert not [
            word for word in ("Traceback", "━", "Multiprocess", "NUTS", "Sampling ") if word in text
        ], text
        return text


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = repeated(length=64)
    curves.design.join(pd.DataFrame(curves.values, columns=curves.grid)).to_csv("in.csv", index=False)


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[slow] * (kind != "wfmm")) for kind in KINDS])
def test_each_model_says_everything_once(kind):
    short = SHORT if kind in SAMPLED else []
    text = Terminal("fit", "in.csv", "group", "--model", kind, "--out", "out", *short).read().ends(0)
    assert (
        "b is above a" in text
        and text.count("17 curves of 64 points") == text.count("The formula treats") == 1
    )


@slow
def test_validate_and_compare():
    assert "PASSED" in Terminal("validate", "in.csv", "group", "--model", "grove", "--seed", "1").read().ends(
        0
    )
    terminal = Terminal(
        "compare", "in.csv", "group", "--model", "exact", "--model", "wfmm", "--folds", "3", *SHORT
    )
    text = terminal.read().ends(0)
    assert "difference_se" in text and text.count("The formula treats") == 1


@slow
def test_inspect_audit_and_power():
    assert "subject" in Terminal("inspect", "in.csv").read().ends(0)
    study = ("in.csv", "group", "--unit", "subject", "--seed", "1", "--runs", "4")
    assert "coverage" in Terminal("audit", *study).read().ends(1)
    assert "power" in Terminal("power", *study, "--n", "4,8").read().ends(0)


@slow
def test_the_demo_names_what_it_is_doing(tmp_path):
    terminal = Terminal("demo").read()
    assert "PASSED" in terminal.ends(0) and (tmp_path / "bayesfanova-demo/report.html").exists()
    assert f"{FAMILIES['wfmm'].title}: sampling" in terminal.raw


@slow
def test_the_main_job_on_real_data(shared):
    text = (
        Terminal("fit", str(shared / "dti_cca.csv"), "group + sex + (1|subject)", "--seed", "1")
        .read()
        .ends(0)
    )
    assert "control is above MS" in text and "converged" not in text


@slow
@pytest.mark.parametrize(
    ("arguments", "stage"),
    [
        (("compare", "--model", "robust", "--model", "wfmm", "--draws", "2000", "--chains", "1"), "sampling"),
        (
            (
                "compare",
                "--model",
                "robust",
                "--model",
                "wfmm",
                "--draws",
                "300",
                "--thin",
                "5",
                "--covariance",
                "diagonal",
                "--leave-out",
                "subject",
            ),
            "refitting",
        ),
        (("validate", "--draws", "20000"), "sampling"),
        (("fit", "--model", "exact", "--permutations", "99999"), "Permuting"),
    ],
)
def test_ctrl_c_stops_a_long_job_with_no_result(arguments, stage):
    text = Terminal(arguments[0], "in.csv", "group", *arguments[1:]).interrupt_at(stage).ends(130)
    assert "Interrupted" in text and not [word for word in ("elpd", "PASSED", "p_value") if word in text]


@slow
def test_ctrl_c_leaves_a_partial_fit_that_says_so():
    terminal = Terminal(
        "fit", "in.csv", "group", "--model", "wfmm", "--draws", "20000", "--tune", "5", "--out", "out"
    )
    assert "partial result" in terminal.interrupt_at(" 2%").ends(130)
    assert "partial result" in str(bf.load("out/fit.nc").summary())


@slow
def test_a_script_with_no_main_guard_works_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, bayesfanova as bf\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "print('started')\n"
        "model = bf.models.WFMM('group + (1|subject)', bf.read_curves('in.csv'), covariance='diagonal')\n"
        "a, b = (model.fit(chains=2, cores=cores, random_seed=1).mean_curve().draws for cores in (1, 2))\n"
        "print('same' if a.equals(b) else 'different')\n"
    )
    terminal = Terminal(python=["script.py"]).read()
    assert (
        terminal.child.exitstatus == 0
        and terminal.lines.count("started") == 1
        and terminal.lines[-1] == "same"
    )
