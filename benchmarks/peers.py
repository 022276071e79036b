"""The default models beside other tools, each in one run. Run it on an idle machine."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import against_stock, main, read, seconds, show
from mixed_speed import PAIR, rats

import bayesfanova as bf
from bayesfanova.models import WFMM
from bayesfanova.posterior.convergence import rhat_and_ess

_R = """
y <- as.matrix(read.csv("y.csv", header = FALSE))
about <- read.csv("about.csv")
X <- model.matrix(~ group + sex, about[!duplicated(about$subject), ])
set.seed(1)
cpu <- system.time(capture.output(fit <- FLFOSR::flfosr(t(y), X, about$subject)))[1:2]
write.table(fit$alphaf_post[[2]], "effect.csv", sep = ",", row.names = FALSE, col.names = FALSE)
cat(sum(cpu))
"""


def _complete_dti() -> bf.Curves:
    dti = read("dti_cca")
    return dti[np.isfinite(dti.values).all(axis=1)]


def spm1d() -> None:
    """Two groups of DTI curves, one from each subject: spm1d's test with 10,000 permutations, and our answers."""
    from spm1d.stats import nonparam

    dti = _complete_dti()
    first = dti[~dti.design["subject"].duplicated().to_numpy()]
    a, b = (first.values[first.design["group"] == level] for level in ("control", "MS"))
    exact = bf.exact.MatrixNormal
    jobs = {
        "spm1d": lambda: nonparam.ttest2(a, b).inference(0.05, two_tailed=True, iterations=10_000),
        "matrix normal, regions": lambda: exact("group", first).fit().summary(),
        "matrix normal, permutations": lambda: exact("group", first).fit().permutation_test("group", 9999),
        "WFMM, regions": lambda: WFMM("group", first).fit().summary(),
    }
    show(pd.Series({name: seconds(job, 3) for name, job in jobs.items()}, name="seconds"))


def _flfosr(curves: bf.Curves) -> tuple[float, float]:
    about = curves.design[["group", "sex"]].assign(subject=pd.factorize(curves.design["subject"])[0] + 1)
    order = np.argsort(about["subject"].to_numpy(), kind="stable")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.csv"), curves.values[order], delimiter=",")
        about.iloc[order].to_csv(Path(folder, "about.csv"), index=False)
        cpu = subprocess.run(["Rscript", "-e", _R], cwd=folder, check=True, capture_output=True).stdout
        draws = np.loadtxt(Path(folder, "effect.csv"), delimiter=",")
    draws = draws if draws.shape[1] == len(curves.grid) else draws.T
    return float(cpu), rhat_and_ess(draws[None])[1].min()


def flfosr() -> None:
    """The DTI curves with group, sex and random subjects: one chain of 1,000 draws at each tool's defaults."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(FLFOSR)"]).returncode:
        return print("R's FLFOSR is not installed.")
    dti = _complete_dti()
    rows = {"FLFOSR": _flfosr(dti)}
    for covariance in ("factor", "diagonal"):
        WFMM("group + sex + (1|subject)", dti, covariance=covariance).fit(10, tune=10, chains=1)
        start = sum(os.times()[:4])
        fit = WFMM("group + sex + (1|subject)", dti, covariance=covariance).fit(chains=1, random_seed=1)
        draws = fit.contrast("group", "MS", "control").draws.values
        rows[covariance] = sum(os.times()[:4]) - start, rhat_and_ess(draws)[1].min()
    table = pd.DataFrame(rows, ["CPU seconds", "least ESS"]).T
    show(table.assign(rate=table["least ESS"] / table["CPU seconds"]))


def stock() -> None:
    """The default WFMM on 12 curves of 8 points, against PyMC's stock steps on the same model."""
    show(against_stock(WFMM("diet", rats(12, 8, 12)), PAIR, 400, 200))


if __name__ == "__main__":
    main(spm1d, flfosr, stock)
