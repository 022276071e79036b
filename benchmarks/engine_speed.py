"""The default models' speed, beside that of another version in the same run.

    python engine_speed.py OTHER_PYTHON [part ...]

OTHER_PYTHON is the interpreter of an environment that holds the other version. Each case runs in both in turn.
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import data_file, isolated, main, read, show, sweep_ms

import bayesfanova as bf


def _dti(copies: int = 1) -> bf.Curves:
    """The complete curves. Copies are new subjects, with a little noise of their own."""
    curves = read("dti_cca")
    curves = curves[np.isfinite(curves.values).all(axis=1)]
    design = pd.concat(
        [curves.design.assign(subject=f"{i}-" + curves.design["subject"].astype(str)) for i in range(copies)]
    )
    values = np.tile(curves.values, (copies, 1))
    noise = np.random.default_rng(0).normal(0, 0.005 * (copies > 1), values.shape)
    return bf.Curves(values + noise, design=design.reset_index(drop=True))


def _walking() -> bf.Curves:
    curves = read("grf_walking_speed")
    return curves.with_values(
        curves.values, curves.design.assign(turn=(np.arange(len(curves)) % 5).astype(str))
    )


def _simulated(n: int, length: int, subjects: int, gaps: bool = False) -> bf.Curves:
    rng, subject = np.random.default_rng(0), np.arange(n) % subjects
    values = rng.normal(size=(subjects, length)).cumsum(axis=1)[subject] / 20 + rng.normal(size=(n, length))
    for i in range(0, n * gaps, 5):
        values[i, (start := rng.integers(length - length // 10)) : start + length // 10] = np.nan
    return bf.Curves(values, design={"group": np.array(["a", "b"])[subject % 2], "subject": subject})


CASES: dict[str, tuple[str, str, Callable[[], bf.Curves]]] = {
    "DTI": ("WFMM", "group + sex + (1|subject)", _dti),
    "DTI with its gaps": ("WFMM", "group + sex + (1|subject)", lambda: read("dti_cca")),
    "walking": ("WFMM", "condition + (1|subject)", _walking),
    "colon": ("WFMM", "diet * C(hours) + (1|rat)", lambda: read("mgmt")),
    "7,520 x 93": ("WFMM", "group + sex + (1|subject)", lambda: _dti(20)),
    "nested": ("WFMM", "condition + (1|subject/condition)", _walking),
    "crossed": ("WFMM", "condition + (1|subject) + (1|turn)", _walking),
    "slopes": ("WFMM", "speed + (speed|subject)", _walking),
    "two groups of 12": ("WFMM", "group", lambda: _dti()[np.r_[:12, 100:112]]),
    "robust": ("RobustWFMM", "group + sex + (1|subject)", _dti),
}


def _efficiency(name: str) -> float:
    kind, formula, curves = CASES[name]
    model = getattr(bf.models, kind)(formula, curves())
    model.run(model.plan(4, 2, 1, seed=0), cores=1)  # compiles
    start = time.process_time()
    fit = model.run(model.plan(200 if len(model.data) > 5000 else 500, 200, 4, seed=1), cores=1)
    return float(fit.diagnostics["ess_bulk"].min() / (time.process_time() - start))


def _gaps(_: str) -> float:
    return 1e3 / sweep_ms(bf.models.WFMM("group", _simulated(1000, 1440, 1000, gaps=True)), 5)


def _command(_: str) -> float:
    """The second of two runs, since the first may compile."""
    command = [
        sys.executable,
        "-c",
        "from bayesfanova.cli import main; main()",
        "fit",
        str(data_file("dti_cca.csv")),
    ]
    for short in (["--draws", "4", "--tune", "2"], []):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            arguments = [*command, CASES["DTI"][1], "--seed", "1", "--out", out, *short]
            subprocess.run(arguments, check=True, capture_output=True)
    return 60 / (time.perf_counter() - start)


def _side_by_side(measure: Callable[[str], float], names: list[str]) -> None:
    def run(python: str, name: str) -> float:
        arguments = [python, __file__, "--one", measure.__name__, name]
        return json.loads(subprocess.run(arguments, check=True, stdout=subprocess.PIPE).stdout)

    for name in names:
        other, own = run(OTHER, name), run(sys.executable, name)
        print(f"{name:20} there {other:8.3g}   here {own:8.3g}   ratio {own / other:.2f}", flush=True)


def ess() -> None:
    """The least ESS a CPU second on the contrast curves, in four chains of 500 draws after 200."""
    _side_by_side(_efficiency, list(CASES))


def gaps() -> None:
    """Sweeps a second at 1,000 x 1,440, where a fifth of the curves lack a tenth of x."""
    _side_by_side(_gaps, ["gaps"])


def command() -> None:
    """Whole DTI commands a minute, with the report."""
    _side_by_side(_command, ["command"])


def _large() -> dict[str, float]:
    fit = bf.models.WFMM("group + (1|subject)", _simulated(10_000, 1440, 2000)).fit(
        random_seed=1, progressbar=False
    )
    fit.summary()
    return {"R-hat": fit.diagnostics["r_hat"].max(), "ESS": fit.diagnostics["ess_bulk"].min()}


def scaling() -> None:
    """This version alone: a sweep in ms as the curves multiply, and a default fit of 10,000 x 1,440."""
    show(
        pd.Series(
            {376 * copies: sweep_ms(bf.models.WFMM(CASES["DTI"][1], _dti(copies))) for copies in (1, 10, 100)}
        )
    )
    show(pd.Series(isolated(_large)))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(globals()[sys.argv[2]](sys.argv[3]))
    else:
        OTHER = sys.argv.pop(1) if len(sys.argv) > 1 else sys.exit(__doc__)
        main(ess, gaps, command, scaling)
