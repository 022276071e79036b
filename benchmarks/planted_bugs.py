"""Do the checks catch wrong samplers, and spare correct ones?

Each bug is an edit to a temporary copy of the package, so the samplers need no hooks for it.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from common import in_parallel, main, show

import bayesfanova as bf
from bayesfanova.core.registry import FAMILIES

_SELECTION = "return 0.5 * (fit - sign * log_det)"
# The model, the bug, and the file under models/ with its text before and after.
BUGS = [
    ("grove", "determinant dropped", "selection.py", _SELECTION, "return 0.5 * fit"),
    (
        "grove",
        "error variance 10% high",
        "grove/sweep.py",
        "rng.standard_gamma(shape)",
        "rng.standard_gamma(shape) * 1.1",
    ),
    (
        "wfmm",
        "equation (11) as misprinted",
        "selection.py",
        _SELECTION,
        "return 0.5 * (fit / math.expm1(-sign * log_det) ** 2 - sign * log_det)",
    ),
    (
        "wfmm",
        "Jacobian of log variance missing",
        "numerics.py",
        "return prior[0] * log_value",
        "return (prior[0] - 1) * log_value",
    ),
    (
        "wfmm",
        "effects' variance 10% high",
        "selection.py",
        "(value + sd * normal[a])",
        "(value + 1.05 * sd * normal[a])",
    ),
    (
        "robust",
        "local precision's shape off by a half",
        "mixed/tails.py",
        "rng.standard_gamma((df + 1) / 2)",
        "rng.standard_gamma(df / 2)",
    ),
    (
        "robust",
        "determinant dropped",
        "robust/kernel.py",
        "total -= _factor(layout, block, scratch, term, shrink)",
        "_factor(layout, block, scratch, term, shrink)",
    ),
    (
        "robust",
        "Jacobian of log df missing",
        "mixed/tails.py",
        "DF_SHAPE * step",
        "(DF_SHAPE - 1) * step",
    ),
    ("factor", "determinant dropped", "factor/indicators.py", " - math.log(growth)", ""),
    (
        "factor",
        "a variance's degrees of freedom 10% high",
        "factor/scales.py",
        "- counts[i] * jump -",
        "- 1.1 * counts[i] * jump -",
    ),
    (
        "factor",
        "a shear's prior dropped",
        "factor/scores.py",
        "score -= weight[k, i] * given[i] * taken[i]",
        "pass",
    ),
    (
        "robust factor",
        "local precision's shape off by a half",
        "mixed/tails.py",
        "rng.standard_gamma((df + 1) / 2)",
        "rng.standard_gamma(df / 2)",
    ),
    (
        "robust factor",
        "Jacobian of log df missing",
        "mixed/tails.py",
        "DF_SHAPE * step",
        "(DF_SHAPE - 1) * step",
    ),
    ("gp", "determinant dropped", "process/spectrum.py", "total + sum_of_logs(shrink), 0.0", "total, 0.0"),
    (
        "gp",
        "atoms' variance 10% high",
        "process/spectrum.py",
        "follow, v * follow)",
        "follow, 1.1 * v * follow)",
    ),
    (
        "sdp",
        "determinant dropped",
        "process/atoms.py",
        "return (fit + sum_of_logs(ratios)) / 2",
        "return fit / 2",
    ),
    (
        "sdp",
        "Jacobian of log gamma missing",
        "process/laws.py",
        "[a, b, 0, 0, 0, 1]",
        "[a - 1, b, 0, 0, 0, 1]",
    ),
    ("hdp", "every curve opens a table", "process/sticks.py", "opens = not grouped or", "opens = True or"),
    (
        "hdp",
        "determinant dropped",
        "process/atoms.py",
        "return (fit + sum_of_logs(ratios)) / 2",
        "return fit / 2",
    ),
    (
        "nested-hdp",
        "every point opens a table",
        "nested/kernel.py",
        "if neighbour < seated[k] else",
        "if False else",
    ),
    ("nested-hdp", "determinant dropped", "process/atoms.py", "math.log(variance)", "0.0"),
]
RUN = {"draws": 600, "tune": 100, "thin": 3, "chains": 2, "cores": 1, "progressbar": False}


def _model(kind: str) -> Any:
    data = bf.simulate.spectra(subjects=8, length=32, random_seed=0).data
    family = FAMILIES[{"factor": "wfmm", "robust factor": "robust"}.get(kind, kind)]
    if not family.random:
        return family.model("group", data)
    return family.model("group + (1|subject)", data, covariance="factor" if "factor" in kind else "diagonal")


def report(kind: str) -> None:
    """Run inside the edited copy. Calibration is slower, so it runs only where validation passes."""
    result = bf.validate(_model(kind), random_seed=0, **RUN)
    calibration = (
        ""
        if result.verdict == "failed"
        else "passed"
        if bf.calibrate(_model(kind), 50 if "factor" in kind else 200, random_seed=0).passed
        else "failed"
    )
    print(f"{result.verdict},{result.comparisons['z'].abs().max():.1f},{calibration}")


def _planted(bug: tuple[str, str, str, str, str]) -> list[str]:
    kind, _, name, before, after = bug
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "bayesfanova")
        shutil.copytree(bf.__path__[0], package)
        shutil.copytree(bf.exact.__path__[0], package / "exact", dirs_exist_ok=True)
        shutil.rmtree(package / "models", ignore_errors=True)
        shutil.copytree(
            bf.models.__path__[0], package / "models", ignore=shutil.ignore_patterns("__pycache__")
        )
        source = (package / "models" / name).read_text()
        assert source.count(before) == 1, f"{name} no longer has exactly one {before!r}"
        (package / "models" / name).write_text(source.replace(before, after))
        path = {"PYTHONPATH": os.pathsep.join([folder, str(Path(__file__).resolve().parent)])}
        command = [sys.executable, "-c", f"import planted_bugs; planted_bugs.report({kind!r})"]
        return (
            subprocess.run(command, env=os.environ | path, check=True, stdout=subprocess.PIPE, text=True)
            .stdout.strip()
            .split(",")
        )


def bugs() -> None:
    """The verdicts on wrong samplers."""
    show(
        pd.DataFrame(
            in_parallel(_planted, BUGS),
            pd.MultiIndex.from_tuples([bug[:2] for bug in BUGS]),
            ["validate", "largest z", "calibrate"],
        )
    )


def factor_bugs() -> None:
    """Those in the factor model alone."""
    chosen = [bug for bug in BUGS if "factor" in bug[0]]
    show(
        pd.DataFrame(
            map(_planted, chosen), [bug[1] for bug in chosen], ["validate", "largest z", "calibrate"]
        )
    )


def _verdict(task: tuple[str, int]) -> tuple[str, str]:
    return task[0], bf.validate(_model(task[0]), random_seed=10 * task[1], **RUN).verdict


def correct() -> None:
    """The verdicts on correct samplers, for 40 seeds."""
    kinds, verdicts = zip(*in_parallel(_verdict, product(dict.fromkeys(bug[0] for bug in BUGS), range(40))))
    show(pd.crosstab(list(kinds), list(verdicts), rownames=["model"], colnames=["verdict"]))


if __name__ == "__main__":
    main(bugs, factor_bugs, correct)
